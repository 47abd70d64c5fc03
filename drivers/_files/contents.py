"""What a format's reader found, before the user's options are applied."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d._model import MAX_SIDE
from sparse4d._readout import PixelGrid
from sparse4d.drivers._files.sources import PartOfFrames, Source
from sparse4d.drivers._files.units import Scale, milliradians, nanometres, per_nanometre

MAX_FRAMES = 2 * MAX_SIDE**2  # the largest scan, with room for flyback
MAX_SMALL_ARRAY_BYTES = 2**29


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
    passes: NDArray[Any] | None = None
    """Each frame's pass, in a file with a whole series."""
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
    saturation_counts: float | None = None
    """The top of one pixel's counter, if it is not that of the frames' type."""
    simulated: bool = False
    description: str = ""
    extras: dict[str, NDArray[Any]] = field(default_factory=dict)
    """A Measurement's optional arrays, by their names."""
    warnings: list[str] = field(default_factory=list)

    def calibrate(self, scan: Sequence[Scale], detector: Sequence[Scale]) -> None:
        """Take the scan step and the pixel size from the axes whose units are known."""
        if step_nm := self._square([nanometres(*axis) for axis in scan], "scan steps"):
            self.optics["scan_step_nm"] = step_nm
        angles = [milliradians(*axis) for axis in detector]
        self.frame_pixel_mrad = self._square(angles, "detector pixels")
        frequencies = [per_nanometre(*axis) for axis in detector]
        self.frame_pixel_per_nm = self._square(frequencies, "detector pixels")

    def keep_pass(self, number: int | None) -> None:
        held = [] if self.passes is None else np.unique(self.passes).tolist()
        if number is None and len(held) <= 1:
            return
        if not held or self.positions is None:
            raise InputError("it is not a stored series; leave --pass out")
        if number not in held:
            raise InputError(f"it holds passes {held[0]} to {held[-1]}; choose one with --pass")
        chosen = np.flatnonzero(self.passes == number)
        self.source, self.positions = PartOfFrames(self.source, chosen), self.positions[chosen]
        if "check" in self.extras:
            self.extras["check"] = self.extras["check"][chosen]
        if len(held) > 1:
            self.extras.pop("exposed", None)  # it is that of all the passes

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
        if series := [name for name in shapes if len(shapes[name]) > 4]:
            raise InputError(
                f"expected frames with 3 or 4 axes, found {series[0][:200]} {shapes[series[0]]}; "
                "save one scan of that series alone"
            )
        raise InputError(f"expected frames with 3 or 4 axes, found {listed}; check the file")
    problem = f"it holds no frames named {wanted}" if wanted else "it holds several sets of frames"
    raise InputError(f"{problem}; choose one with --dataset: {listed}")
