"""Latency percentiles in bounded memory."""

import math
from collections import Counter
from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np

_LOG_WIDTH = math.log(1.001)  # a bucket's middle is within 0.05% of all that it holds
_SHORTEST = 1e-12


class Histogram:
    def __init__(self) -> None:
        self._buckets: Counter[int] = Counter()
        self.count = 0
        self.total = self.most = 0.0
        self._least = math.inf

    def add(self, value: float) -> None:
        self._buckets[math.floor(math.log(max(value, _SHORTEST)) / _LOG_WIDTH)] += 1
        self.count += 1
        self.total += value
        self.most, self._least = max(self.most, value), min(self._least, value)

    def extend(self, values: Sequence[float]) -> None:
        """The total is summed in order, so it does not depend on how values come in batches."""
        if values:
            buckets = np.floor(np.log(np.maximum(values, _SHORTEST)) / _LOG_WIDTH)
            self._buckets.update(buckets.astype(int).tolist())
            self.count += len(values)
            self.total = reduce(add, values, self.total)
            self.most, self._least = max(self.most, *values), min(self._least, *values)

    def copy(self) -> "Histogram":
        twin = Histogram()
        twin.include(self)
        return twin

    def include(self, other: "Histogram") -> None:
        self._buckets.update(other._buckets)
        self.count, self.total = self.count + other.count, self.total + other.total
        self.most, self._least = max(self.most, other.most), min(self._least, other._least)

    def since(self, earlier: "Histogram") -> "Histogram":
        """The values that were added after `earlier`, a `copy`, was made.

        `most` is only a bound.
        """
        rest = self.copy()
        rest._buckets -= earlier._buckets
        rest.count, rest.total = self.count - earlier.count, self.total - earlier.total
        return rest

    def counts_up_to(self, edges: Sequence[float]) -> list[int]:
        middles = np.exp((np.fromiter(self._buckets, float) + 0.5) * _LOG_WIDTH)
        counts = np.fromiter(self._buckets.values(), np.int64)
        return [int(counts[middles <= edge].sum()) for edge in edges]

    def quantile(self, share: float) -> float:
        """The smallest value that at least this share of all values do not exceed."""
        left = math.ceil(share * self.count - 1e-9)
        for bucket in sorted(self._buckets):
            left -= self._buckets[bucket]
            if left <= 0:
                return min(max(math.exp((bucket + 0.5) * _LOG_WIDTH), self._least), self.most)
        raise ValueError("an empty histogram has no quantiles")

    def ccdf(self, points: int = 200) -> list[tuple[float, float]]:
        """Pairs of a value and the share of all that are at least as large.

        The shares are spread on both a log and a linear scale.
        """
        if not self.count:
            return []
        shares = {round(self.count ** (n / points)) / self.count for n in range(points + 1)}
        shares |= {round(self.count * n / 40) / self.count for n in range(1, 41)} - {0.0}
        step = 1 / self.count
        return [(self.quantile(1 - share + step), share) for share in sorted(shares, reverse=True)]
