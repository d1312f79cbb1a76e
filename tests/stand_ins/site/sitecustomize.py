"""Puts the stand-ins into each Python process that starts under `stand_in_gpus`."""

import ctypes
import fcntl
import gc
import os
import sys
import traceback
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path


def _load(name):
    """By path and before anything else, as the real one would win a search by name."""
    return ctypes.CDLL(os.path.join(os.environ["STAND_IN_LIBRARIES"], name))


def _equip_worker():
    driver = _load("libcuda.so.1")
    for name in ("libcufft.so.11", "libcufft.so.12"):
        _load(name)
    sys.path.insert(0, str(Path(__file__).parents[1] / "numpy_cupy"))

    from megastation.kernels.cuda import compiler

    compile_module = compiler.compile_module
    if compiler.nvrtc_version() >= (12, 9):  # only the cubin's parameters and limits are used here
        kept = [option for option in compiler._OPTIONS if option != "--generate-line-info"]
        compiler._OPTIONS = (*kept, "--Ofast-compile=max")

    def compile_for_both(module, *arguments, **keywords):
        from tests.stand_ins import shim

        # One worker builds both at once, and the others find them in the caches.
        lock = Path(os.environ["STAND_IN_LIBRARIES"], f"{zlib.crc32(module.source.encode())}.lock")
        with lock.open("w") as file, ThreadPoolExecutor(1) as thread:
            fcntl.flock(file, fcntl.LOCK_EX)
            library = thread.submit(shim.build, module)
            compiled = compile_module(module, *arguments, **keywords)
        size = ctypes.c_size_t(len(compiled.cubin))
        driver.stand_in_pair(compiled.cubin, size, os.fsencode(library.result()))
        return compiled

    compiler.compile_module = compile_for_both
    patch = Path(os.environ["STAND_IN_GPUS"], "patch.py")
    if patch.exists():
        exec(patch.read_text(), {})


gc.set_threshold(20_000, 10, 100)  # as in `conftest.py`
try:
    _load("libnvidia-ml.so.1")
    if "megastation.devices.cuda.worker" in sys.orig_argv:
        _equip_worker()
except Exception:  # Python would only print it, and go on without the stand-ins
    traceback.print_exc()
    os._exit(1)
