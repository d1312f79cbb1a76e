"""Downlink control information: format 1_0 (TS 38.212 7.3.1.2.1) and its coding (7.3.2-7.3.4)."""

from dataclasses import dataclass

import numpy as np

from megastation.kernels.nr.control import list_decoder, polar
from megastation.kernels.nr.control.fields import pack, unpack
from megastation.kernels.nr.crc import crc
from megastation.kernels.reference.arrays import Array, module_of

SI_RNTI = 0xFFFF
CRC_BITS = 24
_COMMON = {"time_row": 4, "interleaved": 1, "mcs": 5}
_SYSTEM = {"rv": 2, "other_system_information": 1, "reserved": 15}
_USER = {"new_data": 1, "rv": 2, "harq": 4, "dai": 2, "power": 2, "pucch": 3, "feedback": 3}
# TS 38.214 Table 5.1.2.1.1-2: first symbol and length, for DM-RS position 2 and for 3
_TYPE_A_ROWS = {
    0: ((2, 12), (3, 11)),
    1: ((2, 10), (3, 9)),
    2: ((2, 9), (3, 8)),
    3: ((2, 7), (3, 6)),
    4: ((2, 5), (3, 4)),
    11: ((1, 13), (1, 13)),
    12: ((1, 6), (1, 6)),
    13: ((2, 4), (2, 4)),
}


@dataclass(frozen=True)
class Dci:
    """A downlink assignment. `first_prb` counts from the start of the part that it addresses."""

    first_prb: int
    prbs: int
    mcs: int
    time_row: int = 0
    rv: int = 0
    interleaved: int = 0
    new_data: int = 0
    harq: int = 0
    dai: int = 0
    power: int = 0
    pucch: int = 0
    feedback: int = 0
    other_system_information: int = 0


def _widths(rnti: int, part_prbs: int) -> dict[str, int]:
    allocation = {"allocation": (part_prbs * (part_prbs + 1) // 2 - 1).bit_length()}
    if rnti == SI_RNTI:
        return allocation | _COMMON | _SYSTEM
    return {"downlink": 1} | allocation | _COMMON | _USER


def dci_size(part_prbs: int) -> int:
    return sum(_widths(SI_RNTI, part_prbs).values())


def to_bits(dci: Dci, rnti: int, part_prbs: int) -> Array:
    if not (dci.first_prb >= 0 and 0 < dci.prbs <= part_prbs - dci.first_prb):
        raise ValueError(f"{dci.prbs} PRB from {dci.first_prb} do not fit a part of {part_prbs}")
    allocation = part_prbs * (dci.prbs - 1) + dci.first_prb
    if dci.prbs - 1 > part_prbs // 2:
        allocation = part_prbs * (part_prbs - dci.prbs + 2) - 1 - dci.first_prb
    return pack(_widths(rnti, part_prbs), vars(dci) | {"downlink": 1, "allocation": allocation})


def from_bits(bits: Array, rnti: int, part_prbs: int) -> Dci | None:
    """None for an uplink grant, which has the same size, and for an allocation that cannot be."""
    fields = unpack(_widths(rnti, part_prbs), bits)
    allocation = fields.pop("allocation")
    if not fields.pop("downlink", 1) or allocation >= part_prbs * (part_prbs + 1) // 2:
        return None
    more, first = divmod(allocation, part_prbs)
    if first + more >= part_prbs:
        more, first = part_prbs - more, part_prbs - 1 - first
    fields.pop("reserved", None)
    return Dci(first, more + 1, **fields)


def default_symbols(time_row: int, dmrs_position: int) -> tuple[int, int] | None:
    """The first symbol and the length in the default table. None for mapping type B."""
    return _TYPE_A_ROWS[time_row][dmrs_position - 2] if time_row in _TYPE_A_ROWS else None


def with_crc(payload: Array, rnti: int) -> Array:
    """[...][bit], followed by check bits that only this RNTI unmasks."""
    xp = module_of(payload)
    ones = xp.ones((*payload.shape[:-1], CRC_BITS), np.uint8)
    mask = xp.asarray(pack({"clear": 8, "rnti": 16}, {"rnti": rnti}))
    check = crc(xp.concatenate([ones, payload], axis=-1), "24C") ^ mask
    return xp.concatenate([payload.astype(np.uint8), check], axis=-1)


def encode(payload: Array, rnti: int, sent: int) -> Array:
    return polar.encode(
        polar.PolarCode(payload.shape[-1] + CRC_BITS, sent), with_crc(payload, rnti)
    )


def decode(llr: Array, size: int, rnti: int) -> tuple[Array, Array]:
    """[candidate][sent bit] to each one's payload, and whether it is for this RNTI."""

    def check(messages: Array) -> Array:
        return (with_crc(messages[..., :size], rnti) == messages).all(axis=-1)

    code = polar.PolarCode(size + CRC_BITS, llr.shape[-1])
    messages, found = list_decoder.decode(code, llr, check)
    return messages[:, :size], found
