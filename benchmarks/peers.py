"""Time our kernels beside their peers on one core, stage by stage, in the same run.

With --check, the exit status is 1 if a frame has become slower than its stored ratio allows.
"""

import argparse
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from time import thread_time

from yardstick import Yardstick  # first, because it configures OpenBLAS

# isort: split
import stored_ratios
from laps import STAGES, MissingPeerError
from own_frame import OwnFrame
from peak import operations, peak
from peer_frames import NumpyFrame, SionnaFrame
from peer_libraries import Mkl, Srsran

from megastation.kernels.cell import Cell
from megastation.kernels.cpu.machine import WIDTHS, Machine
from megastation.native.linker import target
from megastation.traffic.cells import load_cell
from megastation.traffic.generator import Generator

SIZES = ["16x4", "64x16", "128x32", "256x128"]
PEERS = ["MKL", "srsRAN", "NumPy", "Sionna"]
SNR_DB = 25
TURN_SECONDS = 0.05  # a contender runs frames for this long before the next one's turn
SLOW, SLOW_ROUNDS = ("srsRAN", "NumPy", "Sionna"), 2  # these run one lap in a turn

Seconds = dict[str, float]  # by stage
Contender = Callable[[], Seconds]


def contenders(cell: Cell, options: argparse.Namespace) -> dict[str, Contender]:
    frame = Generator(cell, SNR_DB).frame(0)
    makers = {
        "ours": lambda: OwnFrame(cell, frame, options.width),
        "yardstick": lambda: Yardstick(cell, thread_time),
        "MKL": lambda: Mkl(cell),
        "srsRAN": lambda: Srsran(cell, options.srsran, options.width),
        "NumPy": lambda: NumpyFrame(cell, frame),
        "Sionna": lambda: SionnaFrame(cell, frame),
    }
    ready = {}
    for name in ["ours", "yardstick", *options.peers]:
        try:
            if cell.uplink or name != "srsRAN":
                seconds = makers[name]().seconds
                seconds()
                ready[name] = seconds
        except MissingPeerError as error:
            print(f"{name} is skipped: {error}")
            options.peers.remove(name)
    return ready


def race(ready: dict[str, Contender], rounds: int) -> dict[str, Seconds]:
    """Each stage's least time in a frame. The contenders take turns."""
    laps: dict[str, list[Seconds]] = {name: [] for name in ready}
    for number in range(rounds):
        for name, seconds in ready.items():
            if name in SLOW:
                laps[name] += [seconds()] if number % -(-rounds // SLOW_ROUNDS) == 0 else []
                continue
            end = thread_time() + TURN_SECONDS
            while thread_time() < end:
                laps[name].append(seconds())
    return {
        name: {stage: min(lap[stage] for lap in own) for stage in own[0]}
        for name, own in laps.items()
    }


def _ms(seconds: float | None) -> str:
    return "" if seconds is None else f"{1e3 * seconds:.{2 if seconds < 0.1 else 0}f}"


def show(cell: Cell, times: dict[str, Seconds], peaks: dict[bool, float]) -> None:
    ours, counts = times["ours"], operations(cell)
    rows = [["ms", *times, "of peak", "yardsticks"]]
    for stage in (stage for stage in STAGES if stage in ours):
        share = counts.get(stage, 0) / ours[stage] / peaks[stage != "LDPC"]
        ratio = f"{ours[stage] / times['yardstick'][stage]:.2f}" if stage != "LDPC" else ""
        each = (_ms(own.get(stage)) for own in times.values())
        rows.append([stage, *each, f"{share:.0%}" if share else "", ratio])
    totals = (
        None if name in ("MKL", "srsRAN") else sum(own.values()) for name, own in times.items()
    )
    rows.append(["frame", *map(_ms, totals), "", f"{yardsticks(times):.2f}"])
    print(f"\n{cell.mimo} {cell.direction}link")
    for first, *rest in rows:
        print(f"{first:9}" + "".join(f"{field:>11}" for field in rest), flush=True)


def yardsticks(times: dict[str, Seconds]) -> float:
    return sum(times["ours"].values()) / sum(times["yardstick"].values())


def paper_cell(size: str, direction: str) -> Cell:
    """With every iteration run."""
    cell = load_cell(size, direction=direction).cell
    return replace(cell, uplink=replace(cell.uplink, early_stop=False)) if cell.uplink else cell


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sizes", nargs="*", default=SIZES, metavar="ANTENNASxUSERS")
    parser.add_argument("--direction", choices=["up", "down"], help="default: each in turn")
    parser.add_argument("--peers", nargs="*", choices=PEERS, help="default: all; none with --check")
    parser.add_argument("--srsran", type=Path, metavar="PATH", help="its ldpc_decoder_benchmark")
    parser.add_argument("--width", type=int, choices=WIDTHS, default=Machine.host().width)
    parser.add_argument("--rounds", type=int, default=50)
    stored = {"type": Path, "nargs": "?", "const": stored_ratios.DEFAULT, "metavar": "FILE"}
    parser.add_argument("--check", **stored, help="compare with the stored ratios")
    parser.add_argument("--store", **stored, help="store this run's ratios")
    return parser


def main() -> int:
    parser = make_parser()
    options = parser.parse_args()
    if options.rounds < 1:
        parser.error(f"--rounds is {options.rounds}; it must be at least 1")
    if options.peers is None:
        options.peers = [] if options.check else list(PEERS)
    directions = [options.direction] if options.direction else ["up", "down"]
    try:
        cells = {
            f"{size} {way}": paper_cell(size, way) for size in options.sizes for way in directions
        }
        stored = (
            stored_ratios.read(options.check, options.width, list(cells)) if options.check else {}
        )
    except (OSError, ValueError) as error:
        parser.error(str(error))

    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    cpu, peaks = target()[0], {floats: peak(options.width, floats) for floats in (True, False)}
    print(
        f"One core of {cpu}, {options.width}-byte vectors: at most "
        f"{peaks[True] / 1e9:.0f} float32 and {peaks[False] / 1e9:.0f} int8 operations a nanosecond"
    )
    ratios = {}
    for case, cell in cells.items():
        times = race(contenders(cell, options), options.rounds)
        show(cell, times, peaks)
        ratios[case] = yardsticks(times)
    if options.store:
        stored_ratios.write(options.store, options.width, cpu, ratios)
    if not options.check:
        return 0
    slower = stored_ratios.regressions(stored, ratios)
    print("", *slower or ["No frame is slower than its stored ratio allows."], sep="\n")
    return 1 if slower else 0


if __name__ == "__main__":
    raise SystemExit(main())
