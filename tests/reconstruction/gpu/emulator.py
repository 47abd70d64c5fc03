"""`cupy.RawKernel` without a GPU: the same source, built by g++ around `emulator.h`."""

import ctypes
import shutil
import subprocess
import threading
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest

from tests.reconstruction.gpu.device_array import COSTS, ndarray, record

SHARED_LIMIT_BYTES = 48 << 10  # what every CUDA GPU grants a block without being asked
GUARD_BYTES = 4096
POISON = 0xFF  # a NaN, or -1
# The fibres switch stacks with longjmp, which the compiler's hardening would take for an attack.
FLAGS = "-std=c++20 -O1 -shared -fPIC -U_FORTIFY_SOURCE -fcf-protection=none -Wall -Werror"
_one_at_a_time = threading.Lock()


class KernelFault(AssertionError):
    """The launch would have failed, or given nonsense, on a GPU."""


@cache
def build(code, name, options):
    if not shutil.which("g++"):
        pytest.skip("emulating a CUDA kernel needs g++; install it")
    defines = [option for option in options if option.startswith("-D")]
    header = Path(__file__).with_suffix(".h")
    with TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        path = Path(folder, "kernel.so")
        command = ["g++", *FLAGS.split(), "-Wno-unknown-pragmas", *defines, "-include", header]
        source = f"{code}\nEXPORT_KERNEL({name})\n"
        subprocess.run([*command, "-x", "c++", "-", "-o", path], input=source.encode(), check=True)
        library = ctypes.CDLL(str(path))
    library.parameters.restype = library.launch.restype = ctypes.c_char_p
    return library


def type_code(argument):
    if isinstance(argument, ndarray):
        if not argument._data.flags.c_contiguous:
            raise KernelFault("a kernel sees only an array's address, so it must be contiguous")
        return argument._data.dtype.str[1:] + "*"
    if isinstance(argument, np.ndarray):
        raise KernelFault("a kernel cannot read a NumPy array")
    return np.asarray(argument).dtype.str[1:]  # as in CuPy, Python's numbers take eight bytes


class RawKernel:
    """Runs each launch twice, with the threads in opposite orders, and demands one result."""

    def __init__(self, code, name, options=()):
        self._library = build(code, name, tuple(options))

    def __call__(self, grid, block, args, **kwargs):
        record("cupy.RawKernel.__call__", (grid, block, args), kwargs)
        COSTS["launches"] += 1
        (blocks,), (threads,), shared_bytes = grid, block, kwargs.get("shared_mem", 0)
        if not (0 < blocks < 2**31 and 0 < threads <= 1024 and threads % 32 == 0):
            raise KernelFault(f"cannot launch {blocks} blocks of {threads} threads")
        if shared_bytes > SHARED_LIMIT_BYTES:
            raise KernelFault(f"{shared_bytes} bytes of shared memory are too many")
        wanted, given = self._library.parameters().decode().split(), list(map(type_code, args))
        if given != wanted:
            raise KernelFault(f"the kernel takes {wanted}, but was given {given}")
        forwards, backwards = (
            self._launch((blocks, threads, shared_bytes, order), args) for order in (0, 1)
        )
        if not all(map(np.array_equal, forwards, backwards)):
            raise KernelFault("the result depends on the order of the threads")
        arrays = [argument._data for argument in args if isinstance(argument, ndarray)]
        for array, result in zip(arrays, forwards, strict=True):
            array[...] = result.view(array.dtype).reshape(array.shape)

    def _launch(self, shape, args):
        """Return the bytes of each array after a launch on copies that lie between guards."""
        guard = np.full(GUARD_BYTES, POISON, np.uint8)
        copies, values = [], []
        for argument in args:
            if isinstance(argument, ndarray):
                copies.append(np.concatenate([guard, argument._data.ravel().view("u1"), guard]))
                argument = np.uintp(copies[-1].ctypes.data + GUARD_BYTES)
            values.append(np.array(argument))
        addresses = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
        with _one_at_a_time:
            if fault := self._library.launch(*map(int, shape), addresses):
                raise KernelFault(fault.decode())
        for copy in copies:
            if (copy[:GUARD_BYTES] != POISON).any() or (copy[-GUARD_BYTES:] != POISON).any():
                raise KernelFault("the kernel wrote outside an array")
        return [copy[GUARD_BYTES:-GUARD_BYTES] for copy in copies]
