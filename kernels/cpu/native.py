"""From a kernel to the address of its machine code, by way of a cache on disk."""

import ctypes
import hashlib
import inspect
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from itertools import count
from pathlib import Path
from typing import Any, Protocol, get_args

import llvmlite
from llvmlite import binding, ir

from megastation.kernels.cpu.machine import target
from megastation.kernels.cpu.vectors import I8, I64, VOID, Code, Pointer, Rest, Value
from megastation.native.cache import keep_entry, read_entry

C_FUNCTIONS = (
    *("atan2f", "clock_gettime", "cosf", "memcpy", "memset", "sinf", "write"),
    *(f"pthread_cond_{verb}" for verb in ("broadcast", "signal", "wait")),
    *(f"pthread_mutex_{verb}" for verb in ("lock", "unlock")),
)

_lock = threading.Lock()
_addresses: dict[str, int] = {}


class Kernel(Protocol):
    """A frozen dataclass of everything that its code depends on, so its `repr` names that code.

    `emit(code, ...)` writes the body. Compiled, every kernel is `void f(int64 *arguments)`.
    """

    @property
    def emit(self) -> Callable[..., None]: ...


def load(kernel: Kernel) -> int:
    """The kernel's address, which stays valid as long as the process lives."""
    sources = _toolchain() + _sources(Path(inspect.getfile(type(kernel))).parent)
    key = hashlib.sha256(sources + repr(kernel).encode()).hexdigest()[:32]
    name = f"{type(kernel).__name__}_{key}"
    with _lock:
        if name not in _addresses:
            machine_code = read_entry(name)
            if machine_code is None:
                machine_code = _compile(_write_module(kernel, name))
                keep_entry(name, machine_code)
            _engine().add_object_file(binding.ObjectFileRef.from_data(machine_code))
            _engine().finalize_object()
            _addresses[name] = _engine().get_function_address(name)
        return _addresses[name]


@cache
def _toolchain() -> bytes:
    """A digest of all else that shapes machine code. Kernels share helpers, so any edit counts."""
    tools = version("numba"), llvmlite.__version__, os.environ.get("NUMBA_OPT")
    digest = hashlib.sha256(repr((tools, binding.get_process_triple(), target())).encode())
    digest.update(_sources(Path(__file__).parent))
    return digest.digest()


@cache
def _sources(folder: Path) -> bytes:
    """A digest of a folder of kernels, and of the parameters and tables above it."""
    files = [*folder.glob("*.py"), *folder.parent.glob("*.py"), *folder.parent.glob("*/*.csv")]
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).digest()


@cache
def _engine() -> Any:
    with suppress(RuntimeError):  # older llvmlite needs this call, and newer refuses it
        binding.initialize()
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.initialize_native_asmparser()
    library = ctypes.CDLL(None)
    for name in C_FUNCTIONS:
        binding.add_symbol(name, ctypes.cast(library[name], ctypes.c_void_p).value)
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine()
    return binding.create_mcjit_compiler(binding.parse_assembly(""), machine)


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


def _compile(module: Any) -> bytes:
    # Numba takes longer to import than all cached kernels take to load.
    from numba.core.codegen import AOTCPUCodegen
    from numba.core.compiler_lock import global_compiler_lock

    name, features = target()
    # The loader may put a kernel's constants beyond the reach of 32-bit offsets from its code.
    addressing = {"cpu": name, "features": features, "reloc": "static", "codemodel": "large"}
    overrides = {
        "_customize_tm_features": lambda _: features,
        "_customize_tm_options": lambda _, options: options.update(addressing),
    }
    host = type("Host", (AOTCPUCodegen,), overrides)
    with global_compiler_lock:
        library = host(module.name, name).create_library(module.name)
        library.add_ir_module(module)
        return bytes(library.emit_native_object())
