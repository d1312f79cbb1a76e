"""One antenna's samples, which are read as they are needed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from megastation.kernels.reference.arrays import Array
from megastation.traffic.radio.iq_files import IqFile, swapped

_DC_SECONDS = 1e-3


@dataclass(frozen=True)
class Recording:
    read: Callable[[int, int], Array]  # from a start and a count to samples, fewer at the end
    length: int
    sample_rate: float
    centre: float | None = None
    start: int = 0  # of a capture, among its file's samples
    global_start: int = 0  # and among the radio's

    @classmethod
    def from_file(cls, file: IqFile, antenna: int) -> "Recording":
        if file.sample_rate is None:
            raise ValueError(
                f"nothing gives the sample rate of {file.path}; pass it, as in --rate 30.72e6"
            )
        if not 0 <= antenna < file.channels:
            raise ValueError(
                f"--antenna is {antenna}; {file.path} has {file.channels}, counted from 0"
            )
        facts = file.sample_rate, file.frequency, file.pieces[0].start, file.pieces[0].time
        return cls(lambda *part: file.read(*part)[antenna], len(file), *facts)

    @classmethod
    def of(cls, samples: Array, sample_rate: float, centre: float | None = None) -> "Recording":
        return cls(lambda start, count: samples[start:][:count], len(samples), sample_rate, centre)

    def swapped(self) -> "Recording":
        """With I and Q in each other's places."""
        return replace(self, read=lambda *part: swapped(self.read(*part)))

    def then(self, later: "Recording") -> "Recording":
        if (self.sample_rate, self.centre) != (later.sample_rate, later.centre):
            raise ValueError("recordings that follow each other must share their rate and centre")

        def read(start: int, count: int) -> Array:
            first, stop = max(start - self.length, 0), max(start + count - self.length, 0)
            return np.concatenate([self.read(start, count), later.read(first, stop - first)])

        return Recording(read, self.length + later.length, self.sample_rate, self.centre)

    def padded(self, start: int, stop: int) -> Array:
        """The samples without the receiver's DC offset, and with zeros outside the recording."""
        samples = np.zeros(stop - start, np.complex64)
        there = self.read(max(start, 0), stop - max(start, 0))
        samples[max(-start, 0) :][: len(there)] = _without_dc(there, self.sample_rate)
        return samples


def _without_dc(samples: Array, sample_rate: float) -> Array:
    """Remove the DC of each millisecond.

    DC drifts as a receiver settles, and outweighs the subcarriers beside it.
    """
    if not len(samples):
        return samples
    pieces = np.array_split(samples, math.ceil(len(samples) / (sample_rate * _DC_SECONDS)))
    return np.concatenate([piece - np.complex64(piece.mean(dtype=complex)) for piece in pieces])
