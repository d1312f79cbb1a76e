"""Our own policy: a frame is planned whole, from measured costs, with links and copies counted.

This file reads the board, and hands what it sees to compiled code. That uses these words:

- A frame's *home* is the device that runs its pilots and ZF, and usually all the rest.
- A *helper* is another device that takes some of its data symbols.
- A *candidate* is a device as a possible home or helper.
- The *ledger* is the policy's own record of the work on each device.
- An *outline* is a program's costs on one kind of device, reduced to what a forecast needs.
- A device's *sharers* are the RUs that use it as their home. *Company* is the others' work.
"""

import math
from collections import deque
from typing import NamedTuple

from megastation.native import Table, native, table
from megastation.scheduler.board import Board, Device, FrameInfo, Instruction
from megastation.scheduler.policies import choice, ledger
from megastation.scheduler.policies.admission import LEAST_STRETCH, Admission, Refusals, stretched
from megastation.scheduler.policies.choice import MOST_HELPERS, REFUSED
from megastation.scheduler.policies.forecast import Candidate, Outline, ResourceSeconds
from megastation.scheduler.policies.ledger import Booking, HomeEstimate, LastFrame, Ledger
from megastation.scheduler.policies.lookahead import MOST_EXPECTED, Expected, Outlook, SeenRu
from megastation.scheduler.policies.outline import outline_of
from megastation.scheduler.policies.schedule import Schedule, new_schedule
from megastation.scheduler.policy import Placement, Policy
from megastation.scheduler.rules import AtOnce
from megastation.scheduler.scales import Scales

CHAINS_PER_WORKER = 2  # of a frame on a CPU
SHORTEST_JOIN, LONGEST_JOIN = 0.05e-3, 0.25e-3  # seconds; waking a worker costs about 10 us
BIAS_SHARE = 1 / 8  # the weight of each frame in its home's running mean error
OVERRUN_SHARE = 1 / 2  # how far one frame moves the estimate towards a larger overrun
BOOKINGS_PER_RU = 4 * (1 + 2 * MOST_HELPERS)
COMPILED = ledger.update_ledger, choice.choose_home, choice.choose_helpers


class Auto(Policy):
    """Each frame gets the home on which it would end first. Some of its data symbols go to other
    devices where that gains more than copying the weights costs."""

    name = "auto"
    launching = AtOnce(prioritised=True)
    splits_symbols = False

    def __init__(self) -> None:
        self._state: PoolState | None = None
        for function in COMPILED:  # now, so that the first frame does not wait for the compiler
            native(function)

    def admit(self, frame: FrameInfo, board: Board) -> bool | Placement:
        return self._state_of(board).admission(frame, board)

    def place(self, instruction: Instruction, board: Board) -> Placement:
        return self._state_of(board).placement(instruction, board)

    def _state_of(self, board: Board) -> "PoolState":
        if self._state is None or self._state.devices is not board.devices:
            self._state = PoolState(board, self._state)
        return self._state


class FrameKind(NamedTuple):
    """What frames with the same program, pace and slots share. The first two are by candidate."""

    outlines: Table[Outline]
    whole: list[Placement]
    may_be_refused: bool
    unscaled: Scales


