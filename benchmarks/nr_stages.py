"""Each stage's time in an NR slot, or the largest cell that this machine holds in real time.

    python benchmarks/nr_stages.py nr:64x8 nr:16x4 [--devices cuda:0] [--set KEY=VALUE]
    python benchmarks/nr_stages.py --realtime

The exit status is 1 if a block is lost.
"""

import argparse
import os
import sys

import megastation
from megastation.kernels.nr.slot import Op

SNR_DB = 30
STAGES = [Op.FFT, Op.EQUALISE, Op.DEMAP, Op.DECODE, Op.ENCODE, Op.PRECODE, Op.IFFT]
# By rising cost. The carriers are those of 10, 20, 40 and 100 MHz.
LADDER = [("nr:2x1", 24), ("nr:4x2", 51), ("nr:8x2", 51), ("nr:8x4", 51), ("nr:8x2", 106)]
LADDER += [("nr:16x4", 51), ("nr:4x2", 273), ("nr:16x4", 106), ("nr:8x4", 273), ("nr:16x4", 273)]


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


def climb(slots: int) -> None:
    """It stops at the first cell that misses a tenth of its slots. The scheduler keeps a core."""
    threads = max(1, len(os.sched_getaffinity(0)) - 1)
    print("| Uplink cell | PRB | Mbit/s | Dropped | Late | P99, ms |")
    print("|---|--:|--:|--:|--:|--:|")
    for cell, prbs in LADDER:
        pool = {"devices": "cpu", "threads": threads, "realtime": True, "frames": slots}
        report = checked_run(cell, set={"prbs": prbs}, **pool)
        frames, p99 = report.frames, report.latency_ms.p99
        print(
            f"| `{cell}` | {prbs} | {report.payload_mbit_per_s:.0f} | {frames.dropped} "
            f"| {frames.late} | {f'{p99:.2f}' if p99 else ''} |",
            flush=True,
        )
        if frames.dropped + frames.late > slots / 10:
            break
    print(f"\n{slots} slots each on {report.pool['name']}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("cells", nargs="*", default=["nr:64x8", "nr:16x4", "nr:4x2"])
    parser.add_argument("--devices", default="cpu")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--frames", type=int, default=40, help="in a round")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--realtime", type=int, nargs="?", const=10_000, metavar="SLOTS")
    options = parser.parse_args()
    if options.realtime:
        climb(options.realtime)
    else:
        time_stages(options)


if __name__ == "__main__":
    main()
