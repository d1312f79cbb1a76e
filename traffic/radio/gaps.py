"""The frames or slots of a stream that lack samples, as the radio did not record them."""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Sequence


class Gaps:
    """Of `count` frames, each of which lasts from its `start` to the next one's.

    `margin` is the samples at either end of a frame on which nothing depends.
    """

    def __init__(
        self,
        count: int,
        gaps: Sequence[range] = (),
        start: Callable[[int], float] = float,
        margin: int = 0,
    ) -> None:
        self._count, self._lacking, absent = count, Counter[int](), set[int]()
        for gap in gaps:
            first = bisect_right(
                range(count), gap.start, key=lambda n: round(start(n + 1)) - margin
            )
            stop = bisect_left(range(count), gap.stop, key=lambda n: round(start(n)) + margin)
            for index in range(first, stop):
                low, high = round(start(index)), round(start(index + 1))
                self._lacking[index] += min(high, gap.stop) - max(low, gap.start)
                if gap.start <= low + margin and high - margin <= gap.stop:
                    absent.add(index)
        self.recorded: Sequence[int] = range(count)  # the frames that have any samples
        if 0 < len(absent) < count:
            self.recorded = [index for index in range(count) if index not in absent]

    def damage(self, index: int) -> str | None:
        return f"{lacking} samples not recorded" if (lacking := self._lacking[index]) else None

    def notes(self, unit: str) -> list[str]:
        absent = self._count - len(self.recorded)
        if not self._lacking:
            return []
        return [
            f"the recording has gaps: {absent:,} {unit}(s) are missing and "
            f"were not offered, and {len(self._lacking) - absent:,} lack some samples"
        ]
