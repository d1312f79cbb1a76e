"""What compiled functions need beyond arithmetic. Each also works uncompiled."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

from megastation.native.records import Record

C_FUNCTIONS: dict[Callable[..., int], str] = {}


def address(rows: Any) -> int:
    """The address of a record, or of a table's first row."""
    if isinstance(rows, Record):
        return ctypes.addressof(rows)
    return ctypes.cast(rows, ctypes.c_void_p).value or 0


def call(function: int, *arguments: int) -> int:
    """Call the C function at this address. On 64-bit machines ints and pointers pass alike."""
    return int(_callable(function, len(arguments))(*arguments))


@cache
def _callable(function: int, arguments: int) -> Any:
    return ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_int64] * arguments)(function)


def c_function(name: str) -> Callable[..., int]:
    """The C library's function of this name, which is called in the same way as by `call`."""

    entry = address(ctypes.CDLL(None)[name])

    def function(*arguments: int) -> int:
        return call(entry, *arguments)

    C_FUNCTIONS[function] = name
    return function


def fence() -> None:
    """Other cores see all that was written before this, before anything that follows it."""


def relax() -> None:
    """Call it in a polling loop, so that another thread on the same core gets more time."""
