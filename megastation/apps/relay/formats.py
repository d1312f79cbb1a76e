"""The paper's two downlinks: what both ends of a hop know before they meet."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

from megastation.kernels.nr.control.dci import Dci
from megastation.kernels.nr.control.pdcch import Coreset
from megastation.kernels.nr.grant import Carrier, CsiRs, Dmrs, Grant, PtRs, Reserved
from megastation.kernels.nr.shared_channel import SharedChannel
from megastation.kernels.reference.arrays import Array

CELL_ID, RNTI = 0, 1
LEVEL = 4  # CCEs in a PDCCH
# The paper's rates are in no MCS table. These indices name only a modulation in table 1.
_CODINGS = {29: ("QPSK", 1 / 3), 31: ("64QAM", 3 / 4)}


class DownlinkConfig(Protocol):
    """What a receiver must know of a cell to follow its DCIs."""

    @property
    def carrier(self) -> Carrier: ...
    @property
    def coreset(self) -> Coreset: ...
    @property
    def rntis(self) -> tuple[int, ...]: ...
    @property
    def levels(self) -> tuple[int, ...]: ...

    def readings(self, dci: Dci, rnti: int, grid: Array, slot: int) -> list[SharedChannel]:
        """The PDSCHs that a DCI may mean, likeliest first."""


@dataclass(frozen=True)
class Format:
    """One hop's downlink. Slot 0 of each frame holds SSB 0, in mid-band, and no data."""

    carrier: Carrier
    ssb_numerology: int
    mcs: int
    ptrs: PtRs | None = None
    csi_rs: CsiRs | None = None
    coreset: Coreset = Coreset(CELL_ID, first_prb=0, prbs=24)  # noqa: RUF009
    rntis: tuple[int, ...] = (RNTI,)
    levels: tuple[int, ...] = (LEVEL,)

    @property
    def dci(self) -> Dci:
        return Dci(0, self.carrier.prbs, self.mcs)

    @property
    def channel(self) -> SharedChannel:
        return _channel(self, self.dci)

    @property
    def peak_bits_per_s(self) -> float:
        return self.channel.transport.size * (self.carrier.slots - 1) * 100

    def readings(self, dci: Dci, rnti: int, grid: Array, slot: int) -> list[SharedChannel]:
        return [_channel(self, dci)] if dci.mcs in _CODINGS else []


@lru_cache(maxsize=16)
def _channel(format: Format, dci: Dci) -> SharedChannel:
    (modulation, rate), coreset = _CODINGS[dci.mcs], format.coreset
    grant = Grant(
        dci.prbs,
        dci.first_prb,
        modulation=modulation,
        rate=rate,
        rnti=RNTI,
        n_id=CELL_ID,
        rv=dci.rv,
        dmrs=Dmrs(additional=2, n_id=1),
        ptrs=format.ptrs,
        reserved=(Reserved(coreset.first_prb, coreset.prbs, 0, coreset.symbols),),
    )
    return SharedChannel(format.carrier, grant, downlink=True, csi_rs=format.csi_rs)


BACKHAUL = Format(Carrier(0, 52, 1024, 3.5e9), 0, mcs=31, csi_rs=CsiRs(n_id=1))
ACCESS = Format(Carrier(2, 66, 1024, 60e9), 3, mcs=29, ptrs=PtRs(2, 2, offset=3))
