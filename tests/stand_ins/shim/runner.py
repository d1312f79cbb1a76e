"""An instruction's steps on NumPy buffers, with numpy.fft in cuFFT's place."""

import ctypes
import weakref
from functools import cache
from itertools import count

import numpy as np

from megastation.kernels.cuda.steps import InTables, Result, Scratch, Source, Transform
from megastation.kernels.reference.packing import pack
from tests.stand_ins.shim.builder import build

ALIGNMENT = 256
POISON = 0xFF  # NaN as a float
FAULTS = {1: "no such kernel", 2: "the launch exceeds CUDA's limits", 3: "its threads diverged"}
_libc = ctypes.CDLL(None)


class ShimError(RuntimeError):
    pass


def allocate(size, content=POISON):
    """Aligned as on a GPU, and no longer than asked, so that AddressSanitizer sees an overrun."""
    address = ctypes.c_void_p()
    if _libc.posix_memalign(ctypes.byref(address), ALIGNMENT, ctypes.c_size_t(max(size, 1))):
        raise MemoryError(size)
    block = (ctypes.c_ubyte * size).from_address(address.value)
    weakref.finalize(block, _libc.free, address).atexit = False
    memory = np.frombuffer(block, np.uint8)
    memory[:] = content
    return memory


@cache
def _entry(library):
    return ctypes.CDLL(str(library)).shim_launch


def launch(library, name, grid, block, arguments, seed=0):
    """An argument is an int, a float or an array. The `library` may be an interpreter instead."""
    if hasattr(library, "launch"):
        library.launch(name, grid, block, arguments)
        return

    def typed(value):
        if isinstance(value, np.ndarray):
            return ctypes.c_void_p(value.ctypes.data)
        return ctypes.c_float(value) if isinstance(value, float) else ctypes.c_int32(value)

    values = [typed(argument) for argument in arguments]
    pointers = (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))
    sizes = [(ctypes.c_uint * 3)(*size) for size in (grid, block)]
    if status := _entry(library)(name.encode(), *sizes, 0, pointers, ctypes.c_uint(seed)):
        raise ShimError(f"{name}: {FAULTS[status]}")


def run_steps(library, steps, sources, result, scratch, tables, seed=0):
    """All memory is flat uint8, as from `allocate`."""

    def resolve(argument):
        match argument:
            case Source(index, offset):
                return sources[index][offset:]
            case Result(offset):
                return result[offset:]
            case Scratch(offset):
                return scratch[offset:]
            case InTables(offset):
                return tables[offset:]
        return argument

    for step in steps:
        if isinstance(step, Transform):
            data = resolve(step.data)[: 8 * step.batch * step.size]
            rows = data.view(np.complex64).reshape(step.batch, step.size)
            rows[:] = np.fft.ifft(rows, norm="forward") if step.inverse else np.fft.fft(rows)
        else:
            launch(library, step.name, step.grid, step.block, map(resolve, step.arguments), seed)


class ShimKernels:
    """`CudaKernels` as a `KernelSet`. Every instruction runs on poisoned memory of its own."""

    workspace_bytes = 0

    def __init__(self, kernels, seed=0, library=None):
        self._kernels, self._seeds = kernels, count(seed << 16)
        self._library = library or build(kernels.module)
        self._tables = allocate(len(kernels.tables), np.frombuffer(kernels.tables, np.uint8))

    def __getattr__(self, name):
        return getattr(self._kernels, name)

    def run(self, opcode, symbol, part, *sources):
        """The result. Samples are given as on the host."""
        kernels, key = self._kernels, (opcode, symbol, part)
        sources = [source.reshape(-1).view(np.uint8) for source in sources]
        if opcode in ("PilotFFT", "UpFFT"):
            iq, bits = sources[0].view(np.int16).reshape(-1, 2), kernels.cell.iq_bits
            sources = [kernels.received(pack(iq, bits), bits)]
        copies = [allocate(source.size, source) for source in sources]
        result, scratch = (
            allocate(kernels.result_bytes(*key)),
            allocate(kernels.scratch_bytes(*key)),
        )
        steps, seed = kernels.steps(*key), next(self._seeds)
        run_steps(self._library, steps, copies, result, scratch, self._tables, seed)
        if not all(map(np.array_equal, copies, sources)):
            raise ShimError(f"{opcode} changed a source")
        return result

    def bind(self, calls):
        def chain(workspace, spaces, seconds):
            for call in calls:
                places = *call.sources, call.result
                *sources, result = (spaces[p.space][p.offset :][: p.size] for p in places)
                written = self.run(call.opcode, call.symbol, call.part, *sources)
                result[: written.size] = written

        return chain
