"""The scheduler: a pure state machine, with events in and commands out."""

import heapq
import math
from collections.abc import Iterable, Sequence

from megastation.scheduler import recovery
from megastation.scheduler.blame import LOST_DEVICE, blame
from megastation.scheduler.board import Board, FrameInfo, Scoreboard
from megastation.scheduler.gpu_stat import DeviceState
from megastation.scheduler.inst_status import Chain, Frame
from megastation.scheduler.launcher import Launcher
from megastation.scheduler.messages import (
    Command,
    Committed,
    Complete,
    DeviceAdded,
    DeviceDraining,
    DeviceLost,
    Drop,
    DropReason,
    Event,
    FrameOffered,
    Open,
    RadioUnit,
    Release,
    SymbolsArrived,
)
from megastation.scheduler.placer import Placer
from megastation.scheduler.policy import Policy, PolicyError, failure
from megastation.scheduler.program import members

# A policy that leaves the whole pool idle is asked again this often in a deadline's time, and has
# stalled after as many refusals, or after the lesser number if they cost a frame.
RETRIES = 100
RETRIES_BEFORE_A_DROP = 10
PATIENCE = 1.0  # the least that it is given, in seconds, where no deadline is enforced
ON_TIME = 1e-9  # a symbol no later than this has kept pace; it absorbs rounding


