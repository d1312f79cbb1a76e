"""One modelled GPU: the executor, launch thread and streams that feed its SMs and links."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

from megastation.devices.base import Joined
from megastation.devices.host_memory import HostMemory, WorkerMemory
from megastation.devices.sim.costs import Cost, link_rates, scaled, together
from megastation.devices.sim.fabric import CopyEngine, OneWayLink
from megastation.devices.sim.host_costs import HostCosts
from megastation.devices.sim.jitter import DRAWS, Jitter
from megastation.devices.sim.profile import GpuProfile
from megastation.devices.sim.sms import SmArray
from megastation.devices.sim.timeline import Timeline
from megastation.devices.stepped import Copy, Launch, SteppedExecutor
from megastation.devices.utilisation import Utilisation, share_of
from megastation.scheduler.messages import Answered, DeviceInfo, DeviceLost, ForeignLoad, Resources
from megastation.scheduler.program import Program
from megastation.scheduler.records import ALL_BYTES
from megastation.scheduler.scales import used_bytes
from megastation.scheduler.tables import Tables

STREAMS = 16  # of each priority, so that no two of a frame's 14 symbols need share one


class CostTable(NamedTuple):
    """The costs of one RU's instructions on one kind of GPU."""

    costs: Sequence[Cost]
    resources: Resources
    program: Program


@dataclass(frozen=True)
class SimHost:
    """What the GPUs of a pool share."""

    timeline: Timeline
    tables: Tables
    costs: HostCosts
    to_gpus: OneWayLink
    from_gpus: OneWayLink
    jitter: Sequence[Jitter]  # by RU
    gpus: Mapping[int, "SimGpu"]
    worker: WorkerMemory | None  # None unless results are computed


class ModelledJob:
    """A launch or a copy that has not ended."""

    __slots__ = ("followers", "lost", "since")

    followers: list["Run"] | None  # None once it has ended
    lost: bool  # its GPU stopped under it
    since: float  # when its stream and inputs let the current instruction run


class Run(ModelledJob):
    """A launch as it goes through its steps: instructions or, in a batch, stages."""

    __slots__ = (
        *("awaited", "command", "costs", "index", "launched", "scale"),
        *("seconds", "steps", "table", "unmet", "walk"),
    )

    def __init__(
        self, command: Launch, table: CostTable, walk: tuple[int, int], now: float
    ) -> None:
        self.command, self.table, self.walk, self.steps = command, table, walk, command.steps
        self.costs, self.index = [together(table.costs, rows) for rows in self.steps], 0
        if command.scales:
            self.costs = [*map(scaled, self.costs, command.scales, command.sizes)]
        # Jobs that its first step with outside inputs must wait for.
        self.awaited: list[ModelledJob] = []
        self.launched = now  # when the launch thread had submitted all before `index`
        self.scale = 1.0  # the current instruction's jitter
        self.unmet = 0  # jobs that it waits for
        self.seconds: list[float] = []
        self.followers, self.lost = [], False


class Transfer(ModelledJob):
    __slots__ = ("command",)

    def __init__(self, command: Copy, since: float) -> None:
        self.command, self.since, self.followers, self.lost = command, since, [], False