class PoolState:
    """The policy's state for one set of devices. A new one is made when the pool changes."""

    def __init__(self, board: Board, earlier: "PoolState | None") -> None:
        self.devices, count, rus = board.devices, len(board.devices), board.radio_units
        self._update_ledger = native(ledger.update_ledger)
        self._choose_home = native(choice.choose_home)
        self._choose_helpers = native(choice.choose_helpers)
        own = self._ledger = Ledger(candidate_count=count, most_bookings=BOOKINGS_PER_RU * rus)
        own.admission = self._admission = Admission(table(Refusals, rus), rus, LEAST_STRETCH)
        own.candidates, own.bookings = (
            table(Candidate, count + 1),
            table(Booking, own.most_bookings),
        )
        own.estimates, own.ends = table(HomeEstimate, count), table(float, count)
        own.chosen = table(int, 1 + MOST_HELPERS)
        own.last_frames = table(LastFrame, rus)
        self._inherit(earlier, rus)
        self._work = [
            (ResourceSeconds(), ResourceSeconds(), ResourceSeconds()) for _ in range(count + 1)
        ]
        self._candidates = [own.candidates[index] for index in range(count + 1)]
        for candidate, work in zip(self._candidates, self._work, strict=True):
            candidate.behind, candidate.beside, candidate.dealt = work
        for candidate, device in zip(self._candidates, self.devices, strict=False):
            candidate.link_bytes_per_second = device.link_bytes_per_second
            candidate.all_sms = device.all_sms
        self._kinds: dict[tuple[object, ...], FrameKind] = {}
        self._by_ru: dict[tuple[int, bool], FrameKind] = {}
        self._kind: FrameKind | None = None  # whose outlines the ledger has
        self._scales: Scales | None = None
        # The homes of frames that are admitted and not yet placed.
        self._homes: dict[tuple[int, int], int] = {}
        # By home, the last of the frames that came together, whose forecast counts them all.
        self._newest: dict[int, tuple[FrameInfo, float]] = {}
        self._watched: deque[tuple[int, tuple[FrameInfo, float]]] = deque()  # until they end
        self._forecasts: deque[tuple[FrameInfo, int, float]] = deque()  # with each one's home
        self._admitted: deque[FrameInfo] = deque()
        self._now, self._most_leaves = -math.inf, -1

    def _inherit(self, earlier: "PoolState | None", rus: int) -> None:
        """What is known of the RUs, and of the devices that stay, outlasts a change of the pool."""
        count, known = len(self.devices), earlier._schedules if earlier else {}
        self._senders: Table[SeenRu] = earlier._senders if earlier else table(SeenRu, rus)
        self._schedules: dict[int, Schedule] = {
            device.id: known.get(device.id) or new_schedule(rus) for device in self.devices
        }
        self._overruns = [schedule.overruns for schedule in self._schedules.values()]
        schedules, expected = table(Schedule, count), table(Expected, MOST_EXPECTED + 1)
        for index, schedule in enumerate(self._schedules.values()):
            schedules[index] = schedule
        self._ledger.outlook = Outlook(self._senders, rus, schedules, count, expected)
        if earlier:
            for ru in range(rus):
                last, to = earlier._ledger.last_frames[ru], self._ledger.last_frames[ru]
                to.lapses_at, to.frame_times = last.lapses_at, last.frame_times
                to.home = to.next_home = count  # the candidate that is no device

    def admission(self, frame: FrameInfo, board: Board) -> bool | Placement:
        """Choose a frame's home, or refuse it.

        Helpers are chosen later, so that frames which come together all get a home first.
        """
        kind = self._prepare(frame, board)
        home = self._find_home(frame, board, kind.may_be_refused)
        if home == REFUSED:
            return False
        if kind.may_be_refused:
            self._admitted.append(frame)
        if frame.paced:
            self._newest[home] = frame, self._candidates[home].last_end
            self._forecasts.append((frame, home, self._ledger.ends[home]))
        if not self._ledger.may_spread:
            return self._whole(kind, home)
        self._homes[frame.ru, frame.frame] = home
        return True

    def _find_home(self, frame: FrameInfo, board: Board, may_refuse: bool) -> int:
        times = frame.start, frame.deadline, board.host_delay(frame)
        return self._choose_home(self._ledger, frame.ru, *times, may_refuse)

    def placement(self, frame: FrameInfo, board: Board) -> Placement:
        kind, devices = self._prepare(frame, board), self.devices
        home = self._homes.pop((frame.ru, frame.frame), None)
        if home is None:  # it is being replayed, or has waited for a device
            home = self._find_home(frame, board, may_refuse=False)
            if frame.replayed:  # spread, it would hold up new frames on several devices
                return self._whole(kind, home)
        if len(devices) == 1 or not self._choose_helpers(self._ledger, frame.ru, home):
            return self._whole(kind, home)
        self._newest.pop(home, None)  # its forecast was for one device
        leaves, deal = kind.outlines[home].leaves, self._ledger.deal
        symbols = {
            leaves[i].symbol: devices[deal[i]] for i in range(kind.outlines[home].leaf_count)
        }
        return Placement(
            devices[home], "frame", symbols=symbols, reason="spread, forecast to end sooner"
        )

    def _whole(self, kind: FrameKind, home: int) -> Placement:
        placement = kind.whole[home]
        placement.batch = self._candidates[home].sharers
        return placement

    def _prepare(self, frame: FrameInfo, board: Board) -> FrameKind:
        if board.now != self._now:
            self._read(board)
        kind = self._by_ru.get((frame.ru, frame.paced)) or self._describe(frame, board)
        scales, own = frame.scales, self._ledger
        if kind is not self._kind or scales is not self._scales:
            self._kind, self._scales, own.outlines = kind, scales, kind.outlines
            own.slots = frame.slots
            own.scales, own.is_scaled = (scales or kind.unscaled).table, scales is not None
        return kind

    def _read(self, board: Board) -> None:
        for device, candidate, (behind, _, _) in zip(
            self.devices, self._candidates, self._work, strict=False
        ):
            behind.inbound, behind.compute, behind.outbound = device.load
            candidate.sms, candidate.slowness = device.sms, device.slowness
        self._learn_biases()
        self._learn_overruns()
        self._now, admitted = board.now, self._admitted
        self._update_ledger(self._ledger, self._now)
        while admitted and (outcome := admitted[0].outcome):
            has_missed, stretch = outcome != "on time", self._admission.stretch
            # A lost device says nothing of the forecast.
            if not admitted.popleft().replayed and (has_missed or stretch > LEAST_STRETCH):
                self._admission.stretch = stretched(stretch, has_missed)

    def _learn_biases(self) -> None:
        """Learn each home's mean forecast error, such as other programs' kernels cause."""
        watched = self._watched
        watched += self._newest.items()
        self._newest.clear()
        while watched and watched[0][1][0].outcome:
            home, (frame, end) = watched.popleft()
            if not frame.replayed:
                expected, candidate = end - frame.start, self._candidates[home]
                error = min((frame.latency or 2 * expected) - expected, expected)
                candidate.bias += (error - candidate.bias) * BIAS_SHARE

    def _learn_overruns(self) -> None:
        """Learn by how much each RU's frames overrun on each device, as later frames delay them."""
        forecasts = self._forecasts
        while forecasts and forecasts[0][0].outcome:
            frame, home, expected = forecasts.popleft()
            overruns, error = self._overruns[home], (frame.latency or 2 * expected) - expected
            rise = min(error, expected) - overruns[frame.ru]
            if rise > 0 and not frame.replayed:
                overruns[frame.ru] += rise * OVERRUN_SHARE

    def _describe(self, frame: FrameInfo, board: Board) -> FrameKind:
        key = frame.program, frame.paced, frame.slots, frame.realtime
        if key not in self._kinds:
            outlines, whole = table(Outline, len(self.devices)), []
            for candidate, device in enumerate(self.devices):
                outlines[candidate] = outline_of(board.costs(frame, device), frame.paced)
                join = _join(frame, device, board) if device.is_cpu else 0.0
                reason = "forecast to end first here"
                whole.append(Placement(device, "frame", reason=reason, join=join))
            if outlines[0].leaf_count > self._most_leaves:
                self._most_leaves = outlines[0].leaf_count
                self._ledger.deal = table(int, self._most_leaves)
            # With one slot an RU waits for its last frame, so it cannot overload the pool.
            may_be_refused = frame.realtime and frame.slots > 1
            self._kinds[key] = FrameKind(outlines, whole, may_be_refused, Scales(frame.program, {}))
        return self._by_ru.setdefault((frame.ru, frame.paced), self._kinds[key])


def _join(frame: FrameInfo, device: Device, board: Board) -> float:
    """The longest that a CPU's chains may take.

    Fewer chains wake the workers less often, but every worker needs some.
    """
    workers = device.all_sms
    if not frame.paced and (workers == 1 or (frame.slots > workers and not frame.realtime)):
        return math.inf  # a worker takes a whole frame, which then stays in its cache
    share = board.costs(frame, device).alone_in_all / (CHAINS_PER_WORKER * workers)
    return min(max(share, SHORTEST_JOIN), LONGEST_JOIN)
