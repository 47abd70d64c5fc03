"""The compact form of a simulation: mean counts as a few components, with noise drawn on demand."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sparse4d._errors import InputError
from sparse4d._model import MAX_SIDE
from sparse4d.drivers._files.contents import Contents
from sparse4d.drivers._files.hdf5_links import small
from sparse4d.drivers._files.own_attributes import adopt, plain

COMPACT_FORMAT = "compact"
MAX_COMPACT_BYTES = 2 * 2**30
_DIM_COUNTS = 2
QUANTUM = 1.5
"""The stored numbers' step. A component's shot noise at one position is 1."""


@dataclass
class CompactFrames:
    coefficients: NDArray[np.float32]
    """(positions, components)"""
    patterns: NDArray[np.float32]
    """(detector rows, components, detector columns), so that any rows can be taken in place."""
    seed: int = 0
    exposure: float = 1.0
    """The dwell, relative to the simulated one."""

    def __post_init__(self) -> None:
        self.count = len(self.coefficients)
        self.frame_shape = self.patterns.shape[0], self.patterns.shape[2]
        self.dtype: np.dtype[Any] = np.dtype(np.uint16)

    def mean_counts(self, indices: NDArray[np.intp], rows: slice) -> NDArray[np.float32]:
        means = (self.coefficients[indices] * np.float32(self.exposure)) @ self.patterns[rows]
        return np.asarray(np.clip(means, 0, 1e6, out=means).transpose(1, 0, 2))

    def read_into(self, out: NDArray[Any], indices: NDArray[np.intp], rows: slice) -> None:
        for start in range(0, len(indices), 64):
            some = indices[start : start + 64]
            for frame, index, mean in zip(
                out[start:], some, self.mean_counts(some, rows), strict=False
            ):
                # Seeded by position, so that a frame does not depend on what is read with it.
                counts = shot_noise(mean.ravel(), np.random.default_rng((self.seed, index)))
                frame[:] = np.minimum(counts, 2**16 - 1).reshape(frame.shape)


def shot_noise(means: NDArray[np.float32], rng: np.random.Generator) -> NDArray[np.intp]:
    """Draw exact Poisson counts. In the many dim pixels it is quicker to place electrons."""
    bright = means > _DIM_COUNTS
    edges = np.where(bright, 0, means).cumsum(dtype=np.float64)
    electrons = np.sort(rng.random(rng.poisson(edges[-1]))) * edges[-1]
    counts = np.bincount(edges[:-1].searchsorted(electrons, "right"), minlength=len(means))
    counts[bright] = rng.poisson(means[bright])
    return counts


def open_compact(file: Any) -> Contents:
    cosines, patterns = (_dequantised(small(file, name)) for name in ("cosines", "patterns"))
    patterns *= small(file, "noise") / small(file, "strengths")[:, None, None]
    rows, columns = map(int, file.attrs["scan_shape"])
    if max(rows, columns) > MAX_SIDE or 4 * len(cosines) * rows * columns > MAX_COMPACT_BYTES:
        raise InputError(f"a compact scan of {rows}x{columns} is too large; check the file")
    down, across = map(_cosine_basis, (rows, columns), cosines.shape[1:])
    # Two large products: many small ones take seconds when BLAS's threads share their cores.
    images = np.tensordot(down, np.tensordot(across, cosines, (1, 2)), (1, 2))
    source = CompactFrames(
        images.reshape(-1, len(cosines)), np.ascontiguousarray(patterns.transpose(1, 0, 2))
    )
    contents = Contents(source, has_scan_axes=True)
    adopt(contents, file.attrs)
    specimen = str(plain(file.attrs.get("specimen", "a specimen")))[:100]
    contents.description = (
        f"a compacted multislice simulation of {specimen.replace('y5si3', 'Y5Si3')}"
    )
    return contents


def _dequantised(stored: NDArray[np.uint32]) -> NDArray[np.float32]:
    numbers = stored.view(np.int32)
    return ((numbers >> 1) ^ -(numbers & 1)).astype(np.float32) * np.float32(QUANTUM)


def _cosine_basis(side: int, terms: int) -> NDArray[np.float32]:
    """Return the first columns of the inverse orthonormal cosine transform."""
    basis = np.cos(np.pi * np.outer(np.arange(side) + 0.5, np.arange(terms)) / side)
    return np.asarray(basis * np.sqrt(np.where(np.arange(terms), 2, 1) / side), np.float32)
