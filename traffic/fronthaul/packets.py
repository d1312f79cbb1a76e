"""Agora's packet: a 64-byte header, then one antenna's samples of one symbol.

The header starts with four little-endian uint32: frame, symbol, cell and antenna.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell
from megastation.kernels.reference import ofdm
from megastation.kernels.reference.packing import pack
from megastation.traffic.agora.keys import DEFAULTS, Settings
from megastation.traffic.cells import CellConfig
from megastation.traffic.frames import round_to_iq

HEADER_BYTES = 64
LARGEST_DATAGRAM = 65507
FRAME_NUMBERS = 2**32

Samples = NDArray[np.int16]


@dataclass(frozen=True)
class Fronthaul:
    """How a cell's samples travel. Radio i uses the i-th port from each end's first."""

    cell: Cell
    radios: int
    cells: int
    spectra: bool  # Agora's `fft_in_rru`
    baseband_port: int
    radio_host: str
    radio_port: int

    @classmethod
    def of(cls, config: CellConfig) -> Self:
        settings: Settings = DEFAULTS | config.config
        cell = config.cell
        fronthaul = cls(
            cell,
            settings["bs_radio_num"],
            settings["cells"],
            settings["fft_in_rru"],
            settings["bs_server_port"],
            settings["bs_rru_addr"],
            settings["bs_rru_port"],
        )
        if (size := HEADER_BYTES + 4 * cell.samples) > LARGEST_DATAGRAM:
            raise ValueError(
                f"a symbol of {cell.samples} samples makes a packet of {size} bytes, "
                f"and UDP carries at most {LARGEST_DATAGRAM}"
            )
        if fronthaul.spectra and cell.iq_bits == 12:
            raise ValueError("fft_in_rru sends 16-bit floats, so iq_bits cannot be 12")
        return fronthaul

    @property
    def packet_bytes(self) -> int:
        """The size of the uplink packets that we write."""
        return HEADER_BYTES + (16 if self.spectra else self.cell.iq_bits) // 4 * self.cell.samples

    @property
    def radio_of(self) -> NDArray[np.int64]:
        """The radio of each antenna."""
        return np.arange(self.cell.antennas) // (self.cell.antennas // self.radios)

    def headers(self, symbols: Sequence[int], uplink: bool) -> NDArray[np.uint32]:
        """[symbol][antenna][word], of frame 0. Downlink antennas count across the cells."""
        antennas = np.arange(self.cell.antennas)
        words = np.zeros((len(symbols), len(antennas), HEADER_BYTES // 4), "<u4")
        words[..., 1] = np.array(symbols)[:, None]
        words[..., 2], words[..., 3] = divmod(
            antennas, len(antennas) // (self.cells if uplink else 1)
        )
        return words

    def payloads(self, iq: Samples) -> NDArray[np.uint8]:
        """A frame's `iq` as it travels: [received symbol][antenna][byte]."""
        if self.spectra:
            return pack(_to_spectra(self.cell, iq), 16)
        bits = self.cell.iq_bits
        return pack(iq if bits == 16 else _fitted(iq, bits), bits)


def _fitted(iq: Samples, bits: int) -> Samples:
    """Scale a frame to suit a narrow format.

    12 bits span a quarter of full scale, so a louder frame is turned down, not clipped.

    8 bits hold only the top of it, so a fainter frame is turned up.
    """
    used = max(int(iq.max()), -1 - int(iq.min()), 1).bit_length()
    return iq >> max(used - 13, 0) if bits == 12 else iq << 15 - used


def _to_spectra(cell: Cell, iq: Samples) -> Samples:
    bins = ofdm.spectrum(cell, iq)
    payloads = np.zeros(iq.shape, "<f2")
    payloads[:, :, : cell.fft_size] = np.stack([bins.real, bins.imag], axis=-1)
    return payloads.view(np.int16)


def restore_samples(cell: Cell, symbol: Samples) -> None:
    """Turn a symbol's `fft_in_rru` payloads, [antenna][sample][I, Q], into samples in place."""
    parts = symbol[:, : cell.fft_size].view("<f2").astype(np.float32)
    parts[~np.isfinite(parts)] = 0
    symbol[:] = 0
    fill_window(cell, symbol, parts.view(np.complex64)[..., 0])


def fill_window(cell: Cell, samples: Samples, bins: NDArray[np.complex64]) -> None:
    """Write the samples, [...][sample][I, Q], whose `ofdm.spectrum` is `bins`."""
    start = cell.receive_offset + cell.cyclic_prefix
    body = np.ascontiguousarray(np.fft.ifft(bins), np.complex64)
    samples[..., start : start + cell.fft_size, :] = round_to_iq(body[..., None].view(np.float32))
