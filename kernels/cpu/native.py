"""From a kernel to the address of its machine code, by way of a cache on disk."""

import ctypes
import inspect
from collections.abc import Callable, Iterator
from functools import cache
from itertools import count
from pathlib import Path
from typing import Any, Protocol, get_args

import numpy as np
from llvmlite import binding, ir
from numpy.typing import NDArray

from megastation.kernels.cpu.vectors import I8, I64, VOID, Code, Floats, Pointer, Rest, Value
from megastation.native import linker


class Kernel(Protocol):
    """A frozen dataclass of everything that its code depends on, so its `repr` names that code.

    `emit(code, ...)` writes the body. Compiled, every kernel is `void f(int64 *arguments)`.
    """

    @property
    def emit(self) -> Callable[..., None]: ...


def load(kernel: Kernel) -> int:
    """The kernel's address, which stays valid as long as the process lives."""
    identity = _sources() + _own_source(type(kernel)) + repr(kernel)
    return linker.load(
        type(kernel).__name__, identity, lambda name: str(_write_module(kernel, name))
    )


def call(kernel: Kernel, *arguments: int | NDArray[Any]) -> None:
    """Run it once, on integers and arrays. A frame's kernels go through `call_table.py` instead."""
    if not all(isinstance(each, int) or each.flags.c_contiguous for each in arguments):
        raise ValueError("a kernel's arrays must be contiguous")
    parameters = list(inspect.signature(kernel.emit).parameters.values())[1:]
    for parameter, given in zip(parameters, arguments, strict=False):
        dtype = np.asarray(given).dtype
        if parameter.annotation is Floats and dtype not in (np.float32, np.complex64):
            raise ValueError(f"{parameter.name} is {dtype}; Floats are float32 or complex64")
    words = np.array([a if isinstance(a, int) else a.ctypes.data for a in arguments], np.int64)
    ctypes.CFUNCTYPE(None, ctypes.c_void_p)(load(kernel))(words.ctypes.data)


@cache
def _sources() -> str:
    """Kernels take helpers, constants and tables from all over this package, so any edit counts."""
    package = Path(__file__).parents[1]
    return linker.digest([*package.rglob("*.py"), *package.rglob("*.csv")])


@cache
def _own_source(kind: type) -> str:
    """The digest of a kernel class's own file, which may lie outside this package."""
    return linker.digest([Path(inspect.getfile(kind))])


def _write_module(kernel: Kernel, name: str) -> Any:
    module = ir.Module(name)
    module.triple = binding.get_process_triple()
    function = ir.Function(module, ir.FunctionType(VOID, [I64.as_pointer()]), name)
    function.attributes.add("nounwind")
    code = Code(function)
    _align_stack(code)
    kernel.emit(code, *_read_arguments(kernel.emit, Pointer(code, function.args[0], I64), count()))
    code.ir.ret_void()
    return module


def _read_arguments(
    function: Callable[..., Any], table: Pointer, index: Iterator[int]
) -> list[Any]:
    """A parameter's annotation says how to read it. A named tuple stands for its fields."""
    arguments: list[Any] = []
    for parameter in inspect.signature(function).parameters.values():
        kind = parameter.annotation
        if kind is Value:
            arguments.append(table[next(index)])
        elif kind is Rest:
            arguments.append(table + next(index))
        elif get_args(kind):
            arguments.append(table.follow(next(index), get_args(kind)[1]))
        elif kind is not Code:
            arguments.append(kind(*_read_arguments(kind, table, index)))
    return arguments


def _align_stack(code: Code) -> None:
    """Spilled vectors straddle cache lines unless some variable makes LLVM align the stack."""
    anchor = code.local(I8).raw
    code.ir.asm(ir.FunctionType(VOID, [anchor.type]), "", "r", [anchor], side_effect=True)
