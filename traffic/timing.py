"""Where a frame's OFDM symbols lie in time, and their samples."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from megastation.kernels.cell import Cell
from megastation.kernels.nr import ofdm
from megastation.kernels.nr.cell import NrCell
from megastation.kernels.reference.signals import turns
from megastation.traffic.fading import Floats, Response, subcarrier_spacing


@dataclass(frozen=True)
class Timing:
    """The times of a frame's symbols, in samples from its start. Sequences are by symbol."""

    fft_size: int
    lowest: int  # the first subcarrier's offset from the carrier, in subcarriers
    rate: float  # samples in a second
    length: int  # of the frame
    bodies: Sequence[int]  # the first sample after the prefix
    prefixes: Sequence[int]
    sent: Sequence[int]  # the symbols in which users send
    has_echoes: bool  # whether a late path reaches into the next symbol
    early: int = 0  # how far inside the prefix the FFT window starts

    @classmethod
    def of_frame(cls, cell: Cell) -> Self:
        """An Agora frame's timing.

        Symbols arrive where the receiver expects them, whatever the users' own zero prefix.

        Paths stay within their symbol, since Agora's usual cells have no prefix at all.
        """
        size, symbols = cell.fft_size, len(cell.schedule)
        length, first = symbols * cell.samples, cell.receive_offset + cell.cyclic_prefix
        return cls(
            size,
            cell.first_subcarrier - (size + 1) // 2,
            subcarrier_spacing(cell) * size,
            length,
            range(first, first + length, cell.samples),
            [cell.cyclic_prefix] * symbols,
            cell.received_symbols,
            has_echoes=False,
        )

    @classmethod
    def of_slot(cls, cell: NrCell, slot: int) -> Self:
        carrier = cell.carrier
        place = carrier.numerology, carrier.fft_size, slot
        return cls(
            carrier.fft_size,
            -carrier.subcarriers // 2,
            carrier.spacing_hz * carrier.fft_size,
            ofdm.slot_samples(*place),
            ofdm.body_starts(*place).tolist(),
            ofdm.prefixes(*place).tolist(),
            cell.received_symbols,
            has_echoes=True,
            # A radio with its own FFT must tolerate early users as well as late ones.
            early=carrier.prefix // 2 if cell.input == "grid" else 0,
        )

    def window(self, symbol: int) -> slice:
        start = self.bodies[symbol] - self.early
        return slice(start, start + self.fft_size)

    def middle(self, symbol: int) -> float:
        """The middle of the symbol's FFT window, in seconds."""
        return (self.bodies[symbol] - self.early + (self.fft_size - 1) / 2) / self.rate

    def modulate(
        self,
        stream: Response,
        grids: Iterable[Response],
        delays: Floats | None = None,
        rotation: Response | None = None,
    ) -> None:
        """Add each sent symbol's [row][subcarrier] to `stream`, which is [row][sample].

        `delays` are in samples, one for all rows or one for each. `rotation` is a phasor for each
        sample. What a delay moves out of the frame is lost.
        """
        size, delays = self.fft_size, np.zeros(1) if delays is None else delays
        # rounded up, so that each symbol's first sample lies inside the symbol
        wholes = np.ceil(delays - 1e-6).astype(int)
        rows = [slice(None)] if len(delays) == 1 else [slice(n, n + 1) for n in range(len(delays))]
        bins, fractions = np.zeros((len(stream), size), np.complex64), None
        for symbol, grid in zip(self.sent, grids, strict=True):
            count, prefix = grid.shape[-1], self.prefixes[symbol]
            if (delays != wholes).any():
                if fractions is None:
                    places = self.lowest + np.arange(count)
                    fractions = turns((delays - wholes)[:, None] / size, places)
                grid = grid * fractions
            lowest = self.lowest % size
            wrap = min(count, size - lowest)
            bins[:, lowest : lowest + wrap] = grid[:, :wrap]
            bins[:, : count - wrap] = grid[:, wrap:]
            bodies = np.asarray(np.fft.ifft(bins), np.complex64)
            whole = np.hstack([bodies[:, size - prefix :], bodies]) if prefix else bodies
            for row, start in zip(rows, (self.bodies[symbol] + wholes).tolist(), strict=True):
                _add(stream[row], start - prefix, whole[row], rotation)

    def demodulate(self, stream: Response, subcarriers: int) -> list[Response]:
        """Each sent symbol's [row][subcarrier], without the delay that an early window adds."""
        places = self.lowest + np.arange(subcarriers)
        back = turns(-self.early / self.fft_size, places)
        windows = (stream[:, self.window(symbol)] for symbol in self.sent)
        return [np.fft.fft(window).take(places, axis=-1) * back for window in windows]


def _add(stream: Response, start: int, samples: Response, rotation: Response | None) -> None:
    first, stop = max(start, 0), min(start + samples.shape[-1], stream.shape[-1])
    if first < stop:
        samples = samples[..., first - start : stop - start]
        stream[..., first:stop] += samples if rotation is None else samples * rotation[first:stop]
