"""Seeded slots: users' PUSCH through a channel, in noise; and those users hearing the PDSCH."""

import math
import os
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.checks import check_count
from megastation.kernels.interface import Bytes
from megastation.kernels.nr.assignment import Assignment, assignment_of
from megastation.kernels.nr.cell import NrCell, SharedChannel
from megastation.kernels.nr.multiplex import UciBits, random_uci
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.receive import Received, receive
from megastation.kernels.nr.samples import iq_to_grid, symbol_turns
from megastation.kernels.nr.transmit import users_grids
from megastation.kernels.reference.arrays import power
from megastation.kernels.reference.ofdm import FULL_SCALE
from megastation.traffic.air import Air, frame_seeds, noise_power
from megastation.traffic.channels import complex_normal
from megastation.traffic.fading import Aperture, Response
from megastation.traffic.generator import peak_of, to_counts
from megastation.traffic.nr.slots import Slot, as_input, split_blocks
from megastation.traffic.timing import Timing
from megastation.traffic.true_channel import TrueChannel

DEFAULT_CHANNEL = "tdl-a"
PEAK_LEVEL = 0.1  # RMS of the strongest antenna and symbol; it leaves 20 dB for peaks


def random_blocks(channels: Sequence[SharedChannel], seed: np.random.SeedSequence) -> Bytes | None:
    size = sum(channel.payload_bytes for channel in channels)
    return np.random.default_rng(seed).integers(0, 256, size, np.uint8) if channels else None


def _csi(assignment: Assignment, truth: TrueChannel) -> Response:
    return assignment.csi_input(
        [truth.at(symbol) for symbol in range(SYMBOLS if truth.varies else 1)]
    )


class SlotGenerator:
    """Slots of one RU. `frame` depends only on its arguments, and any thread may call it.

    The arguments are `Air`'s, whose senders are the layers.
    """

    def __init__(
        self,
        cell: NrCell,
        snr_db: float = 25.0,
        channel: str | os.PathLike[str] | None = DEFAULT_CHANNEL,
        seed: int = 0,
        ru: int = 0,
        first_slot: int = 0,
        *,
        impair: object = None,
        continuous: bool = True,
        gives_csi: bool = False,
    ) -> None:
        self.cell, self._seed, self._ru, self._first_slot = cell, seed, ru, first_slot
        aperture, size = Aperture.of(cell), cell.carrier.fft_size
        self._air = Air(aperture, size, snr_db, channel, impair, seed, ru, continuous)
        self._assignment, self._gives_csi = assignment_of(cell), gives_csi
        self._soft = self._assignment.soft_input()

    def frame(self, index: int, again: Sequence[tuple[Bytes, int] | None] = ()) -> Slot:
        """`again` has, for each user that retransmits, its block and redundancy version."""
        check_count("index", index, 0)
        cell, slot = self.cell, (self._first_slot + index) % self.cell.carrier.slots
        up, down, *_ = frame_seeds(self._seed, self._ru, index)
        uplink, versions = random_blocks(cell.pusch, up), [grant.rv for grant in cell.uplink]
        assert uplink is not None
        blocks = split_blocks(cell.pusch, uplink)
        for user, repeated in enumerate(again):
            if repeated:
                blocks[user][:], versions[user] = repeated
        uci = random_uci(cell.pusch, (self._seed, self._ru, index))
        symbols, truth = self.send(blocks, versions, index, uci)
        symbols = [symbol[:, -cell.samples :] for symbol in symbols]
        gain = input_gain(cell, symbols)
        truth = truth.scaled(gain)
        return Slot(
            as_input(cell, to_counts(symbols, gain * FULL_SCALE)),
            random_blocks(cell.pdsch, down),
            uplink if cell.decodes else None,
            truth.air(cell.pilot_symbols[0]).transpose(1, 2, 0) if cell.sends else None,
            true_channel=truth,
            csi=_csi(self._assignment, truth) if self._gives_csi else None,
            assignment=self._assignment,
            control=self._assignment.control(slot, versions, [not each for each in again] or True),
            soft=self._soft,
            uci=uci,
        )

    def send(
        self,
        blocks: Sequence[Bytes],
        versions: Sequence[int],
        index: int,
        uci: Sequence[UciBits | None] = (),
    ) -> tuple[list[Response], TrueChannel]:
        slot = (self._first_slot + index) % self.cell.carrier.slots
        layers = np.concatenate(users_grids(self.cell.pusch, blocks, slot, versions, uci))
        return through(self._air, self.cell, layers, slot, index)


