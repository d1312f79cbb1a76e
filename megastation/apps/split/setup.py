"""What both ends agree on before the first slot, and the slot that follows from it."""

import math
import sys
from dataclasses import dataclass, fields
from functools import cache, cached_property, partial
from typing import Any, Self

import numpy as np

from megastation.apps.common.pdsch import Pdsch
from megastation.kernels.checks import check_count
from megastation.kernels.nr.control import ssb
from megastation.kernels.nr.control.pbch import Mib, Ssb
from megastation.kernels.nr.grant import PRB, Carrier, Dmrs, Grant, PtRs, Reserved
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.shared_channel import SharedChannel
from megastation.kernels.reference.arrays import Array
from megastation.traffic.radio.hop import Conditions, Hop

CELL_ID = 225
SSB_SYMBOL = 8
MOST_CARRIERS = 4
SIDE_ITEMS = ("channel", "snr")
KERNEL_WIDTH = 6.0  # subcarriers
SURE_RATE = 0.95  # TS 38.214 5.1.3; above it, the decoder may fail without any noise
_NUMEROLOGIES = {30: 1, 240: 4}
_COUNTED_ELEMENTS = 156  # resource elements of a PRB that count in a block's size
_FULLEST = 0.975  # the highest true code rate; the paper comes close to it with 73 PRB
_LEAST_PRBS = 22  # the SSB's, and a PT-RS beside it


@dataclass(frozen=True)
class Setup:
    """The link's settings. Every slot is like slot 0 of the paper's release, with its SSB."""

    spacing_khz: int = 240
    prbs: int = 145
    fft_size: int = 2048
    modulation: str = "256QAM"
    code_rate: float = 900 / 1024
    carriers: int = 1
    side_info: tuple[str, ...] = SIDE_ITEMS
    snr_db: float = 35.0
    seed: int = 0

    def __post_init__(self) -> None:
        if self.spacing_khz not in _NUMEROLOGIES:
            raise ValueError(f"the spacing is {self.spacing_khz} kHz; it must be 30 or 240")
        check_count("prbs", self.prbs, _LEAST_PRBS)
        check_count("fft_size", self.fft_size, 512)
        check_count("carriers", self.carriers, 1, MOST_CARRIERS)
        check_count("seed", self.seed, 0)
        if not all(item in SIDE_ITEMS for item in self.side_info):
            raise ValueError(f"the side information is of channel and snr, not {self.side_info}")
        if not math.isfinite(self.snr_db):
            raise ValueError(f"the SNR is {self.snr_db}; it must be a number of dB")
        most = min(self.rate_that_fills(_FULLEST), SURE_RATE)
        if not 0 < self.code_rate <= most:
            raise ValueError(
                f"the code rate is {self.code_rate:.3f}; with the SSB in {self.prbs} PRB it must "
                f"be above 0 and at most {math.floor(1000 * most) / 1000}"
            )
        _ = self.pdsch, self.conditions  # they check the rest

    @classmethod
    def from_json(cls, values: object) -> Self:
        """A setup from JSON that came over the network, with its types checked."""
        kinds = {field.name: type(field.default) for field in fields(cls)}
        if not isinstance(values, dict) or values.keys() != kinds.keys():
            raise ValueError(f"a setup has the keys {', '.join(kinds)}")
        for name, kind in kinds.items():
            if type(values[name]) not in {float: (int, float), tuple: (list,)}.get(kind, (kind,)):
                raise ValueError(f"{name} is {values[name]!r}, which is of the wrong type")
            if kind is float and abs(values[name]) > sys.float_info.max:
                raise ValueError(f"{name} is too large")
        checked: dict[str, Any] = values | {"side_info": tuple(values["side_info"])}
        return cls(**checked)

    @cached_property
    def carrier(self) -> Carrier:
        return Carrier(_NUMEROLOGIES[self.spacing_khz], self.prbs, self.fft_size)

    def _channel(self, rate: float) -> SharedChannel:
        first = (self.carrier.subcarriers - ssb.SUBCARRIERS) // 2 // PRB
        grant = Grant(
            self.prbs,
            modulation=self.modulation,
            rate=rate,
            n_id=CELL_ID,
            dmrs=Dmrs(type=2, additional=0, groups_without_data=1, n_id=1),
            ptrs=PtRs(),
            overhead=6,
            reserved=(Reserved(first, self.prbs - 2 * first, SSB_SYMBOL, ssb.SYMBOLS),),
        )
        return SharedChannel(self.carrier, grant, downlink=True)

    def rate_that_fills(self, share: float) -> float:
        """The nominal code rate whose true rate is `share`. A block's size ignores the SSB."""
        return share * len(self._channel(0.1).data_places) / (_COUNTED_ELEMENTS * self.prbs)

    @cached_property
    def pdsch(self) -> Pdsch:
        overlay = partial(ssb_overlay, self.carrier)
        return Pdsch(self._channel(self.code_rate), overlay, kernel_width=KERNEL_WIDTH)

    @property
    def margin(self) -> int:
        """Samples that the radio listens beyond a slot, within which the slot may start."""
        return self.fft_size // 8

    @property
    def conditions(self) -> Conditions:
        spacing = self.carrier.spacing_hz
        return Conditions(self.snr_db, 0.1 * spacing, 2e-5 * spacing, self.margin // 3, 0.5)

    def hops(self) -> list[Hop]:
        """Each carrier's emulated air."""
        rngs = np.random.default_rng(self.seed).spawn(self.carriers)
        return [Hop(self.conditions, self.carrier, rng) for rng in rngs]


@cache
def ssb_overlay(carrier: Carrier, slot: int) -> Array:
    grid = np.zeros((SYMBOLS, carrier.subcarriers), np.complex64)
    first = (carrier.subcarriers - ssb.SUBCARRIERS) // 2
    block = Ssb(CELL_ID, Mib(barred=True), l_max=64 if carrier.numerology > 2 else 8)
    grid[SSB_SYMBOL:, first:][: ssb.SYMBOLS, : ssb.SUBCARRIERS] = ssb.ssb_grid(block)
    return grid
