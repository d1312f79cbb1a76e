"""95% confidence intervals."""

import math
from collections.abc import Sequence
from statistics import NormalDist, fmean, stdev

Z = NormalDist().inv_cdf(0.975)
_STUDENT = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262)  # from 1 degree on


def _student(degrees: int) -> float:
    if degrees <= len(_STUDENT):
        return _STUDENT[degrees - 1]
    return Z + (Z**3 + Z) / (4 * degrees) + (5 * Z**5 + 16 * Z**3 + 3 * Z) / (96 * degrees**2)


def mean_and_margin(values: Sequence[float]) -> tuple[float, float | None]:
    """The mean, and the half width of its interval, which is None for a single value."""
    count = len(values)
    return fmean(values), _student(count - 1) * stdev(values) / count**0.5 if count > 1 else None


def wilson(hits: float, trials: float) -> tuple[float, float]:
    centre, spread = hits + Z**2 / 2, Z * math.sqrt(hits * (trials - hits) / trials + Z**2 / 4)
    return max((centre - spread) / (trials + Z**2), 0.0), min(
        (centre + spread) / (trials + Z**2), 1.0
    )


def rate(shares: Sequence[float], trials: int) -> dict[str, float]:
    """An error rate, from its value in each of some independent samples of equal size.

    Errors come in bursts, so the samples' own spread counts. Where they show too little of it,
    the interval is that of `trials` independent events.
    """
    mean, margin = mean_and_margin(shares)
    low, high = wilson(mean * trials, trials)
    low, high = min(low, mean - (margin or 0)), max(high, mean + (margin or 0))
    return {"value": mean, "low": max(low, 0.0) if mean else 0.0, "high": min(high, 1.0)}
