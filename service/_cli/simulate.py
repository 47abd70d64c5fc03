"""`sparse4d simulate`"""

import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sparse4d.service._cli.options import aberrations, pair, panel

_microscope = panel("Microscope (the defaults are the paper's)")
_structure = panel("Structure files")


def simulate(
    specimen: Annotated[
        str, Argument(help="y5si3, interface, defects, or a structure file (CIF, XYZ, ...).")
    ],
    out: Annotated[Path, Option(help="The HDF5 file to write.")],
    compact: Annotated[
        bool, Option("--compact", help="Store a few MB that give fresh shot noise on each run.")
    ] = False,
    seed: Annotated[
        int, Option(min=0, max=2**63 - 1, help="Sets the disorder and the shot noise.")
    ] = 2309,
    scan: Annotated[str | None, _microscope("The grid of positions.", metavar="RxC")] = None,
    sensor: Annotated[int | None, _microscope("Detector pixels a side.")] = None,
    voltage_kv: Annotated[float | None, _microscope("Accelerating voltage.")] = None,
    semiangle_mrad: Annotated[float | None, _microscope("Convergence semi-angle.")] = None,
    scan_step_nm: Annotated[float | None, _microscope("Distance between grid positions.")] = None,
    detector_pixel_mrad: Annotated[
        float | None, _microscope("The angle of one pixel of the full sensor.")
    ] = None,
    probe_current_pa: Annotated[float | None, _microscope("The probe current.")] = None,
    dwell_ms: Annotated[float | None, _microscope("The exposure at each position.")] = None,
    defocus_nm: Annotated[float | None, _microscope("Focus below the middle plane.")] = None,
    aberration: Annotated[
        list[str] | None,
        _microscope("In nm and degrees, such as 12=3,25; repeat it.", metavar="NM=SIZE,ANGLE"),
    ] = None,
    zone_axis: Annotated[
        str | None,
        _structure("The direction along the beam; the file's z if unset.", metavar="U,V,W"),
    ] = None,
    thickness_nm: Annotated[float | None, _structure("Up to 200; one cell if unset.")] = None,
) -> None:
    """Simulate a fully sampled scan by multislice (needs the `simulate` extra)."""
    flags = locals() | {"scan": pair(scan, "--scan"), "aberrations": aberrations(aberration)}
    import h5py
    import numpy as np

    from sparse4d import InputError, __version__
    from sparse4d._extras import install_advice
    from sparse4d.drivers._specimens import store
    from sparse4d.drivers._specimens.conditions import PAPER_CONDITIONS, Conditions
    from sparse4d.service._cli.bars import progress_bar
    from sparse4d.service._outputs.atomic import published

    name, path = specimen.lower(), Path(specimen)
    if name not in PAPER_CONDITIONS and not path.is_file():
        raise InputError(
            f"{specimen} is no file; name one, or one of {', '.join(PAPER_CONDITIONS)}"
        )
    if name in PAPER_CONDITIONS and (zone_axis, thickness_nm) != (None, None):
        raise InputError("--zone-axis and --thickness-nm are for structure files; leave them out")
    if out.resolve() == path.resolve():
        raise InputError("--out names the structure file itself; choose another name")
    direction = _direction(zone_axis)
    given = {key: flags[key] for key in Conditions.model_fields if flags[key] is not None}
    conditions = Conditions(**PAPER_CONDITIONS.get(name, {}) | given)
    try:
        from sparse4d.drivers._specimens import multislice, structure_files, structures
    except ImportError as error:
        raise InputError(f"{error}; {install_advice('simulate')}") from None

    rng = np.random.default_rng(seed)
    if name in structures.NAMED:
        atoms = structures.NAMED[name](conditions, rng)
    else:
        atoms = structure_files.from_file(path, conditions, rng, direction, thickness_nm)
    with (
        published(out, 0 if compact else conditions.scan_bytes) as draft,
        h5py.File(draft, "w") as file,
        progress_bar("Multislice") as report,
    ):
        tiles = multislice.tiles(atoms, conditions, report)
        if compact:
            store.write_compact(file, tiles, conditions)
        else:
            store.write_full(file, tiles, conditions, rng)
            file["atoms/numbers"], file["atoms/xyz_nm"] = atoms.numbers, atoms.positions / 10
        file.attrs.update(specimen=path.name, seed=seed, version=__version__)
        cut = {"zone_axis": direction, "thickness_nm": thickness_nm}
        file.attrs.update({key: value for key, value in cut.items() if value})
    print(f"Wrote {out} ({out.stat().st_size / 1e6:.1f} MB of simulated data)")


def _direction(text: str | None) -> tuple[int, ...] | None:
    from sparse4d import InputError

    if text is None:
        return None
    bare = text.strip(" []")
    parts = re.split(r"[,\s]+", bare) if re.search(r"[,\s]", bare) else re.findall(r"-?.", bare)
    if len(parts) != 3 or not all(re.fullmatch(r"-?\d{1,2}", part) for part in parts):
        raise InputError(f"--zone-axis takes three whole numbers such as 1,1,0, not {text!r}")
    return tuple(map(int, parts))
