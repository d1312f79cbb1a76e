"""What happened to one frame, instruction by instruction, and its critical path."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from megastation.scheduler.history import History
from megastation.scheduler.records import NONE

COPY = "Copy"


class Slice(NamedTuple):
    """An instruction as it ran, or a copy of its result. A chain's slices end at its commit."""

    instruction: int
    opcode: str
    device: int
    start: float
    end: float
    chain: int  # NONE for a copy, as are the next three
    priority: int
    stream: int
    worker: int  # also NONE on a device that has streams
    placed: str  # why it ran where it did
    launched: str  # why it was launched when it was


def slices(history: History) -> list[Slice]:
    found, status = [], history.status
    fields = ["home", "ended_at", "seconds", "chain", "priority", "stream", "worker"]
    rows = status[[*fields, "placed_because", "launched_because"]].tolist()
    for index, (device, end, seconds, *where, placed, launched) in enumerate(rows):
        if end < inf and where[0] != NONE:  # or else it was skipped
            why = history.reason(placed) or "the policy chose it"
            when = history.reason(launched) or "the policy did"
            opcode = history.program.opcodes[index]
            found.append(
                Slice._make((index, opcode, device, end - seconds, end, *where, why, when))
            )
    for operand, device, end, seconds in history.copies:
        why = f"read here, and written on device {status['home'][operand]}"
        ran = operand, COPY, device, end - seconds, end
        found.append(Slice(*ran, NONE, NONE, NONE, NONE, why, "its source had committed"))
    return found


def inputs_of(history: History, all_slices: Sequence[Slice]) -> list[list[int]]:
    """For each slice, the positions of those whose results it read."""
    writers = {(each.instruction, each.device): n for n, each in enumerate(all_slices)}
    inputs = []
    for each in all_slices:
        keys = [(source, each.device) for source in history.program.sources[each.instruction]]
        if each.opcode == COPY:
            keys = [(each.instruction, history.status["home"][each.instruction])]
        inputs.append([writers[key] for key in keys if key in writers])
    return inputs


@dataclass(frozen=True)
class PathStep:
    opcode: str
    symbol: int
    device: int
    start_ms: float  # from the frame's first symbol
    waited_ms: float  # since the step before ended, or since its symbol arrived
    run_ms: float
    placed: str
    launched: str


@dataclass(frozen=True)
class SlowestFrame:
    ru: int
    frame: int
    latency_ms: float
    arrival_ms: float  # of the symbol with which the path begins
    critical_path: list[PathStep]


def slowest_frame(history: History) -> SlowestFrame:
    """A frame's critical path. From the last Store, it goes back to whatever ended last."""
    all_slices = slices(history)
    inputs, origin, path = inputs_of(history, all_slices), history.start, []
    last = max(range(len(all_slices)), key=lambda p: (all_slices[p].end, p))
    position: int | None = last
    while position is not None:
        each = all_slices[position]
        ready = float(history.status["arrives_at"][each.instruction])
        position = max(inputs[position], key=lambda p: all_slices[p].end, default=None)
        if position is not None and all_slices[position].end >= ready:
            ready = all_slices[position].end
        else:
            position = None
        times = (
            1e3 * time for time in (each.start - origin, each.start - ready, each.end - each.start)
        )
        start, waited, ran = times
        symbol = history.program.symbol_of[each.instruction]
        path.append(
            PathStep(
                each.opcode, symbol, each.device, start, waited, ran, each.placed, each.launched
            )
        )
    latency, arrival = 1e3 * (all_slices[last].end - origin), 1e3 * (ready - origin)
    return SlowestFrame(history.ru, history.frame, latency, arrival, path[::-1])
