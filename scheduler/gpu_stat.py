"""GPUStatTable: each device's SMs, streams and planned work, now and as predicted."""

from collections.abc import Sequence

from megastation.scheduler.inst_status import Chain, Frame
from megastation.scheduler.messages import DeviceInfo, Priority
from megastation.scheduler.opcode_info import Costs, RunningMean

Booking = tuple[float, float, int]
"""An instruction's predicted start and end, and its SMs."""


NOTABLY_SLOW = 2.0  # times the profile
SLOW_CHAINS = 12  # in a row, before the device is taken as slow
SUSPECT_CHAINS = 4
SLOWNESS_LAPSES = 0.25  # seconds


class Streams:
    """The streams of one priority."""

    __slots__ = ("_idle", "_turn", "tails")

    def __init__(self, count: int) -> None:
        self.tails: list[Chain | None] = [None] * count  # the last launch, until it commits
        self._idle = list(reversed(range(count)))
        self._turn = 0

    @property
    def idle_share(self) -> float:
        return len(self._idle) / len(self.tails)

    def append(self, chain: Chain, stream: int | None) -> int:
        """Put a chain on the stream named, or else on an idle one, or else on each in turn."""
        if stream is None:
            if self._idle:
                stream = self._idle.pop()
            else:
                stream = self._turn = (self._turn + 1) % len(self.tails)
        elif self.tails[stream] is None:
            self._idle.remove(stream)
        self.tails[stream] = chain
        return stream

    def finish(self, chain: Chain) -> None:
        if self.tails[chain.stream] is chain:
            self.tails[chain.stream] = None
            self._idle.append(chain.stream)


