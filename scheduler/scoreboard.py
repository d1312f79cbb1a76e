"""All that the scheduler knows: the shared tables, and its own notes on frames and devices."""

from collections.abc import Sequence
from math import inf
from typing import Literal

from megastation.native import native, table
from megastation.scheduler import gpu_stat, plans
from megastation.scheduler.blame import FIRST_QUEUE, blame, name_of
from megastation.scheduler.costs import Costs
from megastation.scheduler.history import Copied, History, Runner
from megastation.scheduler.messages import DeviceAdded, DeviceInfo, Pace
from megastation.scheduler.program import Program
from megastation.scheduler.records import NO_REASON, POINTS, Planner
from megastation.scheduler.scales import Scales
from megastation.scheduler.tables import Tables, array_of

Outcome = Literal["on time", "late", "dropped"]

LATENCY_SHARE = 1 / 8  # the weight of each frame in the running mean
SLOW_CHAINS = 12  # in a row, before a device is taken as slow
SLOWNESS_LAPSES = 0.25  # seconds


class OpenFrame:
    """A frame that has found a slot. Its `row` is the slot's, and is reused once it has ended."""

    __slots__ = (
        *("deadline", "index", "latency", "number", "outcome", "pace", "program"),
        *("reasons", "replayed", "row", "ru", "scales", "slot", "start", "unit", "unplaced"),
    )

    def __init__(self, tables: Tables, ru: int, number: int, slot: int, start: float, pace: Pace):
        self.ru, self.number, self.slot, self.start, self.pace = ru, number, slot, start, pace
        self.unit = unit = tables.units[ru]
        self.program, self.deadline = unit.program, start + unit.deadline
        self.index = tables.first_slot[ru] + slot  # among all RUs' slots
        self.row = tables.frames[self.index]
        self.unplaced = unit.program.mask
        self.reasons: list[str] = []
        self.outcome: Outcome | None = None
        self.latency: float | None = None
        self.replayed = False
        self.scales: Scales | None = None

    def reason(self, text: str) -> int:
        """The number that stands for this reason in the frame's rows."""
        if not text:
            return NO_REASON
        if text not in self.reasons:
            self.reasons.append(text)
        return self.reasons.index(text)


class DeviceState:
    def __init__(self, tables: Tables, info: DeviceInfo, costs: Sequence[Costs]) -> None:
        self.info, self.id, self.costs = info, info.id, costs  # by RU
        self.executor = tables.executors[info.id]
        self.row, self.progress = self.executor.device, self.executor.progress
        self.draining, self.foreign_time = False, 0.0

    def slowness(self, now: float) -> float:
        """How many times as long as profiled its kernels take.

        A measured slowness lapses, so that a device that was avoided is tried again. Each other
        process that has a kernel gets as long a turn on the GPU as we do.
        """
        progress = self.progress
        is_sure = progress.slow_chains >= SLOW_CHAINS and now - progress.timed_at < SLOWNESS_LAPSES
        return max(progress.slowness if is_sure else 1.0, 1.0 + self.foreign_time)

    @property
    def longest_chain(self) -> float:
        """About the longest that this device may take over one chain without having hung."""
        slowness = self.progress.slowness if self.progress.slow_chains else 1.0
        longest = max(each.longest_chain for each in self.costs)
        return longest * slowness * self.info.sms / self.row.usable_sms


