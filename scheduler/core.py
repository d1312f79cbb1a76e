"""The scheduler: a pure state machine, with events in and commands out.

It decides once for each frame, when the frame is offered, and hears of it again when it has ended.
All that lies between is the executors' work.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from functools import partial
from operator import attrgetter

from megastation.native import native
from megastation.scheduler import plans, records
from megastation.scheduler.blame import LOST_DEVICE
from megastation.scheduler.board import Board, FrameInfo, Instruction
from megastation.scheduler.errors import PolicyError, failure
from megastation.scheduler.launch_queue import Queue
from megastation.scheduler.messages import (
    Answered,
    Command,
    Complete,
    DeviceAdded,
    DeviceDraining,
    DeviceExpected,
    DeviceLost,
    Drop,
    DropReason,
    Event,
    ForeignLoad,
    FrameOffered,
    Open,
    Release,
    Send,
    StageInput,
    SymbolsArrived,
    Wake,
)
from megastation.scheduler.placer import Placer
from megastation.scheduler.policy import Placement, Policy
from megastation.scheduler.rules import AtOnce, Lroc
from megastation.scheduler.scoreboard import OpenFrame, Scoreboard
from megastation.scheduler.stalls import StallDetector
from megastation.scheduler.tables import Tables

_deadline = attrgetter("deadline")


class Scheduler:
    def __init__(self, tables: Tables, policy: Policy) -> None:
        self.scoreboard = scoreboard = Scoreboard(tables)
        self._policy, self._board, self._planner = policy, Board(scoreboard), scoreboard.planner
        self._placer = Placer(scoreboard, policy, self._board)
        self._stalls = StallDetector(scoreboard, policy.name)
        self._free_slots = [deque(range(unit.slots)) for unit in tables.units]
        self._by_number: dict[tuple[int, int], OpenFrame] = {}
        # Frames that are not fully placed, each with the first instruction that the policy put off.
        self._unplaced: dict[OpenFrame, Instruction | None] = {}
        self._queues: dict[int, Queue] = {}  # only for a policy's own `dispatch`
        # By device, the first chain that the policy's `dispatch` left in the queue.
        self._held_in: dict[int, Instruction | None] = {}
        self._asked_again: set[int] = set()
        self._expects_device = self._any_draining = False
        self._open_frame, self._clear_plan = native(plans.open_frame), native(plans.clear_plan)
        self._close_round, self._collect = native(plans.close_round), native(plans.collect)
        self._announce, self._scale_frame = native(plans.announce), native(plans.scale_frame)
        self.dispatches = _choose_rule(tables.shared.rule, policy) == records.BY_POLICY
        self._admits = getattr(policy.admit, "__func__", None) is not Policy.admit
        self.admitted = self.refused = self.ended = self.replayed_instructions = self._calls = 0

    def free_slots(self, ru: int) -> int:
        return len(self._free_slots[ru])

    @property
    def is_empty(self) -> bool:
        """Whether every slot is free."""
        return not self._by_number

    @property
    def wake_at(self) -> float:
        """When `step` must next be called, if no event comes first."""
        return self._stalls.retry_at

    @property
    def policy_calls(self) -> int:
        """The calls into the policy so far, and those from its `dispatch` to `launch`."""
        return self._calls + self._placer.calls

    def step(self, now: float, events: Iterable[Event]) -> Iterator[Command]:
        """Take in events, and yield commands.

        The caller must carry out each command before it takes the next, so that one frame's orders
        do not wait for the planning of another.
        """
        self.scoreboard.begin_step(now)
        offers, arrivals = [], []
        for event in events:
            if isinstance(event, FrameOffered):
                offers.append(event)
            elif isinstance(event, SymbolsArrived):
                arrivals.append(event)
            elif not isinstance(event, Answered):
                yield from self._change_pool(event)
        if self._by_number and (count := self._collect(self._planner, now)):
            frames, listed = self.scoreboard.frames, self._planner.listed
            for frame in [frames[listed[position]] for position in range(count)]:
                yield from self._conclude(frame)
        if len(offers) > 1:
            offers.sort(key=lambda offer: offer.time + self.scoreboard.units[offer.ru].deadline)
        for offer in offers:
            yield from self._offer(offer)
        for arrival in arrivals:
            yield from self._arrive(arrival)
        if self._unplaced:
            yield from self._plan()
        if self._any_draining:
            self._detach_drained()
        if self._unplaced or self.dispatches or self._stalls.retry_at < math.inf:
            self._watch_for_stalls()

    def _offer(self, event: FrameOffered) -> Iterator[Command]:
        scoreboard, ru, number = self.scoreboard, event.ru, event.frame
        if (ru, number) in self._by_number:
            raise ValueError(f"frame {number} of RU {ru} was offered twice")
        free, refusal = self._free_slots[ru], DropReason.NO_SLOT
        if not (scoreboard.live or self._waits_for_device(ru)):
            refusal = DropReason.NO_DEVICE
        elif free:
            frame = OpenFrame(scoreboard.tables, ru, number, free[0], event.time, event.pace)
            frame.scales = scales = event.scales
            if scales and scales.program is not frame.program:
                raise ValueError(f"frame {number} of RU {ru} has the scales of another program")
            deadline, frame.deadline = frame.deadline, frame.deadline + event.grace
            answer, frame.deadline = self._admission(frame), deadline
            if answer:
                self.admitted += 1
                free.popleft()
                self._by_number[ru, number] = scoreboard.frames[frame.index] = frame
                self._unplaced[frame] = None
                self._open_frame(self._planner, frame.index, number, event.time, event.pace)
                if scales:
                    self._scale_frame(self._planner, frame.index, scales.table, scales.sizes)
                symbols = () if event.pace == records.ANNOUNCED else frame.program.symbols
                yield Open(ru, number, frame.slot, symbols)
                # Its orders need not wait for the host to take in the frames that came with it.
                if isinstance(answer, Placement):
                    self._placer.follow(answer, frame)
                    yield from self._place(frame, frame.program.mask)
                elif not self._admits and scoreboard.live and len(self._unplaced) == 1:
                    yield from self._place(frame, frame.unplaced)
                return
            frame.outcome, refusal = "dropped", DropReason.REFUSED
        self.refused += 1
        yield Drop(ru, number, event.time, refusal, self._blame_pool(ru, refusal))
        yield Release(ru, number, None)

    def _waits_for_device(self, ru: int) -> bool:
        return self._expects_device and not self.scoreboard.units[ru].realtime

    def _admission(self, frame: OpenFrame) -> bool | Placement:
        if not (self._admits and self.scoreboard.live):
            return True
        self.scoreboard.survey()
        self._calls += 1
        offered = FrameInfo(frame)
        try:
            return self._policy.admit(offered, self._board)
        except Exception as error:
            raise failure(self._policy.name, offered, error) from error

    def _blame_pool(self, ru: int, reason: DropReason) -> str:
        """The cause for a frame that was turned away: whatever holds up the frames before it."""
        if reason == DropReason.NO_DEVICE:
            return LOST_DEVICE
        earlier = [frame for frame in self._by_number.values() if frame not in self._unplaced]
        if not (earlier := earlier or list(self._by_number.values())):
            return "admission"
        oldest = next((frame for frame in earlier if frame.ru == ru), earlier[0])
        return self._blame(oldest, self.scoreboard.now)

    def _blame(self, frame: OpenFrame, now: float) -> str:
        is_hit = frame.replayed or frame.row.needs_replay
        return LOST_DEVICE if is_hit else self.scoreboard.blame(frame, now)

    def _arrive(self, event: SymbolsArrived) -> Iterator[Command]:
        frame = self._by_number.get((event.ru, event.frame))
        if frame is None:
            return
        yield StageInput(frame.ru, frame.slot, event.symbols)
        frame.row.may_be_late |= event.overdue
        for symbol in event.symbols:
            self._announce(self._planner, frame.index, symbol, event.time)
        frame.deadline = frame.row.deadline
        yield from self._wake(frame)

    def _wake(self, frame: OpenFrame) -> Iterator[Wake]:
        for id in self.scoreboard.devices_of(frame):
            if device := self.scoreboard.devices.get(id):
                device.row.changes += 1
                yield Wake(id)

    def _plan(self) -> Iterator[Command]:
        scoreboard = self.scoreboard
        for frame in sorted(self._unplaced, key=_deadline):
            row = frame.row
            if row.give_up_at <= scoreboard.now and row.member_count:
                del self._unplaced[frame]  # its executors give it up, and then it is collected
            elif scoreboard.live or row.member_count:
                yield from self._place(frame, frame.unplaced)
            elif not self._waits_for_device(frame.ru):
                row.is_open = False
                yield from self._end(frame, self._drop(frame, DropReason.NO_DEVICE, LOST_DEVICE))

    def _place(self, frame: OpenFrame, unplaced: int) -> Iterator[Send]:
        """Ask the policy to place the rest of a frame, and send orders for what is new.

        `unplaced` is the frame's mask from before any of the new placements.
        """
        self.scoreboard.survey()
        if frame.unplaced and (deferred := self._placer.place(frame)):
            self._unplaced[frame] = deferred
        else:
            del self._unplaced[frame]
        if frame.unplaced != unplaced:
            round, count = frame.row.round, self._close_round(self._planner, frame.index)
            for device in [self._planner.listed[position] for position in range(count)]:
                yield Send(device, frame.index, round)

    def _conclude(self, frame: OpenFrame) -> Iterator[Command]:
        """Complete, drop or replay a frame that every executor has answered for."""
        row = frame.row
        if row.needs_replay:
            self._replay(frame)
        elif row.is_complete:
            end = row.stored_at
            latency, late = end - frame.start, end > frame.deadline
            self.scoreboard.note_latency(frame.program, latency)
            frame.outcome, frame.latency = "late" if late else "on time", latency
            cause = self._blame(frame, end) if late else None
            done = Complete(frame.ru, frame.number, frame.slot, end, latency, late, cause)
            yield from self._end(frame, done)
        else:
            self._stalls.check_drop()
            cause = self._blame(frame, self.scoreboard.now)
            yield from self._end(frame, self._drop(frame, DropReason.DEADLINE, cause))

    def _drop(self, frame: OpenFrame, reason: DropReason, cause: str) -> Drop:
        frame.outcome = "dropped"
        return Drop(frame.ru, frame.number, frame.start, reason, cause)

    def _end(self, frame: OpenFrame, end: Complete | Drop) -> tuple[Command, Command]:
        del self._by_number[frame.ru, frame.number], self.scoreboard.frames[frame.index]
        self._unplaced.pop(frame, None)
        self.ended += 1
        self._free_slots[frame.ru].append(frame.slot)
        history = partial(self.scoreboard.history, frame)
        return end, Release(frame.ru, frame.number, frame.slot, history)

    def _replay(self, frame: OpenFrame) -> None:
        """Start a frame again from its input on the host. It is then finished however late."""
        row, status = frame.row, self.scoreboard.shared.status
        launched = sum(status[each].launched_at < math.inf for each in range(row.first, row.stop))
        self.replayed_instructions += launched
        row.may_be_late = frame.replayed = True
        self._clear_plan(self._planner, frame.index)
        frame.unplaced, self._unplaced[frame] = frame.program.mask, None

    def _change_pool(
        self, event: DeviceAdded | DeviceDraining | DeviceLost | DeviceExpected | ForeignLoad
    ) -> Iterator[Command]:
        scoreboard = self.scoreboard
        if isinstance(event, DeviceExpected):
            self._expects_device = event.is_expected
        elif isinstance(event, DeviceAdded):
            if event.info.id in scoreboard.devices:  # it returns before it had drained
                scoreboard.devices[event.info.id].draining = False
            else:
                scoreboard.attach(event)
        elif isinstance(event, DeviceLost):
            yield from self._lose(event.device)
        elif device := scoreboard.devices.get(event.device):
            if isinstance(event, ForeignLoad):
                device.row.usable_sms = max(device.info.sms - event.sms, 1)
                device.foreign_time = event.time
                yield Wake(device.id)
                return
            device.draining = True
        self._pool_changed()

    def _lose(self, id: int) -> Iterator[Command]:
        """Forget a lost device. Its frames stop on the other devices too, and are then replayed."""
        scoreboard = self.scoreboard
        scoreboard.devices.pop(id, None)
        scoreboard.tables.reset(id)
        for frame in scoreboard.frames.values():
            if id in scoreboard.devices_of(frame):
                frame.row.needs_replay, frame.row.give_up_at = True, -math.inf
                self._unplaced.pop(frame, None)
                yield from self._wake(frame)

    def _detach_drained(self) -> None:
        scoreboard = self.scoreboard
        needed = {id for frame in scoreboard.frames.values() for id in scoreboard.devices_of(frame)}
        for id in [id for id, device in scoreboard.devices.items() if device.draining]:
            if id not in needed:
                del scoreboard.devices[id]
                self._pool_changed()

    def _pool_changed(self) -> None:
        scoreboard = self.scoreboard
        scoreboard.pool_changed()
        self._board._follow_pool()
        self._any_draining = any(device.draining for device in scoreboard.devices.values())
        if self.dispatches:
            self._queues = {
                view.id: Queue(view, scoreboard) for view in self._board._views.values()
            }

    def asking(self) -> list[int]:
        """The devices for which the policy's own `dispatch` is due."""
        devices, again = self.scoreboard.devices.items(), self._asked_again
        return [id for id, device in devices if device.progress.asks or id in again]

    def dispatch(self, now: float, id: int) -> None:
        """Let the policy launch, while that brings further chains. The executor must be paused."""
        scoreboard, queue = self.scoreboard, self._queues[id]
        progress = scoreboard.devices[id].progress
        scoreboard.begin_step(now)
        scoreboard.survey()
        progress.asks, progress.has_changed = False, True
        self._asked_again.discard(id)
        queue._is_paused = True
        try:
            while len(queue) and progress.has_changed:
                progress.has_changed, launches = False, queue._launches
                self._policy.dispatch(queue, self._board)
                self._calls += 1 + queue._launches - launches
            self._held_in[id] = next(iter(queue), None)
        except Exception as error:
            raise failure(self._policy.name, queue, error) from error
        finally:
            queue._is_paused = False
        self._watch_for_stalls()

    def _watch_for_stalls(self) -> None:
        held = [("placed", each) for each in self._unplaced.values() if each]
        is_retry = self._stalls.retry_at <= self.scoreboard.now and self._stalls.is_idle
        for id, chain in list(self._held_in.items()):
            device = self.scoreboard.devices.get(id)
            if not (chain and device and device.progress.queued and not chain.outcome):
                del self._held_in[id]
            # Otherwise its next commit has the policy asked again.
            elif not device.progress.launched:
                held.append(("launched", chain))
                if is_retry:
                    self._asked_again.add(id)
        self._stalls.watch(held)


def _choose_rule(rule: records.Rule, policy: Policy) -> int:
    launching = policy.launching
    if not isinstance(launching, Lroc | AtOnce):
        raise PolicyError(
            f"policy {policy.name} has {launching!r} as its launching; it must be Lroc or AtOnce"
        )
    rule.kind = records.BY_LROC if isinstance(launching, Lroc) else records.AT_ONCE
    if getattr(policy.dispatch, "__func__", None) is not Policy.dispatch:
        rule.kind = records.BY_POLICY
    for name in (*asdict(Lroc()), *asdict(AtOnce())):
        setattr(rule, name, getattr(launching, name, False))
    return rule.kind
