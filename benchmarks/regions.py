"""How much a region's edge disturbs the phase, against the phase of the whole, fully sampled file.

    python -m benchmarks.regions FILE... [--ratio R]

Each file holds a full scan with its optics, and the optical axis on the sensor's middle pixel.
"""

import argparse
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy import ndimage

from benchmarks.trust import Specimen
from sparse4d import Settings
from sparse4d._coils import probe_width_px
from sparse4d._region import region_mask
from sparse4d.reconstruction._detector.coverage import Coverage
from sparse4d.reconstruction._pipeline import analyse

DEPTHS = (0, 1, 3, np.inf)  # from the edge, in probe widths


def disc(shape):
    turns = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    corners = np.multiply(shape, 0.5 + 0.27 * np.column_stack([np.sin(turns), np.cos(turns)]))
    return (tuple(map(tuple, corners.tolist())),)


def rows(specimen, ratio):
    region, truth = disc(specimen.shape), specimen.truth["phase"]
    inside = region_mask(specimen.shape, region)
    depth = ndimage.distance_transform_edt(inside) / probe_width_px(specimen.optics)
    span = np.ptp(truth[*(slice(side // 16, -(side // 16)) for side in specimen.shape)])

    def scored(measurement):
        result = analyse(measurement, specimen.optics, Settings())
        errors = result.images["phase"] - truth
        errors -= np.median(errors[inside])
        bands = [(depth > near) & (depth <= far) for near, far in pairwise(DEPTHS)]
        found = [10 * np.log10(span**2 / np.mean(errors[part] ** 2)) for part in (*bands, inside)]
        return [f"{db:.1f}" for db in (*found, result.report.quality["phase"].psnr_db)]

    confined = replace(specimen.measure(ratio=ratio, region=region), region=inside)
    yield "the whole field", *scored(specimen.measure(ratio=ratio))
    yield "the disc", *scored(confined)
    with patch.object(Coverage, "fade", property(lambda self: self.inside.astype("f4"))):
        yield "the disc, cut off hard", *scored(confined)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--ratio", type=float, default=0.0625)
    arguments = parser.parse_args()
    print("| Specimen | Scan | Within 1 probe width | 1 to 3 | Deeper | All (dB) | Predicted |")
    print("|---" * 7 + "|")
    for path in arguments.files:
        specimen = Specimen(path)
        with specimen.recording:
            for row in rows(specimen, arguments.ratio):
                print(f"| {specimen.name} | {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