class Scoreboard:
    def __init__(self, tables: Tables) -> None:
        self.tables, self.shared, self.units = tables, tables.shared, tables.units
        self.now = 0.0
        self.frames: dict[int, OpenFrame] = {}  # by their index, the oldest first
        self.devices: dict[int, DeviceState] = {}  # added, and neither lost nor drained
        self.live: tuple[DeviceState, ...] = ()  # those that take new work, by id
        self.latency = {unit.program: unit.program.frame_seconds for unit in tables.units}
        self._costs: dict[tuple[Program, str], Costs] = {}
        self._is_surveyed = False

        shape, longest = tables.shape, max(len(unit.program) for unit in tables.units)
        planner = self.planner = Planner(longest_frame=max(self.latency.values()))
        planner.shared = tables.shared
        planner.listed = table(int, max(shape.slots, shape.devices))
        planner.is_headed = table(bool, shape.rows * shape.devices)
        planner.held = table(int, POINTS * shape.devices)
        planner.spent = table(float, FIRST_QUEUE + shape.devices + longest)
        planner.host_delays = table(float, len(tables.units))
        self._survey, self._blame = native(gpu_stat.survey), native(blame)
        self.place = native(plans.place)

    def begin_step(self, now: float) -> None:
        self.now, self._is_surveyed = now, False

    def survey(self) -> None:
        """Update the backlogs before a policy is asked.

        Once in a step is enough, as each placement adds its own work.
        """
        if not self._is_surveyed:
            self._survey(self.planner, self.now)
            self._is_surveyed = True

    def blame(self, frame: OpenFrame, now: float) -> str:
        self.survey()
        cause = self._blame(self.planner, frame.index, now)
        return name_of(cause, frame.program, self.tables.shape.devices)

    def note_latency(self, program: Program, seconds: float) -> None:
        self.latency[program] += (seconds - self.latency[program]) * LATENCY_SHARE

    def attach(self, added: DeviceAdded) -> None:
        info, by_ru = added.info, zip(self.units, added.resources, added.profiles, strict=True)
        for unit, resources, profile in by_ru:
            if (unit.program, info.kind) not in self._costs:
                self._costs[unit.program, info.kind] = Costs(unit.program, info, resources, profile)
        costs = [self._costs[unit.program, info.kind] for unit in self.units]
        device = self.devices[info.id] = DeviceState(self.tables, info, costs)
        for each in set(costs):
            each.write(device.executor.costs, self.tables.first_cost[each.program])
            critical_path = max(each.program.longest_paths(each.alone))
            self.planner.longest_frame = max(self.planner.longest_frame, critical_path)
        self.tables.describe(info)
        self.pool_changed()

    def pool_changed(self) -> None:
        willing = [self.devices[id] for id in sorted(self.devices) if not self.devices[id].draining]
        self.live = tuple([device for device in willing if not device.info.standby] or willing)
        for id in range(self.tables.shape.devices):
            row = self.shared.devices[id]
            row.is_attached, row.is_live = id in self.devices, self.devices.get(id) in self.live
        self._is_surveyed = False

    def devices_of(self, frame: OpenFrame) -> list[int]:
        """The ids of the devices that have work of this frame."""
        first = frame.index * self.tables.shape.devices
        return [self.shared.members[first + member] for member in range(frame.row.member_count)]

    def history(self, frame: OpenFrame) -> History:
        first, ru = frame.row.first, frame.ru
        status = array_of(self.shared.status[first], len(frame.program)).copy()
        states = [self.devices[id] for id in self.devices_of(frame) if id in self.devices]
        runners = {
            state.id: Runner(
                state.info.kind, state.info.sms, state.info.streams, state.costs[ru].sms
            )
            for state in states
        }
        status["ended_at"][[home not in runners for home in status["home"].tolist()]] = inf
        copies = [
            Copied(row - first, state.id, job.ended_at, job.seconds)
            for state in states * (len(states) > 1)
            for row in range(first, frame.row.stop)
            if state.executor.operands[row].is_imported
            and (job := state.executor.jobs[row]).ended_at < inf
        ]
        return History(
            ru, frame.number, frame.program, frame.start, status, copies, runners, frame.reasons
        )

    def committed_instructions(self) -> int:
        firsts = self.tables.first_cost.values()
        return sum(each.costs[first].commits for each in self.tables.executors for first in firsts)

    def stage_seconds(self) -> dict[str, float]:
        """By opcode, the run time recorded for each frame's worth of instructions."""
        stages: dict[str, float] = {}
        frames = 0.0
        for program, first in self.tables.first_cost.items():
            for executor in self.tables.executors:
                if commits := executor.costs[first].commits:
                    frames += commits / len(program)
                    for index, opcode in enumerate(program.opcodes, first):
                        stages[opcode] = (
                            stages.get(opcode, 0.0) + executor.costs[index].total_seconds
                        )
        return {opcode: seconds / frames for opcode, seconds in stages.items()}
