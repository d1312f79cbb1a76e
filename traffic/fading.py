"""What a channel is during one frame: responses on subcarriers, or delayed paths."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell
from megastation.kernels.nr.cell import NrCell
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.reference.signals import turns

Response = NDArray[np.complex64]
Floats = NDArray[np.float64]

NARROWEST_FADE = 16  # subcarriers


def subcarrier_spacing(cell: Cell) -> float:
    """In hertz: the sample rate over the FFT size."""
    return len(cell.schedule) * cell.samples / cell.frame_seconds / cell.fft_size


class Aperture(NamedTuple):
    """The dimensions that a channel must cover. A *sender* is one antenna of a user."""

    antennas: int
    layers: tuple[int, ...]  # each user's senders
    subcarriers: int
    lowest: int  # the first subcarrier's index, counted from the carrier frequency
    spacing_hz: float
    fade: int  # subcarriers that `rayleigh` draws as one
    symbols: int  # in a frame
    frame_seconds: float

    @classmethod
    def of(cls, cell: Cell | NrCell) -> Self:
        if isinstance(cell, Cell):
            fade = math.ceil(NARROWEST_FADE / cell.group_size) * cell.group_size
            lowest = cell.first_subcarrier - (cell.fft_size + 1) // 2
            band = cell.subcarriers, lowest, subcarrier_spacing(cell), fade
            layers, symbols = (1,) * cell.users, len(cell.schedule)
        else:  # DM-RS is interpolated over the band, which assumes fades without edges
            count = cell.carrier.subcarriers
            band = count, -count // 2, cell.carrier.spacing_hz, count
            layers, symbols = tuple(grant.layers for grant in cell.uplink), SYMBOLS
        return cls(cell.antennas, layers, *band, symbols, cell.frame_seconds)

    @property
    def senders(self) -> int:
        return sum(self.layers)

    @property
    def users(self) -> list[slice]:
        """Each user's senders."""
        stops = np.cumsum(self.layers).tolist()
        return [slice(stop - count, stop) for stop, count in zip(stops, self.layers, strict=True)]

    def delaying(self, seconds: Floats) -> Response:
        """[delay][subcarrier]: the response of each delay."""
        hertz = (self.lowest + np.arange(self.subcarriers)) * self.spacing_hz
        return np.asarray(turns(seconds[:, None], hertz))


@dataclass(frozen=True)
class Responses:
    """A channel that multiplies each subcarrier, and is constant within a symbol."""

    values: Response  # [symbol, or 1][block][antenna][sender]; blocks share the band equally

    @property
    def varies(self) -> bool:
        return len(self.values) > 1

    def response(self, symbol: int, seconds: float) -> Response:
        """[block][antenna][sender] in that symbol, whose middle is `seconds` into the frame."""
        return np.asarray(self.values[symbol % len(self.values)])


@dataclass(frozen=True)
class Paths:
    """A tapped delay line. Each tap's gain is a sum of waves, each with its own Doppler shift."""

    delays: Floats  # [tap], in seconds
    delaying: Response  # [tap][subcarrier]
    waves: Response  # [wave][tap][antenna][sender]
    shifts: Floats  # [wave], in hertz
    start: float  # the frame's, in seconds
    spacing_hz: float

    @property
    def varies(self) -> bool:
        return bool(self.shifts.any())

    def gains(self, seconds: Floats) -> Response:
        """[time][tap][antenna][sender], at times within the frame."""
        return np.tensordot(turns(-self.shifts, self.start + seconds[:, None]), self.waves, 1)

    def response(self, symbol: int, seconds: float) -> Response:
        """The mean over the symbol's FFT window."""
        weights = turns(self.start + seconds, -self.shifts) * np.sinc(self.shifts / self.spacing_hz)
        taps = np.tensordot(weights.astype(np.complex64), self.waves, 1)
        return np.tensordot(self.delaying.T, taps, 1)


Fading = Responses | Paths


def propagate(channel: Response, grid: Response) -> Response:
    """Apply a channel [block][to][from] to a grid [symbol][from][subcarrier].

    The result is a view [symbol][to][block][subcarrier of the block].
    """
    count, receivers, senders = channel.shape
    columns = grid.reshape(len(grid), senders, count, -1).transpose(2, 1, 0, 3)
    heard = channel @ columns.reshape(count, senders, -1)
    return heard.reshape(count, receivers, len(grid), -1).transpose(2, 1, 0, 3)
