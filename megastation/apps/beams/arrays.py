"""Emulated phased arrays, and the paths between them. Both ends have the same array and beams.

A chain drives a line of elements half a wavelength apart. The two chains share a beam, and have
a polarisation each.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from megastation.apps.beams.waveform import CELL, CHAINS, SLICES
from megastation.traffic.channels import complex_normal

ELEMENTS = 16
BEAMS = SLICES**2  # narrow beams; a slice is a wide beam that covers SLICES of them
SECTOR = np.radians(30)  # to either side
PHASE_STEP = 2 * np.pi / 64
# a wide beam shifts this many elements at each end by this phase
OUTER, OUTER_PHASE = 2, 2 * np.pi / 3
SCATTERED = 5  # paths
DIRECT_OVER_SCATTERED_DB = 10.0
LONGEST_DELAY = 48  # samples
CHANNELS = ("los", "nlos")

_PLACES = np.arange(ELEMENTS) - (ELEMENTS - 1) / 2


class Pair(NamedTuple):
    transmit: int
    receive: int


@cache
def beam_table(count: int) -> NDArray[np.float64]:
    """Each element's phase, [beam][element], for `count` beams that share the sector.

    A wide beam has its outer elements out of phase with the rest, which flattens its top and
    steepens its sides while every element stays on.
    """
    width = 2 * np.sin(SECTOR) / count  # in the sine of the angle
    middles = (np.arange(count) - (count - 1) / 2) * width
    is_outer = (np.abs(_PLACES) > ELEMENTS / 2 - OUTER) & (count < BEAMS)
    phases = np.pi * np.outer(middles, _PLACES) + OUTER_PHASE * is_outer
    return np.asarray(np.rint(phases / PHASE_STEP) * PHASE_STEP)


def array_gains(count: int, angles: NDArray[np.float64]) -> NDArray[np.complex128]:
    """[beam][angle], with 1 for a narrow beam that points straight at it."""
    steering = np.exp(1j * np.pi * np.outer(_PLACES, np.sin(angles)))
    return np.asarray(np.exp(-1j * beam_table(count)) @ steering / ELEMENTS)


@dataclass(frozen=True)
class Rays:
    departures: NDArray[np.float64]  # radians from the array's axis, [path]
    arrivals: NDArray[np.float64]
    delays: NDArray[np.float64]  # samples
    gains: NDArray[np.complex128]  # [receive chain][transmit chain][path]

    @classmethod
    def draw(cls, channel: str, rng: np.random.Generator) -> Self:
        """Rayleigh paths from anywhere in the sector and, for `los`, a stronger direct one."""
        count = 1 + SCATTERED
        sizes = np.abs(complex_normal(rng, count)).astype(np.float64)
        if channel == "los":
            sizes[0] = np.linalg.norm(sizes[1:]) * 10 ** (DIRECT_OVER_SCATTERED_DB / 20)
        # Each path rotates the polarisations in its own way.
        turns = np.linalg.qr(complex_normal(rng, count, CHAINS, CHAINS))[0]
        gains = np.moveaxis(turns, 0, -1) * sizes * np.exp(2j * np.pi * rng.random(count))
        delays = np.sort(rng.uniform(0, LONGEST_DELAY, count))
        departures, arrivals = rng.uniform(-SECTOR, SECTOR, (2, count))
        return cls(departures, arrivals, delays - delays[0], gains)

    def turned(self, radians: float) -> Self:
        """The paths after the mobile has rotated by `radians`."""
        return replace(self, arrivals=self.arrivals + radians)

    def through(self, count: int) -> NDArray[np.complex128]:
        """The arrays' gain on each path: [transmit beam][receive beam][path]."""
        return array_gains(count, self.departures)[:, None] * array_gains(count, self.arrivals)

    def powers(self) -> NDArray[np.float64]:
        """The true power of the data at a chain: [transmit beam][receive beam], narrow ones."""
        band = CELL.subcarriers / CELL.fft_size
        overlap = np.sinc(band * np.subtract.outer(self.delays, self.delays))
        overlap = overlap * np.einsum("rtp,rtq->pq", self.gains, self.gains.conj()) / CHAINS
        through = self.through(BEAMS)
        return np.asarray(((through @ overlap) * through.conj()).sum(axis=-1).real)

    def loss_db(self, pair: Pair) -> float:
        """How much weaker `pair` is than the best, which a noiseless full search would find."""
        powers = self.powers()
        return float(10 * np.log10(powers.max() / powers[pair]))
