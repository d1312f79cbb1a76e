"""The sent payloads for an input of packets, which carry only samples."""

import os
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell
from megastation.kernels.interface import round_up
from megastation.traffic.agora.calibration import Calibrator
from megastation.traffic.agora.files import read_truth
from megastation.traffic.frames import Frame
from megastation.traffic.generator import payloads

GENERATED = "generated"  # in place of a path: the payloads that `send` makes
SENT_FRAMES = 17


def sent_frames(cell: Cell) -> int:
    """The number of distinct frames that `send` repeats.

    Where users are served in rotation, it is a whole number of rotations.
    """
    turns = cell.users if cell.spatial_streams else 1
    return round_up(SENT_FRAMES, turns)


class Payloads(NamedTuple):
    downlink: NDArray[np.uint8] | None
    uplink: NDArray[np.uint8] | None


class Truth:
    """Each frame's payloads.

    The uplink's is known only from `source`. The downlink's is generated if `source` lacks it.
    """

    def __init__(self, cell: Cell, source: str | os.PathLike[str] | None, seed: int) -> None:
        self._cell, self._knows_uplink = cell, source == GENERATED
        self._files = {} if source in (None, GENERATED) else read_truth(Path(source or ""), cell)
        self._cycle = sent_frames(cell)
        self._reciprocal = Calibrator(cell).gains() if cell.reference else None
        self._generated = lru_cache(self._cycle)(lambda index: payloads(cell, seed, 0, index))
        self._read = lru_cache(2 * SENT_FRAMES)(
            lambda side, index: np.array(self._files[side][index], order="C")
        )
        if self._knows_uplink or (cell.downlink and "dl" not in self._files):
            for index in range(self._cycle):  # now, rather than while the clock runs
                self._generated(index)

    def frame(self, iq: NDArray[np.int16], number: int) -> Frame:
        """The frame with its payloads. It measures no calibration, as that needs C and L."""
        served = self._cell.served(number)
        return Frame(iq, *self.of(number), senders=served, calibration=self._reciprocal)

    def of(self, number: int) -> Payloads:
        """Frame `number`'s payloads. Those of a file repeat, by the sender's frame number."""
        read: dict[str, NDArray[np.uint8] | None] = {
            side: self._read(side, number % len(file)) for side, file in self._files.items()
        }
        if self._knows_uplink:
            read["ul"] = self._generated(number % self._cycle)[0]
        if self._cell.downlink and "dl" not in read:
            read["dl"] = self._generated(number % self._cycle)[1]
        return Payloads(read.get("dl"), read.get("ul"))
