"""An emulated array whose antennas transmit with other gains than they receive with."""

import math

import numpy as np

from megastation.kernels.cell import Cell
from megastation.kernels.reference import ofdm, pilots
from megastation.traffic.agora.calibration import (
    Calibrator,
    Gains,
    Symbols,
    round_frames,
    sending_antennas,
)
from megastation.traffic.channels import complex_normal

GAIN_SPREAD_DB = 2.0  # either way, of an antenna's transmit gain over its receive gain
DELAY_SPREAD = 1.0  # samples, either way, likewise; the phase may be any
PATH_SPREAD_DB = 3.0  # either way, of the path between an antenna and the reference
PILOT_RMS = 1 / 16  # of full scale, with its noise


class Chains:
    """The antennas' transmit and receive chains, and the calibration pilots that they receive.

    `noise` is relative to the mean power with which the antennas and the reference hear each other.
    """

    def __init__(self, cell: Cell, noise: float, seed: int, ru: int) -> None:
        self._cell, self._noise, self._key = cell, noise, (seed, ru, 3)
        rng, places = np.random.default_rng(self._key), np.arange(cell.subcarriers)

        def responses(decibels: float) -> Gains:
            level, phase, delay = rng.uniform(-1, 1, (3, cell.antennas, 1))
            radians = np.pi * (phase + 2 * DELAY_SPREAD * delay * places / cell.fft_size)
            return np.asarray(10 ** (decibels * level / 20) * np.exp(1j * radians), np.complex64)

        self.mismatch = responses(GAIN_SPREAD_DB)  # [antenna][subcarrier]: transmit over receive
        self._heard = responses(PATH_SPREAD_DB) * pilots.common_pilot(cell.subcarriers)

    def heard(self, number: int) -> Symbols:
        """What all antennas receive in that frame's C and L symbols."""
        cell, own = self._cell, self._cell.reference
        assert own is not None
        symbols, rng = cell.symbols("CL"), np.random.default_rng((*self._key, number % 2**32))
        shape = len(symbols), cell.antennas, cell.samples
        samples = complex_normal(rng, *shape) * math.sqrt(self._noise / cell.fft_size)
        for row, symbol, sender in zip(
            samples, symbols, sending_antennas(cell, number), strict=True
        ):
            grid, start = self._heard.copy(), own.uplink_offset
            if cell.schedule[symbol] == "C":
                grid, start = np.zeros_like(grid), own.downlink_offset
                back = self.mismatch[sender] / self.mismatch[own.antenna]
                grid[own.antenna] = self._heard[sender] * back
            grid[sender] = 0
            sent = ofdm.ofdm_modulate(cell, grid)[:, cell.zero_prefix :]
            length = cell.cyclic_prefix + cell.fft_size
            row[:, start : start + length] += sent[:, :length]
        level = (cell.subcarriers / cell.fft_size + self._noise) / cell.fft_size
        return np.asarray(ofdm.quantise(samples * (PILOT_RMS / math.sqrt(level))))

    def calibrate(self) -> Gains:
        """The gains from one round of frames before the first, as when an array starts up."""
        calibrator = Calibrator(self._cell)
        for number in range(-round_frames(self._cell), 0):
            calibrator.add(number, self.heard(number))
        return calibrator.gains()
