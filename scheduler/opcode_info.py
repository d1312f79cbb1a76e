"""OpcodeInfoTable: what each instruction claims, and how long it is seen to take."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

from megastation.scheduler.messages import DeviceInfo, Profile, Resources
from megastation.scheduler.program import Opcode, Program, Span

WINDOW_FRAMES = 32  # a mean run time is taken over about this many frames' worth of commits
MOST_JOINS = 64  # ways of joining strands that are remembered


@dataclass(frozen=True, slots=True)
class Demand:
    """What a span asks of a device. Times are for the device's whole SMs, or a whole link."""

    sms: tuple[int, ...]
    peak_sms: int
    compute: float
    inbound: float
    outbound: float
    rows: tuple[int, ...]
    timed: list[Sequence[float]]  # each commit's seconds, until the window closes


class Demands(dict[Span, Demand]):
    """Each is worked out when it is first asked for."""

    def __init__(self, work_out: Callable[[Span], Demand]) -> None:
        self._work_out = work_out

    def __missing__(self, span: Span) -> Demand:
        self[span] = demand = self._work_out(span)
        return demand


class Costs:
    """One program on one kind of device. Like instructions share a row of measurements."""

    def __init__(
        self, program: Program, info: DeviceInfo, resources: Resources, profile: Profile
    ) -> None:
        self.program = program
        self.executors, self.result_bytes = resources.executors, resources.result_bytes
        capability = info.compute_capability
        if capability is None:
            self.sms = [1] * len(program)
        else:  # a kernel that wants more than the GPU has runs in waves
            self.sms = [min(e.sms(capability), info.sms) if e else 0 for e in self.executors]

        keys = resources.kinds(program)
        rows = {key: row for row, key in enumerate(dict.fromkeys(keys))}
        self._row_of = [rows[key] for key in keys]
        self._row_opcodes = [opcode for opcode, *_ in rows]
        self._means, self._totals = [0.0] * len(rows), [0.0] * len(rows)
        self.instructions = 0  # recorded
        self.demands = Demands(self._demand)
        self._update([(self._row_of, [profile.alone])])
        self._totals = [0.0] * len(rows)
        self.alone = self.seconds  # as profiled, with nothing else on the device
        self.alone_in_all = sum(self.alone)
        self.longest_chain = self._longest(program.strands)
        self._joined: dict[float, tuple[Span, ...]] = {}
        self.crowded = profile.crowded or [  # its share of the device, or of a link
            seconds * (sms / info.sms or 1)
            for seconds, sms in zip(self.alone, self.sms, strict=True)
        ]

    def joined(self, limit: float) -> tuple[Span, ...]:
        """The program's chains, by the profile."""
        if limit not in self._joined:
            if len(self._joined) >= MOST_JOINS:
                self._joined.clear()
            self._joined[limit] = spans = self.program.joined(self.alone, limit)
            self.longest_chain = max(self.longest_chain, self._longest(spans))
        return self._joined[limit]

    def _longest(self, spans: Sequence[Span]) -> float:
        return max(sum(self.alone[span.start : span.stop]) for span in spans)

    def _demand(self, span: Span) -> Demand:
        sms = tuple(self.sms[span.start : span.stop])
        shares = {Opcode.LOAD.value: 0.0, Opcode.STORE.value: 0.0}
        compute = 0.0
        for i in range(span.start, span.stop):
            if (opcode := self.program.opcodes[i]) in shares:
                shares[opcode] += self.crowded[i]
            else:
                compute += self.crowded[i]
        rows = tuple(self._row_of[span.start : span.stop])
        return Demand(sms, max(sms), compute, shares[Opcode.LOAD], shares[Opcode.STORE], rows, [])

    def record(self, demand: Demand, seconds: Sequence[float]) -> None:
        demand.timed.append(seconds)
        self._left_in_window -= len(seconds)
        if self._left_in_window <= 0:
            self._close_window()

    def totals(self) -> Iterator[tuple[str, float]]:
        """Each row's opcode, and all the run time recorded for it."""
        self._close_window()
        return zip(self._row_opcodes, self._totals, strict=True)

    def _close_window(self) -> None:
        self._update([(d.rows, d.timed) for d in self.demands.values() if d.timed])
        for demand in self.demands.values():
            self.instructions += len(demand.rows) * len(demand.timed)
            demand.timed.clear()

    def _update(self, samples: Sequence[tuple[Sequence[int], Sequence[Sequence[float]]]]) -> None:
        sums, counts = [0.0] * len(self._means), [0] * len(self._means)
        for rows, timed in samples:
            for row, column in zip(rows, zip(*timed, strict=True), strict=True):
                sums[row] += sum(column)
                counts[row] += len(column)
        for row, count in enumerate(counts):
            if count:
                self._means[row] = sums[row] / count
                self._totals[row] += sums[row]
        self._left_in_window = WINDOW_FRAMES * len(self.program)
        self.seconds = [self._means[row] for row in self._row_of]
        self.elapsed = list(accumulate(self.seconds, initial=0.0))
        self.to_end = self.program.longest_paths(self.seconds)


class RunningMean:
    """A mean that forgets: each new value counts for a fixed share."""

    __slots__ = ("value",)
    SHARE = 1 / 8

    def __init__(self, value: float) -> None:
        self.value = value

    def add(self, value: float) -> None:
        self.value += (value - self.value) * self.SHARE


class OpcodeInfoTable:
    def __init__(self) -> None:
        self._costs: dict[tuple[Program, str], Costs] = {}
        self._frames: dict[Program, RunningMean] = {}

    def costs(
        self, program: Program, info: DeviceInfo, resources: Resources, profile: Profile
    ) -> Costs:
        """The entry for this kind of device, made from the profile if it is the first."""
        if (program, info.kind) not in self._costs:
            self._costs[program, info.kind] = Costs(program, info, resources, profile)
        return self._costs[program, info.kind]

    def frame_seconds(self, program: Program) -> RunningMean:
        """The mean latency of this kind of frame; its air time until one has completed."""
        if program not in self._frames:
            self._frames[program] = RunningMean(program.frame_seconds)
        return self._frames[program]

    def stage_seconds(self) -> dict[str, float]:
        """By opcode, the run time recorded for each frame's worth of instructions."""
        stages: dict[str, float] = {}
        for costs in self._costs.values():
            for opcode, seconds in costs.totals():
                stages[opcode] = stages.get(opcode, 0.0) + seconds
        frames = sum(costs.instructions / len(costs.program) for costs in self._costs.values())
        return {opcode: seconds / frames for opcode, seconds in stages.items()} if frames else {}
