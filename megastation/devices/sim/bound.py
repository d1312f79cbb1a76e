"""A lower bound on one frame's latency in the model, whatever the policy.

Jitter only ever adds time, and so do other frames and foreign kernels, so all three are left out.
Each instruction is given its best time on any GPU of the pool.
"""

from collections.abc import Iterable, Iterator, Sequence
from heapq import heapreplace
from typing import NamedTuple

from megastation.devices.sim.costs import Cost, LinkRates, least_seconds
from megastation.devices.sim.host_costs import HostCosts
from megastation.scheduler.batches import least_launch_shares
from megastation.scheduler.program import Opcode, Program

ROUNDING = 1e-9  # the model adds the same times in another order


class LowerBound(NamedTuple):
    seconds: float
    binds: str


class GpuLimits(NamedTuple):
    """What the bound needs of one GPU."""

    costs: Sequence[Cost]
    sms: int
    rates: LinkRates
    launch: float  # the launch thread's time for a copy
    commit: float


class Demand(NamedTuple):
    """A resource is needed for `seconds`, after `release` and `tail` or more before the end."""

    release: float
    seconds: float
    tail: float


def busy_until(demands: Iterable[Demand]) -> float:
    """The earliest end of a frame whose demands are all on one resource.

    All the work that is released after some time, and has at least some tail, must fit between that
    time and that tail.
    """
    latest_first = sorted(demands, reverse=True)
    end = 0.0
    for least_tail in {demand.tail for demand in latest_first}:
        total = 0.0
        for release, seconds, tail in latest_first:
            if tail >= least_tail:
                total += seconds
                end = max(end, release + total + least_tail)
    return end


def dealt_until(starts: Sequence[float], count: int, seconds: float) -> float:
    """The soonest that machines, free from these times, finish `count` equal jobs."""
    ends, last = sorted(start + seconds for start in starts), 0.0
    for _ in range(count):
        last = heapreplace(ends, ends[0] + seconds)
    return last


class CriticalPaths:
    """The earliest start of each instruction, and the least time from its end to the frame's."""

    def __init__(
        self, program: Program, machines: Sequence[GpuLimits], host: HostCosts, burst: bool
    ) -> None:
        self.program, self.machines = program, machines
        every = range(len(program))
        self.bytes = [cost.bytes for cost in machines[0].costs]
        self.launch = [min(m.costs[i].launch for m in machines) for i in every]
        self.delay = [min(m.costs[i].delay for m in machines) for i in every]
        self.run = [
            min(least_seconds(m.costs[i], m.sms, min(m.rates.gpu, m.rates.host)) for m in machines)
            for i in every
        ]
        self.commit = min(m.commit for m in machines)
        self.link = max(m.rates.gpu for m in machines)
        self._peer = max(min(m.rates.gpu, m.rates.peer) for m in machines)
        self._round_trip = (
            self.commit + host.reaction + min(m.launch + m.rates.latency for m in machines)
        )

        planned = host.run + host.offer + host.policy_call
        arrivals = (0.0 if burst else program.air_time[symbol] for symbol in program.symbol_of)
        self.issued = [max(planned, time + host.reaction) for time in arrivals]
        self.start: list[float] = []
        for i in every:
            ready = [self.end(source) for source in program.sources[i]]
            self.start.append(max([self.issued[i] + self.launch[i], *ready]))
        to_end = program.longest_paths(self.run)
        self.tail = [
            self.commit + max([to_end[r] for r in program.readers[i]], default=0.0) for i in every
        ]

    def end(self, i: int) -> float:
        return self.start[i] + self.run[i]

    def of(self, opcode: Opcode) -> list[int]:
        return [i for i, name in enumerate(self.program.opcodes) if name == opcode]

    def copy(self, size: int) -> float:
        """The least time from the end of an operand's writer until it is on another GPU."""
        return self._round_trip + size / self._peer

    def whole_gpu(self, i: int) -> float:
        """An instruction's time if it could fill every SM of the GPU that suits it best."""
        return min(m.costs[i].sms * m.costs[i].wave / m.sms for m in self.machines)


def _pool_limits(paths: CriticalPaths) -> Iterator[LowerBound]:
    """The bounds that hold wherever instructions are placed."""
    machines, every = paths.machines, range(len(paths.run))
    yield LowerBound(max(paths.end(i) + paths.tail[i] for i in every), "critical path")

    gpu_links, host_link = sum(m.rates.gpu for m in machines), machines[0].rates.host
    rate, name = min((gpu_links, "GPU links"), (host_link, "host link"))
    for opcode in (Opcode.LOAD, Opcode.STORE):
        moves = [
            Demand(paths.start[i] + paths.delay[i], paths.bytes[i] / rate, paths.tail[i])
            for i in paths.of(opcode)
        ]
        yield LowerBound(busy_until(moves), name)

    # Any weights give a true bound for unlike GPUs; their speeds on a whole frame give a good one.
    shares = [[cost.sms * cost.wave / m.sms for cost in m.costs] for m in machines]
    speeds = [1 / (sum(share) or 1) for share in shares]
    kernels = [
        Demand(
            paths.start[i] + paths.delay[i],
            min(share[i] * v for share, v in zip(shares, speeds, strict=True)) / sum(speeds),
            paths.tail[i],
        )
        for i in every
    ]
    yield LowerBound(busy_until(kernels), "SMs")

    parts = [share / len(machines) for share in least_launch_shares(paths.program)]
    launches = [
        Demand(paths.issued[i], paths.launch[i] * parts[i], paths.run[i] + paths.tail[i])
        for i in every
    ]
    yield LowerBound(busy_until(launches), "launch threads")


