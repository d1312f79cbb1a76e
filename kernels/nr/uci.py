"""Where control information (UCI) lies on a PUSCH: TS 38.212 clauses 6.2.7 and 6.3.2.4.

It has three fields: HARQ-ACK, CSI part 1 and CSI part 2. Each takes whole resource elements, on all
layers. An ACK of up to two bits instead overwrites some of a reserved set, which the data and part
2 also fill, so that a user who missed a downlink grant still sends its data where it is expected.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.checks import check_choice, check_count

FIELDS = "ack", "csi1", "csi2"
MOST_FIELD_BITS = 1706
SHORT_ACK = 2  # bits
SCALINGS = 0.5, 0.65, 0.8, 1
# By their index in TS 38.213 clause 9.3.
ACK_BETAS = 1, 2, 2.5, 3.125, 4, 5, 6.25, 8, 10, 12.625, 15.875, 20, 31, 50, 80, 126
CSI_BETAS = (
    *(1.125, 1.25, 1.375, 1.625, 1.75, 2, 2.25, 2.5, 2.875, 3.125),
    *(3.5, 4, 5, 6.25, 8, 10, 12.625, 15.875, 20),
)


class Elements(NamedTuple):
    """How many resource elements each field has."""

    reserved: int  # for a short ACK
    ack: int
    csi1: int
    csi2: int


@dataclass(frozen=True)
class Uci:
    """Each field's count of bits. A beta is the data's code rate over the field's."""

    ack: int = 0
    csi1: int = 0
    csi2: int = 0
    beta_ack: float = 20
    beta_csi1: float = 6.25
    beta_csi2: float = 6.25
    scaling: float = 1  # the most of the elements that they may take
    alone: bool = False  # without a transport block
    elements: Elements | None = None  # in place of the betas

    def __post_init__(self) -> None:
        for name, bits, beta in zip(FIELDS, self.bits, self.betas, strict=True):
            check_count(f"uci.{name}, in bits,", bits, 0, MOST_FIELD_BITS)
            if not 0 < beta <= ACK_BETAS[-1]:
                raise ValueError(f"beta_{name} is {beta}; it must be above 0 and at most 126")
        check_choice("uci.scaling", self.scaling, SCALINGS)
        if self.csi2 and not self.csi1:
            raise ValueError("uci has CSI part 2 without part 1")
        if self.alone and not any(self.bits):
            raise ValueError("uci is alone, so it needs some bits of ack or csi1")

    @property
    def bits(self) -> tuple[int, int, int]:
        return self.ack, self.csi1, self.csi2

    @property
    def betas(self) -> tuple[float, float, float]:
        return self.beta_ack, self.beta_csi1, self.beta_csi2


def crc_bits(bits: int) -> int:
    return 0 if bits < 12 else 6 if bits < 20 else 11


def count_elements(uci: Uci, total: int, late: int, per_bit: Fraction) -> Elements:
    """The resource elements of each field.

    Of the `total` elements in symbols without DM-RS, `late` follow the first DM-RS.

    `per_bit` is the elements that a bit would take at the data's code rate.
    """

    def wanted(bits: int, beta: float) -> int:
        return math.ceil((bits + crc_bits(bits)) * Fraction(str(beta)) * per_bit)

    scaling = Fraction(str(uci.scaling))
    ack, reserved = (
        min(wanted(bits, uci.beta_ack), math.ceil(scaling * late))
        for bits in (uci.ack, SHORT_ACK * (uci.ack <= SHORT_ACK))
    )
    most, taken = total if uci.alone else math.ceil(scaling * total), 0 if reserved else ack
    csi1 = most - reserved - taken
    if uci.csi2 or not (uci.alone and uci.csi1):
        csi1 = min(csi1, wanted(uci.csi1, uci.beta_csi1))
    csi2 = most - taken - csi1
    if not (uci.alone and uci.csi2):
        csi2 = min(csi2, wanted(uci.csi2, uci.beta_csi2))
    return Elements(reserved, ack, csi1, csi2)


class Comb(NamedTuple):
    """The first of some elements of a symbol, and every `step`-th after it, `count` in all."""

    step: int
    count: int  # type: ignore[assignment]

    def of(self, elements: NDArray[np.intp]) -> NDArray[np.intp]:
        return elements[:: self.step][: self.count]


class Combs(NamedTuple):
    """Where UCI lies in one symbol. Each comb picks from the elements that its comment names."""

    first: Comb  # of all its data elements: a long ACK's, or the reserved ones
    ack: Comb  # of `first`
    csi1: Comb  # of all but `first`
    csi2: Comb  # of all but a long ACK's and part 1's


def _combs(wanted: int, free: Sequence[int]) -> list[Comb]:
    """Whole symbols are taken from the earliest, and the rest is spread over the next."""
    combs = []
    for available in free:
        count = min(wanted, available)
        combs.append(Comb(available // count if count else 1, count))
        wanted -= count
    return combs


def place(elements: Elements, free: Sequence[int], first_late: int) -> list[Combs]:
    """Where UCI lies in each symbol. `free` counts each symbol's elements that UCI may take."""
    late = [available * (symbol >= first_late) for symbol, available in enumerate(free)]
    first = _combs(elements.reserved or elements.ack, late)
    ack = _combs(elements.ack, [comb.count for comb in first])
    rest = [available - comb.count for available, comb in zip(free, first, strict=True)]
    csi1 = _combs(elements.csi1, rest)
    rest = [n - c.count for n, c in zip(free if elements.reserved else rest, csi1, strict=True)]
    return list(map(Combs, first, ack, csi1, _combs(elements.csi2, rest)))


def streams(
    elements: Elements, combs: Sequence[Combs], counts: Sequence[int]
) -> list[NDArray[np.intp]]:
    """The elements of the data and of each field, among a slot's with `counts` in each symbol.

    A short ACK's are also in the data's or in part 2's.
    """
    found: list[list[NDArray[np.intp]]] = []
    for own, comb in zip(np.split(np.arange(sum(counts)), np.cumsum(counts)), combs, strict=False):
        first = comb.first.of(own)
        csi1 = comb.csi1.of(rest := np.setdiff1d(own, first, True))
        csi2 = comb.csi2.of(rest := np.setdiff1d(own if elements.reserved else rest, csi1, True))
        found.append([np.setdiff1d(rest, csi2, True), comb.ack.of(first), csi1, csi2])
    return list(map(np.concatenate, zip(*found, strict=True)))
