"""Reciprocity calibration: the air is the same both ways, but an antenna's electronics are not.

In L symbols the reference antenna sends the pilot to all others. In C symbols they take turns to
send it back. The air cancels in the ratio of the two, which leaves each antenna's receive gain over
its transmit gain, times one factor for all. The downlink is multiplied by that ratio.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell
from megastation.kernels.reference import mimo, ofdm, pilots
from megastation.kernels.reference.arrays import Array, power
from megastation.kernels.reference.signals import moving_sum

Gains = NDArray[np.complex64]  # [subcarrier][antenna]
Symbols = NDArray[np.int16]  # [C or L symbol][antenna][sample][I, Q]

SMOOTHING = 16  # subcarriers on either side
OVERSAMPLING = 8  # of the search for the delay between an antenna's two chains
AUDIBLE = 25  # the SNR over all subcarriers that shows a pilot; noise alone reaches about 10
# the cap on a gain, over the median; else one weak transmitter would turn all others down
LARGEST_GAIN = 4


def round_frames(cell: Cell) -> int:
    """The frames in a *round*, in which every antenna sends its calibration pilot once."""
    assert cell.reference is not None
    return -(-cell.reference.turns // cell.schedule.count("C"))


def sending_antennas(cell: Cell, number: int) -> list[int]:
    """The antenna that sends in each C or L symbol of frame `number`."""
    assert cell.reference is not None
    own, calls = cell.reference, cell.symbols("C")
    return [
        (number * len(calls) + calls.index(symbol)) % own.turns if symbol in calls else own.antenna
        for symbol in cell.symbols("CL")
    ]


def calibration_pilots(cell: Cell, number: int) -> Symbols:
    """What our radios send in that frame. The reference stays silent if it is its own turn."""
    assert cell.reference is not None
    pilot = ofdm.quantise(ofdm.ofdm_modulate(cell, pilots.common_pilot(cell.subcarriers)))
    symbols = cell.symbols("CL")
    sent = np.zeros((len(symbols), cell.antennas, cell.samples, 2), np.int16)
    for row, symbol, antenna in zip(sent, symbols, sending_antennas(cell, number), strict=True):
        if cell.schedule[symbol] == "L" or antenna != cell.reference.antenna:
            row[antenna] = pilot
    return sent


class Calibrator:
    """Keeps each antenna's latest measurement. An unmeasured one is taken to be reciprocal."""

    def __init__(self, cell: Cell) -> None:
        assert cell.reference is not None
        self._cell, self._reference = cell, cell.reference
        self._ratios = np.ones((cell.antennas, cell.subcarriers), np.complex64)
        self._slopes = np.full(cell.antennas, np.nan)  # radians per subcarrier, once measured

    def add(self, number: int, heard: Symbols) -> None:
        """Take in the C and L symbols that all antennas received in frame `number`."""
        cell, own = self._cell, self._reference
        is_call = np.array([cell.schedule[symbol] == "C" for symbol in cell.symbols("CL")])
        for row, antenna in enumerate(sending_antennas(cell, number)):
            if is_call[row] and antenna != own.antenna and antenna not in cell.outside:
                up = self._hear(heard[~is_call, antenna], own.uplink_offset)
                down = self._hear(heard[row, None, own.antenna], own.downlink_offset)
                self._measure(antenna, *up, *down)

    def _hear(self, symbols: Symbols, offset: int) -> tuple[Array, float]:
        """The mean spectrum of these symbols, and its noise."""
        cell = replace(self._cell, receive_offset=offset)
        bins = ofdm.spectrum(cell, symbols).mean(axis=0)
        return bins[ofdm.used_bins(cell)], mimo.estimate_noise(cell, bins)

    def _measure(
        self, antenna: int, up: Array, up_noise: float, down: Array, down_noise: float
    ) -> None:
        products, places = up * down.conj(), np.arange(len(up))
        profile = power(np.fft.fft(products, OVERSAMPLING * len(up)))
        if not profile.max() > min(AUDIBLE, len(up) / 2) * power(products).sum():
            return
        slope = 2 * np.pi * np.fft.fftfreq(len(profile))[profile.argmax()]
        ramp = np.exp(1j * slope * places)
        ours, theirs = (
            np.maximum(_smooth(power(heard) - noise), _smooth(power(heard)) / 100)
            for heard, noise in ((up, up_noise), (down, down_noise))
        )
        phase = np.angle(_smooth(products * ramp.conj()))
        self._ratios[antenna] = np.sqrt(ours / theirs) * np.exp(1j * phase) * ramp
        self._slopes[antenna] = slope

    def gains(self) -> Gains:
        """The downlink's calibration gains. The largest is 1, so that nothing clips."""
        cell, ratios = self._cell, self._ratios.copy()
        if (is_measured := ~np.isnan(self._slopes)).any():
            # The reference's own delay is in all of them, and would only make the users hear late.
            common = np.angle(np.exp(1j * self._slopes[is_measured]).sum())
            is_measured[self._reference.antenna] = True
            ratios[is_measured] *= np.exp(-1j * common * np.arange(cell.subcarriers))
        ratios[list(cell.outside)] = 0
        sizes = np.abs(ratios)
        most = LARGEST_GAIN * np.median(sizes[sizes > 0])
        ratios *= most / np.maximum(sizes, most)
        return np.ascontiguousarray(ratios.T / np.abs(ratios).max(), np.complex64)


def _smooth(values: Array) -> Array:
    return moving_sum(np.pad(values, SMOOTHING), 2 * SMOOTHING + 1)


class RecordedCalibration:
    """Gains for frames read in any order: each uses the round before its own, or the first."""

    def __init__(self, cell: Cell, frames: int, read: Callable[[int], Symbols]) -> None:
        self._cell, self._frames, self._read = cell, frames, read
        self._of_round = lru_cache(2)(self._measure)

    def gains(self, number: int) -> Gains:
        return self._of_round(max(number // round_frames(self._cell) - 1, 0))

    def _measure(self, index: int) -> Gains:
        calibrator, length = Calibrator(self._cell), round_frames(self._cell)
        for number in range(index * length, min((index + 1) * length, self._frames)):
            calibrator.add(number, self._read(number))
        return calibrator.gains()
