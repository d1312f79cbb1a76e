"""Each stage's time in an NR slot.

    python benchmarks/nr_stages.py nr:64x8 nr:16x4 [--devices cuda:0] [--set KEY=VALUE]

The exit status is 1 if a block is lost.
"""

import argparse
import os
import sys

import megastation
from megastation.kernels.nr.slot import Op

SNR_DB = 30
STAGES = [Op.FFT, Op.EQUALISE, Op.DEMAP, Op.DECODE, Op.ENCODE, Op.PRECODE, Op.IFFT]


def checked_run(cell: str, **options: object) -> megastation.Report:
    report = megastation.run(cell, snr=SNR_DB, **options)
    if report.block_errors:
        sys.exit(f"{cell} lost {report.block_errors} of {report.blocks} blocks")
    return report


def time_stages(options: argparse.Namespace) -> None:
    """On a CPU the whole process has one core. Each figure is the least of the rounds."""
    pool = {"devices": options.devices, "frames": options.frames}
    if options.devices == "cpu":
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        pool["threads"] = 1
    keys = dict(pair.split("=", 1) for pair in options.set)
    print("| ms a slot | " + " | ".join(STAGES) + " | Whole slot |")
    print("|---|" + "--:|" * (len(STAGES) + 1))
    for cell in options.cells:
        for direction in "up", "down":
            reports = [
                checked_run(cell, set=keys, direction=direction, **pool)
                for _ in range(options.rounds)
            ]
            times = [min(report.stage_ms.get(stage, 0) for report in reports) for stage in STAGES]
            times.append(1e3 / max(report.frames_per_s for report in reports))
            figures = " | ".join(f"{each:.2f}" if each else "" for each in times)
            print(f"| `{cell}` {direction} | {figures} |", flush=True)
    print(f"\nOn {reports[0].pool['name']}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cells", nargs="*", default=["nr:64x8", "nr:16x4", "nr:4x2"])
    parser.add_argument("--devices", default="cpu")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--frames", type=int, default=40, help="in a round")
    parser.add_argument("--rounds", type=int, default=3)
    time_stages(parser.parse_args())


if __name__ == "__main__":
    main()
