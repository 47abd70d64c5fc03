"""Where the arrays live: in main memory with NumPy, or on a GPU with CuPy."""

from sparse4d.reconstruction._device.arrays import (
    Array,
    ArrayModule,
    array_module,
    fetch,
    memory_budget,
    module_of,
    scipy_module,
    to_host,
    upload,
)
from sparse4d.reconstruction._device.fallback import is_out_of_memory, run_on

__all__ = [
    "Array",
    "ArrayModule",
    "array_module",
    "fetch",
    "is_out_of_memory",
    "memory_budget",
    "module_of",
    "run_on",
    "scipy_module",
    "to_host",
    "upload",
]
