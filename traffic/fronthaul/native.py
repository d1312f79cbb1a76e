"""What the packet loops need of Numba: a cache on disk, raw memory and the C library."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

Function = TypeVar("Function", bound=Callable[..., Any])

_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
_VERSION = hashlib.sha256(_SOURCES).hexdigest()[:8]
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_BYTES = ir.IntType(8).as_pointer()


def native(function: Function) -> Function:
    """Compile a step that only native code calls. It cannot allocate."""
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def entry(function: Function) -> Function:
    """Compile, on first use, a loop that Python calls. It runs without the GIL."""
    # Numba notices edits only to a function's own file, and these call across files.
    function.__qualname__ += f"_{_VERSION}"
    try:
        return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))
    except RuntimeError:  # there is no folder to cache in
        return cast(Function, numba.njit(nogil=True, **_OPTIONS)(function))


def c_function(name: str, arguments: int) -> Callable[..., int]:
    """A C function that returns an int. On 64-bit machines, ints and pointers pass alike."""
    signature = types.int32(*[types.int64] * arguments)
    return cast(Callable[..., int], types.ExternalFunction(name, signature))


def _copy(typing: Any, to: Any, source: Any, size: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        to, source = (builder.inttoptr(address, _BYTES) for address in arguments[:2])
        cgutils.raw_memcpy(builder, to, source, arguments[2], 1)

    return types.void(types.int64, types.int64, types.int64), emit


def _reader(bits: int) -> Callable[[int], int]:
    def read(typing: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            place = builder.inttoptr(arguments[0], ir.IntType(bits).as_pointer())
            return builder.zext(builder.load(place, align=1), ir.IntType(64))

        return types.int64(types.int64), emit

    return cast(Callable[[int], int], intrinsic(read))


def _store_u32(typing: Any, address: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        word = ir.IntType(32)
        place = builder.inttoptr(arguments[0], word.as_pointer())
        builder.store(builder.trunc(arguments[1], word), place, align=1)

    return types.void(types.int64, types.int64), emit


def _address_of(typing: Any, array: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.ptrtoint(data, ir.IntType(64))

    return types.int64(array), emit


# These work only in native code, on unchecked addresses, in the machine's (little-endian) order.
copy: Callable[[int, int, int], None] = intrinsic(_copy)
load_u8, load_u16, load_u32 = _reader(8), _reader(16), _reader(32)
store_u32: Callable[[int, int], None] = intrinsic(_store_u32)
address_of: Callable[[Any], int] = intrinsic(_address_of)
