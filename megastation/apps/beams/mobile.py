"""The mobile's controller: gain, the two-stage search for a beam pair, and tracking."""

import cmath
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from megastation.apps.beams.air import MobileChannel
from megastation.apps.beams.arrays import BEAMS, Pair
from megastation.apps.beams.synchronisation import LARGEST_OFFSET, WINDOW
from megastation.apps.beams.waveform import CELL, CHAINS, FRAME_SYMBOLS, SLICES, Samples
from megastation.apps.common.engine import Engine
from megastation.kernels.interface import Fields

THRESHOLD = 0.5  # of the half-symbol metric
SCAN_LEVEL_DB = -30  # below full scale; it leaves room for a far stronger beam to come
DATA_LEVEL_DB = -15
MOST_GAIN_DB = 80
MOST_SETTLING = 4  # subframes
MARGIN_DB = 1.0  # by which a pair must be better to replace the one in use
EARLY = CELL.cyclic_prefix // 4  # samples, for paths that come before the strongest


class Mobile:
    """The mobile's state. Powers are referred to before its gain, so they can be compared."""

    def __init__(self, sync: Engine, air: MobileChannel) -> None:
        self._sync, self._air = sync, air
        self.gain_db = 0
        self.pair: Pair | None = None
        self._power = 0.0  # of that pair
        self._loudest = 0.0  # the highest level in this search
        self._offsets = 0j  # the sum of all estimates as phasors, since they wrap at the limit
        self.pairs_tried = self.subframes = 0  # in the last search

    @property
    def cfo_hz(self) -> float | None:
        """The frequency offset: the mean of all estimates, each weighted by its power."""
        return cmath.phase(self._offsets) / math.pi * LARGEST_OFFSET if self._offsets else None

    def settle(self) -> None:
        """Before the first search, adjust the gain until the signal is in the converter's range."""
        for _ in range(MOST_SETTLING):
            before, self._loudest = self.gain_db, 0.0
            self._scan(SLICES, range(SLICES), 0)
            if abs(self.gain_db - before) <= 1:
                break
        self._offsets = 0j  # at too low a gain, the estimates measured the converter's own DC

    def search(self) -> bool:
        """Try every pair of slices, then the narrow beams in the best pair of slices.

        Returns whether the pair in use changed.
        """
        self.pairs_tried = self.subframes = 0
        pair, power = self._best(SLICES, range(SLICES), range(SLICES))
        if power:
            pair, power = self._best(BEAMS, _inside(pair.transmit), _inside(pair.receive))
        if (
            power and self.pair and self.pair != pair
        ):  # what is known of the old pair is out of date
            slice_, place = divmod(self.pair.transmit, SLICES)
            self._power = float(self._scan(BEAMS, _inside(slice_), self.pair.receive)[place])
        self._loudest = 0.0
        if not power > self._power * 10 ** (MARGIN_DB / 10):
            return False
        moved, self.pair, self._power = pair != self.pair, pair, power
        return moved

    def listen(self, frames: Samples) -> list[dict[str, Fields]]:
        """Have `frames`, [chain][sample], sent on the pair in use.

        Returns each frame's input, or none if the SCH symbol before them is missed.
        """
        assert self.pair is not None
        gain_db = _gain_for(self._power, DATA_LEVEL_DB)
        iq = self._air.carry(self.pair, frames, 10 ** (gain_db / 20))
        found = self._measure(iq[:, :WINDOW], gain_db)
        self._power = float(found["powers"][self.pair.transmit % SLICES])
        first, length = int(found["start"]) + CELL.samples - EARLY, frames.shape[1]
        if not (self._power and 0 <= first <= iq.shape[1] - length):
            self.pair, self._power = None, 0.0
            return []
        symbols = iq[:, first : first + length].reshape(CHAINS, -1, FRAME_SYMBOLS, CELL.samples, 2)
        return [
            {"samples": {"iq": each, "cfo_hz": self.cfo_hz}} for each in np.moveaxis(symbols, 0, 2)
        ]

    def _best(self, count: int, transmit: range, receive: range) -> tuple[Pair, float]:
        """The strongest pair of beams, and its power.

        In each subframe the base station sweeps `transmit`, while the mobile holds one of
        `receive`.
        """
        powers = np.array([self._scan(count, transmit, beam) for beam in receive])
        self.pairs_tried += powers.size
        self.subframes += len(powers)
        row, column = divmod(int(powers.argmax()), len(transmit))
        return Pair(transmit[column], receive[row]), float(powers.max())

    def _scan(self, count: int, transmit: Sequence[int], receive: int) -> NDArray[np.float64]:
        iq = self._air.scan(count, transmit, receive, 10 ** (self.gain_db / 20))
        found = self._measure(iq, self.gain_db)
        self._loudest = max(self._loudest, float(found["level"]))
        self.gain_db = _gain_for(self._loudest, SCAN_LEVEL_DB)
        return np.asarray(found["powers"])

    def _measure(self, iq: NDArray[np.int16], gain_db: int) -> Fields:
        """Find the SCH in `iq`. The slices' powers are 0 unless the metric passes THRESHOLD."""
        found = self._sync.process({"samples": {"iq": iq}})["found"]
        scale = np.float64(10 ** (-gain_db / 10))
        powers = found["powers"] * scale * (found["metric"] > THRESHOLD)
        self._offsets += cmath.rect(powers.max(), math.pi * found["cfo_hz"] / LARGEST_OFFSET)
        return found | {"powers": powers, "level": found["level"] * scale}


def _inside(slice_: int) -> range:
    return range(slice_ * SLICES, (slice_ + 1) * SLICES)


def _gain_for(power: float, level_db: float) -> int:
    """The gain in dB that brings `power` to `level_db`, in the amplifier's 1 dB steps."""
    wanted = level_db - 10 * math.log10(power) if power else MOST_GAIN_DB
    return min(max(round(wanted), 0), MOST_GAIN_DB)
