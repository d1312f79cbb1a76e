"""Seeded slots: users' PUSCH through a channel, in noise; and those users hearing the PDSCH."""

import math
import os
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.checks import check_count
from megastation.kernels.interface import Bytes
from megastation.kernels.nr.cell import NrCell, SharedChannel
from megastation.kernels.nr.coding import unpack
from megastation.kernels.nr.receive import Received, receive
from megastation.kernels.nr.samples import iq_to_grid, symbol_turns, to_samples
from megastation.kernels.nr.slot import slot_control, soft_bytes, starts
from megastation.kernels.nr.transmit import slot_grid
from megastation.kernels.reference.arrays import power
from megastation.kernels.reference.ofdm import quantise
from megastation.traffic.channels import Aperture, Response, complex_normal, open_channel
from megastation.traffic.generator import frame_seeds, noise_power, propagate
from megastation.traffic.nr.slots import Slot, split_blocks

DEFAULT_CHANNEL = "tdl-a"
PEAK_LEVEL = 0.1  # RMS of the strongest antenna and symbol; it leaves 20 dB for peaks


def no_soft_bits(cell: NrCell) -> NDArray[np.int8] | None:
    """The HARQ input of a slot that holds only new data."""
    size = starts([soft_bytes(channel) for channel in cell.pusch], 64)[-1]
    return np.zeros(size, np.int8) if cell.harq and cell.decodes else None


def random_blocks(channels: Sequence[SharedChannel], seed: np.random.SeedSequence) -> Bytes | None:
    size = sum(channel.payload_bytes for channel in channels)
    return np.random.default_rng(seed).integers(0, 256, size, np.uint8) if size else None


class SlotGenerator:
    """Slots of one RU. `frame` depends only on its arguments, and any thread may call it.

    `snr_db` is the mean layer's received power over the noise, per antenna and subcarrier.
    """

    def __init__(
        self,
        cell: NrCell,
        snr_db: float = 25.0,
        channel: str | os.PathLike[str] = DEFAULT_CHANNEL,
        seed: int = 0,
        ru: int = 0,
        first_slot: int = 0,
    ) -> None:
        check_count("seed", seed, 0)
        check_count("ru", ru, 0)
        self.cell, self._seed, self._ru, self._first_slot = cell, seed, ru, first_slot
        self._noise_rms, count = math.sqrt(noise_power(snr_db)), cell.carrier.subcarriers
        # DM-RS is interpolated over the band, which assumes fades without edges.
        aperture = Aperture(
            cell.antennas, cell.layers, count, -count // 2, cell.carrier.spacing_hz, count
        )
        self._channel, self._soft = open_channel(aperture, channel), no_soft_bits(cell)

    def frame(self, index: int, again: Sequence[tuple[Bytes, int] | None] = ()) -> Slot:
        """`again` has, for each user that retransmits, its block and redundancy version."""
        check_count("index", index, 0)
        cell, slot = self.cell, (self._first_slot + index) % self.cell.carrier.slots
        up, down, *others = frame_seeds(self._seed, self._ru, index)
        for_channel, for_noise = map(np.random.default_rng, others)
        uplink, versions = random_blocks(cell.pusch, up), [grant.rv for grant in cell.uplink]
        assert uplink is not None
        blocks = split_blocks(cell.pusch, uplink)
        for user, repeated in enumerate(again):
            if repeated:
                blocks[user][:], versions[user] = repeated
        sent = zip(cell.pusch, blocks, versions, strict=True)
        layers = np.concatenate([slot_grid(c, unpack(block), slot, rv) for c, block, rv in sent])
        channel, rows = self._channel(index + self._ru, for_channel), list(cell.received_symbols)
        heard = propagate(channel, np.ascontiguousarray(layers.swapaxes(0, 1)[rows]))
        return Slot(
            self._sample(heard, symbol_turns(cell, slot)[rows], for_noise),
            random_blocks(cell.pdsch, down),
            uplink if cell.decodes else None,
            channel.transpose(1, 2, 0) if cell.sends else None,
            control=slot_control(cell, slot, versions, [not each for each in again] or True),
            soft=self._soft,
        )

    def _sample(
        self, heard: Response, turns: Response, rng: np.random.Generator
    ) -> NDArray[np.int16]:
        """Symbol by symbol, which stays in the cache."""
        cell = self.cell
        grids = [symbol.reshape(cell.antennas, -1) for symbol in heard]
        for grid in grids:
            grid += self._noise_rms * complex_normal(rng, *grid.shape)
        if cell.input == "grid":  # its users' bands may differ in level, so the peak decides
            gain = 1 / max(float(np.abs(grid).max()) for grid in grids)
        else:
            strongest = max(float(power(grid).sum(axis=1).max()) for grid in grids)
            gain = PEAK_LEVEL * cell.carrier.fft_size / math.sqrt(strongest)
        factors = (gain * turns).astype(np.complex64)
        return np.stack(
            [quantise(to_samples(cell, g * f)) for g, f in zip(grids, factors, strict=True)]
        )


def receive_downlink(
    cell: NrCell, frame: Slot, samples: NDArray[np.int16], snr_db: float, seed: int
) -> list[Received]:
    """What each user makes of int16 [symbol][antenna][sample][I, Q], on the uplink's channel.

    `snr_db` is the mean layer's received power over its noise, on its own subcarriers.
    """
    from megastation.kernels.nr.cpu.ldpc import HostDecoder  # here, because it loads LLVM

    assert frame.channel is not None
    slot = frame.number(cell)
    sent = np.ascontiguousarray(iq_to_grid(cell, samples, slot).swapaxes(0, 1))
    heard = propagate(np.ascontiguousarray(frame.channel.transpose(2, 1, 0)), sent)
    heard = heard.reshape(len(sent), cell.layers, -1).swapaxes(0, 1)
    grids = [heard[cell.first_layer(u) :][: c.grant.layers] for u, c in enumerate(cell.pdsch)]
    levels = [
        power(grid.reshape(len(grid), -1)[:, channel.data_places]).mean(axis=1)
        for grid, channel in zip(grids, cell.pdsch, strict=True)
    ]
    gain = 1 / (math.sqrt(np.concatenate(levels).mean()) or 1)
    rng, noise_rms = np.random.default_rng(seed), math.sqrt(noise_power(snr_db))
    decoder = HostDecoder(cell.iterations)
    return [
        receive([c], gain * g + noise_rms * complex_normal(rng, *g.shape), slot, decoder=decoder)[0]
        for g, c in zip(grids, cell.pdsch, strict=True)
    ]
