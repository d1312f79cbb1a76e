"""How much of an SSB's measured frequency is its place in the band, and how much is error.

The place is a point of the synchronisation raster, or else a whole number of subcarriers from the
recording's centre. The phase step between symbols measures the error about four times as well as
the symbols themselves do, but senders add a step of their own that depends on the carrier
(TS 38.211 5.4). So each guess at place and carrier is weighed by how well the two agree.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from megastation.kernels.nr.control.ssb import SYMBOL_TIME
from megastation.kernels.reference.arrays import Array

FR2_START = 24.25e9
_GSCNS = range(2, 26640)
_TYPICAL_ERROR = 5e-6  # of a cheap oscillator
# the standard deviation of one SSB's frequency in subcarriers: at 0 dB, and at best
_SPREAD, _LEAST_SPREAD = 0.0135, 0.004
_OFF_RASTER = 0.005  # the prior odds of one place off the raster against one on it


class Measurement(NamedTuple):
    hertz: float  # of the SSB's centre, from the recording's centre
    turn: float  # the phase step, in cycles a symbol
    snr: float


class Offset(NamedTuple):
    place_hz: float  # from the recording's centre
    error_hz: float
    gscn: int | None


def raster_hz(gscn: int) -> float:
    """TS 38.104 Table 5.4.3.1-1."""
    if gscn < 7499:
        return (gscn + 1) // 3 * 1200e3 + ((gscn + 1) % 3 * 2 + 1) * 50e3
    return (
        3000e6 + (gscn - 7499) * 1440e3 if gscn < 22256 else 24250.08e6 + (gscn - 22256) * 17280e3
    )


def nearest_gscn(hertz: float) -> int:
    guesses = 3 * hertz / 1200e3, 7499 + (hertz - 3e9) / 1440e3, 22256 + (hertz - 24250e6) / 17280e3
    tried = (int(guess) + step for guess in guesses for step in range(-2, 3))
    near = (min(max(gscn, _GSCNS[0]), _GSCNS[-1]) for gscn in tried)
    return min(near, key=lambda gscn: abs(raster_hz(gscn) - hertz))


def _carriers(place: float, spacing: float, centre: float | None) -> tuple[Array, Array]:
    """The carriers on which the sender's phase step may be based, and their prior odds.

    0 stands for no step. If `centre` is unknown, the others are those that put the SSB on the
    raster.
    """
    if centre is not None:
        return np.array([0, centre]), np.array([0.2, 0.7])
    first = {15e3: 3000, 30e3: 7499}.get(spacing, 22256)
    count = 24 if spacing == 15e3 else 16  # the step repeats after so many points
    points = [raster_hz(first + i) - place for i in range(count)]
    return np.array([0, *points]), np.array([0.3, *[0.6 / count] * count])


def split_offset(seen: Sequence[Measurement], spacing: float, centre: float | None) -> Offset:
    frequencies, turns, snr = np.array(seen).T
    measured = float(np.average(frequencies, weights=snr))
    turn = np.angle(snr @ np.exp(2j * np.pi * turns)) / (2 * np.pi)
    spread = spacing * np.hypot(_SPREAD / np.sqrt(snr.sum()), _LEAST_SPREAD)
    period = spacing / SYMBOL_TIME

    def weigh(place: float, gscn: int | None) -> tuple[float, Offset]:
        error = measured - place
        carriers, odds = _carriers(place, spacing, centre)
        misfits = ((turn - (error - carriers) / period + 0.5) % 1 - 0.5) * period
        fits = odds * np.exp(-((misfits / spread) ** 2) / 2) / (spread * np.sqrt(2 * np.pi))
        evidence = fits.sum() + (1 - odds.sum()) / period  # the rest: some other carrier
        usual = max(_TYPICAL_ERROR * abs(centre or 0), spacing / 2)
        prior = (_OFF_RASTER if gscn is None else 1) / (1 + (error / usual) ** 2) ** 2
        return prior * evidence, Offset(place, float(error + fits @ misfits / evidence), gscn)

    guesses = [weigh(round(measured / spacing) * spacing, None)]
    if centre is not None:
        nearest = nearest_gscn(centre + measured)  # below 3 GHz, they come in threes 100 kHz apart
        near = range(max(nearest - 2, _GSCNS[0]), min(nearest + 2, _GSCNS[-1]) + 1)
        guesses += [weigh(raster_hz(gscn) - centre, gscn) for gscn in near]
    return max(guesses, key=lambda guess: guess[0])[1]
