"""Early refusal of frames that cannot make their deadline, in fair shares between RUs."""

from collections import deque
from collections.abc import Sequence
from operator import attrgetter

from megastation.scheduler.board import FrameInfo
from megastation.scheduler.policies.ledger import Option

MOST_OWED = 8  # refusals by which one RU may be behind another before the rest is forgotten
# A forecast wait is stretched by a factor that rises with each frame that misses its deadline, and
# falls with each that does not. It settles where this share of those admitted miss.
MISSING_SHARE = 0.02
STRETCH_STEP = 0.04
LEAST_STRETCH = 0.9  # where it starts: hopeful, since only an admitted frame can teach it
MOST_STRETCH = 4.0
UNFORESEEN = 0.1  # of its time alone, for each unit of stretch, that a frame in company may lose

_end = attrgetter("end")


class Admission:
    def __init__(self) -> None:
        self._refusals: dict[int, tuple[int, float]] = {}  # by RU: a count, and when it lapses
        self._asked: dict[int, float] = {}  # by RU: when it last offered a frame
        self._admitted: deque[FrameInfo] = deque()
        self._stretch, self._learnt_at = LEAST_STRETCH, -1.0

    def admits(self, frame: FrameInfo, now: float, options: Sequence[Option]) -> bool:
        """`options` has one for each device, the best first."""
        if now != self._learnt_at:
            self._learn(now)
        home = options[0]
        refused = owed = 0
        if self._refusals:
            self._refusals = {ru: kept for ru, kept in self._refusals.items() if kept[1] > now}
            counts = [count for count, _ in self._refusals.values()]
            own = self._refusals.get(frame.ru, (0,))[0]
            refused = max(own, max(counts, default=0) - MOST_OWED)
            to_come = [n for ru, (n, _) in self._refusals.items() if self._asked.get(ru) != now]
            owed = sum(count > refused for count in to_come)
        self._asked[frame.ru] = now
        # It must fit behind a frame from each RU that has been refused more often.
        rounds, rank = divmod(owed, len(options))
        wait = sorted(map(_end, options))[rank] + rounds * max(home.seat.outline.total) - home.alone
        slack = frame.deadline - now - home.alone
        if slack >= 0 and any(home.seat.behind + home.seat.beside):
            slack -= (self._stretch - LEAST_STRETCH) * UNFORESEEN * home.alone
        elif wait <= 0:
            slack = 0.0  # no other frame is in its way, so refusing it would gain nothing
        if max(wait, 0.0) * self._stretch <= slack:
            self._admitted.append(frame)
            return True
        self._refusals[frame.ru] = refused + 1, now + 2 * (frame.deadline - frame.start)
        return False

    def _learn(self, now: float) -> None:
        admitted, self._learnt_at = self._admitted, now
        while admitted and admitted[0].outcome:
            frame = admitted.popleft()
            if not frame.replayed:  # a lost device says nothing of the forecast
                missed = frame.outcome != "on time"
                stretch = self._stretch * (1 + STRETCH_STEP * (missed - MISSING_SHARE))
                self._stretch = min(max(stretch, LEAST_STRETCH), MOST_STRETCH)
