"""A module's PTX, and launches of its kernels on NumPy buffers."""

import hashlib
from collections import Counter

import numpy as np

from megastation.kernels.cuda import compiler
from megastation.native.cache import keep_entry, read_entry
from tests.stand_ins.ptx.memory import POISON, Memory
from tests.stand_ins.ptx.parsing import TYPES, Kernel, PtxError, entries, literal, variables
from tests.stand_ins.ptx.threads import SECTOR, Threads

MOST_VALUES = 2**25  # in the registers of the CTAs that run together


def ptx_of(module):
    """What NVRTC hands to its assembler for an H100."""
    options = ["--gpu-architecture=compute_90", *compiler.LANGUAGE]
    key = hashlib.sha256(repr((compiler.nvrtc_version(), options, module.source)).encode())
    name = f"ptx_{key.hexdigest()[:32]}"
    if not (ptx := read_entry(name)):
        ptx, _ = compiler._compile(module.source, options, "PTX")
        keep_entry(name, ptx)
    return ptx.rstrip(b"\0").decode()


class Interpreter:
    """It stands where `ShimKernels` takes a library."""

    def __init__(self, ptx):
        self._texts, self._variables, self._kernels = entries(ptx), variables(ptx), {}
        self.launches, self._sectors, self._bytes = Counter(), Counter(), Counter()

    def store_overhead(self, name):
        """The sectors that a kernel's global stores have touched, over the least possible."""
        return self._sectors[name] * SECTOR / self._bytes[name]

    def launch(self, name, grid, block, arguments):
        """An argument is an int, a float, or the part of a buffer from some byte on."""
        parameters, body = self._texts[name]
        if name not in self._kernels:
            named = {key: value for key, value in self._variables.items() if key in body}
            self._kernels[name] = Kernel(parameters, body), named
        (kernel, named), arguments = self._kernels[name], list(arguments)
        if len(arguments) != len(kernel.parameters):
            raise PtxError(f"{name} takes {len(kernel.parameters)} arguments, not {len(arguments)}")
        size, ctas = int(np.prod(block)), np.arange(np.prod(grid))[::-1]
        together = max(MOST_VALUES // (size * kernel.register_count), 1)
        for first in range(0, len(ctas), together):
            memory, some = Memory(), ctas[first : first + together]
            symbols = _parameters(memory, kernel.parameters, arguments)
            for key, variable in named.items():
                owners = {"shared": len(some), "local": len(some) * size}.get(variable.space, 1)
                rows = _content(variable, owners)
                symbols[key] = memory.add(key, variable.space, rows, variable.alignment)
            threads = Threads(kernel, memory, symbols, grid, block, some)
            try:
                with np.errstate(all="ignore"):
                    threads.run()
            except PtxError as error:
                raise PtxError(f"{name}: {error}") from None
            self._sectors[name] += threads.stored_sectors
            self._bytes[name] += threads.stored_bytes
        self.launches[name] += 1


def _parameters(memory, parameters, arguments):
    values, starts = {}, {}
    for (kind, name), argument in zip(parameters, arguments, strict=True):
        if isinstance(argument, np.ndarray):
            whole = argument.base if isinstance(argument.base, np.ndarray) else argument
            if id(whole) not in starts:
                starts[id(whole)] = memory.add(name, "global", whole.view(np.uint8).reshape(1, -1))
            value = np.uint64(starts[id(whole)] + argument.ctypes.data - whole.ctypes.data)
        else:
            value = np.float32(argument) if isinstance(argument, float) else np.int32(argument)
        if value.itemsize != TYPES[kind].itemsize:
            raise PtxError(f"{name} is {kind}, and was given {value.dtype}")
        values[name] = value
    return values


def _content(variable, owners):
    size = variable.kind.itemsize * (variable.length or 0)
    rows = np.full((owners, size), POISON * (variable.space in ("shared", "local")), np.uint8)
    texts = variable.values.strip("{}").split(",") if variable.values else []
    rows[0].view(variable.kind)[: len(texts)] = [literal(t.strip(), variable.kind) for t in texts]
    return rows
