"""WDD of measured frames with every detector pixel, in pieces that fit a memory budget."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d.reconstruction._device import Array, ArrayModule
from sparse4d.reconstruction._images.wigner import Frequencies, Probe
from sparse4d.reconstruction._numerics.slices import Frames

COMPLEX_BYTES = 8
KERNEL_VALUES = 1 << 17  # kernels made at once; more would leave the cache
KERNEL_COPIES = 6
MOST_ROWS_AT_ONCE = 32


def exact_wave(
    frames: Frames,
    positions: NDArray[Any],
    mean: NDArray[np.float32],
    probe: Probe,
    frequencies: Frequencies,
    budget_bytes: int,
    xp: ArrayModule,
    progress: Callable[[float], None],
) -> Array:
    """Return the object wave. `positions` are in raster order; the others hold the `mean` frame.

    Each pass over the frames transforms them onto a few columns of the frequency plane.
    """
    pixels = mean.size
    rows, columns, mirrored = frequencies.in_half_plane
    lines = np.unique(rows)
    rows_at_once = min(MOST_ROWS_AT_ONCE, len(lines), frequencies.scan_shape[0])
    column_bytes = (len(lines) + rows_at_once) * pixels * COMPLEX_BYTES
    at_once = max(
        1, min(KERNEL_VALUES, budget_bytes // (4 * KERNEL_COPIES * COMPLEX_BYTES)) // pixels
    )
    scratch_bytes = (len(lines) + KERNEL_COPIES * at_once) * pixels * COMPLEX_BYTES
    per_pass = (budget_bytes - scratch_bytes) // column_bytes
    if per_pass < 1 and xp is not np:
        raise MemoryError("the GPU has no room for the phase")
    if per_pass < 1:
        needed_mib = -(-(column_bytes + 2 * scratch_bytes) // 2**20)
        raise InputError(
            f"the phase needs {needed_mib} MiB of work space, but the budget is "
            f"{budget_bytes // 2**20} MiB; raise memory_mib, or bin the detector"
        )
    typical = xp.asarray(mean.ravel())
    spectrum = xp.zeros(len(rows), np.complex64)
    for first in range(0, columns.max() + 1, per_pass):
        wanted = np.arange(first, min(first + per_pass, columns.max() + 1))
        data = xp.zeros((len(wanted), len(lines), pixels), np.complex64)
        for scan_rows, along in _along_rows(
            frames,
            positions,
            typical,
            wanted / frequencies.scan_shape[1],
            rows_at_once,
            at_once,
            xp,
        ):
            waves = _waves(lines / frequencies.scan_shape[0], scan_rows, xp)
            for column in range(len(wanted)):
                data[column] += waves @ along[column]
            done = (scan_rows[-1] + 1) / frequencies.scan_shape[0]
            progress((first + done * len(wanted)) / (columns.max() + 1))
        if not first:
            data[0, 0] += typical * np.float32(np.prod(frequencies.scan_shape))
        chosen = np.flatnonzero((columns >= first) & (columns <= wanted[-1]))
        for part in np.split(chosen, range(at_once, len(chosen), at_once)):
            index = columns[part] - first, np.searchsorted(lines, rows[part])
            values = data[xp.asarray(index[0]), xp.asarray(index[1])]
            values = xp.where(xp.asarray(mirrored[part, None]), values.conj(), values)
            values *= probe.kernels(frequencies.shifts[part], xp).reshape(len(part), pixels)
            spectrum[xp.asarray(part)] = values.sum(axis=1)
        del data, along  # before the next pass allocates its own
    return frequencies.object_wave(spectrum)


def _waves(cycles: NDArray[Any], steps: NDArray[Any], xp: ArrayModule) -> Array:
    return xp.asarray(np.exp(-2j * np.pi * np.outer(cycles, steps)), np.complex64)


def _along_rows(
    frames: Frames,
    positions: NDArray[Any],
    mean: Array,
    cycles: NDArray[np.float64],
    rows_at_once: int,
    at_once: int,
    xp: ArrayModule,
) -> Iterator[tuple[NDArray[Any], Array]]:
    """Yield some scan rows with their transform along the row: (frequency, row, pixel)."""
    scan_rows, starts = np.unique(positions[:, 0], return_index=True)
    edges = [*starts.tolist(), len(positions)]
    count, step = len(cycles), KERNEL_COPIES * at_once
    along = xp.empty((count, rows_at_once, len(mean)), np.complex64)
    for first in range(0, len(scan_rows), rows_at_once):
        group = scan_rows[first : first + rows_at_once]
        for slot in range(len(group)):
            parts = xp.zeros((2 * count, len(mean)), np.float32)
            begin, end = edges[first + slot : first + slot + 2]
            for start in range(begin, end, step):
                part = slice(start, min(start + step, end))
                waves = _waves(cycles, positions[part, 1], xp)
                block = xp.asarray(frames[part]).astype(np.float32)
                block -= mean
                parts += xp.concatenate([waves.real, waves.imag]) @ block
            along.real[:, slot], along.imag[:, slot] = parts[:count], parts[count:]
        yield group, along[:, : len(group)]
