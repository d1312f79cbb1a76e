"""Seeded frames: users' payloads and pilots, through a channel, in noise, as an RU samples them."""

import os

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell, Link
from megastation.kernels.checks import check_count
from megastation.kernels.reference import blocks, pilots
from megastation.kernels.reference.ofdm import FULL_SCALE
from megastation.kernels.reference.packing import IQ_STEPS
from megastation.traffic.agora.mac import HEADER_BYTES, mac_packets
from megastation.traffic.air import Air, frame_seeds, noise_power
from megastation.traffic.fading import Aperture, Response
from megastation.traffic.frames import Frame
from megastation.traffic.radio.chains import Chains
from megastation.traffic.timing import Timing
from megastation.traffic.true_channel import TrueChannel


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

    The arguments are `Air`'s.
    """

    def __init__(
        self,
        cell: Cell,
        snr_db: float = 25.0,
        channel: str | os.PathLike[str] | None = "rayleigh",
        seed: int = 0,
        ru: int = 0,
        *,
        impair: object = None,
        continuous: bool = True,
        gives_csi: bool = False,
    ) -> None:
        self.cell, self._seed, self._ru = cell, seed, ru
        aperture, self._timing = Aperture.of(cell), Timing.of_frame(cell)
        self._air = Air(aperture, cell.fft_size, snr_db, channel, impair, seed, ru, continuous)
        self._pilots, self._gives_csi = _pilot_points(cell), gives_csi
        self._chains = Chains(cell, noise_power(snr_db), seed, ru) if cell.reference else None
        self._calibration = self._chains.calibrate() if self._chains else None

    def frame(self, index: int) -> Frame:
        check_count("index", index, 0)
        uplink, downlink = payloads(self.cell, self._seed, self._ru, index)
        symbols, truth = self.send(uplink, index)
        iq, gain = self._convert(symbols)
        truth = truth.scaled(gain)
        channel = np.ascontiguousarray(truth.air(self.cell.pilot_symbols[0]).transpose(1, 2, 0))
        return Frame(
            iq,
            downlink,
            uplink,
            channel,
            self.cell.served(index),
            true_channel=truth,
            csi=_sounded_channel(self.cell, truth) if self._gives_csi else None,
            calibration=self._calibration,
            chains=self._chains,
        )

    def send(
        self, payload: NDArray[np.uint8] | None, index: int
    ) -> tuple[list[Response], TrueChannel]:
        """[data symbol][user][byte] to each received symbol's [antenna][sample], unscaled."""
        cell, points = self.cell, self._pilots.copy()
        if cell.uplink:
            rows = [cell.received_symbols.index(symbol) for symbol in cell.uplink_data_symbols]
            coded = blocks.encode_payload(cell.uplink, payload, cell.scrambled)
            points[rows] = blocks.fill_points(cell.uplink, coded, cell.subcarriers)
        if (served := cell.served(index)) is not None:
            points[np.ix_(np.isin(cell.received_symbols, cell.symbols("U")), ~served)] = 0
        spans = [slice(s * cell.samples, (s + 1) * cell.samples) for s in cell.received_symbols]
        stream, truth = self._air.samples(points, self._timing, index, spans)
        return [stream[:, span] for span in spans], truth

    def _convert(self, symbols: list[Response]) -> tuple[NDArray[np.int16], float]:
        """Put the frame's peak at the converter's full scale. Returns the samples and the gain."""
        steps = (2 ** (self.cell.iq_bits - 1) - 1) / peak_of(symbols)
        iq, step = to_counts(symbols, steps), IQ_STEPS[self.cell.iq_bits]
        if step > 1:
            iq *= step
        return iq, steps * step / FULL_SCALE


def peak_of(symbols: list[Response]) -> float:
    """The largest I or Q; 1 in silence."""
    values = [symbol.view(np.float32) for symbol in symbols]
    return max(max(float(each.max()), -float(each.min())) for each in values) or 1.0


def to_counts(symbols: list[Response], gain: float) -> NDArray[np.int16]:
    """The symbols rounded to int16 [symbol][antenna][sample][I, Q], one by one for the cache."""
    iq = np.empty((len(symbols), *symbols[0].shape, 2), np.int16)
    for symbol, counts in zip(symbols, iq, strict=True):
        values = symbol.view(np.float32) * gain
        counts[...] = np.rint(values, out=values).reshape(counts.shape)
    return iq


def _sounded_channel(cell: Cell, truth: TrueChannel) -> Response:
    """[user][group][antenna]: what the estimate would be, if only the user's own pilot arrived."""
    csi = np.empty((cell.users, cell.groups, cell.antennas), np.complex64)
    delaying = truth.aperture.delaying(truth.delays)
    for symbol in cell.pilot_symbols:
        air = truth.air(symbol)
        for place, user in enumerate(pilots.sounding_users(cell, symbol)):
            sounded = np.arange(place, cell.subcarriers, cell.group_size)
            rotation = 1 if truth.rotations is None else truth.rotations[symbol, user]
            own = air[sounded * len(air) // cell.subcarriers, :, user]
            csi[user] = own * delaying[user, sounded, None] * rotation
    return csi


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
