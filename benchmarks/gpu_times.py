"""Time each kernel and whole frames on a GPU, beside their floors and beside CuPy."""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing, contextmanager
from statistics import median
from typing import Any

import megastation
from megastation.devices.cuda import cuda_spec
from megastation.devices.sim.profile import GpuProfile, built_in_profiles, load_profile
from megastation.kernels.cell import Cell
from megastation.kernels.cuda.kernel_set import CudaKernels
from megastation.runtime.profiling import Profiler
from megastation.traffic.cells import load_cell
from megastation.traffic.generator import Generator
from megastation.workloads.base import Station
from megastation.workloads.cell import CellWorkload, zf_parts

FULL_ITERATIONS = {"ul_mcs.earlyTermination": False}
SHORT = {"fft_size": 256, "ofdm_data_num": 192, "symbol_num_perframe": 3}


def kernel_seconds(cell: Cell, kernels: str) -> dict[str, float]:
    """The median time of each opcode's instructions, each with the GPU to itself."""
    spec = cuda_spec("0", threads=1)
    workload = CellWorkload(cell, spec.kernels(kernels, {}))
    station = Station(workload, 1, 1.0, False, spec.host_bytes)
    frame = spec.share(Generator(cell).frame(0))
    with closing(spec.open([station])) as pool:
        station.inputs[0] = frame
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


def time_frames(size: str, overrides: dict[str, object], peak: GpuProfile, frames: int) -> None:
    settings = {"up": overrides | FULL_ITERATIONS, "down": overrides}

    def run(direction: str, **options: Any) -> megastation.Report:
        keys = settings[direction] | {"iq_bits": 8}
        return megastation.run(size, set=keys, direction=direction, devices="cuda:0", **options)

    for direction, keys in settings.items():
        cell = load_cell(size, keys | {"iq_bits": 8}, direction).cell
        floor = sum(map(sum, floors(cell, peak).values()))
        burst = run(direction, burst=True, frames=min(frames, 200))
        print(
            f"{size} {direction}link, 8-bit IQ from the host, {burst.bit_errors} bit errors\n"
            f"  all symbols at once: {burst.latency_ms.p50:.3f} ms; "
            f"the kernels' floor {1e3 * floor:.3f}"
        )
        paced = run(direction, realtime=True, frames=frames)
        print(f"  in real time: {paced.frames}, {paced.latency_ms}, to blame {paced.blame}")
    for direction in settings:
        with unless_cupy_fails():
            latency = run(direction, burst=True, frames=2, kernels="reference").latency_ms
            print(f"{size} {direction}link with CuPy, all symbols at once: {latency.p50:.0f} ms")


@contextmanager
def unless_cupy_fails() -> Iterator[None]:
    try:
        yield
    except (ValueError, RuntimeError) as error:
        print(f"CuPy did not run: {error}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["kernels", "frames"])
    parser.add_argument("sizes", nargs="+")
    parser.add_argument("--frames", type=int, default=10_000)
    parser.add_argument("--short", action="store_true", help="shrink each cell's band and frame")
    options = parser.parse_args()
    name = cuda_spec("0", threads=1).gpus[0].name
    peak = load_profile(next((p for p in built_in_profiles() if p in name.lower()), "h100"))
    print(f"Measured on {name}; floors are for the {peak.name}'s peak rates.")
    overrides: dict[str, object] = dict(SHORT) if options.short else {}
    for size in options.sizes:
        if options.what == "kernels":
            time_kernels(size, overrides, peak)
        else:
            time_frames(size, overrides, peak, options.frames)


if __name__ == "__main__":
    main()
