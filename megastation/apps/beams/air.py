"""The emulated base station, channel and the mobile's front end, up to its converter."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from megastation.apps.beams.arrays import BEAMS, LONGEST_DELAY, Pair, Rays
from megastation.apps.beams.synchronisation import WINDOW
from megastation.apps.beams.waveform import (
    CELL,
    CHAINS,
    SAMPLE_RATE,
    SLICES,
    Samples,
    sch_order,
    sch_symbols,
)
from megastation.kernels.reference.ofdm import quantise
from megastation.traffic.air import noise_power
from megastation.traffic.radio import impairments

CONVERTER_BITS = 10
LEVELS_DB = (-70, -30)  # the range of the best pair's power, before the receiver's gain
EARLIEST, LATEST = 100, 2100  # samples, from when the mobile listens to when the SCH arrives


class MobileChannel:
    """The radio link to one mobile.

    `snr_db` is that of a data subcarrier on a receive chain, with the best narrow beams.
    """

    def __init__(self, paths: Rays, snr_db: float, cfo: float, rng: np.random.Generator) -> None:
        level = 10 ** (rng.uniform(*LEVELS_DB) / 10)
        self._amplitude = math.sqrt(level / paths.powers().max())
        self._noise = level * noise_power(snr_db) * CELL.fft_size / CELL.subcarriers
        self._cfo, self._rng, self._start = cfo, rng, int(rng.integers(EARLIEST, LATEST))
        self._sch = np.pad(sch_symbols(), [(0, 0), (0, LONGEST_DELAY)])
        self._echoes = np.array([impairments.delay(self._sch, delay) for delay in paths.delays])
        self._subframe, self.paths = 0, paths

    def scan(
        self, count: int, transmit: Sequence[int], receive: int, gain: float
    ) -> NDArray[np.int16]:
        """The next subframe's SCH as received.

        `transmit` has a beam for each slice, and `receive` is the mobile's. Both index the table of
        `count` beams.
        """
        through = self.paths.through(count)[list(transmit), receive]
        symbols = np.einsum(
            "rp,sp,psn->srn", self.paths.gains[:, 0], through, self._echoes, optimize=True
        )
        heard = np.zeros((CHAINS, WINDOW), np.complex64)
        for place, slice_ in enumerate(sch_order(self._subframe)):
            heard[:, self._start + place * CELL.samples :][:, : symbols.shape[-1]] += symbols[
                slice_
            ]
        self._subframe += 1
        return self._convert(heard, gain)

    def carry(self, pair: Pair, frames: Samples, gain: float) -> NDArray[np.int16]:
        """Send an SCH symbol and then `frames`, [chain][sample], on a pair of narrow beams."""
        sent = np.pad(frames, [(0, 0), (self._start + CELL.samples, CELL.samples)])
        sent[0, self._start :][: CELL.samples] = self._sch[pair.transmit % SLICES, : CELL.samples]
        gains = self.paths.gains * self.paths.through(BEAMS)[pair]
        return self._convert(
            impairments.multipath(sent, self.paths.delays, gains).sum(axis=1), gain
        )

    def _convert(self, heard: Samples, gain: float) -> NDArray[np.int16]:
        """Add the frequency offset and noise, amplify and quantise, to [chain][sample][I, Q]."""
        start = int(self._rng.integers(2**30))
        heard = impairments.frequency_offset(heard * self._amplitude, self._cfo, SAMPLE_RATE, start)
        counts = quantise(gain * impairments.add_noise(heard, self._noise, self._rng))
        spare = 16 - CONVERTER_BITS
        return np.asarray(counts >> spare << spare | 1 << spare - 1)