class Spread:
    """The bound that follows from copying ZF's weights.

    Every data symbol reads all the weights, so a frame gains the links and SMs of another GPU only
    by waiting for a copy. This tries each number of GPUs that the data symbols might use. The
    *readers* are the instructions that read the weights.
    """

    def __init__(self, paths: CriticalPaths, parts: list[int]) -> None:
        self._paths, self._parts = paths, parts
        program = paths.program
        self._readers = program.readers[parts[0]]
        self._weights = sum(paths.bytes[part] for part in parts)
        self._rest = [paths.run[r] + paths.tail[r] for r in self._readers]
        self._entries = [d for r in self._readers if (d := self._entry(program.sources[r][0]))]
        self._exits = [exit for r in self._readers if (exit := self._exit(r))]
        # A reader's GPU takes in either the weights, or every pilot in order to make some of them.
        pilots = [d for source in program.sources[parts[0]] if (d := self._entry(source))]
        self._channel = Demand(
            min([pilot.release for pilot in pilots], default=0.0),
            min(sum(pilot.seconds for pilot in pilots), self._weights / paths.link),
            min(self._rest),
        )

    def bound(self) -> LowerBound:
        paths, parts = self._paths, self._parts
        first = min(paths.end(part) for part in parts)
        begins = min(paths.start[part] + paths.delay[part] for part in parts)
        at_home = max(first, begins + sum(paths.whole_gpu(part) for part in parts))
        one_part = paths.copy(min(paths.bytes[part] for part in parts))
        away = max(first + paths.copy(self._weights), at_home + one_part)
        # Parts on several GPUs: one of them needs a copy of each pilot, and each reader of a part.
        pilots = paths.program.sources[parts[0]]
        shared = max(paths.end(pilot) + paths.copy(paths.bytes[pilot]) for pilot in pilots)
        scattered = max(shared + min(paths.run[part] for part in parts), first + one_part)

        cases = []
        for gpus in range(1, min(len(paths.machines), len(self._readers)) + 1):
            cases.append([at_home] + [away] * (gpus - 1))
            if len(parts) > 1 and len(paths.machines) > 1:
                cases.append([scattered] * gpus)
        return min(max(self._limits(ready)) for ready in cases)

    def _limits(self, ready: list[float]) -> Iterator[LowerBound]:
        """The bounds if the readers' GPUs have the weights at these times, the earliest first."""
        paths, readers, gpus = self._paths, self._readers, len(ready)
        yield LowerBound(ready[0] + max(self._rest), "critical path")
        if ready[-1] > ready[0]:
            yield LowerBound(ready[-1] + min(self._rest), "copying the weights")

        inward = self._entries + [self._channel] * gpus
        shared = [demand._replace(seconds=demand.seconds / gpus) for demand in inward]
        yield LowerBound(busy_until(shared), "GPU links")

        if self._exits:
            lead, seconds = (min(column) for column in zip(*self._exits, strict=True))
            sent = dealt_until([time + lead for time in ready], len(self._exits), seconds)
            yield LowerBound(sent + paths.commit, "GPU links")

        delay, tail = min(paths.delay[r] for r in readers), min(paths.tail[r] for r in readers)
        seconds = min(paths.whole_gpu(r) for r in readers)
        yield LowerBound(dealt_until(ready, len(readers), seconds) + delay + tail, "SMs")

    def _entry(self, operand: int) -> Demand | None:
        """The least use of a GPU's inward link that brings this operand, or one leading to it."""
        paths, line = self._paths, [operand]
        while len(sources := paths.program.sources[line[-1]]) == 1:
            line += sources
        if paths.program.opcodes[load := line[-1]] != Opcode.LOAD:
            return None
        least = min(paths.bytes[i] for i in line)
        tail = min(paths.tail[i] + (paths.bytes[i] - least) / paths.link for i in line)
        return Demand(paths.start[load] + paths.delay[load], least / paths.link, tail)

    def _exit(self, reader: int) -> tuple[float, float] | None:
        """How soon after a reader starts its outcome can leave its GPU, and the link's time."""
        paths, program, line = self._paths, self._paths.program, [reader]
        while program.opcodes[line[-1]] != Opcode.STORE:
            if program.strand_of[line[-1]].stop == line[-1] + 1:
                return None
            line.append(program.readers[line[-1]][0])
            if len(program.sources[line[-1]]) > 1:
                return None  # it feeds other readers, whose exits are counted
        least = min(paths.bytes[i] for i in line)
        leads, elapsed = [], min(m.rates.latency for m in paths.machines)
        for i in line[:-1]:
            elapsed += paths.run[i]
            leads.append(elapsed + (paths.bytes[i] - least) / paths.link)
        return min(leads), least / paths.link


def lower_bound(
    program: Program, machines: Sequence[GpuLimits], host: HostCosts, burst: bool
) -> LowerBound:
    paths = CriticalPaths(program, machines, host, burst)
    limits = list(_pool_limits(paths))
    if parts := paths.of(Opcode.ZF):
        limits.append(Spread(paths, parts).bound())
    # Of limits that tie, the first names the cause most plainly.
    seconds = max(limit.seconds for limit in limits) - ROUNDING
    return LowerBound(seconds, next(limit.binds for limit in limits if limit.seconds >= seconds))
