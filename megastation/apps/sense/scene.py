"""An emulated room, sounded by the link's pilots: a direct path, a wall, and something moving."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from megastation.apps.link.waveform import LEVEL, PAPER_RATE, link_cell
from megastation.apps.sense.soundings import Response, Soundings, link_estimates
from megastation.kernels.reference import ofdm
from megastation.kernels.reference.pilots import common_pilot
from megastation.kernels.reference.signals import turns
from megastation.traffic.air import noise_power
from megastation.traffic.frames import quantised
from megastation.traffic.radio.impairments import add_noise

LIGHT = 299_792_458.0
WALL = (-10.0, 30.0)  # dB under the direct path, and metres away
BODY_DB, LIMB_DB = -15.0, -24.0
NEAREST, RANGE = 4.0, 20.0  # metres; a steady target that leaves this stretch comes in again
WALK_SPEED, WALK_SECONDS = 1.5, 4.0  # the walker's top speed, and the time to walk there and back
STRIDE, STRIDE_SECONDS = 0.25, 0.9  # metres by which a limb swings, at full speed
TIMING_ERROR = 8  # samples either way, anew in each slot
BLOCK = 256  # slots made at once


@dataclass(frozen=True)
class Room:
    """The scene. The two radios stand side by side, so an echo travels twice the distance."""

    speed: float | None  # of a steady target, towards the radios; None for a walker
    snr_db: float
    interval: float
    frequency: float

    def reflectors(self, times: NDArray[np.float64]) -> list[tuple[float, NDArray[np.float64]]]:
        """Each reflector's level in dB, and its distance at those times."""
        if self.speed is not None:
            return [(BODY_DB, NEAREST + RANGE / 2 - self.speed * times)]
        walk = 2 * np.pi * times / WALK_SECONDS
        body = NEAREST + WALK_SPEED * WALK_SECONDS / (2 * np.pi) * (1 + np.cos(walk))
        swing = STRIDE * np.sin(walk) * np.sin(2 * np.pi * times / STRIDE_SECONDS)
        return [(BODY_DB, body), (LIMB_DB, body + swing), (LIMB_DB, body - swing)]

    def soundings(self, slots: int, seed: int) -> Soundings:
        return Soundings(
            self._slots(slots, np.random.default_rng(seed)), self.interval, self.frequency
        )

    def _slots(self, slots: int, rng: np.random.Generator) -> Iterator[tuple[int, Response]]:
        """Each slot's number and channel estimate.

        The radios share no clock, so each slot has a timing error and a phase of its own.
        """
        cell = link_cell("1x1", {}).cell
        frequencies = np.fft.fftfreq(cell.fft_size)[ofdm.used_bins(cell)]  # cycles per sample
        pilot = common_pilot(cell.subcarriers) * LEVEL * cell.fft_size / math.sqrt(cell.subcarriers)
        for first in range(0, slots, BLOCK):
            numbers = np.arange(first, min(first + BLOCK, slots))
            response = np.ones((len(numbers), cell.subcarriers), np.complex64)
            for level, metres in [
                (WALL[0], np.full(1, WALL[1])),
                *self.reflectors(numbers.astype(np.float64) * self.interval),
            ]:
                kept = metres if len(metres) == 1 else NEAREST + (metres - NEAREST) % RANGE
                echo = turns(self.frequency, 2 * metres[:, None] / LIGHT) * 10 ** (level / 20)
                response += echo * turns(2 * kept[:, None] / LIGHT * PAPER_RATE, frequencies)
            late = rng.uniform(-TIMING_ERROR, TIMING_ERROR, (len(numbers), 1))
            response *= turns(late, frequencies) * turns(1, rng.random(late.shape))
            heard = add_noise(
                ofdm.ofdm_modulate(cell, response * pilot), LEVEL**2 * noise_power(self.snr_db), rng
            )
            yield from zip(
                numbers.tolist(), link_estimates(cell, quantised(heard)[0], 0), strict=True
            )
