"""From a module to a cubin, by NVRTC and a cache on disk. This needs no driver and no GPU."""

import hashlib
import json
import re
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from megastation.kernels.cuda.module import Module
from megastation.native.cache import keep_entry, read_entry

_REMEDY = "install megastation[cuda12] or megastation[cuda13]"
LANGUAGE = ("--std=c++17", "--device-as-default-execution-space")  # the latter for generic lambdas
_OPTIONS = (*LANGUAGE, "--generate-line-info", "--ptxas-options=-v")
_NO_CACHE_SINCE = (12, 9)
_REPORT = re.compile(
    r"Compiling entry function '(?P<name>\w+)'.*?"
    r"(?P<stack>\d+) bytes stack frame, (?P<spills>\d+) bytes spill stores.*?"
    r"Used (?P<registers>\d+) registers(?:[^\n]*?(?P<shared>\d+) bytes smem)?",
    re.DOTALL,
)


class CompileError(RuntimeError):
    """NVRTC refused the module or the architecture."""


class CompilerMissing(CompileError):
    """NVRTC, its bindings or its headers are not installed."""


class Usage(NamedTuple):
    registers: int
    static_shared_bytes: int
    spill_bytes: int  # all of a thread's local memory: spills, and arrays that left the registers


@dataclass(frozen=True)
class Compiled:
    cubin: bytes
    usage: dict[str, Usage]


def nvrtc_version() -> tuple[int, int]:
    try:
        major, minor = _checked(_nvrtc().nvrtcVersion())
    except CompileError:
        raise
    except RuntimeError as error:  # the bindings look for the library on first use
        raise CompilerMissing(f"the NVRTC library was not found; {_REMEDY}") from error
    return major, minor


def architectures() -> tuple[str, ...]:
    """The architectures that the installed NVRTC compiles for. CUDA 13 has no sm_70."""
    nvrtc_version()
    [numbers] = _checked(_nvrtc().nvrtcGetSupportedArchs())
    return tuple(f"sm_{number}" for number in numbers)


def compile_module(module: Module, arch: str) -> Compiled:
    version = nvrtc_version()
    options = [f"--gpu-architecture={arch}", *_OPTIONS]
    if version >= _NO_CACHE_SINCE:
        options.append("--no-cache")  # a hit in the driver's own cache would report no usage
    key = hashlib.sha256(repr((version, options, module.source)).encode()).hexdigest()[:32]
    name = f"cubin_{key}"
    if entry := read_entry(name):
        table, _, cubin = entry.partition(b"\n")
        return Compiled(cubin, {kernel: Usage(*row) for kernel, row in json.loads(table).items()})
    if arch not in architectures():
        raise CompileError(
            f"NVRTC {version[0]}.{version[1]} cannot compile for {arch}, only for "
            f"{', '.join(architectures())}; sm_70 needs megastation[cuda12]"
        )
    cubin, log = _compile(module.source, options)
    usage = {
        m["name"]: Usage(
            int(m["registers"]), int(m["shared"] or 0), max(int(m["stack"]), int(m["spills"]))
        )
        for m in _REPORT.finditer(log)
    }
    if missing := set(module.kernels) - set(usage):
        raise CompileError(f"NVRTC reported nothing for {', '.join(sorted(missing))}:\n{log}")
    keep_entry(name, json.dumps(usage).encode() + b"\n" + cubin)
    return Compiled(cubin, usage)


def _nvrtc() -> Any:
    try:
        return import_module("cuda.bindings.nvrtc")
    except ImportError as error:
        raise CompilerMissing(f"cuda-bindings is not installed; {_REMEDY}") from error


def _header_folder() -> str:
    """NVRTC has no include path of its own, and the decoder needs cuda_fp16.h."""
    folder = import_module("cuda.pathfinder").find_nvidia_header_directory("cudart")
    if folder is None or not (Path(folder) / "cuda_fp16.h").is_file():
        raise CompilerMissing(f"the CUDA runtime's headers were not found; {_REMEDY}")
    return str(folder)


def _checked(answer: tuple[Any, ...]) -> list[Any]:
    status, *values = answer
    if status != 0:
        raise CompileError(f"NVRTC failed with {status.name}")
    return values


def _compile(source: str, options: list[str], wanted: str = "CUBIN") -> tuple[bytes, str]:
    nvrtc, options = _nvrtc(), [*options, f"--include-path={_header_folder()}"]

    def output(name: str) -> bytes:
        buffer = bytearray(_checked(getattr(nvrtc, f"nvrtcGet{name}Size")(program))[0])
        _checked(getattr(nvrtc, f"nvrtcGet{name}")(program, buffer))
        return bytes(buffer)

    [program] = _checked(nvrtc.nvrtcCreateProgram(source.encode(), b"cell.cu", 0, [], []))
    try:
        [status] = nvrtc.nvrtcCompileProgram(program, len(options), [o.encode() for o in options])
        log = output("ProgramLog")
        text = log.rstrip(b"\0").decode(errors="replace")
        if status != 0:
            raise CompileError(f"NVRTC failed with {status.name}:\n{text}")
        return output(wanted), text
    finally:
        nvrtc.nvrtcDestroyProgram(program)
