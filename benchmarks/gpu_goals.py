"""Measure one of the project's goals on GPU 0, and judge it. `gpu_check.py` runs them all.

Each result is printed as a row of a table. The exit status is 1 if any bit was wrong.
"""

import argparse
import json
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from gpu_check import SMALL, SMALL_NR

import megastation
from megastation.devices.cuda import cuda_spec
from megastation.kernels.cell import Cell, Link
from megastation.kernels.code import LdpcCode
from megastation.runtime.choose_workload import workload_of
from megastation.runtime.session import Session
from megastation.scheduler.policies import BUILT_IN
from megastation.settings.run import Settings
from megastation.traffic.cells import load_cell
from megastation.traffic.generator import Generator
from megastation.traffic.standards import load_any_cell
from megastation.workloads.cell import CellWorkload

SNR_DB = 35
TAIL_FRAME_TIMES = 2  # for the P99.99: 2 ms at 256x128
LDPC_GBIT_PER_S = 20
LINK_SHARE = 0.75  # of PCIe's nominal rate, which copies reach
Keys = dict[str, Any]


class Cases(NamedTuple):
    large: tuple[str, Keys]
    rus: list[tuple[str, Keys]]  # the first also runs beside the background
    frames: int  # of the large cell; a P99.99 needs 10,000
    other_frames: int
    most_rus: int
    code: LdpcCode
    blocks: int


_SLOW = SMALL | {"sample_rate": 15_360}  # 50 ms a frame
FULL = Cases(
    ("256x128", {"ul_mcs.earlyTermination": False}),
    [("64x16", {}), ("nr:64x8", {})],
    *(10_000, 1000, 32, LdpcCode(1, 384, 8), 128),
)
SHORT = Cases(
    ("16x4", _SLOW), [("16x4", _SLOW), ("nr:8x2", SMALL_NR)], 4, 4, 2, LdpcCode(2, 8, 4), 2
)


class Row(NamedTuple):
    goal: str
    measured: str
    target: str
    is_met: bool
    is_right: bool  # every bit


def misses(report: megastation.Report) -> int:
    return report.frames.late + report.frames.dropped


def in_words(report: megastation.Report) -> str:
    times = report.latency_ms
    figures = {"P50": times.p50, "P99": times.p99, "P99.99": times.p9999, "worst": times.max}
    known = [f"{name} {value:.2f} ms" for name, value in figures.items() if value is not None]
    return ", ".join([f"{misses(report)} of {report.frames.offered:,} frames missed", *known])


def in_real_time(cell: str | None, **options: Any) -> megastation.Report:
    return megastation.run(cell, devices="cuda:0", realtime=True, snr=SNR_DB, **options)


def is_right(report: megastation.Report) -> bool:
    return not report.bit_errors and not report.pool_changes


def judged(goal: str, report: megastation.Report, most_ms: float) -> Row:
    """With too few frames for a P99.99, the worst one counts."""
    tail = report.latency_ms.p9999 or report.latency_ms.max or math.inf
    target = f"none missed, P99.99 under {most_ms:g} ms"
    return Row(
        goal, in_words(report), target, not misses(report) and tail < most_ms, is_right(report)
    )


def real_time(cases: Cases) -> Iterator[Row]:
    """Frames lie in pinned memory in the wire's format, as the receiver leaves them."""
    name, keys = cases.large
    most_ms = 1e3 * TAIL_FRAME_TIMES * load_cell(name, keys).cell.frame_seconds
    for bits in (16, 8):
        report = in_real_time(name, set=keys | {"iq_bits": bits}, frames=cases.frames)
        row = judged(f"{name} in real time, {bits}-bit IQ", report, most_ms)
        calls = report.pool["driver_calls_per_frame"] or math.nan
        yield row._replace(measured=f"{row.measured}; {calls:.0f} driver calls a frame")


def most_that_hold(holds: Callable[[int], bool], guess: int, most: int) -> int:
    """By steps from the guess that double, and then by halving."""
    low, high, count, step = 0, most + 1, min(max(guess, 1), most), 1
    while high - low > 1:
        low, high = (count, high) if holds(count) else (low, count)
        count = low + step if high > most else high - step if not low else (low + high) // 2
        count, step = min(max(count, low + 1), high - 1), 2 * step
    return low


