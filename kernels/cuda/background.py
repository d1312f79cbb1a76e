"""Kernels that imitate another program on the GPU: one holds SMs, and one multiplies matrices."""

from megastation.kernels.cuda.module import Module, assemble, constants
from megastation.kernels.cuda.plan import launch
from megastation.kernels.cuda.steps import KernelLaunch, Result, Source
from megastation.kernels.cuda.tiles import pieces

HOLD_THREADS = 1024
MULTIPLY_THREADS, TILE = 256, 64
PATIENCE = 2**15  # in units of 2^20 cycles: 17 s at 2 GHz


def hold_module() -> Module:
    return assemble(constants({"HOLD_THREADS": HOLD_THREADS}), ["hold.cu"], [])


def hold_launch(sms: int, holder: int, patience: int = PATIENCE) -> KernelLaunch:
    """Its source is a `Lease` of hold.cu: the launch that may go on, and the host's heartbeat."""
    return launch("hold_sms", [sms], HOLD_THREADS, Source(0), holder, patience)


def multiply_module() -> Module:
    sizes = constants({"MULTIPLY_THREADS": MULTIPLY_THREADS, "TILE": TILE})
    return assemble(sizes, ["multiply.cu"], [])


def multiply_launch(rows: int, columns: int, inner: int) -> KernelLaunch:
    grid, matrices = (pieces(columns, TILE), pieces(rows, TILE)), (Source(0), Source(1), Result())
    return launch("multiply", grid, MULTIPLY_THREADS, *matrices, rows, columns, inner)
