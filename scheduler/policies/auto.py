"""Our own policy: a frame is planned whole, from measured costs, with links and copies counted."""

import math
from functools import lru_cache

from megastation.scheduler.board import Board, FrameInfo, Instruction
from megastation.scheduler.gpu_stat import DeviceState
from megastation.scheduler.inst_status import Chain, Frame
from megastation.scheduler.messages import Priority
from megastation.scheduler.policies.admission import Admission
from megastation.scheduler.policies.baselines import SPARE_STREAMS
from megastation.scheduler.policies.forecast import IDLE, Outline, Seat, forecast
from megastation.scheduler.policies.ledger import Booking, Ledger, Option
from megastation.scheduler.policy import AtOnce, Placement

LEAST_GAIN = 0.03  # in latency, that is worth one more copy of the weights
TIGHT_SLACK = 1.0  # frame times; a chain with less goes on an urgent stream
MOST_HELPERS = 7
CHAINS_PER_WORKER = 2  # of a frame on a CPU
SHORTEST_JOIN, LONGEST_JOIN = 0.15e-3, 0.5e-3  # seconds; a chain costs the host about 30 us
URGENT, NORMAL, BACKGROUND = map(int, Priority)


class Auto(AtOnce):
    """Each frame gets the home on which it would end first. Some of its data symbols go to other
    devices where that gains more than copying the weights costs."""

    name = "auto"

    def __init__(self) -> None:
        self._admission, self._ledger = Admission(), Ledger()
        self._last: dict[int, tuple[float, Outline]] = {}  # each RU's last frame: when, and what
        # Frames that come together all get a home before any of them takes a second device.
        self._homes: dict[Frame, Option] = {}

    def admit(self, frame: FrameInfo, board: Board) -> bool:
        state, now, last = frame._frame, board.now, self._last.get(frame.ru)
        paced = last[1].paced if last else frame.realtime
        options = self._ledger.options(state, board.devices, now, paced)
        home, outline = options[0], options[0].seat.outline
        self._last[frame.ru] = now, outline
        # With one slot an RU waits for its last frame, so it cannot overload the pool.
        if frame.realtime and state.unit.slots > 1:
            ends = sorted([option.end for option in options])
            if not self._admission.admits(state, now, ends, home.alone, max(outline.total)):
                return False
        if len(self._homes) > len(self._last):  # some were dropped before they were placed
            self._homes = {other: kept for other, kept in self._homes.items() if not other.ended}
        self._homes[state] = home
        self._ledger.book(
            home.device, state, Booking(now, now + outline.window, outline.total, False)
        )
        return True

    def place(self, instruction: Instruction, board: Board) -> Placement:
        frame, now, ledger = instruction._frame, board.now, self._ledger
        paced = frame.arrived != frame.program.symbol_mask
        home = self._homes.pop(frame, None)
        if home:
            ledger.book(home.device, frame, None)
        if home is None or home.device not in board.devices or home.seat.outline.paced != paced:
            home = ledger.options(frame, board.devices, now, paced)[0]
        outline = home.seat.outline
        self._last[frame.ru] = now, outline

        loads, symbols = {home.device: outline.total}, {}
        if helpers := self._helpers(frame, home, board):
            seats = _spread((home.seat, *(helper.seat for helper in helpers)))
            for leaf, seat in zip(outline.leaves, seats, strict=True):
                if seat:
                    device = symbols[leaf.symbol] = helpers[seat - 1].device
                    loads[device] = loads.get(device, IDLE).plus(leaf.load)
                    loads[home.device] = loads[home.device].plus(leaf.load, -1)
        for device, load in loads.items():
            ledger.book(device, frame, Booking(now, now + outline.window, load, True))
        join = _join(frame, home.device._state, paced)
        reason = "spread, forecast to end sooner" if symbols else "forecast to end first here"
        return Placement(home.device, "frame", symbols=symbols, reason=reason, join=join)

    def _helpers(self, frame: Frame, home: Option, board: Board) -> list[Option]:
        """A forecast knows nothing of frames to come, so the pool must have room for them too."""
        period, count, now = frame.program.frame_seconds, len(board.devices), board.now
        outline = home.seat.outline
        if count == 1 or not _might_spread(home.seat):
            return []
        recent = [o for time, o in self._last.values() if now - time < 2 * max(period, o.latency)]
        if outline.paced:
            most = round((count - sum(last.latency for last in recent) / period) / len(recent))
        else:
            most = count // (len(recent) * frame.unit.slots) - 1
        if most < 1:
            return []
        options = self._ledger.options(frame, board.devices, now, outline.paced)
        others = [o for o in options if o.device is not home.device and o.seat.slowness == 1]
        return others[: min(most, MOST_HELPERS)]

    def priority(self, chain: Chain, now: float) -> int:
        """Least slack first, and otherwise the nearer its frame's end, the more urgent. So a new
        frame does not hold up an old one, and no Load queues behind a chain that waits."""
        frame, span, device = chain.frame, chain.span, chain.site.device
        slack = frame.deadline - device.costs[frame.ru].to_end[span.start] - now
        if slack < TIGHT_SLACK * frame.program.frame_seconds and slack >= 0 and frame.unit.realtime:
            return URGENT
        if device.fuses or span.symbol in frame.program.pilot_symbols:
            return NORMAL
        if not span.head_mask:
            return BACKGROUND
        streams = device.streams
        if not streams[URGENT].idle_share and streams[NORMAL].idle_share > SPARE_STREAMS:
            return NORMAL
        return URGENT


def _join(frame: Frame, device: DeviceState, paced: bool) -> float:
    """How long a CPU's chains may be. Fewer cost the host less, but every worker needs some."""
    workers, unit = device.info.sms, frame.unit
    if not paced and (workers == 1 or (unit.slots > workers and not unit.realtime)):
        return math.inf  # a worker takes a whole frame, which then stays in its cache
    share = device.costs[frame.ru].alone_in_all / (CHAINS_PER_WORKER * workers)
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