def through(
    air: Air, cell: NrCell, layers: Response, slot: int, index: int
) -> tuple[list[Response], TrueChannel]:
    """Send [layer][symbol][subcarrier]. Returns each received symbol, and the channel.

    A symbol is unscaled [antenna][subcarrier] for a grid, or else samples with its whole prefix.
    """
    rows, timing = list(cell.received_symbols), Timing.of_slot(cell, slot)
    points = layers.swapaxes(0, 1)[rows] * symbol_turns(cell, slot)[rows, None, None]
    if cell.input == "grid":
        return air.grids(points, timing, index)
    spans = [slice(timing.bodies[s] - timing.prefixes[s], timing.window(s).stop) for s in rows]
    stream, truth = air.samples(points, timing, index, spans)
    return [stream[:, span] for span in spans], truth


def input_gain(cell: NrCell, symbols: list[Response]) -> float:
    """The gain that brings a slot to the input's level without clipping.

    A grid's users may differ in level, so its peak goes to full scale. Samples get `PEAK_LEVEL`.
    """
    most = (FULL_SCALE - 1) / FULL_SCALE / peak_of(symbols)
    if cell.input == "grid":
        return most
    strongest = max(float(np.vecdot(symbol, symbol).real.max()) for symbol in symbols)
    return min(PEAK_LEVEL * math.sqrt(cell.samples / strongest), most)


def receive_downlink(
    cell: NrCell, frame: Slot, samples: NDArray[np.int16], snr_db: float, seed: int
) -> list[Received]:
    """Each user's reception of a downlink, int16 [symbol][antenna][sample][I, Q], over its channel.

    `snr_db` is the mean layer's received power over its noise, on its own subcarriers.
    """
    from megastation.kernels.nr.cpu.ldpc import HostDecoder  # here, because it loads LLVM

    slot, pdsch, truth = frame.number, frame.assignment.pdsch, frame.listeners or frame.true_channel
    assert truth is not None
    sent = np.ascontiguousarray(iq_to_grid(cell, samples, slot).swapaxes(0, 1))
    heard = truth.downlink(sent, range(len(sent))).swapaxes(0, 1)
    users = [truth.aperture.users[user] for user in frame.listening or range(len(pdsch))]
    grids = [heard[own][: c.grant.layers] for own, c in zip(users, pdsch, strict=True)]
    levels = [
        power(grid.reshape(len(grid), -1)[:, channel.data_places]).mean(axis=1)
        for grid, channel in zip(grids, pdsch, strict=True)
    ]
    gain = 1 / (math.sqrt(np.concatenate(levels).mean()) or 1)
    rng, noise_rms = np.random.default_rng(seed), math.sqrt(noise_power(snr_db))
    decoder = HostDecoder(cell.iterations)
    noisy = (_mixed(gain * grid + noise_rms * complex_normal(rng, *grid.shape)) for grid in grids)
    return [receive([c], g, slot, decoder=decoder)[0] for g, c in zip(noisy, pdsch, strict=True)]


def _mixed(grid: Response) -> Response:
    """A user's antennas, mixed by a unitary DFT so that each receives every layer.

    Zero-forcing leaves each antenna only one, and the search for delays weighs all antennas alike.
    """
    return np.asarray(np.fft.fft(grid, axis=0, norm="ortho"), np.complex64)
