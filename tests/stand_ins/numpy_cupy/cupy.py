"""NumPy in CuPy's place, since CuPy cannot run on the stand-in driver.

It keeps CuPy's rules where they are stricter: its arrays do not mix with NumPy's or turn into
them, and reductions give arrays. It logs each name and keyword that is used, for a test to look
up in the real CuPy. It computes at once, so it first waits for the current stream.
"""

import ctypes
import operator
import os
from functools import cache
from types import SimpleNamespace

import numpy as np

DLPACK_CUDA = 2
FROM_THE_HOST = ("asarray", "array")
_streams = []


@cache
def _log(line):
    if folder := os.environ.get("STAND_IN_GPUS"):
        with open(os.path.join(folder, "cupy"), "a") as log:
            log.write(line + "\n")


def _unwrap(value, host_allowed=False):
    if isinstance(value, ndarray):
        if value._lent and not _streams:
            raise RuntimeError("a slot is used on the default stream, which ours do not wait for")
        return value._array
    if isinstance(value, np.ndarray) and not host_allowed:
        raise TypeError("Unsupported type <class 'numpy.ndarray'>")
    if type(value) in (list, tuple):
        return type(value)(_unwrap(item, host_allowed) for item in value)
    return value


def _wrap(value):
    if isinstance(value, np.ndarray | np.generic):
        array = object.__new__(ndarray)
        array._array, array._lent = np.asarray(value), False
        if array.dtype.kind not in "biufc":
            raise TypeError(f"Unsupported dtype {array.dtype}")
        return array
    return tuple(map(_wrap, value)) if isinstance(value, tuple) else value


def _function(name, function):
    def call(*arguments, **keywords):
        _log(" ".join([name, *keywords]))
        given = {key: _unwrap(value) for key, value in keywords.items()}
        with np.errstate(all="ignore"):
            return _wrap(function(*_unwrap(arguments, name in FROM_THE_HOST), **given))

    return call


class ndarray:
    __array_ufunc__ = None  # so that NumPy's scalars defer to it

    def __init__(self, shape, dtype, memptr):
        _log("ndarray")
        memory = (ctypes.c_ubyte * memptr.mem.size).from_address(memptr.mem.ptr)
        self._array, self._lent = np.ndarray(shape, dtype, memory, memptr.offset), True

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self._array, name)
        if callable(found):
            return _function(f"ndarray.{name}", found)
        _log(f"ndarray.{name}")
        return _wrap(found)

    def __getitem__(self, key):
        return _wrap(_unwrap(self)[_unwrap(key, True)])

    def __setitem__(self, key, value):
        _unwrap(self)[_unwrap(key, True)] = _unwrap(value)

    def __iter__(self):
        return map(_wrap, _unwrap(self))

    def __array__(self, *arguments, **keywords):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __dlpack__(self, **keywords):
        raise BufferError("this array is not on the host")

    def __dlpack_device__(self):
        return DLPACK_CUDA, 0


def _define_operators():
    def define(name, function):
        def method(*operands):
            return _function(f"ndarray.__{name}__", function)(*operands)

        setattr(ndarray, f"__{name}__", method)

    for name in "add sub mul truediv floordiv mod pow matmul and or xor lshift rshift".split():  # noqa: SIM905
        forward = getattr(operator, f"__{name}__")
        define(name, forward)
        define(f"r{name}", lambda right, left, forward=forward: forward(left, right))
        define(f"i{name}", getattr(operator, f"__i{name}__"))
    for name in ("lt", "le", "eq", "ne", "ge", "gt", "neg", "invert", "abs"):
        define(name, getattr(operator, name))
    for convert in (bool, int, float, complex, len):
        define(convert.__name__, convert)


_define_operators()


class _Module:
    def __init__(self, name):
        self._name = name

    def __getattr__(self, name):
        return _function(f"{self._name}.{name}", getattr(getattr(np, self._name), name))


fft, linalg = _Module("fft"), _Module("linalg")


def __getattr__(name):
    if name.startswith("_"):
        raise AttributeError(name)
    return _function(name, getattr(np, name))


def from_dlpack(array):
    _log("from_dlpack")
    if array.__dlpack_device__()[0] != DLPACK_CUDA:
        raise TypeError("CPU arrays cannot be directly imported to CuPy")
    return array


def asnumpy(array):
    _log("asnumpy")
    return np.array(_unwrap(array))


class Stream:
    @classmethod
    def from_external(cls, lent):
        _log("cuda.Stream.from_external")
        stream = cls()
        version, stream.ptr = lent.__cuda_stream__()
        assert version == 0
        return stream

    def __enter__(self):
        _log("cuda.Stream.__enter__")
        if status := ctypes.CDLL("libcuda.so.1").cuStreamSynchronize(ctypes.c_void_p(self.ptr)):
            raise RuntimeError(f"CUDA status {status}")
        _streams.append(self)

    def __exit__(self, *exception):
        _streams.pop()


def _unowned_memory(ptr, size, owner, device_id=-1):
    _log("cuda.UnownedMemory")
    return SimpleNamespace(ptr=ptr, size=size)


def _memory_pointer(mem, offset):
    _log("cuda.MemoryPointer")
    return SimpleNamespace(mem=mem, offset=offset)


cuda = SimpleNamespace(Stream=Stream, UnownedMemory=_unowned_memory, MemoryPointer=_memory_pointer)