class Scheduler:
    def __init__(self, units: Sequence[RadioUnit], policy: Policy) -> None:
        self.scoreboard = Scoreboard(tuple(units))
        self._status = self.scoreboard.status
        self._policy, self._board = policy, Board(self.scoreboard)
        self.launcher = Launcher(self.scoreboard, policy, self._board)
        self._placer = Placer(self.scoreboard, self.launcher, policy, self._board)
        self._touched: dict[Frame, None] = {}  # frames that may have something to place or launch
        self._deadlines: list[tuple[float, int, int]] = []  # a heap, with RU and frame
        self._retries = 0  # in a row, with nothing flying and work held back
        self._retry_at = math.inf

    def free_slots(self, ru: int) -> int:
        return len(self._status.free_slots[ru])

    @property
    def is_empty(self) -> bool:
        """Whether every slot is free."""
        return not self._status.frames

    @property
    def wake_at(self) -> float:
        """When `step` must next be called, if no event comes first."""
        deadlines = self._deadlines
        while deadlines and deadlines[0][1:] not in self._status.frames:
            heapq.heappop(deadlines)
        return min(deadlines[0][0], self._retry_at) if deadlines else self._retry_at

    def awaits(self, ru: int, number: int, symbol: int) -> bool:
        """Whether this symbol's arrival could start anything. Others may be told of late."""
        frame = self._status.frames.get((ru, number))
        return frame is not None and bool(frame.unplaced or symbol in frame.parked)

    def step(self, now: float, events: Iterable[Event]) -> list[Command]:
        scoreboard = self.scoreboard
        scoreboard.now, scoreboard.commands = now, []
        for event in events:
            if isinstance(event, Committed):
                self._commit(event)
            elif isinstance(event, SymbolsArrived):
                self._arrive(event)
            elif isinstance(event, FrameOffered):
                self._offer(event)
            elif isinstance(event, DeviceAdded):
                self._add_device(event)
            elif device := scoreboard.devices.get(event.device):
                if isinstance(event, DeviceLost):
                    self._lose_device(device)
                elif isinstance(event, DeviceDraining):
                    device.draining = True
                    scoreboard.pool_changed()
                else:
                    device.usable_sms = max(device.info.sms - event.sms, 1)
                    self.launcher.changed[device] = None
        if self._deadlines and self._deadlines[0][0] <= now:
            self._enforce_deadlines()
        if self._touched or self._placer.deferred:
            self._plan()
        if self.launcher.changed:
            self.launcher.dispatch()
        if scoreboard.any_draining:
            self._detach_drained()
        if self._retries or not self._status.flying:
            self._watch_for_stall()
        return scoreboard.commands

    def _offer(self, event: FrameOffered) -> None:
        if (event.ru, event.frame) in self._status.frames:
            raise ValueError(f"frame {event.frame} of RU {event.ru} was offered twice")
        frame = Frame(event.ru, event.frame, self.scoreboard.units[event.ru], event.time)
        if reason := self._refusal(frame):
            drop = Drop(event.ru, event.frame, event.time, reason, self._blame_pool(frame, reason))
            self.scoreboard.commands += drop, Release(event.ru, event.frame, None)
            return
        self._status.open(frame)
        self.scoreboard.commands.append(Open(event.ru, event.frame, frame.slot))
        self._arm_deadline(frame)

    def _refusal(self, frame: Frame) -> DropReason | None:
        if not self.scoreboard.live:
            return DropReason.NO_DEVICE
        if not self.free_slots(frame.ru):
            return DropReason.NO_SLOT
        offered = FrameInfo(frame)
        try:
            return None if self._policy.admit(offered, self._board) else DropReason.REFUSED
        except Exception as error:
            raise failure(self._policy, offered, error) from error

    def _blame_pool(self, frame: Frame, reason: DropReason) -> str:
        """A frame that is turned away is blamed on what holds up those before it."""
        if reason == DropReason.NO_DEVICE:
            return LOST_DEVICE
        earlier = [other for other in self._status.frames.values() if not other.ended]
        oldest = next((other for other in earlier if other.ru == frame.ru), None)
        if oldest is None and not earlier:
            return "admission" if reason == DropReason.REFUSED else "slots of dropped frames"
        return blame(oldest or earlier[0], self.scoreboard.now)

    def _arrive(self, event: SymbolsArrived) -> None:
        frame = self._status.frames.get((event.ru, event.frame))
        if frame is None or frame.ended:
            return
        program = frame.program
        frame.overdue |= event.overdue
        for symbol in event.symbols:
            if not (program.symbol_mask & ~frame.arrived) >> symbol & 1:
                continue
            frame.arrived |= 1 << symbol
            frame.arrival_of[symbol] = event.time
            slower = event.time - frame.due(symbol)
            if slower > ON_TIME:
                frame.lag += slower
                frame.deadline += slower
                self._arm_deadline(frame)
            if symbol in frame.parked:
                frame.take_in(frame.parked.pop(symbol))
            if frame.unplaced:
                frame.asking += program.strands_of[symbol]
        self._touched[frame] = None

    def _commit(self, event: Committed) -> None:
        work = self._status.flying.pop(event.id, None)
        if work is None:
            return  # a late answer from a device that has been written off
        frame = work.frame
        frame.flying -= 1
        frame.history.append(work)
        work.committed_at, work.seconds, work.worker = event.time, event.seconds, event.worker
        work.site.device.heard_at = event.time
        if isinstance(work, Chain):
            self.launcher.commit_chain(work, event)
            if work.span.export_mask and len(frame.sites) > 1:  # it may have to be copied
                self._touched[frame] = None
        else:
            self.launcher.commit_copy(work, event)
        if not frame.flying:
            self._landed(frame)

    def _landed(self, frame: Frame) -> None:
        """Nothing of this frame is flying any more."""
        if frame.ended:
            self._release(frame)
        elif not frame.program.store_mask & ~frame.committed:
            frame.ended = True
            end = frame.stored_at
            latency, late = end - frame.offered_at, end > frame.deadline
            self.scoreboard.opcodes.frame_seconds(frame.program).add(latency)
            cause = blame(frame, end) if late else None
            done = Complete(frame.ru, frame.number, frame.slot, end, latency, late, cause)
            self.scoreboard.commands.append(done)
            self._release(frame)
        elif frame.recovering:
            recovery.rewind(frame)
            self._touched[frame] = None

    def _drop(self, frame: Frame, reason: DropReason) -> None:
        cause = LOST_DEVICE if reason == DropReason.NO_DEVICE else blame(frame, self.scoreboard.now)
        frame.ended = True
        self.launcher.withdraw(frame)
        self.scoreboard.commands.append(
            Drop(frame.ru, frame.number, frame.offered_at, reason, cause)
        )
        if not frame.flying:
            self._release(frame)

    def _release(self, frame: Frame) -> None:
        self.scoreboard.commands.append(Release(frame.ru, frame.number, frame.slot, frame.history))
        self._status.close(frame)

    def _plan(self) -> None:
        frames, deferred = self._touched, self._placer.deferred
        if deferred:
            frames = dict.fromkeys(sorted({**deferred, **frames}, key=lambda f: f.deadline))
            deferred.clear()
        self._touched = {}
        for frame in frames:
            if frame.ended or frame.recovering:
                continue
            if frame.asking:
                if not (self.scoreboard.live or frame.sites):
                    self._drop(frame, DropReason.NO_DEVICE)
                    continue
                self._placer.place(frame)
            self.launcher.advance(frame)

    def _arm_deadline(self, frame: Frame) -> None:
        if frame.unit.realtime:
            heapq.heappush(self._deadlines, (frame.deadline, frame.ru, frame.number))

    def _enforce_deadlines(self) -> None:
        now = self.scoreboard.now
        while self._deadlines and self._deadlines[0][0] <= now:
            frame = self._status.frames.get(heapq.heappop(self._deadlines)[1:])
            if frame is None or frame.ended or frame.overdue or frame.deadline > now:
                continue
            if frame.replayed or frame.recovering or frame.launched == frame.program.mask:
                continue
            if len(self.scoreboard.devices) > 1 and any(
                d.seems_hung(frame, now) for d in frame.sites
            ):
                continue  # it will be replayed
            missing = next(members(frame.program.symbol_mask & ~frame.arrived), None)
            if missing is not None and frame.due(missing) < now - ON_TIME:
                continue  # that symbol is slow, and moves the deadline back when it comes
            if self._retries >= RETRIES_BEFORE_A_DROP and (held := self._held_back(frame)):
                raise self._stalled(held)
            self._drop(frame, DropReason.DEADLINE)

    def _held_back(self, frame: Frame | None = None) -> str | None:
        """What the policy has not placed or launched of a frame that has wholly arrived."""
        held = [("placed", instruction) for instruction in self._placer.deferred.values()]
        held += [("launched", chain) for queue in self.launcher.queues.values() for chain in queue]
        for verb, instruction in held:
            owner = instruction._frame
            if frame in (None, owner) and owner.arrived == owner.program.symbol_mask:
                return f"never {verb} {instruction}"
        return None

    def _watch_for_stall(self) -> None:
        """No commit will wake a policy that leaves the pool idle, so a timer does, for a while."""
        held = None if self._status.flying or self.is_empty else self._held_back()
        if held is None:
            self._retries, self._retry_at = 0, math.inf
            return
        self.launcher.changed.update(dict.fromkeys(self.launcher.queues))
        now = self.scoreboard.now
        if self._retry_at <= now or not self._retries:
            units = self.scoreboard.units
            interval = max(unit.deadline for unit in units) / RETRIES
            self._retries += 1
            waited = math.inf if units[0].realtime else self._retries * interval
            if self._retries > RETRIES and waited > PATIENCE:
                raise self._stalled(held)
            self._retry_at = now + interval

    def _stalled(self, held: str) -> PolicyError:
        return PolicyError(f"policy {self._policy.name} stalled: it {held}, with every device idle")

    def _add_device(self, event: DeviceAdded) -> None:
        scoreboard, info = self.scoreboard, event.info
        if info.id in scoreboard.devices:
            scoreboard.devices[info.id].draining = False  # it returns before it had drained
            scoreboard.pool_changed()
            return
        by_ru = zip(scoreboard.units, event.resources, event.profiles, strict=True)
        costs = [scoreboard.opcodes.costs(unit.program, info, r, p) for unit, r, p in by_ru]
        device = scoreboard.devices[info.id] = DeviceState(info, costs)
        scoreboard.pool_changed()
        self.launcher.attach(device)

    def _lose_device(self, device: DeviceState) -> None:
        hit = recovery.write_off(self.scoreboard, self.launcher, device)
        self._remove_device(device)
        for frame in hit:
            if not frame.flying:
                self._landed(frame)

    def _detach_drained(self) -> None:
        frames = self._status.frames.values()
        for device in list(self.scoreboard.devices.values()):
            if device.draining and not any(device in frame.sites for frame in frames):
                self._remove_device(device)

    def _remove_device(self, device: DeviceState) -> None:
        del self.scoreboard.devices[device.id]
        self.scoreboard.pool_changed()
        self.launcher.detach(device)
