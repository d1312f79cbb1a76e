"""Checks of one GPU, for a self-test. Each runs in a worker process of its own."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

from megastation.devices.cuda.discovery import Gpu
from megastation.devices.cuda.kernel_sets import gpu_kernels
from megastation.devices.cuda.run_once import run_once
from megastation.devices.cuda.spec import CudaSpec, check_kernels
from megastation.devices.host import usable_cores
from megastation.kernels.cell import Cell
from megastation.kernels.cuda.module import Module
from megastation.kernels.interface import Bytes
from megastation.traffic.cells import load_cell
from megastation.traffic.frames import Frame
from megastation.traffic.standards import AnyCell
from megastation.workloads.cell import CellWorkload
from megastation.workloads.nr import NrWorkload


class Check(NamedTuple):
    name: str
    passed: bool
    detail: str


def modules_of(cells: Iterable[AnyCell], keep_symbols: bool = False) -> list[Module]:
    """The CUDA modules that these cells' tuned kernels need."""

    def tuned(cell: AnyCell) -> Module:
        saved, spec = ["symbols"] * keep_symbols, CudaSpec([], threads=1)
        workload = (
            CellWorkload(cell, spec.kernels("tuned", {}), saved)
            if isinstance(cell, Cell)
            else NrWorkload(cell, spec.slot_kernels("tuned"), saved)
        )
        kernels = gpu_kernels(workload).tuned
        assert kernels is not None
        return kernels.module

    return [*map(tuned, cells)]


def compile_ahead(gpu: Gpu, modules: Iterable[Module]) -> None:
    """Compile modules into the cache, on all cores.

    Each takes seconds, and a worker would compile the ones that it needs one after another.
    """
    longest_first = sorted(set(modules), key=lambda module: -len(module.source))
    with ThreadPoolExecutor(usable_cores()) as threads:
        list(threads.map(partial(run_once, gpu, "compile_only"), longest_first))


def check_gpu(gpu: Gpu, cell: Cell | None = None) -> list[Check]:
    """Test what the device assumes of CUDA, with the kernels of `cell` (a 64x16 one by default)."""
    try:
        found = run_once(gpu, "check_all", cell or load_cell("64x16", {}, "both").cell)
    except (ValueError, RuntimeError) as error:
        return [Check("worker", False, str(error))]
    return [Check(*check) for check in found]


def run_instructions(
    gpu: Gpu, cell: Cell, frame: Frame, kernels: str = "tuned"
) -> dict[tuple[str, int, int], Bytes]:
    """Run one frame, and return each result but Load's and Store's by opcode, symbol and part.

    The bytes are laid out by `CudaKernels` or `ReferenceKernels`, built as
    `(cell, workload.zf_parts(cell), keep_symbols=True)`.
    """
    check_kernels(kernels, {})
    return dict(run_once(gpu, "run_instructions", cell, frame, kernels))
