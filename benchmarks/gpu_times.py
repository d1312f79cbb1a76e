"""Time each kernel on a GPU, beside its floor and beside CuPy."""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from statistics import median

from gpu_check import SMALL

from megastation.devices.cuda import cuda_spec
from megastation.devices.sim.profile import GpuProfile, built_in_profiles, load_profile
from megastation.kernels.cell import Cell
from megastation.kernels.cuda.kernel_set import CudaKernels
from megastation.runtime.profiling import Profiler
from megastation.traffic.cells import load_cell
from megastation.traffic.generator import Generator
from megastation.workloads.base import HostRu
from megastation.workloads.cell import CellWorkload, zf_parts

FULL_ITERATIONS = {"ul_mcs.earlyTermination": False}
SIZES = ["128x32", "256x128"]


def kernel_seconds(cell: Cell, kernels: str) -> dict[str, float]:
    """The median time of each opcode's instructions, each with the GPU to itself."""
    spec = cuda_spec("0", threads=1)
    workload = CellWorkload(cell, spec.kernels(kernels, {}))
    host_ru = HostRu(workload, 1, 1.0, False, spec.host_bytes)
    frame = spec.share(Generator(cell).frame(0))
    with closing(spec.open([host_ru])) as pool:
        host_ru.inputs[0] = frame
        pool.stage(0, 0, workload.program.symbols)
        profiler, times = Profiler(pool, pool.devices[0], 0), defaultdict(list)
        for opcode, seconds in zip(workload.program.opcodes, profiler.alone(), strict=True):
            times[opcode].append(seconds)
    return {opcode: median(seconds) for opcode, seconds in times.items()}


def floors(cell: Cell, peak: GpuProfile) -> dict[str, list[float]]:
    """By opcode, each instruction's time at the peak arithmetic or memory rate."""
    program, kernels = CellWorkload(cell).program, CudaKernels(cell, zf_parts(cell))
    seconds = defaultdict(list)
    for key in zip(program.opcodes, program.symbol_of, program.part_of, strict=True):
        if key[0] not in ("Load", "Store"):
            flops, size = kernels.work(*key)
            seconds[key[0]].append(
                max(flops / peak.tflops / 1e12, size / peak.memory_gb_per_s / 1e9)
            )
    return seconds


def time_kernels(size: str, overrides: dict[str, object], peak: GpuProfile) -> None:
    """Ours are printed before CuPy starts, which may fail or take long."""
    cell = load_cell(size, overrides | FULL_ITERATIONS, "both").cell
    ours = kernel_seconds(cell, "tuned")

    def row(name: str, seconds: dict[str, float]) -> None:
        figures = (f"{1e6 * seconds[opcode]:.1f}" if opcode in seconds else "-" for opcode in ours)
        print(f"{name:6}" + "".join(f"{figure:>10}" for figure in figures))

    print(f"\n{size}, us an instruction\n{'':6}" + "".join(f"{opcode:>10}" for opcode in ours))
    row("ours", ours)
    row("floor", {opcode: median(times) for opcode, times in floors(cell, peak).items()})
    with unless_cupy_fails():
        row("CuPy", kernel_seconds(cell, "reference"))


@contextmanager
def unless_cupy_fails() -> Iterator[None]:
    try:
        yield
    except (ValueError, RuntimeError) as error:
        print(f"CuPy did not run: {error}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*")
    parser.add_argument("--short", action="store_true", help="shrink each cell's band and frame")
    options = parser.parse_args()
    name = cuda_spec("0", threads=1).gpus[0].name
    peak = load_profile(next((p for p in built_in_profiles() if p in name.lower()), "h100"))
    print(f"Measured on {name}; floors are for the {peak.name}'s peak rates.")
    for size in options.sizes or (["16x4"] if options.short else SIZES):
        time_kernels(size, dict(SMALL) if options.short else {}, peak)


if __name__ == "__main__":
    main()
