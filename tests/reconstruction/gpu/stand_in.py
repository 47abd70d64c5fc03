"""Modules that take the place of CuPy where there is no GPU. They note every use in `USED`."""

from importlib import import_module
from types import ModuleType, SimpleNamespace

import numpy as np
from scipy import fft, sparse

from tests.reconstruction.gpu.device_array import COSTS, POOL, Pinned, ndarray, on_device, record
from tests.reconstruction.gpu.emulator import RawKernel

MEMORY_BYTES = 2 << 30
_HOST_FUNCTIONS = {"result_type", "promote_types", "issubdtype", "broadcast_shapes"}


def _signs(count, dtype):
    return np.resize(np.array([-1, 1, -1, -1, 1], dtype), count)


def _eigh(*args, **kwargs):
    values, vectors = np.linalg.eigh(*args, **kwargs)
    return values, vectors * _signs(vectors.shape[-1], vectors.dtype)


def _qr(*args, **kwargs):
    q, r = np.linalg.qr(*args, **kwargs)
    signs = _signs(q.shape[-1], q.dtype)
    return q * signs, r * signs[:, None]


def _irfft(spectrum, n=None, axis=-1, **kwargs):
    n = n or 2 * spectrum.shape[axis] - 2
    ends = np.moveaxis(spectrum, axis, -1)[..., : n // 2 + 1 : n if n % 2 else n // 2]
    if np.abs(ends.imag).max() > 1e-4 * np.abs(spectrum).max():
        raise ValueError("irfft: cuFFT's result is undefined unless the spectrum's ends are real")
    return fft.irfft(spectrum, n, axis, **kwargs)


def _irfft2(spectrum, s, **kwargs):
    return _irfft(fft.ifft(spectrum, s[0], axis=-2, **kwargs), s[1], **kwargs)


# Where CUDA's libraries may differ from NumPy's: cuSOLVER chooses the sign of each vector freely.
_DIFFERENT = {
    "cupy.linalg.eigh": _eigh,
    "cupy.linalg.qr": _qr,
    "cupyx.scipy.fft.irfft": _irfft,
    "cupyx.scipy.fft.irfft2": _irfft2,
}


class Mirror(ModuleType):
    """Offers the functions of `original` on device arrays, and `own` members beside them."""

    def __init__(self, name, original=None, **own):
        super().__init__(name)
        self._original, self._own = original, own

    def __getattr__(self, member):
        if member.startswith("_"):
            raise AttributeError(member)
        name = f"{self.__name__}.{member}"
        value = self._own[member] if member in self._own else getattr(self._original, member)
        record(name)
        if isinstance(value, ModuleType) and member not in self._own:
            return Mirror(name, value)
        if member in self._own or member in _HOST_FUNCTIONS or isinstance(value, type):
            return value
        if isinstance(value, np.ufunc):
            return _ufunc(name, value)
        return on_device(name, _DIFFERENT.get(name, value)) if callable(value) else value


class SparseMatrix:
    """Is made from one of SciPy's, and multiplies device arrays."""

    def __init__(self, matrix):
        assert sparse.isspmatrix_csr(matrix) and matrix.dtype == np.float32
        parts = matrix.data, matrix.indices, matrix.indptr
        self._matrix, self._held = matrix, [on_device("cupy.asarray", np.asarray)(p) for p in parts]

    def __matmul__(self, dense):
        return on_device("cupyx.scipy.sparse.csr_matrix.dot", self._matrix.dot)(dense)


def _ufunc(name, ufunc):
    call = on_device(name, ufunc)
    for method in ("at", "outer", "reduce", "reduceat", "accumulate"):
        setattr(call, method, on_device(f"{name}.{method}", getattr(ufunc, method)))
    return call


def _noted(name, function):
    def call(*args, **kwargs):
        record(name, args, kwargs)
        return function(*args, **kwargs)

    return call


def _namespace(name, **functions):
    return SimpleNamespace(**{key: _noted(f"{name}.{key}", f) for key, f in functions.items()})


def modules(gpus=1):
    """Return the entries for `sys.modules` of a machine with `gpus` GPUs."""

    def device(number=0):
        if number >= gpus:
            raise RuntimeError("cudaErrorInvalidDevice: invalid device ordinal")
        chosen = _namespace("cupy.cuda.Device", use=lambda: None)
        record("cupy.cuda.Device.attributes")
        chosen.attributes = {"MultiProcessorCount": 1}
        return chosen

    methods = ("set_limit", "get_limit", "used_bytes", "free_bytes", "free_all_blocks")
    pool = _namespace("cupy.cuda.MemoryPool", **{name: getattr(POOL, name) for name in methods})
    stream = _namespace("cupy.cuda.Stream", synchronize=lambda: COSTS.update(synchronisations=1))
    cuda = _namespace("cupy.cuda", Device=device, get_current_stream=lambda: stream)
    cuda.runtime = _namespace(
        "cupy.cuda.runtime",
        getDeviceCount=lambda: gpus,
        memGetInfo=lambda: (MEMORY_BYTES - POOL.used, MEMORY_BYTES),
    )
    own = _namespace("cupy", get_default_memory_pool=lambda: pool, RawKernel=RawKernel)
    return {
        "cupy": Mirror("cupy", np, cuda=cuda, ndarray=ndarray, **vars(own)),
        "cupyx": Mirror("cupyx", **vars(_namespace("cupyx", empty_pinned=Pinned))),
        "cupyx.scipy.sparse": Mirror("cupyx.scipy.sparse", csr_matrix=SparseMatrix),
        **{
            f"cupyx.scipy.{name}": Mirror(f"cupyx.scipy.{name}", import_module(f"scipy.{name}"))
            for name in ("fft", "ndimage", "special", "linalg")
        },
    }
