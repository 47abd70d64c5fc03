"""The recovery methods behind one call."""

from concurrent.futures import Executor

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d._settings import BpfaSettings
from sparse4d.reconstruction._recovery.arrays import (
    ArrayModule,
    Frames,
    Indices,
    Progress,
    no_progress,
)
from sparse4d.reconstruction._recovery.interpolation import Kernel, sample_gap
from sparse4d.reconstruction._recovery.result import Recovery


def recover(
    frames: Frames,
    positions: Indices,
    scan_shape: tuple[int, int],
    method: str = "joint",
    *,
    settings: BpfaSettings | None = None,
    band_limit: float | None = None,
    valid: NDArray[np.bool_] | None = None,
    held_out: Indices | None = None,
    xp: ArrayModule = np,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Recovery:
    """Recover a scan from `frames` (M, pixels) measured at `positions` (M, 2)."""
    if method not in ("interpolate", "none"):
        raise InputError(f"Unknown method {method!r}; choose interpolate or none.")
    count, pixels = frames.shape
    held_out = np.asarray([] if held_out is None else held_out, np.intp)
    (progress or no_progress)(1.0)
    return Recovery(
        method=method,
        frames=frames,
        positions=np.asarray(positions, np.intp),
        scan_shape=scan_shape,
        basis=xp.zeros((0, pixels), np.float32),
        coefficients=xp.zeros((0, *scan_shape), np.float32),
        scores=xp.zeros((count, 0), np.float32),
        held_out=held_out,
        held_out_coefficients=xp.zeros((0, len(held_out)), np.float32),
        kernel=None if method == "none" else Kernel(2 * sample_gap(count, scan_shape)),
        xp=xp,
    )
