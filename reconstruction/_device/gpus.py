"""Count the GPUs that this process can reach."""

import ctypes
import sys
from importlib import import_module

from sparse4d._errors import one_line
from sparse4d._extras import install_advice


def find_gpus() -> tuple[int, str]:
    """Return how many GPUs can be used and, for when there are none, the cause and its remedy."""
    if "cupy" not in sys.modules and not _has_driver():  # CuPy takes a second to say the same
        return 0, "this machine has no NVIDIA driver; install one"
    try:
        cupy = import_module("cupy")
    except ImportError:
        return 0, f"CuPy cannot be loaded; {install_advice('cuda12')} (or cuda13)"
    try:
        return cupy.cuda.runtime.getDeviceCount(), "CUDA shows none; check CUDA_VISIBLE_DEVICES"
    except RuntimeError as error:
        return 0, f"CUDA finds none ({one_line(error)}); check the NVIDIA driver"


def _has_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True
