"""The largest uplink cell that this machine holds in real time, with early stop at 25 dB.

It climbs a ladder of cells, and stops at the first whose best run misses a tenth of its frames.
"Kernels" is the share of the workers' time that they spend in kernels.
"""

import argparse
import os
import time
from statistics import median

import megastation

# By rising cost. NR's carriers are those of 10, 20, 40 and 100 MHz.
LADDERS = {
    "agora": [
        (size, {})
        for size in ("8x4", "16x4", "24x4", "16x8", "20x8", "24x8", "32x8", "48x12", "64x16")
    ],
    "nr": [
        (f"nr:{size}", {"prbs": prbs})
        for size, prbs in [
            *[("2x1", 24), ("4x2", 51), ("8x2", 51), ("8x4", 51), ("8x2", 106), ("16x4", 51)],
            *[("4x2", 273), ("16x4", 106), ("8x4", 273), ("16x4", 273), ("64x8", 273)],
        ]
    ],
}
TICK, STALL = 1e-3, 1.5e-3  # seconds


def stalls(seconds: float) -> list[float]:
    """How long the machine keeps an otherwise idle process waiting, where that is a stall."""
    found = []
    for _ in range(round(seconds / TICK)):
        before = time.perf_counter()
        time.sleep(TICK)
        if (overslept := time.perf_counter() - before - TICK) > STALL:
            found.append(overslept)
    return found


def missed(report: megastation.Report) -> int:
    return report.frames.dropped + report.frames.late


def climb(options: argparse.Namespace) -> None:
    titles = "Cell", "Mbit/s", "Kernels", "Dropped", "Late", "P50, ms", "P99, ms", "P99.99, ms"
    print(f"| {' | '.join(titles)} | Missed in each run |\n|---|{'--:|' * 7}---|")
    pool = {"devices": "cpu", "threads": options.threads, "pin": options.pin, "realtime": True}
    for cell, keys in LADDERS[options.ladder]:
        reports = [
            megastation.run(cell, set=keys, frames=options.frames, **pool)
            for _ in range(options.runs)
        ]
        best = min(reports, key=missed)
        if best.block_errors:
            raise SystemExit(f"{cell} lost {best.block_errors} of {best.blocks} blocks")
        times = best.latency_ms.p50, best.latency_ms.p99, best.latency_ms.p9999
        row = [
            f"`{cell}`" + "".join(f", {prbs} PRB" for prbs in keys.values()),
            f"{best.payload_mbit_per_s:.0f}",
            f"{sum(best.stage_ms.values()) / 1e3 * best.frames_per_s / options.threads:.0%}",
            *(f"{count:,}" for count in (best.frames.dropped, best.frames.late)),
            *(f"{each:.2f}" if each else "" for each in times),
            ", ".join(str(missed(report)) for report in reports),
        ]
        print(f"| {' | '.join(row)} |", flush=True)
        if missed(best) > options.frames / 10:
            break
    print(f"\nThe best of {options.runs} runs of {options.frames} frames, on {best.pool['name']}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ladder", nargs="?", choices=LADDERS, default="agora")
    parser.add_argument("--frames", type=int, default=10_000)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--threads", type=int, default=len(os.sched_getaffinity(0)))
    parser.add_argument("--pin", action="store_true")
    climb(parser.parse_args())
    found = stalls(10)
    print(
        f"An idle timer was over {1e3 * STALL:g} ms late {len(found)} times in 10,000 ticks"
        + (
            f": median {1e3 * median(found):.1f} ms, at most {1e3 * max(found):.1f}"
            if found
            else ""
        )
    )


if __name__ == "__main__":
    main()
