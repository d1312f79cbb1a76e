"""What the compiler makes of each CUDA kernel, and the least time that its work could take.

    python benchmarks/cuda_kernels.py [CELL] [--arch sm_80]

It needs NVRTC but no GPU, and measures no time. The tables are those of docs/cuda-kernels.md.
For an NR cell, such as nr:64x8, it lists the first part of each stage.
"""

import argparse
import math

from megastation.kernels.cuda.compiler import compile_module, nvrtc_version
from megastation.kernels.cuda.kernel_set import CudaKernels
from megastation.kernels.cuda.steps import Transform
from megastation.kernels.nr.cuda.kernel_set import CudaNrKernels
from megastation.kernels.nr.slot import SlotPlan
from megastation.scheduler.occupancy import LIMITS, WARP, ctas_per_sm
from megastation.traffic.cells import load_cell
from megastation.traffic.nr.config import is_nr, load_nr_cell

# NVIDIA's peak figures for the H100 SXM: float32 without tensor cores, and its HBM.
H100_FLOPS, H100_BYTES = 67e12, 3.35e12
# Table 1 of the paper, at 128x32: CTAs, warps, registers and shared bytes.
PAPER = {
    "PilotFFT": (128, 4, 56, 8448),
    "ZF": (4864, 32, 30, 8448),
    "UpFFT": (128, 4, 56, 8448),
    "EqDemodul": (1216, 1, 30, 0),
    "Decode": (32, 4, 168, 14144),
    "Encode": (32, 8, 56, 843),
    "Modul": (1216, 1, 18, 0),
    "Precode": (4864, 1, 30, 0),
    "iFFT": (128, 4, 56, 8448),
}


def floor_us(work):
    return 1e6 * max(work.flops / H100_FLOPS, work.bytes / H100_BYTES)


def instructions(cell):
    """For each opcode: a symbol that runs it on data, and how many a frame has."""
    up, down = cell.uplink_data_symbols, cell.downlink_data_symbols
    symbols = {"PilotFFT": cell.pilot_symbols, "ZF": cell.pilot_symbols[-1:]}
    symbols |= dict.fromkeys(("UpFFT", "EqDemodul", "Decode"), up)
    symbols |= dict.fromkeys(("Encode", "Modul", "Precode", "iFFT"), down)
    return [(opcode, each[0], len(each)) for opcode, each in symbols.items() if each]


def print_table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print()


def kernel_rows(kernels, keys, arch):
    usage = compile_module(kernels.module, arch).usage
    capability = f"{arch[3:-1]}.{arch[-1]}"
    for key in keys:
        first = [key[0], " / ".join(map(str, PAPER.get(key[0], ())))]
        for step, work in zip(kernels.steps(*key), kernels.step_work(*key), strict=True):
            if isinstance(step, Transform):
                figures = ["cuFFT", *[""] * 7]
            else:
                registers, shared, spilled = usage[step.name]
                warps = math.ceil(step.block[0] / WARP)
                resident = ctas_per_sm(capability, step.block[0], registers, shared)
                share = f"{resident * warps / LIMITS[capability].warps:.0%}"
                claim = math.prod(step.grid), warps, registers, shared
                figures = [f"`{step.name}`", *claim, spilled, resident, share]
            yield [first[0], *figures, f"{floor_us(work):.2f}", first[1]]
            first = ["", ""]


def frame_rows(kernels):
    total = 0.0
    for opcode, symbol, count in instructions(kernels.cell):
        work = kernels.work(opcode, symbol, 0)
        total += count * floor_us(work)
        sizes = f"{work.flops / 1e6:.1f}", f"{work.bytes / 1e6:.2f}"
        yield [opcode, count, *sizes, f"{count * floor_us(work):.1f}"]
    yield ["Frame", "", "", "", f"{total:.1f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cell", nargs="?", default="128x32", help="ANTENNASxUSERS, or an NR cell")
    parser.add_argument("--arch", default="sm_80")
    parser.add_argument("--frame", default="256x128", help="the cell of the uplink frame's floor")
    options = parser.parse_args()
    print("{} on {}, NVRTC {}.{}\n".format(options.cell, options.arch, *nvrtc_version()))
    header = ["Opcode", "Kernel", "CTAs", "Warps", "Registers", "Shared", "Spills", "CTAs/SM"]
    header += ["Occupancy", "H100 floor, us"]
    if is_nr(options.cell):
        kernels = CudaNrKernels(SlotPlan(load_nr_cell(options.cell, direction="both").cell))
        keys = [(opcode, 0, part) for opcode, part in kernels.plan.sources if part == 0]
        print_table(header, (row[:-1] for row in kernel_rows(kernels, keys, options.arch)))
        return
    kernels = CudaKernels(load_cell(options.cell, direction="both").cell)
    keys = [(opcode, symbol, 0) for opcode, symbol, _ in instructions(kernels.cell)]
    print_table([*header, "Paper at 128x32"], kernel_rows(kernels, keys, options.arch))
    print(f"One {options.frame} uplink frame\n")
    header = ["Opcode", "In a frame", "MFLOP each", "MB each", "H100 floor for all, us"]
    print_table(header, frame_rows(CudaKernels(load_cell(options.frame).cell)))


if __name__ == "__main__":
    main()
