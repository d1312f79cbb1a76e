"""Which of an RU's frames carry traffic: a fixed pattern, random ones, or bursts."""

import math
import random
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from operator import itemgetter

Steps = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class LoadPattern:
    """An RU's load over time, which is in seconds."""

    steps: Steps = ()  # from each time on, the share of frames in use; all of them before the first
    seed: str | None = None  # with one, the frames are drawn at random, and else evenly spread
    burst: float | None = None  # the mean length of a random run of frames in use

    def share_at(self, time: float) -> float:
        passed = bisect_right(self.steps, time + 1e-12, key=itemgetter(0))
        return self.steps[passed - 1][1] if passed else 1.0

    def in_use(self, ru: int, start: float, frame_seconds: float) -> Iterator[bool]:
        """Whether each frame from `start` on carries traffic. It ends once no further one will."""
        silent_from = self.steps[-1][0] if self.steps and not self.steps[-1][1] else math.inf
        chance, credit, is_used = random.Random(f"{self.seed} {ru}"), 0.5, None
        for index in count():
            time = start + index * frame_seconds
            if time + 1e-12 >= silent_from:
                return
            share = self.share_at(time)
            if self.seed is None:
                is_used = credit + share >= 1
                credit += share - is_used
            elif self.burst is None or is_used is None or share in (0, 1):
                is_used = chance.random() < share
            else:
                # A Markov chain. A gap is at least a frame, so a high share lengthens the bursts.
                stops = min(frame_seconds / self.burst, 1.0, (1 - share) / share)
                is_used ^= chance.random() < (stops if is_used else stops * share / (1 - share))
            yield is_used
