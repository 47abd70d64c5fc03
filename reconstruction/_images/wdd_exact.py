"""WDD of measured frames with every detector pixel, in pieces that fit a memory budget."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d.reconstruction._detector.frames import FrameTable
from sparse4d.reconstruction._device import Array, ArrayModule
from sparse4d.reconstruction._images.wigner import Frequencies, Probe
from sparse4d.reconstruction._numerics.slices import spans, values_at_once

COMPLEX_BYTES = 8
KERNEL_VALUES = 1 << 17  # kernels made at once; more would leave the cache
KERNEL_COPIES = 6
MOST_ROWS_AT_ONCE = 32


def exact_wave(
    frames: FrameTable,
    mean: NDArray[np.float32],
    probe: Probe,
    frequencies: Frequencies,
    budget_bytes: int,
    progress: Callable[[float], None],
) -> Array:
    """Return the object wave. Positions without a frame hold the `mean` one.

    Each pass over the frames transforms them onto a few columns of the frequency plane.
    """
    xp, pixels = frames.xp, mean.size
    rows, columns, mirrored = frequencies.in_half_plane
    lines = np.unique(rows)
    rows_at_once = min(MOST_ROWS_AT_ONCE, len(lines), frequencies.scan_shape[0])
    column_bytes = (len(lines) + rows_at_once) * pixels * COMPLEX_BYTES
    fitting = budget_bytes // (4 * KERNEL_COPIES * COMPLEX_BYTES)
    at_once = max(1, min(values_at_once(KERNEL_VALUES, xp), fitting) // pixels)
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
        cycles = wanted / frequencies.scan_shape[1]
        for scan_rows, along in _along_rows(frames, typical, cycles, rows_at_once, at_once):
            waves = _waves(np.outer(lines / frequencies.scan_shape[0], scan_rows), xp)
            for some in spans(len(wanted), max(1, at_once // len(lines))):
                data[some] += waves @ along[some]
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


def _waves(turns: NDArray[Any], xp: ArrayModule) -> Array:
    return xp.asarray(np.exp(-2j * np.pi * turns), np.complex64)


def _along_rows(
    frames: FrameTable, mean: Array, cycles: NDArray[np.float64], rows_at_once: int, at_once: int
) -> Iterator[tuple[NDArray[Any], Array]]:
    """Yield some scan rows with their transform along the row: (frequency, row, pixel)."""
    xp, order = frames.xp, np.argsort(frames.positions[:, 0], kind="stable")
    scan_rows, lengths = np.unique(frames.positions[:, 0], return_counts=True)
    starts, count, step = lengths.cumsum() - lengths, len(cycles), KERNEL_COPIES * at_once // 2
    along = xp.empty((count, rows_at_once, len(mean)), np.complex64)
    for group in spans(len(scan_rows), rows_at_once):
        # Short rows go together, padded to one length; a long one goes in steps.
        for slots in spans(group.stop - group.start, max(1, step // max(lengths.max(), count))):
            start, length = starts[group][slots, None], lengths[group][slots, None]
            parts = 0
            for ranks in spans(int(length.max()), step):
                rank = np.arange(ranks.start, ranks.stop)
                chosen = order[start + np.minimum(rank, length - 1)]
                turns = 2 * np.pi * cycles[:, None] * frames.positions[chosen, 1][:, None]
                waves = np.hstack([np.cos(turns), -np.sin(turns)]) * (rank < length)[:, None]
                block = frames[chosen.ravel()].astype(np.float32, copy=False) - mean
                parts += xp.asarray(waves, np.float32) @ block.reshape(*chosen.shape, -1)
            real, imaginary = xp.split(xp.swapaxes(parts, 0, 1), 2)
            along.real[:, slots], along.imag[:, slots] = real, imaginary
        yield scan_rows[group], along[:, : group.stop - group.start]