class DeviceState:
    def __init__(self, info: DeviceInfo, costs: Sequence[Costs]) -> None:
        self.info, self.id = info, info.id
        self.costs = costs  # by RU
        self.fuses = info.compute_capability is None  # a CPU gains more by whole chains
        self.streams = [Streams(info.streams) for _ in Priority]
        self.usable_sms = info.sms  # less those that others hold
        self.held_sms = 0  # claimed by our running chains; over-commit takes it past the total
        self.planned: dict[int, Chain] = {}  # placed here and not committed, by id
        self.compute = self.inbound = self.outbound = 0.0  # seconds of planned work and copies
        self.seconds_per_byte = RunningMean(1 / info.link_bytes_per_second)
        self.draining = False
        self.heard_at = 0.0  # the time of its last commit
        self.slow_chains = 0
        self._slowness, self._timed_at = 1.0, 0.0

    @property
    def longest_chain(self) -> float:
        """About the longest that it may rightly take over one chain."""
        longest = max(each.longest_chain for each in self.costs)
        return longest * self._slowness * self.info.sms / self.usable_sms

    def seems_hung(self, frame: Frame, now: float) -> bool:
        """Whether it has left a launch of this frame unanswered for longer than it could need."""
        launches = [c.launched_at for c in self.planned.values() if c.frame is frame]
        since = min((time for time in launches if time is not None), default=now)
        silence = now - max(since, self.heard_at)
        return silence > max(SUSPECT_CHAINS * self.longest_chain, frame.unit.deadline / 2)

    def time_against_profile(self, chain: Chain, now: float) -> None:
        """Contention slows some kernels. A slow device slows them all, even with little to do."""
        costs = self.costs[chain.frame.ru]
        timed = enumerate(chain.seconds, chain.span.start)
        ratios = [took / costs.alone[i] for i, took in timed if costs.sms[i] and costs.alone[i]]
        if ratios and min(ratios) < NOTABLY_SLOW:
            self.slow_chains, self._slowness = 0, 1.0
        elif ratios and (self.slow_chains or len(self.planned) <= len(costs.program.strands)):
            self._slowness = min([*ratios, self._slowness] if self.slow_chains else ratios)
            self.slow_chains, self._timed_at = self.slow_chains + 1, now

    def slowness(self, now: float) -> float:
        """Over its profile. It lapses, so that a device that was shunned is tried again."""
        is_sure = self.slow_chains >= SLOW_CHAINS and now - self._timed_at < SLOWNESS_LAPSES
        return self._slowness if is_sure else 1.0

    def plan(self, chain: Chain) -> None:
        self.planned[chain.id] = chain
        demand = chain.demand
        self.compute += demand.compute
        self.inbound += demand.inbound
        self.outbound += demand.outbound

    def unplan(self, chain: Chain) -> None:
        del self.planned[chain.id]
        demand = chain.demand
        self.compute -= demand.compute
        self.inbound -= demand.inbound
        self.outbound -= demand.outbound

    def copy_seconds(self, frame: Frame, operand: int) -> float:
        return self.costs[frame.ru].result_bytes[operand] * self.seconds_per_byte.value

    def timeline(self, now: float) -> list[Booking]:
        """Every planned instruction that holds SMs. Work that is overdue moves up to now."""
        timeline = []
        for chain in self.planned.values():
            bookings = chain.bookings or predict(chain, now)
            overdue = now - bookings[0 if chain.launched_at is None else -1][0]
            if overdue > 0 and (chain.launched_at is None or bookings[-1][1] < now):
                bookings = [(start + overdue, end + overdue, sms) for start, end, sms in bookings]
            timeline += [booking for booking in bookings if booking[2] and booking[1] > now]
        return timeline

    def least_free_sms(self, now: float, start: float, end: float) -> int:
        edges = []
        for begins, ends, sms in self.timeline(now):
            if begins <= end and ends > start:
                edges += [(begins, sms), (ends, -sms)]
        edges.sort()
        held = most = 0
        for _, change in edges:
            held += change
            if held > most:
                most = held
        return max(self.usable_sms - most, 0)

    def first_fit(self, now: float, start: float, sms: int) -> float:
        """The first time from `start` on at which this many SMs are predicted to be free."""
        timeline = [booking for booking in self.timeline(now) if booking[1] > start]
        edges = [(max(begins, start), held) for begins, _, held in timeline]
        edges += [(ends, -held) for _, ends, held in timeline]
        time, room = start, self.usable_sms - min(sms, self.usable_sms)
        for when, change in sorted(edges):
            if when > time and room >= 0:
                break
            time, room = when, room - change
        return time


def predict(chain: Chain, now: float) -> list[Booking]:
    """Book each instruction of a chain, from the predicted ends of its sources."""
    frame, span, site = chain.frame, chain.span, chain.site
    costs = site.device.costs[frame.ru]
    time = now if chain.launched_at is None else chain.launched_at
    if not frame.arrived >> span.symbol & 1:
        time = max(time, frame.due(span.symbol))
    bookings = []
    for i in range(span.start, span.stop):
        for source in frame.program.sources[i]:
            if source < span.start and not site.present >> source & 1:
                ready = predicted_end(frame, source, now)
                if not is_headed_for(frame, source, site.device):
                    ready += site.device.copy_seconds(frame, source)
                time = max(time, ready)
        bookings.append((time, time + costs.seconds[i], costs.sms[i]))
        time += costs.seconds[i]
    chain.bookings = bookings
    return bookings


def predicted_end(frame: Frame, index: int, now: float) -> float:
    chain = frame.chain_of[index]
    if chain is None or chain.committed_at is not None:
        return now
    return max((chain.bookings or predict(chain, now))[index - chain.span.start][1], now)


def is_headed_for(frame: Frame, operand: int, device: DeviceState) -> bool:
    """Whether an operand is on the device, or will be written there, with no further copy."""
    site, chain = frame.sites.get(device), frame.chain_of[operand]
    if site is None:
        return False
    return bool(site.promised >> operand & 1) or (chain is not None and chain.site is site)


GPUStatTable = dict[int, DeviceState]
"""The devices that have been added and not lost or detached, by id."""
