"""The array type of the stand-in for CuPy: NumPy inside, and as unwilling to mix as CuPy is."""

import weakref
from collections import Counter

import numpy as np

# (dotted name in CuPy, number of positional arguments or None if not called, keywords)
USED = set()
# (how it travelled, shape) of each copy between host and device
TRAFFIC = []
# Of launches, synchronisations, uploads and bytes moved. A call of CuPy counts as one launch if it
# computes or copies, although a few take several kernels.
COSTS = Counter()

_TAKE_HOST_DATA = {"asarray", "array", "asanyarray"}
_TAKE_SHAPES = {"zeros", "ones", "empty", "full", "indices", "reshape", "transpose", "arange"}
# The host must wait for these: it needs their value, their size, or cuSOLVER's verdict.
_WAIT = {"item", "tolist", "tobytes", "nonzero", "flatnonzero", "argwhere", "unique", "bincount"}
_WAIT |= {"__bool__", "__int__", "__float__", "__complex__", "__format__", "array_equal"}
_WAIT |= {"eigh", "eigvalsh", "svd", "qr", "lstsq", "pinv"}
_OPERATORS = "add sub mul truediv floordiv mod pow matmul and or xor lshift rshift".split()  # noqa: SIM905


class OutOfMemoryError(MemoryError):
    pass


class Pinned(np.ndarray):
    """Host memory from `cupyx.empty_pinned`."""


class MemoryPool:
    def __init__(self):
        self.limit = self.used = self.peak = 0
        self._held = set()

    def hold(self, array):
        while isinstance(array.base, np.ndarray):
            array = array.base
        if id(array) in self._held:
            return
        if self.limit and self.used + array.nbytes > self.limit:
            raise OutOfMemoryError(f"Out of memory allocating {array.nbytes:,} bytes")
        self._held.add(id(array))
        self.used += array.nbytes
        self.peak = max(self.peak, self.used)
        weakref.finalize(array, self._release, id(array), array.nbytes)

    def _release(self, key, size):
        self._held.remove(key)
        self.used -= size

    def set_limit(self, size):
        self.limit = size

    def get_limit(self):
        return self.limit

    def used_bytes(self):
        return self.used

    def free_bytes(self):
        return 0

    def free_all_blocks(self):
        pass


POOL = MemoryPool()


def record(name, args=None, kwargs=()):
    USED.add((name, None if args is None else len(args), tuple(sorted(kwargs))))


def moved(way, array):
    TRAFFIC.append((way, array.shape))
    if way == "download":
        COSTS.update({"synchronisations": 1, "bytes down": array.nbytes})
    else:
        COSTS.update({"uploads": 1, "bytes up": array.nbytes})


def _count(leaf, result, source, writes=False):
    """A view of `source` costs nothing, and nor does memory that is left as it was."""
    result = result[0] if isinstance(result, list | tuple) and result else result
    computes = isinstance(result, np.ndarray | np.generic)
    if computes and isinstance(source, ndarray):
        computes = not np.may_share_memory(result, source._data)
    COSTS["launches"] += bool(writes or (computes and not leaf.startswith("empty")))
    COSTS["synchronisations"] += leaf in _WAIT


def _count_index(index):
    for part in index if isinstance(index, tuple) else (index,):
        if isinstance(part, np.ndarray | list):
            moved("pageable", np.asarray(part))
        if isinstance(part, np.ndarray | ndarray) and part.dtype == bool:
            COSTS["synchronisations"] += 1


def unwrap(value, name, host_allowed=False):
    if isinstance(value, ndarray):
        return value._data
    if isinstance(value, np.ndarray) and not host_allowed:
        raise TypeError(f"{name}: unsupported type numpy.ndarray; move it to the device first")
    if type(value) in (list, tuple):
        return type(value)(unwrap(item, name, host_allowed) for item in value)
    return value


def wrap(value):
    if isinstance(value, np.ndarray | np.generic):
        return ndarray(np.asarray(value))  # reductions give 0-d arrays, not scalars
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(wrap, value))
    return value


def _is_host_sequence(value):
    return type(value) in (list, tuple) and all(np.isscalar(item) for item in value)


