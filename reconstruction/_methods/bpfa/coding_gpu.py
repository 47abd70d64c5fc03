"""Launch the CUDA kernel for the E-step of BPFA."""

from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from sparse4d.reconstruction._device.arrays import Array, ArrayModule, memory_budget, module_of

KERNEL_NAME = "infer_codes"
WARP = 32
BLOCKS_PER_MULTIPROCESSOR = 8  # enough to keep it busy; each block takes patch after patch
FACTOR_BYTES = 16 << 10  # of shared memory: several blocks must fit one multiprocessor


@dataclass(frozen=True)
class Layout:
    """A block's threads and shared memory, as `coding.cu` divides them."""

    positions: int
    atoms: int

    @property
    def threads(self) -> int:
        return -(-self.atoms // WARP) * WARP

    @property
    def row_bytes(self) -> int:
        return 4 * (self.threads + 1)

    @property
    def near_rows(self) -> int:
        return min(self.atoms, FACTOR_BYTES // self.row_bytes)

    @property
    def shared_bytes(self) -> int:
        return 4 * (WARP + 3 * self.threads) + self.near_rows * self.row_bytes + 2 * self.positions


def kernel_source() -> str:
    return files(__package__).joinpath("coding.cu").read_text("ascii")


@cache
def _kernel(xp: ArrayModule) -> Any:
    return xp.RawKernel(kernel_source(), KERNEL_NAME)


def infer_codes_on_gpu(
    atoms: Array, log_odds: Array, index: Array, values: Array, draws: Array
) -> Array:
    """Do the work of `coding.infer_codes` for device arrays, in one launch for all runs."""
    xp, (runs, positions, count) = module_of(atoms), atoms.shape
    codes = xp.empty((runs, len(index), count), np.float32)
    atoms, log_odds, values, draws = (
        xp.ascontiguousarray(array, np.float32) for array in (atoms, log_odds, values, draws)
    )
    layout, budget = Layout(positions, count), memory_budget(xp) // 2
    busy = BLOCKS_PER_MULTIPROCESSOR * xp.cuda.Device().attributes["MultiProcessorCount"]
    blocks = max(1, min(runs * len(index), busy, budget // (count * layout.row_bytes)))
    factors = xp.empty((blocks, count, layout.threads + 1), np.float32)
    arrays = (atoms, log_odds, xp.ascontiguousarray(index, np.int32), values, draws, codes, factors)
    sizes = map(np.int32, (runs, len(index), positions, values.shape[1], count, layout.near_rows))
    _kernel(xp)((blocks,), (layout.threads,), (*arrays, *sizes), shared_mem=layout.shared_bytes)
    return codes
