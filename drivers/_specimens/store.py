"""Writing a simulation: every noisy frame, or the compact form that draws frames on demand."""

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import h5py
import numpy as np
from numpy.typing import NDArray
from scipy import fft, linalg

from sparse4d._errors import InputError
from sparse4d.drivers._files.compact import COMPACT_FORMAT, MAX_COMPACT_BYTES, QUANTUM
from sparse4d.drivers._files.own_attributes import own_attributes
from sparse4d.drivers._specimens.conditions import Conditions

if TYPE_CHECKING:
    from sparse4d.drivers._specimens.multislice import Tile

COMPONENTS = 128


def write_full(
    file: h5py.File, tiles: Iterable["Tile"], conditions: Conditions, rng: np.random.Generator
) -> None:
    frame = (conditions.sensor,) * 2
    data = file.create_dataset("data", (*conditions.scan, *frame), np.uint16)
    data.attrs.update(own_attributes(conditions.optics, conditions.dwell_ms, simulated=True))
    file.attrs.update(sparse4d_format="scan", format_version=1)
    for tile in tiles:
        for row, mean in enumerate(_rows(tile, tile.to_rows, tile.to_columns), tile.rows.start):
            counts = np.minimum(rng.poisson(np.maximum(mean, 0)), 2**16 - 2)
            data[row, tile.columns] = counts.astype(np.uint16).reshape(-1, *frame)


def write_compact(file: h5py.File, tiles: Iterable["Tile"], conditions: Conditions) -> None:
    """Keep the leading components of the mean counts, each as a pattern and a cosine series."""
    down, across = (_cosines(side, conditions) for side in conditions.scan)
    shape = (len(down), len(across), conditions.sensor**2)
    if 4 * max(math.prod(shape), COMPONENTS * math.prod(conditions.scan)) > MAX_COMPACT_BYTES:
        raise InputError("this scan is too large to compact; make it smaller, or drop --compact")
    series = np.zeros(shape, np.float32)
    for tile in tiles:
        parts = down[:, tile.rows] @ tile.to_rows, across[:, tile.columns] @ tile.to_columns
        for row, terms in enumerate(_rows(tile, *parts)):
            series[row] += terms
    # In units of the shot noise, so that what is dropped is what noise would hide best.
    noise = np.sqrt(np.maximum(series[0, 0] / math.sqrt(math.prod(conditions.scan)), 1e-6))
    series /= noise
    images, strengths, patterns = _leading_components(series.reshape(-1, shape[2]))
    frame = (conditions.sensor,) * 2
    file.attrs.update(own_attributes(conditions.optics, conditions.dwell_ms, simulated=True))
    file.attrs.update(sparse4d_format=COMPACT_FORMAT, format_version=1, scan_shape=conditions.scan)
    file["noise"], file["strengths"] = noise.reshape(frame), strengths
    for name, values in (
        ("cosines", images.T.reshape(-1, *shape[:2])),
        ("patterns", patterns.reshape(-1, *frame)),
    ):
        whole = np.rint(values * strengths[:, None, None] / QUANTUM).astype(np.int32)
        file.create_dataset(
            name,
            data=_unsigned(whole),
            compression="gzip",
            compression_opts=6,
            shuffle=True,
            chunks=(min(8, len(whole)), *whole.shape[1:]),
        )


def _rows(
    tile: "Tile", to_rows: NDArray[np.float32], to_columns: NDArray[np.float32]
) -> Iterable[NDArray[np.float32]]:
    """Yield (columns, detector pixels) for each of `to_rows`."""
    for start in range(0, len(to_rows), 16):
        for line in np.tensordot(to_rows[start : start + 16], tile.coarse, 1):
            yield to_columns @ line


def _cosines(side: int, conditions: Conditions) -> NDArray[np.float32]:
    """Return the cosine transform's rows up to the band limit, and a few more for the edges."""
    cycles = side * conditions.step_a * 2 * conditions.reach / conditions.cell_a
    transform = fft.dct(np.eye(side, dtype=np.float32), axis=0, norm="ortho")
    return np.asarray(transform[: math.ceil(2 * cycles) + 8])


def _leading_components(matrix: NDArray[np.float32]) -> tuple[NDArray[np.float32], ...]:
    """Randomised SVD: an exact one of a 10,000 x 16,384 matrix would take many minutes."""
    width = min(COMPONENTS + 32, *matrix.shape)
    right = np.random.default_rng(0).standard_normal((matrix.shape[1], width), np.float32)
    for _ in range(2):
        left = linalg.qr(matrix @ right, mode="economic")[0]
        projected = left.T @ matrix
        right = linalg.qr(projected.T, mode="economic")[0]
    mix, strengths, patterns = linalg.svd(projected, full_matrices=False)
    kept = min(COMPONENTS, int((strengths > QUANTUM).sum()))
    return left @ mix[:, :kept], strengths[:kept], patterns[:kept]


def _unsigned(whole: NDArray[np.int32]) -> NDArray[np.uint32]:
    """Number 0, -1, 1, -2 ... as 0, 1, 2, 3 ...: the upper bytes are then zero, and pack away."""
    return ((whole << 1) ^ (whole >> 31)).astype(np.uint32)
