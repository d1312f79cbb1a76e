"""Our own policy: a frame is planned whole, from measured costs, with links and copies counted."""

import math
from functools import lru_cache

from megastation.scheduler.board import Board, Device, FrameInfo, Instruction
from megastation.scheduler.policies.admission import Admission
from megastation.scheduler.policies.forecast import IDLE, Outline, Seat, forecast, plus
from megastation.scheduler.policies.ledger import Ledger, Option
from megastation.scheduler.policy import Placement, Policy
from megastation.scheduler.rules import AtOnce

LEAST_GAIN = 0.03  # in latency, that is worth one more copy of the weights
MOST_HELPERS = 7
CHAINS_PER_WORKER = 2  # of a frame on a CPU
SHORTEST_JOIN, LONGEST_JOIN = 0.05e-3, 0.25e-3  # seconds; waking a worker costs about 10 us


class Auto(Policy):
    """Each frame gets the home on which it would end first. Some of its data symbols go to other
    devices where that gains more than copying the weights costs."""

    name = "auto"
    launching = AtOnce(prioritised=True)

    def __init__(self) -> None:
        self._admission, self._ledger = Admission(), Ledger()
        self._last: dict[int, tuple[float, Outline]] = {}  # each RU's last frame: when, and what
        # Frames that come together all get a home before any of them takes a second device.
        self._homes: dict[tuple[int, int], Option] = {}
        # At some time and for some kind of frame: the active RUs, and the devices that they fill.
        self._demand: tuple[float, Outline | None, int, float] = 0.0, None, 1, 0.0

    def admit(self, frame: FrameInfo, board: Board) -> bool:
        now, options = board.now, self._ledger.options(frame, board)
        home, outline = options[0], options[0].seat.outline
        self._last[frame.ru] = now, outline
        # With one slot an RU waits for its last frame, so it cannot overload the pool.
        if frame.realtime and frame.slots > 1 and not self._admission.admits(frame, now, options):
            return False
        self._homes[frame.ru, frame.frame] = home
        self._ledger.book(home.device, now, outline.window, outline.total)
        return True

    def place(self, instruction: Instruction, board: Board) -> Placement:
        frame, ledger = instruction, self._ledger
        home = self._homes.pop((frame.ru, frame.frame), None)
        if home is None:  # it is being replayed, or has waited for a device
            home = ledger.options(frame, board)[0]
            ledger.book(home.device, board.now, home.seat.outline.window, home.seat.outline.total)
        helpers = self._helpers(frame, home, board)
        symbols = self._hand_out(home, helpers, board.now) if helpers else None
        join = _join(frame, home.device, board) if home.device.is_cpu else 0.0
        reason = "spread, forecast to end sooner" if symbols else "forecast to end first here"
        return Placement(home.device, "frame", symbols=symbols, reason=reason, join=join)

    def _helpers(self, frame: FrameInfo, home: Option, board: Board) -> list[Option]:
        """A forecast knows nothing of frames to come, so the pool must have room for them too."""
        count, now, outline = len(board.devices), board.now, home.seat.outline
        if count == 1:
            return []
        if self._demand[:2] != (now, outline):
            period = outline.frame_seconds
            lasts = self._last.values()
            recent = [o.latency for time, o in lasts if now - time < 2 * max(period, o.latency)]
            self._demand = now, outline, len(recent) or 1, sum(recent) / period
        _, _, rus, busy_devices = self._demand
        most = round((count - busy_devices) / rus)
        if not outline.paced:
            most = count // (rus * frame.slots) - 1
        if most < 1 or not _might_spread(home.seat):
            return []
        options = self._ledger.options(frame, board)
        others = [o for o in options if o.device is not home.device and o.seat.slowness == 1]
        return others[: min(most, MOST_HELPERS)]

    def _hand_out(self, home: Option, helpers: list[Option], now: float) -> dict[int, Device]:
        """The symbols that go to helpers."""
        outline, symbols, loads = home.seat.outline, {}, [IDLE] * len(helpers)
        seats = _spread((home.seat, *(helper.seat for helper in helpers)))
        for leaf, seat in zip(outline.leaves, seats, strict=True):
            if seat:
                symbols[leaf.symbol] = helpers[seat - 1].device
                loads[seat - 1] = plus(loads[seat - 1], leaf.load)
        for helper, load in zip(helpers, loads, strict=True):
            if load is not IDLE:
                self._ledger.book(helper.device, now, outline.window, load)
                self._ledger.book(home.device, now, outline.window, plus(IDLE, load, -1))
        return symbols


def _join(frame: FrameInfo, device: Device, board: Board) -> float:
    """How long a CPU's chains may be. Fewer wake the workers less, but every worker needs some."""
    workers = device.all_sms
    if not frame.paced and (workers == 1 or (frame.slots > workers and not frame.realtime)):
        return math.inf  # a worker takes a whole frame, which then stays in its cache
    share = board.costs(frame, device).alone_in_all / (CHAINS_PER_WORKER * workers)
    return min(max(share, SHORTEST_JOIN), LONGEST_JOIN)


@lru_cache(maxsize=4096)
def _might_spread(home: Seat) -> bool:
    """Whether idle devices like this one would help."""
    twin = Seat(home.outline, copy_seconds=home.copy_seconds)
    return any(_spread((home, twin, twin, twin)))


@lru_cache(maxsize=4096)
def _spread(seats: tuple[Seat, ...]) -> tuple[int, ...]:
    """The seat of each leaf, using as few seats as pay their way."""
    best = forecast(seats[:1])
    for count in range(2, len(seats) + 1):
        plan = forecast(seats[:count])
        if plan.end < best.end * (1 - LEAST_GAIN):
            best = plan
    return best.seats
