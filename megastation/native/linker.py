"""From LLVM's IR to an address in this process, by way of the cache on disk."""

import hashlib
import os
import threading
from collections.abc import Callable, Iterable
from functools import cache
from pathlib import Path
from typing import Any

from megastation.native.cache import keep_entry, read_entry

_lock = threading.RLock()
_addresses: dict[str, int] = {}


def digest(files: Iterable[Path]) -> str:
    return hashlib.sha256(b"".join(file.read_bytes() for file in sorted(files))).hexdigest()


def load(title: str, identity: str, write: Callable[[str], str]) -> int:
    """A function's address, which stays valid as long as the process lives.

    `identity` must differ whenever its code would. If it is not cached, `write` gives a module
    that defines it under the name that it is passed.
    """
    llvm = _llvm()
    tools = llvm.llvm_version_info, llvm.get_process_triple(), target(), _own_source()
    name = f"{title}_{hashlib.sha256(repr((tools, identity)).encode()).hexdigest()[:32]}"
    with _lock:
        if name not in _addresses:
            machine_code = read_entry(name)
            if machine_code is None:
                machine_code = _compile(write(name), name)
                keep_entry(name, machine_code)
            _engine().add_object_file(llvm.ObjectFileRef.from_data(machine_code))
            _engine().finalize_object()
            _addresses[name] = _engine().get_function_address(name)
        return _addresses[name]


@cache
def target() -> tuple[str, str]:
    """The CPU name and features to compile for. Numba's variables override the host's."""
    llvm = _llvm()
    name = os.environ.get("NUMBA_CPU_NAME", llvm.get_host_cpu_name())
    if "NUMBA_CPU_FEATURES" in os.environ or name.lower() == "generic":
        return name, os.environ.get("NUMBA_CPU_FEATURES", "")
    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:  # LLVM cannot list them on every system
        return name, ""
    if os.environ.get("NUMBA_ENABLE_AVX") == "0":
        features.update({feature: False for feature in features if feature.startswith("avx")})
    return name, features.flatten()


@cache
def _own_source() -> str:
    return digest([Path(__file__)])


@cache
def _llvm() -> Any:
    from llvmlite import binding  # here, so that `--help` does not wait for it

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.initialize_native_asmparser()
    return binding


def _machine() -> Any:
    (cpu, features), llvm = target(), _llvm()
    # The loader may put constants beyond the reach of 32-bit offsets from their code.
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu, features, opt=3, reloc="static", codemodel="large"
    )


@cache
def _engine() -> Any:
    return _llvm().create_mcjit_compiler(_llvm().parse_assembly(""), _machine())


def _compile(text: str, name: str) -> bytes:
    llvm, machine = _llvm(), _machine()
    module = llvm.parse_assembly(text, llvm.create_context())
    module.data_layout = str(machine.target_data)
    for value in (*module.functions, *module.global_variables):
        if not value.is_declaration and value.name != name:
            value.linkage = "internal"  # so that what is unused goes, with all that it refers to
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(3))
    builder.getModulePassManager().run(module, builder)
    return bytes(machine.emit_object(module))
