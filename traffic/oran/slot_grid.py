"""One slot of one direction, as its U-plane sections."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.nr.compression import Compression
from megastation.kernels.nr.grant import PRB
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.traffic.nr.slot_time import SlotTime
from megastation.traffic.oran.sections import Section

Coverage = list[int]  # by stream and then symbol, a bit for each PRB


@lru_cache(maxsize=1024)
def prb_bits(prbs: range) -> int:
    return ((1 << prbs.step * len(prbs)) - 1) // ((1 << prbs.step) - 1) << prbs.start


class Loss(NamedTuple):
    eaxc: int
    symbol: int
    prbs: int  # how many


class SlotGrid:
    """A slot's sections on all streams. What was not sent reads as zeros."""

    def __init__(self, time: SlotTime, streams: tuple[int, ...], prbs: int, arrived: float) -> None:
        self.time, self.streams, self.prbs = time, streams, prbs
        self.arrived = self.ended = arrived  # the times of its first and last packets
        self.sections: list[tuple[int, Section]] = []  # each with its stream's index
        self.overlaps: list[tuple[int, Section]] = []  # with PRBs that an earlier one has
        self.covered: Coverage = [0] * (len(streams) * SYMBOLS)
        self.missing: Coverage = []  # once it is closed
        self.is_cut = False  # by the start or end of the capture, which is no loss

    @property
    def losses(self) -> list[Loss]:
        return [
            Loss(self.streams[place // SYMBOLS], place % SYMBOLS, bits.bit_count())
            for place, bits in enumerate(self.missing)
            if bits
        ]

    def values(self) -> NDArray[np.int32]:
        """[symbol][stream][subcarrier][I, Q]: the integers that were sent, which may pass int16."""
        values = np.zeros((SYMBOLS, len(self.streams), PRB * self.prbs, 2), np.int32)
        for compression in {section.compression for _, section in self.sections}:
            values += compression.unpack(self._gathered(compression))
        # Sections may share PRBs, each with other resource elements and zeros between them.
        for stream, section in self.overlaps:
            prbs = section.prbs
            row = values[section.symbol, stream].reshape(-1, PRB, 2)[
                prbs.start : prbs.stop : prbs.step
            ]
            later = section.compression.unpack(_rows(section)).reshape(row.shape)
            np.copyto(row, later, where=~row.any(axis=-1, keepdims=True))
        return values

    def packed(self, compression: Compression) -> NDArray[np.uint8]:
        """[symbol][stream][PRB][byte]. Sections that came with this compression are only copied."""
        if self.overlaps or any(each.compression != compression for _, each in self.sections):
            return np.asarray(compression.pack(self.values()))
        return self._gathered(compression)

    def _gathered(self, compression: Compression) -> NDArray[np.uint8]:
        size = compression.prb_bytes
        grid = np.zeros((SYMBOLS, len(self.streams), self.prbs, size), np.uint8)
        flat = grid.reshape(-1).data
        for stream, section in self.sections:
            if section.compression != compression:
                continue
            symbol, prbs = section.symbol, section.prbs
            if prbs.step == 1:
                at = ((symbol * len(self.streams) + stream) * self.prbs + prbs.start) * size
                flat[at : at + len(section.data)] = section.data
            else:
                grid[symbol, stream, prbs.start : prbs.stop : prbs.step] = _rows(section)
        return grid


def _rows(section: Section) -> NDArray[np.uint8]:
    return np.frombuffer(section.data, np.uint8).reshape(len(section.prbs), -1)
