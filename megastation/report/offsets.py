"""Each user's frequency offset and delay in a frame of an Agora cell, from its records."""

import math

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell
from megastation.kernels.interface import Sounded, Tracking
from megastation.kernels.reference import tracking
from megastation.kernels.reference.arrays import Array
from megastation.kernels.reference.survey import LEAST_COHERENCE, SIGMAS

LARGE_TURN = 0.4  # radians; decisions show a smaller one
INTERFERED_COMMON = 0.9  # of the power of neighbouring estimates; an interferer blurs the rest


def offsets_of(cell: Cell, records: NDArray[np.void]) -> NDArray[np.float64]:
    """[...][data symbol] records to [...][user][hertz, microseconds], or NaN."""
    rows = np.moveaxis(records["tracking"], (-2, -3), (0, -1))  # [row][...][user][symbol]
    symbol_seconds = cell.frame_seconds / len(cell.schedule)
    hertz = _drift(cell, rows) / (2 * np.pi * symbol_seconds)
    body_us = 1e6 * symbol_seconds * cell.fft_size / cell.samples
    delay = -_slope(cell, rows, records["sounding"][..., 0, :, :]) * body_us / (2 * np.pi)
    return np.stack([hertz, delay], axis=-1, dtype=np.float64)


def uprightness(cell: Cell, records: NDArray[np.void]) -> Array:
    """[...][user]: the mean cosine of the large turns that were left in the points.

    A kernel sees one symbol. All together show where it was a quarter turn out, or saw no phase.
    """
    rows = np.moveaxis(records["tracking"], (-2, -3), (0, -1))
    known, drift = rows[Tracking.IS_KNOWN] > 0, _drift(cell, rows)[..., None]
    lever, line = rows[Tracking.SLOPE] * tracking.anchors(cell)[:, None], drift * _times(cell)
    rest = np.where(known, rows[Tracking.PHASE] + lever - line, 0)
    start = rest[..., :1] * bool(cell.uplink_user_pilots)
    steady = np.unwrap(np.concatenate([start, rest], axis=-1), period=np.pi / 2)[..., 1:]
    left = _wrapped(line + steady - rows[Tracking.UNDONE] - lever * known, math.tau)
    is_sure = known.all(axis=-1, keepdims=True) | (cell.uplink_user_pilots == 0)
    return np.cos(np.where(is_sure & (np.abs(left) > LARGE_TURN), left, 0)).mean(axis=-1)


def _times(cell: Cell) -> Array:
    """[user][data symbol], in symbols from the user's P symbol."""
    sounded = np.array(cell.pilot_symbols)[np.arange(cell.users) // cell.group_size]
    return np.array(cell.uplink_data_symbols) - sounded[:, None]


def _wrapped(radians: Array, period: float) -> Array:
    return radians - period * np.rint(radians / period)


def _mean_angle(radians: Array, weights: Array) -> Array:
    return np.arctan2(*((part(radians) * weights).sum(axis=-1) for part in (np.sin, np.cos)))


def _drift(cell: Cell, rows: Array) -> Array:
    """Radians per symbol: from a line through the phases, which may be quarter turns off."""
    known = rows[Tracking.IS_KNOWN]
    phases = rows[Tracking.PHASE] + rows[Tracking.SLOPE] * tracking.anchors(cell)[:, None]
    is_seen = known.mean(axis=-1) > 0.5
    if cell.uplink_user_pilots and len(cell.uplink_data_symbols) == 1:
        return np.where(is_seen, rows[Tracking.DRIFT][..., 0], np.nan)
    times, is_next = _times(cell), np.diff(cell.uplink_data_symbols) == 1
    steps, pairs = np.diff(phases), known[..., 1:] * known[..., :-1] * is_next
    rough = _mean_angle(steps, pairs)
    rough += _mean_angle(4 * (steps - rough[..., None]), pairs) / 4
    if not cell.uplink_user_pilots:  # the phase then starts from 0 in the user's P symbol
        rough = np.where(
            pairs.any(axis=-1), rough, _wrapped(phases[..., 0], math.tau) / times[:, 0]
        )
        phases, times = (np.insert(each, 0, 0, axis=-1) for each in (phases, times))
        known = np.insert(known, 0, 1, axis=-1)
    rest = phases - rough[..., None] * times
    rest = _wrapped(rest - _mean_angle(4 * rest, known)[..., None] / 4, np.pi / 2)
    count = np.maximum(known.sum(axis=-1, keepdims=True), 1)
    levers = known * (times - (known * times).sum(axis=-1, keepdims=True) / count)
    span = (levers**2).sum(axis=-1)
    return rough + (levers * rest).sum(axis=-1) / np.where(is_seen & (span > 0), span, np.nan)


def _slope(cell: Cell, rows: Array, sounding: Array) -> Array:
    """Radians per subcarrier. The pilots are surer, but know it only within a turn per group."""
    lag = sounding[..., Sounded.LAG_REAL, :] + 1j * sounding[..., Sounded.LAG_IMAG, :]
    common = (np.abs(lag) / np.maximum(sounding[..., Sounded.LEVEL, :], 1e-30)) ** 2
    is_coherent = common > max(LEAST_COHERENCE**2, SIGMAS**2 / cell.array_size / cell.groups)
    is_coherent &= (sounding[..., Sounded.IS_INTERFERED, :] == 0) | (common > INTERFERED_COMMON)
    by_pilots, known = np.angle(lag) / cell.group_size, rows[Tracking.IS_KNOWN]
    is_seen = (known.mean(axis=-1) > 0.5) & (cell.group_size > 1)
    by_data = (rows[Tracking.SLOPE] * known).sum(axis=-1) / np.where(is_seen, known.sum(-1), np.nan)
    nearest = by_data + _wrapped(by_pilots - by_data, math.tau / cell.group_size)
    return np.where(is_coherent, np.where(is_seen, nearest, by_pilots), by_data)