def radio_units(cases: Cases) -> Iterator[Row]:
    link = cuda_spec("0", 1).gpus[0].pcie_bytes_per_second or math.inf
    for name, keys in cases.rus:
        workload = workload_of(load_any_cell(name, keys).cell, None, Settings())
        rate = sum(load.size for load in workload.loads.values()) / workload.program.frame_seconds
        fed = int(min(max(LINK_SHARE * link / rate, 1), cases.most_rus))
        reports: dict[int, megastation.Report] = {}

        def holds(rus: int, name: str = name, keys: Keys = keys, reports: Any = reports) -> bool:
            reports[rus] = in_real_time(name, set=keys, rus=rus, frames=cases.other_frames)
            print(f"{rus} x {name}: {in_words(reports[rus])}", file=sys.stderr, flush=True)
            return not misses(reports[rus])

        most = most_that_hold(holds, fed, cases.most_rus)
        measured = f"{most}; with {max(most, 1)}, {in_words(reports[max(most, 1)])}"
        target, right = f"{fed}, which the link can feed", all(map(is_right, reports.values()))
        yield Row(f"The most RUs of `{name}`", measured, target, most >= fed, right)


def decoder_cell(cases: Cases) -> Cell:
    """A symbol has a block of that code for each user, and every iteration runs."""
    cell = load_cell(*cases.large).cell
    subcarriers = -(-cases.code.sent_bits // (8 * cell.group_size)) * cell.group_size
    schedule = "P" * -(-cases.blocks // cell.group_size) + "U"
    link = Link(8, cases.code, iterations=10, early_stop=False)
    sizes = {"users": cases.blocks, "subcarriers": subcarriers, "first_subcarrier": 0}
    return replace(cell, schedule=schedule, uplink=link, **sizes)


def ldpc(cases: Cases) -> Iterator[Row]:
    """By what one more Decode adds on a GPU that is full of them, launches included."""
    spec, cell, code = cuda_spec("0", 1), decoder_cell(cases), cases.code
    workload = CellWorkload(cell, spec.kernels("tuned", {}))
    frame = spec.share(Generator(cell, 50, "flat").frame(0))

    def read(output: Any) -> bool:
        return bool((workload.results(output).uplink["payload"] == frame.uplink_payload).all())

    with closing(Session(spec, workload, read, BUILT_IN["auto"]())) as session:
        session.submit(frame)
        right, costs = session.collect(), session.runtime.scheduler.scoreboard.devices[0].costs[0]
    index = workload.program.opcodes.index("Decode")
    rate = cell.users * code.info_bits / max(costs.crowded[index], 1e-9) / 1e9
    goal = f"LDPC at Z = {code.z}, rate {code.info_bits / code.sent_bits:.2f}, 10 iterations"
    measured = (
        f"{rate:.3g} Gbit/s; {cell.users} blocks alone take {1e6 * costs.alone[index]:.0f} us"
    )
    yield Row(goal, measured, f"{LDPC_GBIT_PER_S} Gbit/s", rate >= LDPC_GBIT_PER_S, right)


def policies(cases: Cases) -> Iterator[Row]:
    name, keys = cases.rus[0]
    held = cuda_spec("0", 1).sm_count(0) // 2 if cases is FULL else 1
    pool = {"background": [{"device": 0, "sms": held}]}
    scenario = {"format": 1, "rus": [{"cell": name, "set": keys}], "pool": pool}
    for policy in BUILT_IN:
        report = in_real_time(None, scenario=scenario, policy=policy, frames=cases.other_frames)
        goal = f"`{policy}` on `{name}`, with {held} SMs held"
        yield Row(goal, in_words(report), "none missed", not misses(report), is_right(report))


GOALS = {"real-time": real_time, "ldpc": ldpc, "rus": radio_units, "policies": policies}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("goal", choices=GOALS)
    parser.add_argument("--short", action="store_true", help="tiny cells, to try the script")
    parser.add_argument("--rows", type=Path, help="a file to which each is added, as JSON")
    options, all_right = parser.parse_args(), True
    gpu = cuda_spec("0", 1).gpus[0]
    for row in GOALS[options.goal](SHORT if options.short else FULL):
        print(*row, sep=" | ", flush=True)
        all_right &= row.is_right
        if options.rows:
            with options.rows.open("a") as file:
                print(
                    json.dumps(
                        row._asdict() | {"gpu": f"{gpu.name}, driver {gpu.driver_version},"}
                    ),
                    file=file,
                )
    sys.exit(0 if all_right else 1)


if __name__ == "__main__":
    main()
