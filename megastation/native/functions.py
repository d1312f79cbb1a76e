"""From a typed Python function to a call of its machine code.

It may use records, tables, numbers, `range`, `min`, `max`, `int`, the primitives and other such
functions. It cannot allocate or raise, and its ints have 64 bits.
"""

import ctypes
import inspect
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast, get_args, get_type_hints

from megastation.native import linker, primitives
from megastation.native.records import c_type, is_record

F = TypeVar("F", bound=Callable[..., Any])

UNCOMPILED = "MEGASTATION_UNCOMPILED"  # set it to step through such functions in a debugger


def native(function: F, blocks: bool = False) -> F:
    """The compiled function. With `blocks` it releases the GIL, which short calls need not do."""
    return function if os.environ.get(UNCOMPILED) else cast(F, _load(function, blocks))


@cache
def _load(function: FunctionType, blocks: bool) -> Any:
    found = _reached(function, {})

    def write(name: str) -> Any:
        from megastation.native.statements import to_llvm

        return to_llvm(function, name)

    entry = linker.load(function.__name__, _surroundings() + repr([*found.values()]), write)
    *arguments, result = get_type_hints(function).values()
    prototype = ctypes.CFUNCTYPE if blocks else ctypes.PYFUNCTYPE
    returned = None if result is type(None) else c_type(result)
    return prototype(returned, *map(c_type, arguments))(entry)


def _reached(subject: Any, found: dict[Any, object]) -> dict[Any, object]:
    """Every function and record that is compiled in, each with all that shapes its code."""
    if subject in found:
        return found
    if is_record(subject):
        found[subject] = get_type_hints(subject)
        used = []
    elif isinstance(subject, FunctionType) and subject.__module__ != primitives.__name__:
        names, scope = subject.__code__.co_names, subject.__globals__
        used = [scope[name] for name in names if name in scope]
        constants = [primitives.C_FUNCTIONS.get(each) if callable(each) else each for each in used]
        found[subject] = _source(inspect.getfile(subject)), subject.__name__, constants
        used = [each for each in used if callable(each)]
    else:
        return found
    for kind in get_type_hints(subject).values():
        used += get_args(kind) or [kind]
    for each in used:
        _reached(each, found)
    return found


@cache
def _source(file: str) -> str:
    return linker.digest([Path(file)])


@cache
def _surroundings() -> str:
    return linker.digest(Path(__file__).parent.glob("*.py"))
