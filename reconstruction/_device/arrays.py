"""What array code needs in order to be written once for NumPy and CuPy."""

from importlib import import_module
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array: TypeAlias = Any  # a NumPy or CuPy array, whichever `xp` makes
ArrayModule: TypeAlias = Any

HOST_BUDGET_BYTES = 256 << 20
STAGING_BYTES = 128 << 20  # one slice of 16-bit frames; pinned memory cannot be paged out


def array_module(device: str) -> ArrayModule:
    """Return NumPy for `cpu`, or CuPy with the GPU `cuda[:N]` made current for this thread."""
    if device == "cpu":
        return np
    cupy = import_module("cupy")
    if number := device.partition(":")[2]:
        cupy.cuda.Device(int(number)).use()
    return cupy


def module_of(array: Array) -> ArrayModule:
    """Return the module that made `array`."""
    return import_module("cupy") if hasattr(array, "__cuda_array_interface__") else np


def scipy_module(xp: ArrayModule, name: str) -> Any:
    """Return the part of SciPy called `name`, or its counterpart for CuPy arrays."""
    return import_module(f"scipy.{name}" if xp is np else f"cupyx.scipy.{name}")


def to_host(array: Array) -> NDArray[Any]:
    """Return `array` in main memory."""
    return np.asarray(array if module_of(array) is np else array.get())


def fetch(*arrays: Array) -> list[NDArray[Any]]:
    """Return `arrays` in main memory. They travel together, so the host waits only once."""
    if (xp := module_of(arrays[0])) is np:
        return list(arrays)
    joined = to_host(xp.concatenate([array.ravel() for array in arrays]))
    parts = np.split(joined, np.cumsum([array.size for array in arrays[:-1]], dtype=np.intp))
    return [
        p.reshape(a.shape).astype(a.dtype, copy=False) for p, a in zip(parts, arrays, strict=True)
    ]


def upload(array: Array, xp: ArrayModule, dtype: DTypeLike | None = None) -> Array:
    """Return `array` on the device. It travels in its own type, which is usually the smaller."""
    if xp is np or module_of(array) is xp:
        return xp.asarray(array, dtype)
    source = np.asarray(array)
    native = source.dtype.newbyteorder("=")
    values, target = source.reshape(-1), xp.empty(source.size, native)
    step = STAGING_BYTES // native.itemsize
    for start in range(0, source.size, step):
        piece = values[start : start + step]
        pinned = import_module("cupyx").empty_pinned(piece.shape, native)
        pinned[:] = piece
        target[start : start + step].set(pinned)
        xp.cuda.get_current_stream().synchronize()  # before the pool lends the buffer again
    return xp.asarray(target.reshape(source.shape), dtype)


def memory_budget(xp: ArrayModule) -> int:
    """Return the bytes that the work arrays of one tile may take."""
    if xp is np:
        return HOST_BUDGET_BYTES
    pool = xp.get_default_memory_pool()
    free = xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
    if limit := pool.get_limit():
        free = min(free, limit - pool.used_bytes())
    return int(free) // 2  # the other half is for results, FFT plans and fragmentation
