"""The parameters of a carrier and of one user's grant. Each refuses what the standard forbids."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

from megastation.kernels import cell
from megastation.kernels.checks import check_choice, check_count
from megastation.kernels.lazy import lazy
from megastation.kernels.nr import ofdm
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.transport import REDUNDANCY_VERSIONS, mcs_entry
from megastation.kernels.nr.uci import Uci

PRB = 12  # subcarriers
MOST_PRBS = 275
MOST_LAYERS = 4  # in one code word
MOST_PORTS = 12  # and so layers, on one PRB
MOST_DMRS = 4  # symbols
FFT_SIZES = (256, 384, 512, 768, 1024, 1536, 2048, 3072, 4096)
PI2_BPSK = "pi/2-BPSK"
MODULATIONS = {PI2_BPSK: 1, **cell.MODULATIONS}
_FULLEST = 0.85  # the share of an FFT's bins that a carrier may use, unless its size is given

# The symbols of the additional DM-RS, by DM-RS length, then the least end of the allocation, then
# the count of additional positions.
_ADDITIONAL: dict[int, dict[int, tuple[tuple[int, ...], ...]]] = {
    1: {
        13: ((11,), (7, 11), (5, 8, 11)),
        12: ((9,), (6, 9), (5, 8, 11)),
        10: ((9,), (6, 9), (6, 9)),
        8: ((7,), (7,), (7,)),
    },
    2: {13: ((10,),), 10: ((8,),)},
}
# The same in mapping type B, by the least length and from the first symbol: uplink and downlink.
_TYPE_B: dict[int, tuple[dict[int, tuple[tuple[int, ...], ...]], ...]] = {
    1: (
        {
            12: ((10,), (5, 10), (3, 6, 9)),
            10: ((8,), (4, 8), (3, 6, 9)),
            8: ((6,), (3, 6), (3, 6)),
            5: ((4,),) * 3,
        },
        {
            12: ((9,), (5, 9), (3, 6, 9)),
            11: ((8,), (4, 8), (3, 6, 9)),
            9: ((7,), (4, 7), (4, 7)),
            8: ((6,), (3, 6), (3, 6)),
            5: ((4,),) * 3,
        },
    ),
    2: ({12: ((9,),), 10: ((7,),), 8: ((5,),)}, {12: ((8,),), 10: ((7,),), 8: ((5,),)}),
}


@dataclass(frozen=True)
class Carrier:
    numerology: int = 1  # the spacing is 15 kHz times 2 to this power
    prbs: int = 273
    fft_size: int = 0  # 0 takes the smallest power of two that leaves a guard band
    carrier_hz: float = 0  # for the symbol phase of TS 38.211 5.4; 0 leaves that out

    def __post_init__(self) -> None:
        check_count("numerology", self.numerology, 0, 4)
        check_count("the carrier's prbs", self.prbs, 1, MOST_PRBS)
        if not self.fft_size:
            size = 1 << math.ceil(math.log2(self.subcarriers / _FULLEST))
            object.__setattr__(self, "fft_size", max(size, FFT_SIZES[0]))
        check_choice("fft_size", self.fft_size, FFT_SIZES)
        check_count(f"fft_size, for {self.prbs} PRBs,", self.fft_size, self.subcarriers)
        if not 0 <= self.carrier_hz < math.inf:
            raise ValueError(f"carrier_hz is {self.carrier_hz}; it must be 0 or more")

    @property
    def subcarriers(self) -> int:
        return PRB * self.prbs

    @property
    def spacing_hz(self) -> int:
        return 15_000 << self.numerology

    @property
    def sample_rate(self) -> int:
        return ofdm.sample_rate(self.numerology, self.fft_size)

    @property
    def prefix(self) -> int:
        """The samples in a normal cyclic prefix."""
        return ofdm.normal_prefix(self.fft_size)

    @property
    def slots(self) -> int:
        """The slots in a radio frame."""
        return 10 << self.numerology

    @property
    def slot_seconds(self) -> float:
        return 1e-3 / (1 << self.numerology)


class Port(NamedTuple):
    """A DM-RS port: its CDM group, and whether its cover codes negate every second element."""

    group: int
    frequency_cover: int
    time_cover: int


@dataclass(frozen=True)
class Dmrs:
    """A DM-RS configuration. It has mapping type A, unless `symbols` says where it lies."""

    type: int = 1
    length: int = 1  # single or double symbol
    position: int = 2  # of the first symbol
    additional: int = 1  # dmrs-AdditionalPosition
    groups_without_data: int = 2
    n_id: int = 0
    n_scid: int = 0
    reference_prb: int = 0  # the carrier's PRB at which the sequence starts; it may be negative
    symbols: tuple[int, ...] = ()  # the first of each occasion, in place of position and additional
    hopping: str = "none"  # or "group" or "sequence", with transform precoding

    def __post_init__(self) -> None:
        check_count("the DM-RS type", self.type, 1, 2)
        check_count("the DM-RS length", self.length, 1, 2)
        check_count("the DM-RS position", self.position, 2, 3)
        most = 1 if self.length == 2 else 3 if self.position == 2 else 2
        name = f"additional, for DM-RS of length {self.length} at position {self.position},"
        check_count(name, self.additional, 0, most)
        name = f"groups_without_data, for DM-RS type {self.type},"
        check_count(name, self.groups_without_data, 1, self.groups)
        check_count("the DM-RS n_id", self.n_id, 0, 65535)
        check_choice("the DM-RS hopping", self.hopping, ("none", "group", "sequence"))
        check_count("n_scid", self.n_scid, 0, 1)
        check_count("reference_prb", self.reference_prb, -2199, MOST_PRBS - 1)
        if self.symbols:
            object.__setattr__(self, "symbols", tuple(self.symbols))
            self._check_symbols()

    def _check_symbols(self) -> None:
        check_count("the count of DM-RS symbols", len(self.symbols) * self.length, 1, MOST_DMRS)
        ends = pairwise((*self.symbols, SYMBOLS))
        if self.symbols[0] < 0 or any(first + self.length > then for first, then in ends):
            raise ValueError(
                f"DM-RS of length {self.length} cannot start in symbols {list(self.symbols)}; "
                f"they must rise, not overlap, and lie from 0 to {SYMBOLS - 1}"
            )

    @property
    def groups(self) -> int:
        return self.type + 1

    @property
    def ports(self) -> int:
        return 2 * self.groups * self.length

    @property
    def pair_pitch(self) -> int:
        """Subcarriers from one of a group's pairs to the next."""
        return 2 * self.groups

    @property
    def pair_gap(self) -> int:
        """Subcarriers from a pair's first element to its second."""
        return 3 - self.type

    def first_subcarrier(self, group: int) -> int:
        """The CDM group's first subcarrier within a PRB."""
        return group * self.type

    @lazy
    def _known(self) -> dict[int, Port]:
        """A cache for `port`: grants share their `Dmrs`, and use the same ports in every slot."""
        return {}

    def port(self, number: int) -> Port:
        if known := self._known.get(number):
            return known
        if not 0 <= number < self.ports:
            raise ValueError(
                f"DM-RS type {self.type} of length {self.length} has no port {number}; "
                f"its ports are 0 to {self.ports - 1}"
            )
        port = Port(number // 2 % self.groups, number % 2, number // (2 * self.groups))
        if port.group >= self.groups_without_data:
            raise ValueError(
                f"port {number} is in CDM group {port.group}, so groups_without_data must be "
                f"at least {port.group + 1}, not {self.groups_without_data}"
            )
        self._known[number] = port
        return port

    def occasions(self, end: int) -> tuple[int, ...]:
        """The first symbol of each DM-RS, for an allocation that ends before symbol `end`."""
        if self.symbols:
            return self.symbols
        if not self.additional:
            return (self.position,)
        return self.position, *self._later(_ADDITIONAL[self.length], end)

    def type_b(self, first: int, count: int, downlink: bool) -> tuple[int, ...]:
        """Its `symbols` in mapping type B, where it opens an allocation of `count` symbols."""
        return first, *(first + n for n in self._later(_TYPE_B[self.length][downlink], count))

    def _later(self, table: dict[int, tuple[tuple[int, ...], ...]], size: int) -> tuple[int, ...]:
        rows = [row for least, row in table.items() if size >= least]
        return rows[0][self.additional - 1] if rows and self.additional else ()


@dataclass(frozen=True)
class PtRs:
    """One port, tied to the grant's first DM-RS port."""

    time_density: int = 1
    frequency_density: int = 2
    offset: int = 0  # resourceElementOffset: 0 to 3 stand for "00" to "11"

    def __post_init__(self) -> None:
        check_choice("the PT-RS time_density", self.time_density, (1, 2, 4))
        check_choice("the PT-RS frequency_density", self.frequency_density, (2, 4))
        check_count("the PT-RS offset", self.offset, 0, 3)


@dataclass(frozen=True)
class CsiRs:
    """One port in every slot: row 1 (density 3) or row 2 (density 1) of TS 38.211 7.4.1.5.3."""

    symbol: int = 5
    subcarrier: int = 0  # the first in each PRB
    density: int = 3
    n_id: int = 0

    def __post_init__(self) -> None:
        check_count("the CSI-RS symbol", self.symbol, 0, SYMBOLS - 1)
        check_choice("the CSI-RS density", self.density, (1, 3))
        check_count("the CSI-RS subcarrier", self.subcarrier, 0, PRB // self.density - 1)
        check_count("the CSI-RS n_id", self.n_id, 0, 1023)


class Reserved(NamedTuple):
    """A rectangle that carries neither data nor PT-RS, such as an SSB's or a CORESET's."""

    first_prb: int
    prbs: int
    first_symbol: int
    symbols: int


@dataclass(frozen=True)
class Grant:
    """One code word on consecutive PRBs, with a layer for each port. Ports count from 0."""

    prbs: int
    first_prb: int = 0
    ports: tuple[int, ...] = (0,)
    mcs: int | None = None
    mcs_table: int = 1
    modulation: str | None = None  # with `rate`, in place of `mcs`
    rate: float | None = None
    rnti: int = 1
    n_id: int = 0  # of the data's scrambling
    rv: int = 0  # unless a slot's control input says otherwise
    first_symbol: int = 0
    symbols: int = SYMBOLS
    dmrs: Dmrs = Dmrs()
    ptrs: PtRs | None = None
    overhead: int = 0  # xOverhead: elements in each PRB that the block's size does not count
    tbs_lbrm: int | None = None
    tbs: int | None = None  # a retransmission's block size in bits, which its first grant set
    base_graph: int | None = None  # likewise
    reserved: tuple[Reserved, ...] = ()
    transform_precoding: bool = False  # this and the next two only in the uplink
    pi2_bpsk: bool = False  # tp-pi2BPSK: the lowest `mcs` then mean pi/2-BPSK
    uci: Uci | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "ports", tuple(self.ports))
        if self.reserved != ():
            object.__setattr__(self, "reserved", tuple(Reserved(*area) for area in self.reserved))
        check_count("prbs", self.prbs, 1, MOST_PRBS)
        check_count("first_prb", self.first_prb, 0)
        check_count("rnti", self.rnti, 0, 65535)
        check_count("n_id", self.n_id, 0, 1023)
        check_count("rv", self.rv, 0, REDUNDANCY_VERSIONS - 1)
        check_choice("overhead", self.overhead, (0, 6, 12, 18))
        if self.tbs is not None:
            check_count("tbs", self.tbs, 24)
            if self.tbs % 8:
                raise ValueError(f"tbs is {self.tbs} bits; it must be whole bytes")
        if self.base_graph is not None:
            check_count("base_graph", self.base_graph, 1, 2)
        self._check_coding()
        self._check_ports()
        self._check_symbols()
        if self.transform_precoding:
            self._check_spreading()
        elif self.modulation == PI2_BPSK:
            raise ValueError(f"modulation is {PI2_BPSK}, which needs transform_precoding")

    def _check_spreading(self) -> None:
        name = "with transform_precoding,"
        check_count(f"layers, {name}", self.layers, 1, 1)
        check_count(f"the DM-RS type, {name}", self.dmrs.type, 1, 1)
        check_count(f"groups_without_data, {name}", self.dmrs.groups_without_data, 2, 2)
        if 30**8 % self.prbs:
            raise ValueError(
                f"prbs is {self.prbs}; {name} its only prime factors may be 2, 3 and 5"
            )
        if self.ptrs or self.reserved:
            raise ValueError(f"{name} neither PT-RS nor reserved areas are supported")

    def _check_coding(self) -> None:
        if self.mcs is not None and self.modulation is None and self.rate is None:
            mcs_entry(self.mcs, self.mcs_table, self.transform_precoding, self.pi2_bpsk)
        elif self.mcs is not None or self.modulation is None or self.rate is None:
            raise ValueError("a grant needs either mcs, or modulation and rate")
        else:
            check_choice("modulation", self.modulation, tuple(MODULATIONS))
            if not 0 < self.rate <= 0.95:
                raise ValueError(f"rate is {self.rate}; it must be above 0 and at most 0.95")

    def _check_ports(self) -> None:
        check_count("the count of layers in a code word", self.layers, 1, MOST_LAYERS)
        if len(set(self.ports)) < self.layers:
            raise ValueError(f"ports is {list(self.ports)}; each layer needs a port of its own")
        ports = list(map(self.dmrs.port, self.ports))
        if self.ptrs and any(port.time_cover for port in ports):
            raise ValueError(
                f"PT-RS is allowed only with ports below {2 * self.dmrs.groups}, "
                f"not with {list(self.ports)}"
            )

    def _check_symbols(self) -> None:
        check_count("first_symbol", self.first_symbol, 0, self.occasions[0])
        least = 1 if self.dmrs.symbols else 3
        check_count("symbols", self.symbols, least, SYMBOLS - self.first_symbol)
        if self.dmrs_symbols[-1] not in self.symbol_range:
            raise ValueError(
                f"symbols is {self.symbols}, which ends before the DM-RS in symbol "
                f"{self.dmrs_symbols[-1]}"
            )
        check_count("the PRB where the DM-RS starts", self.first_prb, self.dmrs.reference_prb)
        for area in self.reserved:
            check_count("each number of a reserved area", min(area), 0)
            shares_prbs = overlap(self.prb_range, range(area.first_prb, sum(area[:2])))
            if shares_prbs and set(self.dmrs_symbols) & {*range(area.first_symbol, sum(area[2:]))}:
                raise ValueError(f"{area} covers DM-RS, which is in symbols {self.dmrs_symbols}")

    @property
    def layers(self) -> int:
        return len(self.ports)

    @lazy
    def bits_per_point(self) -> int:
        if self.mcs is None:
            return MODULATIONS[str(self.modulation)]
        return mcs_entry(self.mcs, self.mcs_table, self.transform_precoding, self.pi2_bpsk)[0]

    @property
    def square_bits(self) -> int:
        """The bits per point of the square constellation that holds its points: QPSK for BPSK."""
        return max(self.bits_per_point, 2)

    @lazy
    def code_rate(self) -> float:
        return (
            self.rate or 0
            if self.mcs is None
            else mcs_entry(self.mcs, self.mcs_table, self.transform_precoding, self.pi2_bpsk)[1]
        )

    @property
    def prb_range(self) -> range:
        return range(self.first_prb, self.first_prb + self.prbs)

    @property
    def subcarrier_range(self) -> range:
        return range(PRB * self.first_prb, PRB * (self.first_prb + self.prbs))

    @property
    def symbol_range(self) -> range:
        return range(self.first_symbol, self.first_symbol + self.symbols)

    @lazy
    def occasions(self) -> tuple[int, ...]:
        return self.dmrs.occasions(self.symbol_range.stop)

    @lazy
    def dmrs_symbols(self) -> tuple[int, ...]:
        if self.dmrs.length == 1:
            return self.occasions
        return tuple(first + i for first in self.occasions for i in range(self.dmrs.length))


def prb_edges(grants: Iterable[Grant]) -> list[int]:
    """The PRBs at which any of them starts or stops, in order."""
    return sorted({edge for grant in grants for edge in (grant.first_prb, grant.prb_range.stop)})


def overlap(a: range, b: range) -> range:
    return range(max(a.start, b.start), min(a.stop, b.stop))


def as_slice(run: range, origin: int = 0) -> slice:
    return slice(run.start - origin, run.stop - origin)