def on_device(name, function, bound=False):
    """Return `function` as CuPy would offer it under `name`."""
    leaf = name.rpartition(".")[2]

    def call(*args, **kwargs):
        record(name, args, kwargs)
        arrays = args if isinstance(function, np.ufunc) or leaf == "where" else args[:1]
        takes_lists = bound or leaf in _TAKE_HOST_DATA | _TAKE_SHAPES
        if not takes_lists and any(map(_is_host_sequence, arrays)):
            raise TypeError(f"{name}: unsupported type list")
        if leaf in _TAKE_HOST_DATA and not isinstance(args[0], ndarray):
            copy = np.array(function(unwrap(args[0], name, True), *args[1:], **kwargs))
            moved("pageable", copy)
            return wrap(copy.astype(copy.dtype.newbyteorder("="), copy=False))
        given = {key: unwrap(value, name) for key, value in kwargs.items()}
        with np.errstate(all="ignore"):  # a GPU raises no floating-point warnings
            result = function(*unwrap(args, name), **given)
        if leaf in ("empty", "empty_like"):
            result.fill(np.nan if result.dtype.kind in "fc" else 113)
        source = ndarray(function.__self__) if bound else args[0] if args else None
        _count(leaf, result, source, writes="out" in kwargs or leaf in ("fill", "at", "sort"))
        unchanged = args and isinstance(args[0], ndarray) and result is args[0]._data
        return args[0] if unchanged else wrap(result)

    return call


class ndarray:
    __array_priority__ = 100
    __cuda_array_interface__ = None
    __hash__ = None

    def __init__(self, data):
        if data.dtype.kind not in "biufc" or not data.dtype.isnative:
            raise ValueError(f"Unsupported dtype {data.dtype}")
        POOL.hold(data)
        self._data = data

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed; use .get()")

    def __array_ufunc__(self, ufunc, method, *args, **kwargs):
        if method == "__call__":
            return on_device(f"cupy.{ufunc.__name__}", ufunc)(*args, **kwargs)
        return on_device(f"cupy.{ufunc.__name__}.{method}", getattr(ufunc, method))(*args, **kwargs)

    def __array_function__(self, function, types, args, kwargs):
        name = f"{function.__module__}.{function.__name__}".replace("numpy", "cupy")
        return on_device(name, function)(*args, **kwargs)

    def __reduce__(self):
        raise TypeError("a device array must not be sent to another process")

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        value = getattr(self._data, name)
        if name in ("item", "tolist", "tobytes"):
            record(f"cupy.ndarray.{name}")
            _count(name, None, None)
            return value
        if callable(value):
            return on_device(f"cupy.ndarray.{name}", value, bound=True)
        record(f"cupy.ndarray.{name}")
        return wrap(value)

    def __setattr__(self, name, value):
        if name == "_data":
            super().__setattr__(name, value)
        else:
            COSTS["launches"] += 1
            setattr(self._data, name, unwrap(value, name))

    def get(self):
        record("cupy.ndarray.get", ())
        moved("download", self._data)
        return self._data.copy()

    def set(self, source):
        record("cupy.ndarray.set", (source,))
        if (source.shape, source.dtype) != (self.shape, self.dtype) or not self.flags.c_contiguous:
            raise ValueError("set needs a contiguous array of the same shape and type")
        moved("pinned" if isinstance(source, Pinned) else "pageable", source)
        self._data[...] = source

    def __getitem__(self, index):
        result = self._data[unwrap(index, "index", host_allowed=True)]
        _count_index(index)
        _count("index", result if np.ndim(result) else None, self)
        return wrap(result)

    def __setitem__(self, index, value):
        if type(value) in (list, tuple):
            raise TypeError("assignment: unsupported type list")
        _count_index(index)
        COSTS["launches"] += 1
        index, value = unwrap(index, "index", host_allowed=True), unwrap(value, "assignment")
        self._data[index] = value
        parts = index if isinstance(index, tuple) else (index,)
        if np.ndim(value) and any(isinstance(part, np.ndarray | list) for part in parts):
            stored = self._data[index]
            meant = np.broadcast_to(value, stored.shape).astype(stored.dtype)
            if not np.array_equal(stored, meant, equal_nan=True):
                raise ValueError("assignment: on a GPU any one of a repeated index's values wins")

    def __iter__(self):
        return (self[index] for index in range(len(self)))

    def __repr__(self):
        return f"device {self._data!r}"


def _operator(name):
    def apply(self, *others):
        if any(type(other) in (list, tuple) for other in others):
            raise TypeError(f"{name}: unsupported type list")
        with np.errstate(all="ignore"):
            result = getattr(self._data, name)(*unwrap(others, name))
        _count(name, result, None)
        return self if result is self._data else wrap(result)

    return apply


for _name in (
    *(f"{form}{operator}" for operator in _OPERATORS for form in ("", "r", "i")),
    *"lt le gt ge eq ne neg pos abs invert len bool int float complex format".split(),  # noqa: SIM905
):
    setattr(ndarray, f"__{_name}__", _operator(f"__{_name}__"))
