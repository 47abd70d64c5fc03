"""What a format's reader found, before the user's options are applied."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d._model import MAX_SIDE
from sparse4d._readout import PixelGrid
from sparse4d.drivers._files.sources import ArrayFrames, Source

MAX_FRAMES = 2 * MAX_SIDE**2  # the largest scan, with room for flyback
MAX_SMALL_ARRAY_BYTES = 2**29

Scale = tuple[float, str]
"""One pixel's size along an axis, and its unit as the file spells it."""

_LENGTHS_NM = {"pm": 1e-3, "a": 0.1, "å": 0.1, "angstrom": 0.1, "ångström": 0.1, "nm": 1.0} | {
    "nanometer": 1.0,
    "um": 1e3,
    "micron": 1e3,
    "μm": 1e3,
    "mm": 1e6,
    "m": 1e9,
}
_ANGLES_MRAD = {"mrad": 1.0, "rad": 1e3, "deg": 1e3 * math.pi / 180}


@dataclass
class Contents:
    source: Source
    scan_shape: tuple[int, int] | None = None
    scan_guessed_from: str = ""
    """What suggested the scan's shape, if the file does not state it."""
    has_scan_axes: bool = False
    """The frames are stored by position, not in the order of their exposure."""
    detector_first: bool = False
    positions: NDArray[Any] | None = None
    lost: NDArray[np.bool_] | None = None
    """Which of the frames that belong in the file are not there."""
    lost_take_no_room: bool = False
    """The source holds only the frames that are there."""
    recovered_frames: int = 0
    provenance: dict[str, Any] = field(default_factory=dict)
    grid: PixelGrid | None = None
    optics: dict[str, Any] = field(default_factory=dict)
    frame_pixel_mrad: float | None = None
    frame_pixel_per_nm: float | None = None
    """A stored pixel in reciprocal space. It takes a voltage to make an angle of it."""
    dwell_ms: Any = None
    simulated: bool = False
    description: str = ""
    extras: dict[str, NDArray[Any]] = field(default_factory=dict)
    """A Measurement's optional arrays, by their names."""
    warnings: list[str] = field(default_factory=list)

    def calibrate(self, scan: Sequence[Scale], detector: Sequence[Scale]) -> None:
        """Take the scan step and the pixel size from the axes whose units are known."""
        if step_nm := self._square([nanometres(*axis) for axis in scan], "scan steps"):
            self.optics["scan_step_nm"] = step_nm
        angles = [size * _ANGLES_MRAD.get(_tidy(unit), 0) for size, unit in detector]
        self.frame_pixel_mrad = self._square(angles, "detector pixels")
        frequencies = [_per_nanometre(*axis) for axis in detector]
        self.frame_pixel_per_nm = self._square(frequencies, "detector pixels")

    def _square(self, sizes: Sequence[float], what: str) -> float | None:
        sizes = [abs(float(size)) for size in sizes]
        if not sizes or not all(0 < size < math.inf for size in sizes):
            return None
        if max(sizes) > 1.01 * min(sizes):
            self.warnings.append(
                f"The file's {what} are not square ({sizes[0]:.4g} by {sizes[1]:.4g}), so their "
                "size is not used. Images that combine both axes are distorted."
            )
            return None
        return sizes[0]


def array_contents(array: Any, detector_first: bool, scales: Sequence[Scale] = ()) -> Contents:
    """Describe an array of frames. Its axes' units, if it has any, say which axes are which."""
    check_dimensions(array.shape)
    if len(scales) == 4 and _is_diffraction(scales[0]) and not _is_diffraction(scales[3]):
        detector_first = True
    source = ArrayFrames(array, detector_first)
    contents = Contents(source, detector_first=detector_first)
    if len(source.scan_axes) == 2:
        contents.scan_shape, contents.has_scan_axes = source.scan_axes, True
    scan, detector = (scales[2:], scales[:2]) if detector_first else (scales[:-2], scales[-2:])
    contents.calibrate(scan if len(scan) == 2 else (), detector)
    return contents


def check_dimensions(shape: Sequence[int]) -> None:
    if len(shape) not in (3, 4) or min(shape) < 1:
        raise InputError(
            "expected a stack of frames (3 axes) or a scan of frames (4 axes), "
            f"found an array of shape {tuple(shape)}; check the file"
        )


def choose(shapes: Mapping[str, tuple[int, ...]], wanted: str | None) -> str:
    """Return the array that the user named, or else the only 4D one, or the only stack."""
    scans, stacks = ([name for name in shapes if len(shapes[name]) == n] for n in (4, 3))
    if wanted in shapes or (wanted is None and len(scans or stacks) == 1):
        return wanted or (scans or stacks)[0]
    names = scans + stacks or list(shapes)
    listed = ", ".join(f"{name[:200]} {shapes[name]}" for name in names[:12]) or "no array"
    if not scans + stacks:
        raise InputError(f"expected frames with 3 or 4 axes, found {listed}; check the file")
    problem = f"it holds no frames named {wanted}" if wanted else "it holds several sets of frames"
    raise InputError(f"{problem}; choose one with --dataset: {listed}")


def _tidy(unit: str) -> str:
    # EMD writes [n_m^-1], and LaTeX labels are common too.
    return re.sub(r"[\[\]_\s${}]", "", unit).casefold().replace("⁻¹", "^-1")


def nanometres(size: float, unit: str) -> float:
    return size * _LENGTHS_NM.get(_tidy(unit), 0)


def _per_nanometre(size: float, unit: str) -> float:
    match = re.fullmatch(r"1/(.+)|(.+?)\^?-1", _tidy(unit))
    return size / _LENGTHS_NM.get(match[1] or match[2], math.inf) if match else 0


def _is_diffraction(scale: Scale) -> bool:
    return _tidy(scale[1]) in _ANGLES_MRAD or _per_nanometre(1, scale[1]) > 0
