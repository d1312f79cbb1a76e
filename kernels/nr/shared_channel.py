"""One user's PUSCH or PDSCH: what each resource element holds, and how much the slot carries."""

from dataclasses import dataclass, replace
from enum import IntEnum
from fractions import Fraction
from functools import lru_cache

import numpy as np

from megastation.kernels.checks import check_count
from megastation.kernels.lazy import lazy
from megastation.kernels.nr import reference_signals as signals
from megastation.kernels.nr import uci
from megastation.kernels.nr.grant import PRB, Carrier, CsiRs, Grant, as_slice
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.sequences import gold
from megastation.kernels.nr.transport import Transport, transport_block_size
from megastation.kernels.nr.uci_coding import least_sent
from megastation.kernels.reference.arrays import Array
from megastation.kernels.verdict import LLR_SCALE, steepest_slope_at

WHOLE_PRB = (1 << PRB) - 1
# By DM-RS type and the count of groups without data: the subcarriers of a PRB that keep data.
_BESIDE_DMRS = {1: (0b101010101010, 0), 2: (0b111100111100, 0b110000110000, 0)}


@lru_cache(maxsize=256)
def _least_variance(bits: int, rate: float) -> float:
    return float(LLR_SCALE * 4 * 1.5 / (2**bits - 1) / steepest_slope_at(bits, bits * rate))


class Kind(IntEnum):
    EMPTY = 0
    DATA = 1
    DMRS = 2  # of any port in the groups without data
    PTRS = 3
    CSI_RS = 4


