"""From a module to a shared library that exports `shim_launch`."""

import fcntl
import hashlib
import os
import platform
import shutil
import subprocess
import tempfile
from functools import cache
from pathlib import Path

from megastation.native.cache import cache_folder

HERE = Path(__file__).parent
COMMON = ["-std=c++17", "-fPIC", "-fvisibility=hidden", "-fno-exceptions", f"-I{HERE}"]
KERNEL_FLAGS = {
    None: ["-O1", "-finline-functions"],
    "address": [
        "-Og",
        "-g1",
        "-fsanitize=address,undefined,bounds-strict",
        "-fno-sanitize-recover",
    ],
    "thread": ["-Og", "-g1", "-fsanitize=thread"],
}
RUNTIMES = {"address": "libasan.so", "thread": "libtsan.so"}


def _gcc(*arguments):
    done = subprocess.run(["g++", *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"g++ failed:\n{done.stderr}")
    return done.stdout.strip()


@cache
def is_available(sanitizer=None):
    """Half precision needs g++ 12."""
    if not shutil.which("g++") or int(_gcc("-dumpversion").split(".")[0]) < 12:
        return False
    return sanitizer is None or Path(_gcc(f"-print-file-name={RUNTIMES[sanitizer]}")).is_absolute()


@cache
def _machine_flags():
    has_f16c = platform.machine() == "x86_64" and " f16c" in Path("/proc/cpuinfo").read_text()
    return ["-mf16c"] if has_f16c else []


@cache
def _toolchain():
    files = sorted([*HERE.glob("*.h"), *HERE.glob("*.cpp")])
    return _gcc("--version"), [file.read_text() for file in files]


@cache
def _folder():
    try:
        folder = cache_folder().with_name("shim")
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    except (OSError, RuntimeError):
        pass
    return Path(tempfile.mkdtemp(prefix="megastation-shim-"))


def _compiled(source, suffix, flags):
    """Made once for its content. Processes wait for each other, and it appears whole."""
    key = hashlib.sha256(repr((_toolchain(), flags, source)).encode()).hexdigest()[:32]
    target = _folder() / (key + suffix)
    with target.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not target.exists():
            with tempfile.TemporaryDirectory(dir=_folder()) as staging:
                draft, text = Path(staging) / target.name, Path(staging) / "module.cpp"
                text.write_text(source)
                _gcc(text, *flags, "-o", draft)
                draft.replace(target)
    return target


def build(module, sanitizer=None, portable=False, quick=False):
    """A sanitized library loads only in a process with `sanitizer_environment`.

    `portable` switches fibres as on other processors than x86-64. `quick` does not optimise.
    """
    defines = ["-DSHIM_THREAD_SANITIZER"] * (sanitizer == "thread") + ["-DSHIM_UCONTEXT"] * portable
    runtime = _compiled('#include "runtime.cpp"', ".o", [*COMMON, "-O2", "-c", *defines])
    table = "".join(f"SHIM_KERNEL({name}), " for name in module.kernels)
    source = (
        f'#include "simt.h"\n{module.source}\nconst shim::Kernel shim::KERNELS[] = {{{table}{{}}}};'
    )
    flags = [*COMMON, *KERNEL_FLAGS[sanitizer], *_machine_flags(), "-fno-strict-aliasing"]
    flags += ["-O0"] * quick
    # Unique symbols would make two cells' libraries share their constants.
    return _compiled(source, ".so", [*flags, "-fno-gnu-unique", "-shared", str(runtime)])


def sanitizer_environment(sanitizer):
    """For a process that ends with a report and a nonzero status at the first fault."""
    return os.environ | {
        "LD_PRELOAD": _gcc(f"-print-file-name={RUNTIMES[sanitizer]}"),
        "ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0:redzone=256",
        "TSAN_OPTIONS": "halt_on_error=1:atexit_sleep_ms=0",
        "OPENBLAS_NUM_THREADS": "1",
    }