class SimGpu:
    def __init__(
        self,
        id: int,
        kind: str,
        profile: GpuProfile,
        tables: Sequence[CostTable],
        host: SimHost,
        memory: HostMemory | None,
        standby: bool = False,
    ) -> None:
        self.profile, self.tables, self.memory, self._host = profile, tables, memory, host
        self.rates = link_rates(profile)
        capability = profile.compute_capability
        self.info = DeviceInfo(id, kind, profile.sms, self.rates.gpu, capability, STREAMS, standby)
        timeline = self._timeline = host.timeline
        self.sms = SmArray(timeline, profile.sms)
        self.inbound, self.outbound = OneWayLink(self.rates.gpu), OneWayLink(self.rates.gpu)
        self._loads = CopyEngine(timeline, self.inbound, self._end_instruction)
        self._stores = CopyEngine(timeline, self.outbound, self._end_instruction)
        self._copies = CopyEngine(timeline, self.inbound, self._end_copy)
        self._thread_free_at, self.foreign_sms = 0.0, 0
        self.lightened: set[int] = set()  # RUs that have had frames cheaper than their table
        self._sm_seconds = self._powered_seconds = self._powered_at = 0.0
        self._is_powered = True
        self._unfinished: dict[int, ModelledJob] = {}
        self._tails: dict[tuple[int, int], Run] = {}  # each busy stream's last launch
        self._jitter, self._commit_delay = profile.jitter, profile.commit_us / 1e6
        self._draws = host.jitter[0].draws
        self._answers, self._removed, self._slowness = True, False, 1.0
        self._executor, self._step_at = SteppedExecutor(host.tables, id), math.inf

    def reset_clock(self) -> None:
        self._step_at = math.inf
        self._thread_free_at = self.inbound.free_at = self.outbound.free_at = 0.0
        self._sm_seconds = self._powered_seconds = self._powered_at = 0.0
        self.inbound.carried = self.outbound.carried = 0

    def power(self, is_on: bool) -> None:
        now = self._timeline.now
        self._powered_seconds += (now - self._powered_at) * self._is_powered
        self._powered_at, self._is_powered = now, is_on

    def utilisation(self) -> Utilisation:
        """Its busy shares and energy. Power is assumed to be linear in the share of busy SMs."""
        self.power(self._is_powered)
        seconds, busy, watts = (
            self._timeline.now,
            self._sm_seconds / self.info.sms,
            self.profile.watts,
        )
        link_in, link_out = (
            share_of(link.carried / self.rates.gpu, seconds)
            if self.info.compute_capability
            else None
            for link in (self.inbound, self.outbound)
        )
        shares = Utilisation(self.info.id, seconds, share_of(busy, seconds), link_in, link_out)
        if watts is None:
            return shares
        joules = watts.idle * self._powered_seconds + (watts.full - watts.idle) * busy
        return replace(shares, energy_j=joules, energy_is="assumed")

    def resources(self, ru: int) -> Resources:
        return self.tables[ru].resources

    def remove(self) -> None:
        self.hang()
        self.power(False)
        if not self._removed:
            self._removed = True
            self._timeline.tell(self._timeline.now + self._commit_delay, DeviceLost(self.info.id))

    def add(self) -> None:
        if not self._answers:
            self.remove()
        self._answers, self._removed, self._slowness = True, False, 1.0
        self.power(True)
        self._timeline.tell(self._timeline.now + self._commit_delay, Joined(self.info.id))
        if self.foreign_sms:
            load = ForeignLoad(self.info.id, self.foreign_sms)
            self._timeline.tell(self._timeline.now + self._commit_delay, load)

    def hang(self) -> None:
        for job in self._unfinished.values():
            job.lost = True
        self._answers, self._unfinished, self._tails = False, {}, {}
        self._step_at = math.inf

    def slow(self, factor: float) -> None:
        self._slowness = factor

    def send(self, slot: int, round: int) -> None:
        self._timeline.at(self._timeline.now, self._receive, (slot, round, self._unfinished))

    def wake(self) -> None:
        self._step_by(self._timeline.now)

    @contextmanager
    def paused(self) -> Iterator[bool]:
        yield self._answers
        self.wake()

    def _receive(self, now: float, order: tuple[int, int, object]) -> None:
        """Take an order, as an event on the timeline.

        The hardware's clock lags the host's, and it must not see an order before it was sent.
        """
        slot, round, unfinished = order
        if self._answers and unfinished is self._unfinished:
            self._executor.post(slot, round)
            self._step(now, 0.0)

    def _step_by(self, time: float) -> None:
        if time < self._step_at and self._answers:
            self._step_at = time
            self._timeline.at(time, self._step_if_due, None)

    def _step_if_due(self, now: float, _: None) -> None:
        if now == self._step_at:
            self._step_at = math.inf
            self._step(now, self._host.costs.reaction)

    def _step(self, now: float, reaction: float) -> None:
        executor = self._executor
        for work in executor.step(now):
            self._thread_free_at = (
                max(now + reaction, self._thread_free_at) + self._host.costs.launch
            )
            self.submit(work, now)
        has_news, has_published = executor.take_news()
        if has_news:
            self._timeline.tell(now, Answered())
        for gpu in self._host.gpus.values() if has_published else ():
            if gpu is not self and gpu._executor.progress.waiting:
                gpu._step_by(now)
        self._step_by(executor.wake_at)

    def submit(self, work: Launch | Copy, now: float) -> None:
        """Give work to the launch thread. `commit` is called once the host can see its end."""
        time = max(now, self._thread_free_at)
        if isinstance(work, Launch):
            self._launch(work, time)
        else:
            self._copy(work, time)

    def commit(self, id: int, now: float, seconds: list[float]) -> None:
        self._executor.commit(id, now, seconds)
        self._step(now, self._host.costs.reaction)

    def _launch(self, command: Launch, time: float) -> None:
        table = self.tables[command.ru]
        run = Run(command, table, self._host.jitter[command.ru].walk(command.frame), time)
        if command.scales and (min(command.scales) < 1 or max(command.sizes) != ALL_BYTES):
            self.lightened.add(command.ru)
        for cost in run.costs:
            time += cost.launch
        self._thread_free_at = time

        stream = command.priority, command.stream
        earlier: list[ModelledJob] = [self._tails[stream]] if stream in self._tails else []
        writers = [self._unfinished[id] for id in command.waits]
        earlier, run.awaited = (earlier, writers) if command.stages else (earlier + writers, [])
        self._tails[stream] = self._unfinished[command.id] = run
        self._follow(time if not run.steps else 0.0, run, earlier)

    def _follow(self, now: float, run: Run, earlier: list[ModelledJob]) -> None:
        for job in earlier:
            if job.followers is not None:
                job.followers.append(run)
                run.unmet += 1
        if not run.unmet:
            self._begin_instruction(now, run)

    def _copy(self, command: Copy, time: float) -> None:
        time = self._thread_free_at = time + self.profile.launch_us / 1e6
        transfer = self._unfinished[command.id] = Transfer(command, time)
        first, stride = self._host.jitter[command.ru].walk(command.frame)
        # A copy steps backwards through the draws, so that its jitter differs from its operand's.
        scale = 1 + self._jitter * self._draws[(first - (command.operand + 1) * stride) % DRAWS]
        self._timeline.at(time + self.rates.latency * scale, self._queue_copy, transfer)

    def _begin_instruction(self, now: float, run: Run) -> None:
        if run.index == len(run.steps):
            stream = run.command.priority, run.command.stream
            if self._tails.get(stream) is run:
                del self._tails[stream]
            self._end(now, run, run.seconds)
            return
        index, cost = run.steps[run.index][-1], run.costs[run.index]
        if run.awaited and min(run.table.program.sources[index], default=index) < run.command.start:
            awaited, run.awaited = run.awaited, []
            self._follow(now, run, awaited)
            return
        launched = run.launched = run.launched + cost.launch
        since = run.since = now if now > launched else launched
        first, stride = run.walk
        scale = 1 + self._jitter * self._draws[(first + index * stride) % DRAWS]
        scale = run.scale = scale * self._slowness if cost.sms else scale
        self._timeline.at(since + cost.delay * scale, self._queue_instruction, run)

    def _queue_instruction(self, now: float, run: Run) -> None:
        _, _, sms, wave, size = run.costs[run.index]
        if sms:
            priority = run.command.priority
            self._sm_seconds += sms * wave * run.scale
            self.sms.run(now, sms, wave * run.scale, priority, self._end_instruction, run)
        elif not size:
            self._end_instruction(now, run)
        elif run.table.program.store_mask >> run.steps[run.index][0] & 1:
            self._stores.move(now, size, self._host.from_gpus, 0.0, run)
        else:
            self._loads.move(now, size, self._host.to_gpus, 0.0, run)

    def _end_instruction(self, now: float, run: Run) -> None:
        if run.lost:
            return
        command, rows = run.command, run.steps[run.index]
        # Trials have negative frame numbers. They compute nothing, so that no right result is left
        # in a slot to hide a later fault.
        for index in rows if command.frame >= 0 else ():
            if self.memory and self._host.worker:
                self.memory.run(command.ru, command.slot, index, index + 1, self._host.worker)
        run.seconds += [(now - run.since) / len(rows)] * len(rows)
        run.index += 1
        self._begin_instruction(now, run)

    def _queue_copy(self, now: float, transfer: Transfer) -> None:
        command = transfer.command
        source = self._host.gpus[command.source]
        size = used_bytes(command.size, self.tables[command.ru].costs[command.operand].bytes)
        least = size / min(self.rates.peer, source.rates.peer)
        self._copies.move(now, size, source.outbound, least, transfer)

    def _end_copy(self, now: float, transfer: Transfer) -> None:
        if transfer.lost:
            return
        command = transfer.command
        if self.memory and (source := self._host.gpus[command.source].memory):
            self.memory.copy(source, command.ru, command.slot, command.operand)
        self._end(now, transfer, [now - transfer.since])

    def _end(self, now: float, job: Run | Transfer, seconds: list[float]) -> None:
        self._timeline.at(now + self._commit_delay, self._see, (job, seconds))
        followers, job.followers = job.followers or [], None
        for follower in followers:
            follower.unmet -= 1
            if not follower.unmet:
                self._begin_instruction(now, follower)

    def _see(self, now: float, ended: tuple[Run | Transfer, list[float]]) -> None:
        job, seconds = ended
        if not job.lost:
            del self._unfinished[job.command.id]
            self.commit(job.command.id, now, seconds)
