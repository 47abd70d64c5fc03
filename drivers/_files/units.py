"""The units of axes, as files spell them."""

import math
import re

Scale = tuple[float, str]
"""One pixel's size along an axis, and its unit as the file spells it."""

UNKNOWN: Scale = (1, "")

_LENGTHS_NM = {
    name: size
    for size, names in (
        (1e-3, "pm picometer picometre"),
        (0.1, "a å ang angstrom angström ångström angstroem"),
        (1.0, "nm nanometer nanometre"),
        (1e3, "um μm micron micrometer micrometre"),
        (1e6, "mm"),
        (1e9, "m meter metre"),
    )
    for name in names.split()
}
_ANGLES_MRAD = {
    name: size
    for size, names in (
        (1e-3, "urad μrad"),
        (1.0, "mrad milliradian"),
        (1e3, "rad radian"),
        (1e3 * math.pi / 180, "deg degree °"),
    )
    for name in names.split()
}


def nanometres(size: float, unit: str) -> float:
    """Return 0 for a unit that is no length; the others here do likewise."""
    return size * _LENGTHS_NM.get(_tidy(unit), 0)


def milliradians(size: float, unit: str) -> float:
    return size * _ANGLES_MRAD.get(_tidy(unit).removeprefix("2th"), 0)


def per_nanometre(size: float, unit: str) -> float:
    # pyxem writes k_A^-1 for 1/d and q_A^-1 for 2π/d.
    match = re.fullmatch(r"([kq]?)(?:1?/(.+)|(.+?)\^?-1)", _tidy(unit))
    if not match:
        return 0
    turns = size / (2 * math.pi) if match[1] == "q" else size
    return turns / _LENGTHS_NM.get(match[2] or match[3], math.inf)


def is_diffraction(scale: Scale) -> bool:
    return milliradians(1, scale[1]) > 0 or per_nanometre(1, scale[1]) > 0


def _tidy(unit: str) -> str:
    # EMD writes [n_m^-1], and LaTeX labels are common too.
    bare = re.sub(r"\\(mathrm|text|rm)|[\[\]()_\s${}]", "", unit.replace("\\AA", "Å"))
    tidy = bare.casefold().replace("⁻¹", "^-1").replace("−", "-")
    return tidy if tidy == "ms" else tidy.removesuffix("s")
