"""The MIB, and the broadcast channel that carries it: TS 38.212 7.1 and TS 38.211 7.3.3."""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from megastation.kernels.nr.control import list_decoder, polar
from megastation.kernels.nr.control.fields import pack, unpack
from megastation.kernels.nr.crc import attach_crc, crc_holds
from megastation.kernels.nr.modulation import modulate
from megastation.kernels.nr.sequences import gold
from megastation.kernels.reference.arrays import Array

CODE = polar.PolarCode(bits=56, sent=864)
MIB_BITS = 24
_FIELDS = {
    "extension": 1,
    "sfn_high": 6,
    "scs_common": 1,
    "k_ssb_low": 4,
    "dmrs_position": 1,
    "coreset0": 4,
    "search_space0": 4,
    "not_barred": 1,
    "no_reselection": 1,
    "spare": 1,
    "sfn_low": 4,  # from here on, the physical layer adds them
    "half_frame": 1,
    "last": 3,
}
_SFN_BITS, _HALF_FRAME_BIT, _LAST_BITS = [*range(1, 7), *range(24, 28)], 28, [29, 30, 31]
_SCRAMBLING_PHASE_BITS = [25, 26]


@dataclass(frozen=True)
class Mib:
    """With the bits of `sfn` and `k_ssb` that travel beside the message."""

    sfn: int = 0
    scs_common: int = 0  # 0 is 15 kHz, or 60 kHz in FR2; 1 is twice that
    k_ssb: int = 0
    dmrs_position: int = 2
    coreset0: int = 0
    search_space0: int = 0
    barred: bool = False
    reselection_allowed: bool = True
    spare: int = 0
    extension: int = 0


@dataclass(frozen=True)
class Ssb:
    """All that one synchronisation signal block says. It is number `index` of `l_max`."""

    cell_id: int
    mib: Mib
    index: int = 0
    half_frame: int = 0
    l_max: int = 4

    def __post_init__(self) -> None:
        if self.l_max not in (4, 8, 64) or not 0 <= self.index < self.l_max:
            raise ValueError(
                f"the SSB is number {self.index} of {self.l_max}; a burst has 4, 8 or 64"
            )

    @property
    def dmrs_index(self) -> int:
        return self.index + 4 * self.half_frame if self.l_max == 4 else self.index % 8


def payload(ssb: Ssb) -> Array:
    """The 24 bits of the MIB and the 8 beside it, before interleaving."""
    mib = ssb.mib
    derived = {
        "sfn_high": mib.sfn >> 4,
        "sfn_low": mib.sfn % 16,
        "k_ssb_low": mib.k_ssb % 16,
        "dmrs_position": mib.dmrs_position - 2,
        "not_barred": not mib.barred,
        "no_reselection": not mib.reselection_allowed,
        "half_frame": ssb.half_frame,
        "last": ssb.index >> 3 if ssb.l_max == 64 else mib.k_ssb >> 4 << 2,
    }
    return pack(_FIELDS, vars(mib) | derived)


def _parse(bits: Array, cell_id: int, low_index: int, l_max: int) -> Ssb:
    field = unpack(_FIELDS, bits)
    high_index, high_k_ssb = (field["last"], 0) if l_max == 64 else (0, field["last"] >> 2)
    mib = Mib(
        field["sfn_high"] << 4 | field["sfn_low"],
        field["scs_common"],
        high_k_ssb << 4 | field["k_ssb_low"],
        field["dmrs_position"] + 2,
        field["coreset0"],
        field["search_space0"],
        not field["not_barred"],
        not field["no_reselection"],
        field["spare"],
        field["extension"],
    )
    return Ssb(cell_id, mib, high_index << 3 | low_index, field["half_frame"], l_max)


@cache
def _places() -> Array:
    """Where each bit of the payload goes."""
    leading = [*_SFN_BITS, _HALF_FRAME_BIT, *_LAST_BITS]
    order = leading + [bit for bit in range(32) if bit not in leading]
    return polar.column("pbch_payload_interleaver.csv")[np.argsort(order)]


def _scramble_payload(interleaved: Array, cell_id: int, l_max: int) -> Array:
    """Its own inverse, since the bits that choose the sequence are left as they are."""
    clear = [*_SCRAMBLING_PHASE_BITS, _HALF_FRAME_BIT, *(_LAST_BITS if l_max == 64 else [])]
    covered = np.setdiff1d(np.arange(32), _places()[clear])
    high, low = interleaved[_places()[_SCRAMBLING_PHASE_BITS]].tolist()
    scrambled = interleaved.copy()
    scrambled[covered] ^= gold(cell_id, 4 * len(covered)).reshape(4, -1)[2 * high + low]
    return scrambled


def _mask(cell_id: int, low_index: int) -> Array:
    return gold(cell_id, (low_index + 1) * CODE.sent)[-CODE.sent :]


def coded_bits(ssb: Ssb) -> Array:
    """Before the second scrambling."""
    interleaved = payload(ssb)[np.argsort(_places())]
    message = attach_crc(_scramble_payload(interleaved, ssb.cell_id, ssb.l_max), "24C")
    return polar.encode(CODE, message)


def symbols(ssb: Ssb) -> Array:
    return modulate(coded_bits(ssb) ^ _mask(ssb.cell_id, ssb.index % 8), 2)


def decode(llr: Array, cell_id: int, dmrs_index: int, l_max: int) -> Ssb | None:
    """From the 864 scrambled LLRs, if the CRC holds."""
    low_index = dmrs_index % min(l_max, 8)
    plain = np.where(_mask(cell_id, low_index), -llr, llr)
    messages, found = list_decoder.decode(CODE, plain[None], partial(crc_holds, name="24C"))
    if not found[0]:
        return None
    bits = _scramble_payload(messages[0, :32], cell_id, l_max)[_places()]
    ssb = _parse(bits, cell_id, low_index, l_max)
    return ssb if ssb.dmrs_index == dmrs_index else None
