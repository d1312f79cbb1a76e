"""Draws or reads frames before they are due, so that the scheduling thread does not."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from megastation.inputs.feeds import Timetable
from megastation.traffic.frames import Frame

FRAMES_AHEAD = 2  # of each RU


class ReadAhead:
    """A thread that makes each RU's next frames.

    `order` takes an RU and a frame's number, and returns a function that makes that frame. `order`
    itself runs on the caller's thread, so what it decides does not depend on timing.
    """

    def __init__(
        self, timetables: Sequence[Timetable], order: Callable[[int, int], Callable[[], Frame]]
    ) -> None:
        self._order = order
        self._thread = ThreadPoolExecutor(1, "input")
        self._numbers = [(number for number, _ in table) for table in timetables]
        self._ordered = [deque[tuple[int, Future[Frame]]]() for _ in timetables]
        for _ in range(FRAMES_AHEAD):
            for ru in range(len(timetables)):
                self._order_next(ru, 0)

    def _order_next(self, ru: int, least: int) -> None:
        for number in self._numbers[ru]:
            if number >= least:
                self._ordered[ru].append((number, self._thread.submit(self._order(ru, number))))
                return

    def take(self, ru: int, number: int) -> Frame:
        """Return this frame. An RU's numbers must rise, and skipped ones are thrown away."""
        while True:
            self._order_next(ru, number)
            found, frame = self._ordered[ru].popleft()
            if found == number:
                return frame.result()
            frame.cancel()

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)
