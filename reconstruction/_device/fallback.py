"""When a GPU fills up or fails, the CPU does the work."""

import re
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from sparse4d._errors import one_line
from sparse4d.reconstruction._device.arrays import ArrayModule, array_module

Result = TypeVar("Result")

_FROM_CUDA = re.compile(r"cudaError|CUDA_ERROR|CUBLAS_|CUFFT_|CUSOLVER_")
# The libraries allocate outside CuPy's pool, and report a failure in their own words.
_FULL = re.compile(r"ALLOC_FAILED|MemoryAllocation|OUT_OF_MEMORY|STATUS_NOT_INITIALIZED")

LOST: dict[str, str] = {}
"""The GPUs that this process can no longer use, with the error of each."""


def is_out_of_memory(error: BaseException) -> bool:
    return isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError) and bool(_FULL.search(str(error)))
    )


def run_on(
    device: str, work: Callable[[ArrayModule], Result]
) -> tuple[Result, str, tuple[str, ...]]:
    """Return `work(xp)`, the device that did it, and warnings.

    Work that fails on the GPU starts again on the CPU, so it must leave nothing half changed.
    """
    if device == "cpu":
        return work(np), device, ()
    if device not in LOST:
        try:
            return work(array_module(device)), device, ()
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error) and not _FROM_CUDA.search(str(error)):
                raise
            cause = "ran out of memory" if is_out_of_memory(error) else _failed(error)
        # Outside the handler, whose traceback would keep the device arrays alive.
        _recover(device)
    advice = "Nothing was lost."
    if device in LOST:
        cause, advice = LOST[device], f"{advice} Restart sparse4d to use the GPU again."
    return work(np), "cpu", (f"The GPU ({device}) {cause}, so the CPU did this work. {advice}",)


def _recover(device: str) -> None:
    """After an illegal address or a like fault, every call fails until the process ends."""
    try:
        xp = array_module(device)
        xp.cuda.get_current_stream().synchronize()
        xp.get_default_memory_pool().free_all_blocks()
    except RuntimeError as error:
        LOST[device] = _failed(error)


def _failed(error: BaseException) -> str:
    return f"failed ({one_line(error)[:200]})"