@dataclass(frozen=True)
class SharedChannel:
    """One direction of one grant. Its tables are made on first use, so keep it between slots."""

    carrier: Carrier
    grant: Grant
    downlink: bool = False
    csi_rs: CsiRs | None = None
    precoder_edges: tuple[int, ...] = ()  # PRBs where its beams jump, as between PRB bundles

    def __post_init__(self) -> None:
        grant = self.grant
        if grant.prb_range.stop > self.carrier.prbs:
            raise ValueError(
                f"PRBs {grant.first_prb} to {grant.prb_range[-1]} lie outside the carrier, "
                f"which has {self.carrier.prbs} PRBs"
            )
        if not (self.downlink or grant.dmrs.symbols):
            check_count("first_symbol, in PUSCH mapping type A,", grant.first_symbol, 0, 0)
            check_count("symbols, in PUSCH mapping type A,", grant.symbols, 4)
        if self.csi_rs and not self.downlink:
            raise ValueError("CSI-RS is a downlink signal")
        if self.csi_rs and self.csi_rs.symbol in grant.dmrs_symbols:
            raise ValueError(f"the CSI-RS symbol is {self.csi_rs.symbol}, which holds DM-RS")
        if self.downlink and (grant.uci or grant.transform_precoding):
            raise ValueError("uci and transform_precoding are for the uplink")
        # A retransmission may send only a part, and so may a block beside UCI.
        least = min(self.transport.size, 1) if grant.tbs or grant.uci else self.transport.size
        check_count("the count of coded bits", self.transport.coded_bits, least)

    @lazy
    def data_masks(self) -> list[int]:
        """By symbol, a bit for each of a PRB's subcarriers that has data, unless PT-RS takes it."""
        grant, dmrs = self.grant, self.grant.dmrs
        masks = [0] * SYMBOLS
        masks[as_slice(grant.symbol_range)] = [WHOLE_PRB] * grant.symbols
        for symbol in grant.dmrs_symbols:
            masks[symbol] = _BESIDE_DMRS[dmrs.type][dmrs.groups_without_data - 1]
        if self.csi_rs:
            taken = range(self.csi_rs.subcarrier, PRB, PRB // self.csi_rs.density)
            masks[self.csi_rs.symbol] &= ~sum(1 << subcarrier for subcarrier in taken)
        return masks

    @lazy
    def ptrs_symbols(self) -> list[int]:
        """The symbols with PT-RS, less any in which CSI-RS takes its place."""
        place = signals.ptrs_range(self.grant).start % PRB
        return [s for s in signals.ptrs_symbols(self.grant) if self.data_masks[s] >> place & 1]

    @lazy
    def data_counts(self) -> list[int]:
        """The elements with data in each symbol."""
        if self.grant.reserved:
            return list((self.kinds == Kind.DATA).sum(axis=1).tolist())
        counts = [self.grant.prbs * mask.bit_count() for mask in self.data_masks]
        for symbol in self.ptrs_symbols if self.grant.ptrs else ():
            counts[symbol] -= len(signals.ptrs_range(self.grant))
        return counts

    @lazy
    def kinds(self) -> Array:
        """A `Kind` for each element: uint8 [symbol][subcarrier of the carrier]."""
        grant, own = self.grant, as_slice(self.grant.subcarrier_range)
        kinds = np.zeros((SYMBOLS, self.carrier.subcarriers), np.uint8)
        kinds[as_slice(grant.symbol_range), own] = Kind.DATA
        for group in range(grant.dmrs.groups_without_data):
            kinds[np.ix_(grant.dmrs_symbols, signals.dmrs_subcarriers(grant, group))] = Kind.DMRS
        kinds[np.ix_(signals.ptrs_symbols(grant), signals.ptrs_subcarriers(grant))] = Kind.PTRS
        if self.csi_rs:
            taken = signals.csi_rs_subcarriers(self.csi_rs, self.carrier.prbs)
            kinds[self.csi_rs.symbol, taken[(own.start <= taken) & (taken < own.stop)]] = (
                Kind.CSI_RS
            )
        for prb, prbs, symbol, symbols in grant.reserved:
            kinds[symbol : symbol + symbols, PRB * prb : PRB * (prb + prbs)] = Kind.EMPTY
        kinds.flags.writeable = False
        return kinds

    @lazy
    def data_places(self) -> Array:
        """Each data element's index in a flat [symbol][subcarrier], in the order of mapping."""
        return np.flatnonzero(self.kinds == Kind.DATA)

    @lazy
    def _without_uci(self) -> Transport:
        grant, dmrs = self.grant, self.grant.dmrs
        pilots = len(grant.dmrs_symbols) * dmrs.groups_without_data * PRB // dmrs.groups
        elements = PRB * grant.symbols - pilots - grant.overhead
        check_count("the count of data elements in a PRB", elements, 1)
        bits, rate, layers = grant.bits_per_point, grant.code_rate, grant.layers
        size = grant.tbs or transport_block_size(elements, grant.prbs, bits, rate, layers)
        coded_bits = self.points * bits
        return Transport(size, rate, coded_bits, bits, layers, grant.tbs_lbrm, grant.base_graph)

    @lazy
    def transport(self) -> Transport:
        if not (self.grant.uci and (own := self.uci_elements)):
            return self._without_uci
        if self.grant.uci.alone:
            return replace(self._without_uci, size=0, coded_bits=0)
        left = sum(self.data_counts) - own.csi1 - own.csi2 - (0 if own.reserved else own.ack)
        if left < self._without_uci.blocks:
            raise ValueError("uci leaves no room for the data; lower its scaling or its betas")
        return replace(self._without_uci, coded_bits=left * self.element_bits)

    @lazy
    def points(self) -> int:
        """The count of points, of data and UCI, on all layers."""
        return sum(self.data_counts) * self.grant.layers

    @property
    def element_bits(self) -> int:
        return self.grant.layers * self.grant.bits_per_point

    def _free_for_uci(self) -> tuple[list[int], int]:
        """Each symbol's elements that UCI may take, and the first symbol after the first DM-RS."""
        pilots = self.grant.dmrs_symbols
        free = [count * (symbol not in pilots) for symbol, count in enumerate(self.data_counts)]
        return free, pilots[0] + self.grant.dmrs.length

    @lazy
    def uci_elements(self) -> uci.Elements | None:
        if not (own := self.grant.uci) or own.elements:
            return own.elements if own else None
        (free, first_late), block = self._free_for_uci(), self._without_uci
        per_bit = Fraction(sum(free), block.blocks * block.code.info_bits)
        if own.alone:
            per_bit = 1 / (Fraction(str(block.rate)) * block.bits_per_point)
        elements = uci.count_elements(own, sum(free), sum(free[first_late:]), per_bit)
        for name, bits, count in zip(uci.FIELDS, own.bits, elements[1:], strict=True):
            if (sent := count * self.element_bits) < least_sent(bits):
                raise ValueError(
                    f"uci.{name} has {bits} bits, but the grant leaves it only {sent} coded bits"
                )
        return elements

    @property
    def uci_llrs(self) -> int:
        return sum(self.uci_elements[1:]) * self.element_bits if self.uci_elements else 0

    @lazy
    def uci_combs(self) -> list[uci.Combs]:
        """Where UCI lies in each symbol."""
        return uci.place(self.uci_elements, *self._free_for_uci()) if self.uci_elements else []

    @lazy
    def streams(self) -> list[Array]:
        """Which of the data elements the transport block has, and which each field of UCI."""
        assert self.uci_elements
        return uci.streams(self.uci_elements, self.uci_combs, self.data_counts)

    @property
    def payload_bytes(self) -> int:
        return self.transport.size // 8

    @lazy
    def scrambler(self) -> Array:
        """uint8 [coded bit]."""
        return gold(
            (self.grant.rnti << 15) + self.grant.n_id, self.points * self.grant.bits_per_point
        )

    @property
    def least_variance(self) -> float:
        """The least error variance that LLRs assume, as DM-RS may not show all interference."""
        return _least_variance(self.grant.square_bits, self.grant.code_rate)

    def pilots(self, slot: int) -> Array:
        """Every reference signal, with zeros between: complex64 [layer][symbol][subcarrier].

        The first layer carries PT-RS and CSI-RS, and the others are silent there.
        """
        grant, dmrs = self.grant, self.grant.dmrs
        check_count("slot", slot, 0, self.carrier.slots - 1)
        grid = np.zeros((grant.layers, *self.kinds.shape), np.complex64)
        amplitude = signals.dmrs_amplitude(dmrs, self.downlink)
        for index, symbol in enumerate(grant.dmrs_symbols):
            sequence = amplitude * signals.dmrs_sequence(grant, slot, symbol)
            for layer, port in enumerate(map(dmrs.port, grant.ports)):
                flips = np.arange(len(sequence)) * port.frequency_cover + index * port.time_cover
                places = signals.dmrs_subcarriers(grant, port.group)
                grid[layer, symbol, places] = np.where(flips % 2, -sequence, sequence)
        if grant.ptrs:
            row = np.zeros(self.carrier.subcarriers, np.complex64)
            boost = grant.layers**0.5 if self.downlink else 1
            row[signals.ptrs_subcarriers(grant)] = boost * signals.ptrs_sequence(grant, slot)
            grid[0] += row * (self.kinds == Kind.PTRS)
        if self.csi_rs:
            known = signals.csi_rs_grid(self.csi_rs, self.carrier.prbs, slot)
            grid[0] += known * (self.kinds == Kind.CSI_RS)
        return grid
