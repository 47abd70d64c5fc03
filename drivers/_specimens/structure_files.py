"""A user's structure file, read by ASE and laid under the scan."""

import re
import tempfile
import warnings
from pathlib import Path

import ase.io
import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols

from sparse4d._errors import InputError, one_line
from sparse4d.drivers._files.errors import reading, require_file
from sparse4d.drivers._files.text import decode
from sparse4d.drivers._specimens.conditions import Conditions
from sparse4d.drivers._specimens.structures import slab

_MAX_THICKNESS_NM = 200
_MAX_FILE_BYTES = 2**30
_HEAVIEST = 103  # where the table of scattering factors ends
# ASE's readers for these unpickle, evaluate text or start other programs.
_UNSAFE_FORMATS = ("castep", "gamess", "gpw", "gpumd", "nwchem", "octopus", "postgresql", "mysql")


def from_file(
    path: Path,
    conditions: Conditions,
    rng: np.random.Generator,
    zone_axis: tuple[int, ...] | None = None,
    thickness_nm: float | None = None,
) -> Atoms:
    """Return the file's atoms under the scan, repeated along each axis that is periodic."""
    require_file(path)
    with reading(path, "a structure"):
        unit = _read(path)
        _check(unit)
        shares = _occupancies(unit)
    if zone_axis is not None:
        if unit.cell.rank < 3 or not any(zone_axis):
            raise InputError("--zone-axis needs a structure with a cell, and a direction in it")
        unit.rotate(np.array(zone_axis) @ unit.cell.array, "z", rotate_cell=True)
    if thickness_nm is None:
        thickness_nm = _own_thickness_a(unit, zone_axis) / 10
    elif not unit.pbc[2]:
        raise InputError("--thickness-nm needs a structure periodic along the beam; leave it out")
    if not 0 < thickness_nm <= _MAX_THICKNESS_NM:
        raise InputError(
            f"expected a specimen up to {_MAX_THICKNESS_NM} nm thick, found {thickness_nm:.4g} nm; "
            "check --thickness-nm, and that the file's lengths are ångströms"
        )
    return _occupied(slab(unit, conditions, 10 * thickness_nm, 0), shares, rng)


def _own_thickness_a(unit: Atoms, zone_axis: tuple[int, ...] | None) -> float:
    if not unit.pbc[2]:
        return float(np.ptp(unit.positions[:, 2])) + 1
    depths = unit.cell.array[:, 2]
    return float(np.abs(depths).sum() if zone_axis is None else depths @ zone_axis)


def _read(path: Path) -> Atoms:
    if path.stat().st_size > _MAX_FILE_BYTES:
        raise InputError("it is over 1 GiB, too large for a structure; check the path")
    text = decode(path.read_bytes())
    if "\0" in text:  # a binary or compressed format
        return _parsed(path)
    with tempfile.TemporaryDirectory() as folder:
        tidy = Path(folder, path.name)
        tidy.write_text(re.sub(r"\r\n?", "\n", text).rstrip() + "\n", "ascii", "replace")
        return _parsed(tidy)


def _parsed(path: Path) -> Atoms:
    try:
        kind = ase.io.formats.filetype(str(path.resolve()))
        if kind.startswith(_UNSAFE_FORMATS):
            raise ValueError(f"reading the format {kind} can run code")
        if path.suffix.lower() == ".xyz":
            kind = _xyz_dialect(path)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "crystal system")  # a remark on most CIFs
            unit = ase.io.read(path, format=kind, do_not_split_by_at_sign=True)
    except InputError:
        raise
    except Exception as error:  # ASE's readers raise whatever their parsing meets
        raise InputError(
            f"it is not a structure that can be read ({one_line(error)[:200]}); "
            "save it as CIF, XYZ or POSCAR"
        ) from None
    unit.pbc = (unit.pbc | (kind == "prismatic")) & (unit.cell.lengths() > 0)
    return unit


def _xyz_dialect(path: Path) -> str:
    """Plain XYZ starts with the number of atoms. Multislice programs' ends with -1."""
    lines = path.read_text("ascii").strip().splitlines()
    if lines[-1].strip() == "-1":
        return "prismatic"
    if not lines[0].strip().isdecimal():
        raise InputError(
            f"expected the number of atoms on its first line, found {lines[0][:40]!r}; correct it"
        )
    path.write_text("\n".join(lines) + "\n", "ascii")
    return "extxyz" if re.search(r"(?i)(lattice|properties)\s*=", "".join(lines[1:2])) else "xyz"


def _check(unit: Atoms) -> None:
    if not len(unit):
        raise InputError("it holds no atoms; check the file")
    if not (np.isfinite(unit.positions).all() and np.isfinite(unit.cell.array).all()):
        raise InputError("some of its coordinates are not finite; correct them")
    for number in set(unit.numbers):
        if not 1 <= number <= _HEAVIEST:
            raise InputError(
                f"there is no scattering factor for {chemical_symbols[number]}; replace those atoms"
            )


def _occupancies(unit: Atoms) -> list[dict[int, float]] | None:
    """Return each site's share of each element, if the file states any."""
    if "occupancies" in unit.arrays:
        pairs = zip(unit.numbers, unit.arrays["occupancies"], strict=True)
        return [{number: share} for number, share in pairs]
    if not (stated := unit.info.get("occupancy")):
        return None
    kinds = unit.arrays.get("spacegroup_kinds", range(len(unit)))
    return [
        # CIF writes an unknown share as ? or a dot.
        {atomic_numbers[s]: 1 if isinstance(x, str) else x for s, x in stated[str(kind)].items()}
        for kind in kinds
    ]


def _occupied(
    atoms: Atoms, shares: list[dict[int, float]] | None, rng: np.random.Generator
) -> Atoms:
    """Draw what stands on each mixed or partly filled site. An atom's tag is its site."""
    if shares is None:
        return atoms
    most = max(map(len, shares))
    table = np.array([[*site.items(), *[(0, 0)] * (most + 1 - len(site))] for site in shares])
    sites = atoms.get_tags()
    passed = (table[:, :most, 1].cumsum(axis=1)[sites] <= rng.random((len(atoms), 1))).sum(axis=1)
    atoms.numbers = table[sites, passed, 0].astype(int)
    return atoms[atoms.numbers > 0]
