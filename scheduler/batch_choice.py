"""Whether batches pay on a device, by a forecast of one frame there. Times are seconds.

A batch saves launches, but its work cannot start before its last symbol. So it pays where the
launch thread is the bottleneck, and costs latency where the SMs or a link are.
"""

from collections.abc import Sequence
from heapq import heappop, heappush
from math import inf
from typing import NamedTuple

from megastation.scheduler.batches import Stages, batchings, stages_of
from megastation.scheduler.opcode_info import seconds_together
from megastation.scheduler.program import Opcode, Program, Span

MOST_DELAY = 0.002  # the share of the latency that may be given up for fewer launches
LEAST_LAUNCH = 2e-6  # about what a call of the driver takes
# Launching may take this share of a frame's time. Past it, launches queue far longer than is
# forecast.
BUSY_LAUNCHING = 0.9
GAP_SHARE = 0.25  # of the SMs; a kernel that claims less often finds room at once
ROUNDING = 1e-9
LINKS = Opcode.LOAD.value, Opcode.STORE.value


class InstructionTimes(NamedTuple):
    """One instruction's times, as in `Costs`."""

    alone: float
    crowded: float
    share: float  # of the SMs that it claims, or 1 for a link


class BatchLaunch(NamedTuple):
    """One launch."""

    rows: tuple[int, ...]
    sources: frozenset[int]
    release: float
    resource: str
    launch: float
    waits: float  # the share of the backlog on its resource that it waits for
    busy: float  # how long it keeps its resource busy
    seconds: float


class BatchChoice:
    def __init__(self, program: Program, timings: Sequence[InstructionTimes], paced: bool) -> None:
        self._program, self._timings, self._paced = program, timings, paced
        self._batchings = batchings(program)
        spans = dict.fromkeys(span for batches in self._batchings for span in batches)
        self._steps = {span: [*map(self._step, self._stages(span))] for span in spans}
        self._apart = [[self._step((i,)) for i in range(s.start, s.stop)] for s in program.strands]

    def most_apart(self) -> int | None:
        """How many frames at a time the launch thread can serve without batches.

        None if a link would be full first.
        """
        steps = [step for chain in self._apart for step in chain]
        launching = sum(step.launch for step in steps)
        if launching < max(sum(s.busy for s in steps if s.resource == link) for link in LINKS):
            return None
        seconds = self._program.frame_seconds if self._paced else _end(self._apart, 1)
        return int(BUSY_LAUNCHING * seconds / launching)

    def best(self, sharers: int, is_needed: bool) -> list[Span] | None:
        """The batches for a frame that is one of `sharers` on the device, or None if none pay.

        With `is_needed`, the best are returned even if they are slower than no batches. Ties go to
        more batches, for which the forecast is less optimistic.
        """
        chosen, limit = None, inf if is_needed else (1 + MOST_DELAY) * _end(self._apart, sharers)
        for batches in self._batchings:
            if (end := _end([self._steps[span] for span in batches], sharers)) <= limit:
                chosen, limit = batches, end + ROUNDING
        return chosen

    def _stages(self, batch: Span) -> Stages:
        """A batch's launches. Symbols that arrive one by one each have a Load of their own."""
        stages: list[tuple[int, ...]] = []
        for rows in stages_of(self._program, batch.start, batch.stop):
            is_parted = self._paced and self._program.opcodes[rows[0]] == Opcode.LOAD
            stages += zip(rows) if is_parted else [rows]
        return tuple(stages)

    def _step(self, rows: tuple[int, ...]) -> BatchLaunch:
        """The launch of these like instructions.

        Where `crowded` exceeds an instruction's share of the SMs' time, it is taken to be the cost
        of a launch.
        """
        program, (alone, crowded, share) = self._program, self._timings[rows[-1]]
        opcode, busy = program.opcodes[rows[-1]], min(crowded, alone * share)
        return BatchLaunch(
            rows,
            frozenset(source for row in rows for source in program.sources[row]),
            program.air_time[program.symbol_of[rows[-1]]] * self._paced,
            opcode if opcode in LINKS else "SMs",
            max(crowded * (crowded > busy), LEAST_LAUNCH),
            min(len(rows) * share / GAP_SHARE, 1.0),
            len(rows) * busy,
            seconds_together(alone, crowded, share, len(rows)),
        )


def _end(chains: list[list[BatchLaunch]], sharers: int) -> float:
    """Forecast when a frame of these chains ends.

    Each resource serves steps as they become ready, each with one like it from every other frame.
    """
    ends: dict[int, float] = {}
    free, launched = dict.fromkeys((*LINKS, "SMs"), 0.0), 0.0
    issued = [[0.0] * len(steps) for steps in chains]
    for _, chain, position in sorted(
        (step.release, chain, position)
        for chain, steps in enumerate(chains)
        for position, step in enumerate(steps)
    ):
        step = chains[chain][position]
        issued[chain][position] = max(launched, step.release) + (sharers - 1) * step.launch
        launched = issued[chain][position] + step.launch

    ready = [(0.0, chain, 0) for chain in range(len(chains))]
    blocked: dict[int, list[tuple[float, int, int]]] = {}  # by the operand that they lack
    while ready:
        entry = time, chain, position = heappop(ready)
        step = chains[chain][position]
        if lacking := [source for source in step.sources if source not in ends]:
            blocked.setdefault(max(lacking), []).append(entry)
        elif (due := max([issued[chain][position], *map(ends.__getitem__, step.sources)])) > time:
            heappush(ready, (due, chain, position))
        else:
            wait = max(free[step.resource] - time, 0.0)
            served = free[step.resource] = time + wait + sharers * step.busy
            end = max(time + wait * step.waits + step.seconds, served)
            for row in step.rows:
                ends[row] = end
                for waiting in blocked.pop(row, ()):
                    heappush(ready, waiting)
            if position + 1 < len(chains[chain]):
                heappush(ready, (end, chain, position + 1))
    return max(ends.values())
