"""A transport block's sizes: TS 38.214 clause 5.1.3, and TS 38.212 clauses 5.2.2, 5.4.2 and 7.2."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import cache

import numpy as np

from megastation.kernels.checks import check_count
from megastation.kernels.code import (
    CORE_ROWS,
    INFO_COLUMNS,
    MOST_ROWS,
    PUNCTURED_COLUMNS,
    LdpcCode,
    lifting_sets,
    read_table,
)
from megastation.kernels.lazy import lazy
from megastation.kernels.reference.arrays import Array

SMALL_BLOCK = 3824  # up to this size a block comes from the table and has a 16-bit CRC
BLOCK_CRC_BITS = 24
REDUNDANCY_VERSIONS = 4
_LONGEST = {1: 8448, 2: 3840}
_START_COLUMNS = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}


@cache
def mcs_row(
    mcs: int, table: int, spread: bool = False, pi2_bpsk: bool = False
) -> tuple[int, float]:
    """The bits in a point, and the code rate, which is 0 for an MCS that retransmissions use.

    Transform precoding has tables of its own, whose first rows are pi/2-BPSK where that is allowed.
    """
    check_count("mcs_table", table, 1, 3)
    check_count("mcs", mcs, 0, 31)
    _, bits, rate = read_table(f"mcs_table{table}{'_transform' * (spread and table != 2)}.csv")[mcs]
    factor = 2 if bits == "1" and not pi2_bpsk else 1
    return int(bits) * factor, float(rate or 0) / 1024 / factor


def mcs_entry(
    mcs: int, table: int = 1, spread: bool = False, pi2_bpsk: bool = False
) -> tuple[int, float]:
    if not (row := mcs_row(mcs, table, spread, pi2_bpsk))[1]:
        raise ValueError(f"mcs {mcs} of table {table} is reserved: it has no code rate")
    return row


@cache
def _small_sizes() -> list[int]:
    return [int(size) for _, size in read_table("tbs.csv")]


@cache
def _whole_codes(graph: int) -> tuple[list[int], list[LdpcCode]]:
    return list(lifting_sets()), [LdpcCode(graph, z, MOST_ROWS[graph]) for z in lifting_sets()]


def transport_block_size(
    elements_per_prb: int, prbs: int, bits_per_point: int, rate: float, layers: int = 1
) -> int:
    """In bits. `elements_per_prb` is counted after DM-RS and overhead."""
    info = min(156, elements_per_prb) * prbs * bits_per_point * layers * rate
    if info <= SMALL_BLOCK:
        step = 1 << max(3, math.floor(math.log2(info)) - 6)
        return _small_sizes()[bisect_left(_small_sizes(), info // step * step)]
    step = 1 << math.floor(math.log2(info - 24)) - 5
    total = max(3840, step * math.floor((info - 24) / step + 0.5)) + 24
    blocks = -(-total // (3816 if rate <= 0.25 else 8424)) if rate <= 0.25 or total > 8448 else 1
    return 8 * blocks * -(-total // (8 * blocks)) - 24


@dataclass(frozen=True)
class Transport:
    """How `size` bits become `coded_bits`. The circular buffer lacks the first 2Z bits.

    A PUSCH with only control information has a size of 0, and no code blocks.
    """

    size: int
    rate: float  # the nominal one, which chooses the base graph
    coded_bits: int
    bits_per_point: int
    layers: int = 1
    tbs_lbrm: int | None = None  # limits the circular buffer
    chosen_graph: int | None = None  # by the block's first transmission, whose rate may differ

    def __post_init__(self) -> None:
        if self.blocks and (self.size + self.crc_bits) % self.blocks:
            raise ValueError(f"{self.size} bits do not divide into {self.blocks} like code blocks")
        if self.coded_bits % (unit := self.bits_per_point * self.layers):
            raise ValueError(f"coded_bits is {self.coded_bits}; it must be a multiple of {unit}")
        check_count("the count of coded bits", self.coded_bits, unit * self.blocks)
        if self.buffer_bits < self.fillers.stop:
            raise ValueError(f"tbs_lbrm is {self.tbs_lbrm}; that cuts off information bits")

    @property
    def crc(self) -> str:
        return "24A" if self.size > SMALL_BLOCK else "16"

    @property
    def block_crc(self) -> str:
        """The CRC that a code block ends in."""
        return "24B" if self.blocks > 1 else self.crc

    @property
    def points(self) -> int:
        return self.coded_bits // self.bits_per_point

    @property
    def crc_bits(self) -> int:
        return 24 if self.size > SMALL_BLOCK else 16

    @lazy
    def base_graph(self) -> int:
        if self.chosen_graph:
            return self.chosen_graph
        small = self.size <= 292 or (self.size <= SMALL_BLOCK and self.rate <= 0.67)
        return 2 if small or self.rate <= 0.25 else 1

    @lazy
    def blocks(self) -> int:
        total, longest = self.size + self.crc_bits, _LONGEST[self.base_graph]
        return min(self.size, 1) if total <= longest else -(-total // (longest - BLOCK_CRC_BITS))

    @property
    def share_bits(self) -> int:
        """What each code block holds of the transport block and its CRC."""
        return (self.size + self.crc_bits) // max(self.blocks, 1)

    @lazy
    def block_bits(self) -> int:
        """With the code block's own CRC, and without fillers."""
        return self.share_bits + BLOCK_CRC_BITS * (self.blocks > 1)

    @lazy
    def code(self) -> LdpcCode:
        """The LDPC code, with every parity row."""
        graph, total = self.base_graph, self.size + self.crc_bits
        columns = INFO_COLUMNS[graph]
        if graph == 2 and total <= 640:
            columns = 9 if total > 560 else 8 if total > 192 else 6
        sizes, codes = _whole_codes(graph)
        return codes[bisect_left(sizes, self.block_bits / columns)]

    @lazy
    def fillers(self) -> range:
        """The filler bits' places in the circular buffer. They are zeros, and are never sent."""
        punctured = PUNCTURED_COLUMNS * self.code.z
        return range(self.block_bits - punctured, self.code.info_bits - punctured)

    @lazy
    def buffer_bits(self) -> int:
        if self.tbs_lbrm is None or not self.blocks:
            return self.code.sent_bits
        return min(self.code.sent_bits, 3 * self.tbs_lbrm // (2 * self.blocks))

    @lazy
    def lengths(self) -> tuple[int, ...]:
        """The coded bits of each code block; the longer ones come last."""
        unit = self.bits_per_point * self.layers
        each, longer = divmod(self.coded_bits // unit, max(self.blocks, 1))
        return (unit * each,) * (self.blocks - longer) + (unit * (each + 1),) * longer

    @property
    def starts(self) -> list[int]:
        """Where each redundancy version begins in the buffer, counted without the fillers."""
        z, fillers, whole = self.code.z, self.fillers, self.code.sent_bits
        starts = []
        for column in _START_COLUMNS[self.base_graph]:
            first = column * self.buffer_bits // whole * z
            starts.append(
                first if first < fillers.start else max(first - len(fillers), fillers.start)
            )
        return starts

    def selection(self, rv: int, length: int) -> Array:
        """The place in the buffer of each of a code block's bits, before interleaving."""
        check_count("rv", rv, 0, REDUNDANCY_VERSIONS - 1)
        fillers = self.fillers
        places = (self.starts[rv] + np.arange(length)) % (self.buffer_bits - len(fillers))
        return places + len(fillers) * (places >= fillers.start)

    def _rows_reaching(self, bits: int) -> int:
        return max(-(-bits // self.code.z) + PUNCTURED_COLUMNS - self.code.info_columns, CORE_ROWS)

    def code_reaching(self, bits: int) -> LdpcCode:
        """The code with only the rows that the first `bits` of the buffer need."""
        return LdpcCode(self.base_graph, self.code.z, self._rows_reaching(bits))

    def rows_for(self, fresh: bool) -> int:
        """The parity rows that decoding needs. A `fresh` buffer holds only redundancy version 0."""
        reach, unit = self.buffer_bits, self.bits_per_point * self.layers
        if fresh and self.size:  # as far as the longest of `lengths` goes
            reach = min(
                -(-self.coded_bits // (unit * self.blocks)) * unit + len(self.fillers), reach
            )
        return self._rows_reaching(reach)

    def code_for(self, fresh: bool) -> LdpcCode:
        return LdpcCode(self.base_graph, self.code.z, self.rows_for(fresh))
