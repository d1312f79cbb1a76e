"""Each user's frequency offset and delay in a frame of an Agora cell, from its records.

A kernel sees one symbol, whose phase it may miss or take a quarter turn out. A line through all
the symbols' phases gives the offset, and shows those slips.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell
from megastation.kernels.interface import Sounded, Tracking
from megastation.kernels.reference import tracking
from megastation.kernels.reference.arrays import Array
from megastation.kernels.reference.survey import LEAST_COHERENCE, SIGMAS

QUARTER = math.pi / 2
LARGE_TURN = 0.4  # radians; decisions show a smaller one
INTERFERED_COMMON = 0.9  # of the power of neighbouring estimates; an interferer blurs the rest


class Followed(NamedTuple):
    """What following each user's phase through a frame shows."""

    offsets: NDArray[np.float64]  # [...][user][hertz, microseconds], or NaN
    upright: Array  # [...][user]: the mean cosine of the large turns that were left in the points


def offsets_of(cell: Cell, records: NDArray[np.void]) -> NDArray[np.float64]:
    return follow(cell, records).offsets


def follow(cell: Cell, records: NDArray[np.void]) -> Followed:
    """Follow each user's phase through [...][data symbol] records."""
    rows = np.ascontiguousarray(np.moveaxis(records["tracking"], (-2, -3), (0, -1)))
    known, (times, anchors) = rows[Tracking.IS_KNOWN], _geometry(cell)  # [...][user][symbol]
    count = known.sum(axis=-1)
    is_seen = count > known.shape[-1] / 2
    slope = (rows[Tracking.SLOPE] * known).sum(axis=-1) / np.maximum(count, 1)
    lever = (slope * anchors)[..., None]  # from the middle of a group to the user's pilot
    phases, undone = rows[Tracking.PHASE] + lever, rows[Tracking.UNDONE] + lever * known
    if not cell.uplink_user_pilots:  # the phase then starts from 0 in the user's P symbol
        zeros = np.zeros_like(lever)
        phases, undone = (np.concatenate([zeros, each], axis=-1) for each in (phases, undone))
        known = np.concatenate([zeros + 1, known], axis=-1)

    if phases.shape[-1] == 1:
        drift, upright = rows[Tracking.DRIFT][..., 0], np.ones_like(slope)
    else:
        drift, is_plain = _plain_drift(phases, known, times)
        upright, others = np.ones_like(slope), ~is_plain & is_seen
        if others.any():
            own = phases[others], known[others], np.broadcast_to(times, phases.shape)[others]
            drift[others] = _slipping_drift(*own)
            upright[others] = _uprightness(cell, *own, undone[others], drift[others, None])

    symbol_seconds = cell.frame_seconds / len(cell.schedule)
    by_data = np.where(is_seen & (cell.group_size > 1), slope, np.nan)
    turns = _surest_slope(cell, by_data, records["sounding"][..., 0, :, :]) / -math.tau
    hertz = np.where(is_seen, drift / (math.tau * symbol_seconds), np.nan)
    delay = turns * (1e6 * symbol_seconds * cell.fft_size / cell.samples)
    return Followed(np.stack([hertz, delay], axis=-1, dtype=np.float64), upright)


@lru_cache(maxsize=64)
def _geometry(cell: Cell) -> tuple[Array, Array]:
    """Each phase's time, in symbols from the user's P symbol; and `tracking.anchors`."""
    sounded = np.array(cell.pilot_symbols)[np.arange(cell.users) // cell.group_size]
    times = np.array(cell.uplink_data_symbols) - sounded[:, None]
    times = np.pad(times, [(0, 0), (int(not cell.uplink_user_pilots), 0)])
    return times.astype(np.float32), tracking.anchors(cell).astype(np.float32)


def _wrapped(radians: Array, period: float) -> Array:
    return radians - period * np.rint(radians / period)


def _sums(radians: Array, weights: Array) -> tuple[Array, Array]:
    return (np.sin(radians) * weights).sum(axis=-1), (np.cos(radians) * weights).sum(axis=-1)


def _plain_drift(phases: Array, known: Array, times: Array) -> tuple[Array, Array]:
    """The phase's slope in radians per symbol, and whether all phases were known and near it.

    That holds for most users, who then need no `_slipping_drift`.
    """
    phases = phases.copy()
    phases[..., 1:] = phases[..., :1] + _wrapped(np.diff(phases), math.tau).cumsum(axis=-1)
    levers = times - times.mean(axis=-1, keepdims=True)
    drift = (phases * (levers / (levers**2).sum(axis=-1, keepdims=True))).sum(axis=-1)
    rest = phases - drift[..., None] * times
    return drift, known.all(axis=-1) & (np.ptp(rest, axis=-1) < LARGE_TURN)


def _slipping_drift(phases: Array, known: Array, times: Array) -> Array:
    """The slope of [row][symbol] phases of which some are unknown, or wrong by quarter turns."""
    steps, pairs = np.diff(phases), known[:, 1:] * known[:, :-1] * (np.diff(times) == 1)
    rough = np.arctan2(*_sums(steps, pairs))
    rough += np.arctan2(*_sums(4 * (steps - rough[:, None]), pairs)) / 4

    def steadiness(radians: Array) -> Array:
        return sum(np.hypot(*_sums(n * radians, known)) for n in (1, 4))

    # A few noisy steps may give a line that fits worse than none.
    rough *= steadiness(phases - rough[:, None] * times) >= steadiness(phases)
    rest = phases - rough[:, None] * times
    rest = _wrapped(rest - np.arctan2(*_sums(4 * rest, known))[:, None] / 4, QUARTER)
    middle = (known * times).sum(axis=-1, keepdims=True) / known.sum(axis=-1, keepdims=True)
    levers = known * (times - middle)
    return rough + (levers * rest).sum(axis=-1) / (levers**2).sum(axis=-1)


def _uprightness(
    cell: Cell, phases: Array, known: Array, times: Array, undone: Array, drift: Array
) -> Array:
    """Each row's `Followed.upright`."""
    line = drift * times
    rest = (phases - line) * known
    rest[:, 1:] = rest[:, :1] + _wrapped(np.diff(rest), QUARTER).cumsum(axis=-1)
    left = _wrapped(line + rest - undone, math.tau)
    # With user pilots the line has no known start, so it cannot stand in for a missing phase.
    is_sure = known.all(axis=-1, keepdims=True) | (not cell.uplink_user_pilots)
    cosines = np.cos(left * (is_sure & (np.abs(left) > LARGE_TURN)))
    return cosines[:, -len(cell.uplink_data_symbols) :].mean(axis=-1)


def _surest_slope(cell: Cell, by_data: Array, sounding: Array) -> Array:
    """The phase's slope in radians per subcarrier, which gives the delay.

    The pilots give it more precisely than the data, but only within a turn per group.
    """
    real, imag, level = (
        sounding[..., row, :] for row in (Sounded.LAG_REAL, Sounded.LAG_IMAG, Sounded.LEVEL)
    )
    common = (np.hypot(real, imag) / np.maximum(level, 1e-18)) ** 2
    is_coherent = common > max(LEAST_COHERENCE**2, SIGMAS**2 / cell.array_size / cell.groups)
    is_coherent &= (sounding[..., Sounded.IS_INTERFERED, :] == 0) | (common > INTERFERED_COMMON)
    guess, by_pilots = np.where(np.isnan(by_data), 0, by_data), np.arctan2(imag, real)
    nearest = guess + _wrapped(by_pilots / cell.group_size - guess, math.tau / cell.group_size)
    return np.where(is_coherent, nearest, by_data)
