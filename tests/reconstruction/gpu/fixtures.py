"""The fixture `gpu`: CuPy itself where there is a GPU, and the stand-in elsewhere."""

import gc
import sys
from contextlib import contextmanager
from functools import cache

import pytest

from sparse4d.reconstruction._device.fallback import LOST
from sparse4d.reconstruction._device.gpus import find_gpus
from sparse4d.reconstruction._pipeline import selection
from tests.reconstruction.gpu import cupy_check, stand_in
from tests.reconstruction.gpu.device_array import TRAFFIC, USED


@cache
def has_gpu():
    return find_gpus()[0] > 0


@contextmanager
def stand_in_installed(gpus=1):
    """Afterwards, every use of the stand-in is checked against the installed CuPy."""
    USED.clear()
    TRAFFIC.clear()
    with pytest.MonkeyPatch.context() as patch:
        for name, module in stand_in.modules(gpus).items():
            patch.setitem(sys.modules, name, module)
        try:
            yield sys.modules["cupy"]
        finally:
            selection._checked.cache_clear()
            LOST.clear()
    pytest.importorskip("cupy", reason="the stand-in is checked against CuPy; install cupy-cuda12x")
    assert not {cupy_check.fault(*use) for use in USED} - {None}


@pytest.fixture
def gpu():
    if has_gpu():
        yield sys.modules["cupy"]
    else:
        with stand_in_installed() as cupy:
            yield cupy


@contextmanager
def memory_limit(cupy, size):
    """Leave `size` bytes of device memory free."""
    pool = cupy.get_default_memory_pool()
    gc.collect()
    pool.free_all_blocks()
    pool.set_limit(size=pool.used_bytes() + size)
    try:
        yield
    finally:
        pool.set_limit(size=0)
