"""The public calls. They check what they are given, and run the same code as the service."""

import logging
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sparse4d._errors import InputError
from sparse4d._measurement import FrameStack, Measurement
from sparse4d._methods import METHODS
from sparse4d._model import MAX_SIDE
from sparse4d._optics import Optics
from sparse4d._readout import Readout, pixel_grid, recorded_grid
from sparse4d._scan import confinement
from sparse4d._settings import BpfaSettings, Settings
from sparse4d.reconstruction._device import run_on
from sparse4d.reconstruction._methods.dictionary import Dictionary
from sparse4d.reconstruction._methods.inpainting.single import inpaint_image
from sparse4d.reconstruction._pipeline import Reconstruction, analyse, warned
from sparse4d.reconstruction._pipeline.selection import select_device

__all__ = ["Reconstruction", "inpaint", "reconstruct"]


def reconstruct(
    frames: ArrayLike | FrameStack,
    positions: ArrayLike | None = None,
    scan_shape: tuple[int, int] | None = None,
    *,
    optics: Optics | None = None,
    settings: Settings | None = None,
    readout: Readout | None = None,
    sensor: tuple[int, int] | None = None,
    dark: ArrayLike | None = None,
    gain: ArrayLike | None = None,
    dwell_ms: float | None = None,
    region: ArrayLike | None = None,
    avoid: ArrayLike | None = None,
    device: str = "auto",
    executor: Executor | None = None,
    progress: Callable[[float], None] | None = None,
) -> Reconstruction:
    """Calibrate, recover the positions that were not visited, and make every image.

    `frames` is (n, rows, columns), with each frame's (row, column) on a grid of `scan_shape` in
    `positions`. It may be lazy, like an h5py data set. A 4D array needs neither of the others.
    `readout` says which pixels of the `sensor` the frames hold; only a band needs `sensor`.
    Counts are `(frames - dark) * gain`. `progress` is called with the fraction done.
    `region` and `avoid` are polygons, as in `Scan`: the images are missing outside what they leave.
    """
    stack: Any = frames if hasattr(frames, "dtype") else np.asarray(frames)
    if len(stack.shape) == 4 and positions is None:
        scan_shape = scan_shape or stack.shape[:2]
        positions = np.indices(stack.shape[:2]).reshape(2, -1).T
        stack = np.asarray(stack).reshape(-1, *stack.shape[2:])
    if len(stack.shape) != 3 or positions is None or scan_shape is None:
        raise InputError(
            f"frames have the shape {tuple(stack.shape)}; give (n, rows, columns) with positions "
            "and scan_shape, or a 4D array alone"
        )
    if dwell_ms is not None and not 0 < dwell_ms < np.inf:
        raise InputError(f"dwell_ms is {dwell_ms}; give a positive time, or leave it out")
    readout = readout or Readout()
    if readout.band and sensor is None:
        raise InputError("a band of rows needs the whole sensor's shape; give sensor")
    step = max(readout.factor, readout.binning)
    rows, columns = _shape(scan_shape, "scan_shape")
    sensor = _shape(sensor or recorded_grid(stack.shape[1:], step).sensor, "the sensor")
    measurement = Measurement(
        frames=stack,
        positions=_whole_positions(positions),
        scan_shape=(rows, columns),
        grid=pixel_grid(readout, sensor),
        dwell_ms=dwell_ms,
        dark=None if dark is None else np.asarray(dark, np.float32),
        gain=None if gain is None else np.asarray(gain, np.float32),
        region=confinement((rows, columns), region, avoid),
    )
    device, warnings = select_device(device)
    result = analyse(
        measurement,
        optics or Optics(),
        settings or Settings(),
        device=device,
        executor=executor,
        progress=progress,
    )
    return replace(result, report=warned(result.report, *warnings))


def inpaint(
    image: ArrayLike,
    mask: ArrayLike,
    *,
    settings: BpfaSettings | None = None,
    device: str = "auto",
    progress: Callable[[float], None] | None = None,
) -> NDArray[np.float32]:
    """Fill in a 2D image as `joint` does. The pixels where `mask` is not zero are kept."""
    filled, _, warnings = inpaint_and_learn(image, mask, settings, device, progress)
    for warning in warnings:  # there is no report to hold them
        logging.getLogger("sparse4d").warning(warning)
    return filled


def inpaint_and_learn(
    image: ArrayLike,
    mask: ArrayLike,
    settings: BpfaSettings | None,
    device: str,
    progress: Callable[[float], None] | None,
) -> tuple[NDArray[np.float32], Dictionary, tuple[str, ...]]:
    """Return the image, the model that was learned, and warnings."""
    values, marks = np.asarray(image), np.asarray(mask)
    if values.ndim != 2 or values.dtype.kind not in "buif":
        raise InputError(
            f"the image is {values.dtype.name} of shape {values.shape}; give one plane of real "
            "numbers"
        )
    if marks.shape != _shape(values.shape, "the image") or marks.dtype.kind not in "buif":
        raise InputError(
            f"the mask is {marks.dtype.name} of shape {marks.shape}, but the image's shape is "
            f"{values.shape}; give a mask of that shape, not zero where a pixel was measured"
        )
    with np.errstate(over="ignore"):
        values = values.astype(np.float32)
    known = (np.nan_to_num(marks) != 0) & np.isfinite(values)
    if not known.any():
        raise InputError(
            "the mask marks no finite pixel; it must be non-zero where one was measured"
        )
    device, warnings = select_device(device)
    values[~known] = 0
    (filled, model), _, fallbacks = run_on(
        device, lambda xp: inpaint_image(values, known, settings=settings, xp=xp, progress=progress)
    )
    return (
        filled,
        model,
        (*warnings, *fallbacks, *METHODS["joint"].unheeded(settings or BpfaSettings())),
    )


def _shape(shape: tuple[int, ...], name: str) -> tuple[int, int]:
    if len(shape) != 2 or not all(side == int(side) and 0 < side <= MAX_SIDE for side in shape):
        raise InputError(f"{name} is {tuple(shape)}; give (rows, columns), each 1 to {MAX_SIDE}")
    return int(shape[0]), int(shape[1])


def _whole_positions(positions: ArrayLike) -> NDArray[np.int32]:
    given = np.asarray(positions)
    if given.dtype.kind not in "uif" or (given != np.clip(given.round(), -(2**30), 2**30)).any():
        raise InputError("positions must be whole (row, column) indices on the scan's grid")
    return given.astype(np.int32)
