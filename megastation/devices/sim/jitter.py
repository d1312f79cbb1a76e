"""Random extra run time in the model.

It depends only on the seed, RU, frame and instruction, so every policy meets the same.
"""

from functools import cache
from math import log

DRAWS = 1 << 14
_WORD = (1 << 64) - 1


def _mix(key: int) -> int:
    """The output function of SplitMix64."""
    key = (key + 0x9E3779B97F4A7C15) & _WORD
    key = (key ^ key >> 30) * 0xBF58476D1CE4E5B9 & _WORD
    key = (key ^ key >> 27) * 0x94D049BB133111EB & _WORD
    return key ^ key >> 31


@cache
def _exponential_draws() -> list[float]:
    """The quantiles of a unit exponential, in a fixed shuffled order. They stay below 10.4."""
    return [-log((rank + 0.5) / DRAWS) for rank in sorted(range(DRAWS), key=_mix)]


class Jitter:
    """One RU's jitter. Instruction i of a frame draws `draws[(first + i * stride) % DRAWS]`."""

    def __init__(self, seed: int, ru: int) -> None:
        self.draws = _exponential_draws()
        self._key = _mix(_mix(seed) + ru)
        self._recent: dict[int, tuple[int, int]] = {}

    def walk(self, frame: int) -> tuple[int, int]:
        """A frame's `first` and `stride`."""
        walk = self._recent.get(frame)
        if walk is None:
            if len(self._recent) > 64:
                self._recent.clear()
            key = _mix(self._key + frame)
            walk = self._recent[frame] = key % DRAWS, (key >> 32) % DRAWS | 1
        return walk
