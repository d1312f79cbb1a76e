"""Users who come and go with the grants. Each RNTI keeps its own channel and impairments."""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from megastation.kernels.interface import Bytes
from megastation.kernels.nr.cell import Grant, NrCell, SharedChannel
from megastation.kernels.nr.grant import MOST_LAYERS
from megastation.kernels.nr.multiplex import UciBits
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.transmit import users_grids
from megastation.traffic import impairments
from megastation.traffic.air import Air
from megastation.traffic.channels import Channel, is_file, open_channel
from megastation.traffic.fading import Aperture, Fading, Paths, Response, Responses
from megastation.traffic.nr.channel_columns import ChannelColumns
from megastation.traffic.nr.generator import through
from megastation.traffic.timing import Timing
from megastation.traffic.true_channel import TrueChannel

_BY_USER = "cfo_hz", "delay", "linewidth_hz", "leak", "power"
_KEPT_CHANNELS = 128


class Population(Air):
    """The air for any RNTIs. A channel changes only with a Doppler shift, or if not `continuous`.

    There are impairments for `users` users, or for as many as a list of them has, and RNTIs take
    them in rotation. `layers` is that of `ChannelColumns`, for a channel from a file.
    """

    def __init__(
        self,
        cell: NrCell,
        snr_db: float,
        channel: str | os.PathLike[str] | None,
        impair: object = None,
        seed: int = 0,
        ru: int = 0,
        continuous: bool = True,
        users: int = 0,
        layers: Mapping[int, int] | None = None,
    ) -> None:
        self._columns = None
        if channel and is_file(channel):
            self._columns = ChannelColumns(Path(channel), Aperture.of(cell), layers or {})
            channel = "flat"  # that of other cells' users
        lists = [len(v) for k, v in impairments.checked(impair).items() if k != "interferer"]
        places = max(lists) if max(lists, default=1) > 1 else users or cell.most_layers
        aperture = Aperture.of(cell)._replace(layers=(1,) * places)
        super().__init__(
            aperture, cell.carrier.fft_size, snr_db, channel, impair, seed, ru, continuous
        )
        self._name, self._is_continuous = channel, continuous
        one = aperture._replace(layers=(min(cell.most_layers, MOST_LAYERS),))

        @lru_cache(_KEPT_CHANNELS)
        def channel_of(rnti: int) -> Channel:
            return open_channel(one, channel or "flat", (seed, ru, 3, rnti), continuous)

        self._channel_of = channel_of

    def among(self, grants: Sequence[Grant]) -> Air:
        """The air of a slot with these users."""
        air, own = copy.copy(self), self.impairments
        places = [(grant.rnti - 1) % len(own.power) for grant in grants]
        air.impairments = replace(own, **{name: getattr(own, name)[places] for name in _BY_USER})
        aperture = self._aperture._replace(layers=tuple(grant.layers for grant in grants))
        air._aperture = aperture if self._name else aperture._replace(antennas=aperture.senders)
        air._channel = lambda index, rng: self._fading(grants, index)
        return air

    def send(
        self,
        cell: NrCell,
        pusch: Sequence[SharedChannel],
        blocks: Sequence[Bytes],
        slot: int,
        index: int,
        uci: Sequence[UciBits | None] = (),
    ) -> tuple[list[Response], TrueChannel]:
        """As `through`. A slot without users gets a silent one, which leaves only the noise."""
        grants = [channel.grant for channel in pusch] or cell.uplink[:1]
        grids = users_grids(pusch, blocks, slot, uci=uci)
        silence = np.zeros((1, SYMBOLS, cell.carrier.subcarriers), np.complex64)
        air = self.among(grants)
        if self._columns and not pusch:  # the silent one must not take a user of the file
            air._channel = self._columns.first
        return through(air, cell, np.concatenate(grids or [silence]), slot, index)

    def listeners(self, grants: Sequence[Grant], timing: Timing, index: int) -> TrueChannel:
        """What the downlink goes through on its way to these users."""
        layers, own = tuple(grant.layers for grant in grants), self.among(grants).impairments
        fading, amplitudes = self._fading(grants, index + self._ru), np.sqrt(own.power)
        aperture, delays = self._aperture._replace(layers=layers), np.zeros(sum(layers))
        return TrueChannel(aperture, timing, fading, np.repeat(amplitudes, layers), delays, None)

    def _fading(self, grants: Sequence[Grant], index: int) -> Fading:
        if not self._name:
            count = sum(grant.layers for grant in grants)
            return Responses(np.eye(count, dtype=np.complex64)[None, None])
        if self._columns:
            return self._columns.fading(grants, index)
        draw, fadings = 0 if self._is_continuous else index, []
        for grant in grants:
            rng = np.random.default_rng((self._seed, self._ru, 4, grant.rnti, draw))
            fadings.append(self._channel_of(grant.rnti)(index, rng))
        own = [
            (fading.waves if isinstance(fading, Paths) else fading.values)[..., : grant.layers]
            for fading, grant in zip(fadings, grants, strict=True)
        ]
        joined = np.concatenate(own, axis=-1)
        first = fadings[0]
        return replace(first, waves=joined) if isinstance(first, Paths) else Responses(joined)
