"""Seeded frames: users' payloads and pilots, through a channel, in noise, as an RU samples them."""

import math
import os
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell, Link
from megastation.kernels.checks import check_count
from megastation.kernels.reference import blocks, pilots
from megastation.kernels.reference.ofdm import FULL_SCALE, used_bins
from megastation.kernels.reference.packing import IQ_STEPS
from megastation.traffic.agora.mac import HEADER_BYTES, mac_packets
from megastation.traffic.channels import Aperture, Response, complex_normal, open_channel
from megastation.traffic.frames import Frame

LOWEST_SNR_DB = -100
NOISE_OFFSETS = 2**19  # places in the pool at which a symbol's noise may start
# int16 counts per step of the converter. Agora's 12-bit samples span a quarter of full scale.


def noise_power(snr_db: float) -> float:
    """The noise that gives `snr_db` against a signal of power 1."""
    if not snr_db >= LOWEST_SNR_DB:
        raise ValueError(f"the SNR is {snr_db} dB; it must be at least {LOWEST_SNR_DB}, or inf")
    return math.pow(10, -snr_db / 10)


@lru_cache(maxsize=2)
def _noise_pool(seed: int, size: int) -> Response:
    return complex_normal(np.random.default_rng(seed), size + NOISE_OFFSETS)


def frame_seeds(seed: int, ru: int, index: int) -> list[np.random.SeedSequence]:
    """Separate streams keep the payloads the same whatever the channel and the SNR."""
    return np.random.SeedSequence(seed, spawn_key=(ru, index)).spawn(4)


def payloads(cell: Cell, seed: int, ru: int, index: int) -> list[NDArray[np.uint8] | None]:
    """A frame's uplink and downlink payloads, with None for a direction that the cell lacks."""
    sides = (cell.uplink, cell.uplink_data_symbols), (cell.downlink, cell.downlink_data_symbols)
    return [
        _payload(link, (len(symbols), cell.users), index, stream) if link else None
        for (link, symbols), stream in zip(sides, frame_seeds(seed, ru, index), strict=False)
    ]


def _payload(
    link: Link, blocks: tuple[int, int], index: int, seed: np.random.SeedSequence
) -> NDArray[np.uint8]:
    shape = (*blocks, link.payload_bytes - HEADER_BYTES)
    return mac_packets(index, np.random.default_rng(seed).integers(0, 256, shape, np.uint8))


class Generator:
    """Frames of one RU. `frame` depends only on its index, and any thread may call it.

    `snr_db` is the mean user's received power over the noise, per antenna and used subcarrier.
    """

    def __init__(
        self,
        cell: Cell,
        snr_db: float = 25.0,
        channel: str | os.PathLike[str] = "rayleigh",
        seed: int = 0,
        ru: int = 0,
    ) -> None:
        check_count("seed", seed, 0)
        check_count("ru", ru, 0)
        self.cell = cell
        self._seed, self._ru = seed, ru
        self._noise_rms = math.sqrt(noise_power(snr_db) / cell.fft_size)  # per sample
        self._channel = open_channel(Aperture.of(cell), channel)
        self._pool = _noise_pool(seed, cell.antennas * cell.samples)
        self._pilots = _pilot_points(cell)

    def frame(self, index: int) -> Frame:
        check_count("index", index, 0)
        cell = self.cell
        uplink, downlink = payloads(cell, self._seed, self._ru, index)
        for_channel, for_noise = map(
            np.random.default_rng, frame_seeds(self._seed, self._ru, index)[2:]
        )
        channel = self._channel(index + self._ru, for_channel)
        points = self._pilots.copy()
        if cell.uplink:
            rows = [cell.received_symbols.index(symbol) for symbol in cell.uplink_data_symbols]
            coded = blocks.encode_payload(cell.uplink, uplink, cell.scrambled)
            points[rows] = blocks.fill_points(cell.uplink, coded, cell.subcarriers)
        iq, gain = self._convert(self._receive(channel, points, for_noise))
        channel *= gain
        return Frame(iq, downlink, uplink, np.ascontiguousarray(channel.transpose(1, 2, 0)))

    def _receive(self, channel: Response, points: Response, rng: np.random.Generator) -> Response:
        """[symbol][user][subcarrier] to [symbol][antenna][sample], in cache-sized steps."""
        cell = self.cell
        # Symbols arrive where the receiver looks for them, whatever the users' own zero prefix.
        start = cell.receive_offset + cell.cyclic_prefix
        stop = start + cell.fft_size
        lowest = int(used_bins(cell)[0])
        wrap = min(cell.subcarriers, cell.fft_size - lowest)
        waveform = np.zeros((len(points), cell.antennas, cell.samples), np.complex64)
        bins = np.zeros((cell.antennas, cell.fft_size), np.complex64)
        for samples, grid in zip(waveform, propagate(channel, points), strict=True):
            grid = grid.reshape(cell.antennas, cell.subcarriers)
            bins[:, lowest : lowest + wrap] = grid[:, :wrap]
            bins[:, : cell.subcarriers - wrap] = grid[:, wrap:]
            samples[:, start:stop] = np.fft.ifft(bins)
            samples[:, cell.receive_offset : start] = samples[:, stop - cell.cyclic_prefix : stop]
            # Drawing noise would double the cost. One run of the pool keeps antennas independent.
            noise = self._pool[rng.integers(NOISE_OFFSETS) :][: samples.size]
            turn = np.complex64(self._noise_rms * np.exp(2j * np.pi * rng.random()))
            samples += noise.reshape(samples.shape) * turn
        return waveform

    def _convert(self, waveform: Response) -> tuple[NDArray[np.int16], float]:
        """Put the frame's peak at the converter's full scale. Returns the samples and the gain."""
        values = waveform.view(np.float32).reshape(*waveform.shape, 2)
        peak = max(float(values.max()), -float(values.min())) or 1.0
        steps = (2 ** (self.cell.iq_bits - 1) - 1) / peak
        step = IQ_STEPS[self.cell.iq_bits]
        iq = np.empty(values.shape, np.int16)
        for symbol, counts in zip(values, iq, strict=True):
            symbol *= steps
            counts[...] = np.rint(symbol, out=symbol)
            counts *= step
        return iq, steps * step / FULL_SCALE


def propagate(channel: Response, grid: Response) -> Response:
    """[block][to][from] on [symbol][from][subcarrier]: a view [symbol][to][block][subcarrier]."""
    count, receivers, senders = channel.shape
    columns = grid.reshape(len(grid), senders, count, -1).transpose(2, 1, 0, 3)
    heard = channel @ columns.reshape(count, senders, -1)
    return heard.reshape(count, receivers, len(grid), -1).transpose(2, 1, 0, 3)


def _pilot_points(cell: Cell) -> Response:
    """[received symbol][user][subcarrier], with zeros where data will go."""
    rows = {symbol: row for row, symbol in enumerate(cell.received_symbols)}
    points = np.zeros((len(rows), cell.users, cell.subcarriers), np.complex64)
    common = pilots.common_pilot(cell.subcarriers)
    for symbol in cell.pilot_symbols:
        for tooth, user in enumerate(pilots.sounding_users(cell, symbol)):
            points[rows[symbol], user, tooth :: cell.group_size] = common[tooth :: cell.group_size]
    for symbol in cell.symbols("U")[: cell.uplink_user_pilots]:
        points[rows[symbol]] = pilots.user_pilots(cell.users, cell.subcarriers)
    return points
