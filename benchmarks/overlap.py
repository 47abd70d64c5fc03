"""What `multislice` gives as the gaps outgrow the probe: python -m benchmarks.overlap [CACHE]

The plan's warning of too little overlap rests on this. The specimens are `benchmarks.multislice`'s.
"""

import sys
from dataclasses import replace
from pathlib import Path

from benchmarks.microscope import CACHE, Specimen
from benchmarks.multislice import CASES, exposed, ours, psnr_db
from sparse4d._overlap import probe_diameter_nm

ONE_IN = {"sparsest": (256, 512, 1024), "zeolite": (256, 512, 1024)}  # of the positions


def main(cache):
    print("| Probe (nm) | Gap (nm) | Gap over probe | Frames | Projected phase (dB) |")
    print("|---" * 5 + "|")
    for name, shares in ONE_IN.items():
        specimen = Specimen(CASES[name].specimen, cache)
        setting = specimen.setting
        probe_nm = probe_diameter_nm(setting, setting.terms)
        for one_in in shares:
            given = exposed(replace(CASES[name], ratio=1 / one_in), specimen, 1)
            found_db = psnr_db(ours(*given)[0], specimen.projected_phase(), setting.step_a)
            gap_nm = one_in**0.5 * setting.step_a / 10
            print(
                f"| {probe_nm:.2f} | {gap_nm:.2f} | {gap_nm / probe_nm:.2f} | {len(given[2])} "
                f"| {found_db:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else CACHE)
