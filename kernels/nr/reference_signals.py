"""Where DM-RS, PT-RS and CSI-RS lie and what they carry: TS 38.211 clauses 6.4.1 and 7.4.1.

They are tables, so the host makes them. Subcarriers count from the carrier's lowest.
"""

import numpy as np

from megastation.kernels.nr import spreading
from megastation.kernels.nr.grant import PRB, CsiRs, Dmrs, Grant
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.sequences import gold_points
from megastation.kernels.reference.arrays import Array

_BOOST_DB = (0, 3, 4.77)
_PTRS_SUBCARRIERS = {  # by DM-RS type and cover code in frequency, from the group's first
    1: ((0, 2, 6, 8), (2, 4, 8, 10)),
    2: ((0, 1, 6, 7), (1, 6, 7, 0)),
}


def sequence_seed(shift: int, slot: int, symbol: int, n_id: int, last: int) -> int:
    return (((SYMBOLS * slot + symbol + 1) * (2 * n_id + 1) << shift) + last) % 2**31


def dmrs_amplitude(dmrs: Dmrs, downlink: bool) -> float:
    """The standard gives rounded decibels; uplink transmitters take the exact ratio, 0.1% more."""
    groups = dmrs.groups_without_data
    return float(10 ** (_BOOST_DB[groups - 1] / 20) if downlink else groups**0.5)


def dmrs_subcarriers(grant: Grant, group: int) -> Array:
    dmrs, own = grant.dmrs, grant.subcarrier_range
    pairs = np.arange(own.start, own.stop, dmrs.pair_pitch) + dmrs.first_subcarrier(group)
    return (pairs[:, None] + [0, dmrs.pair_gap]).ravel()


def dmrs_sequence(grant: Grant, slot: int, symbol: int) -> Array:
    """For each of `dmrs_subcarriers`, at unit power and without the cover codes."""
    dmrs, per_prb = grant.dmrs, PRB // grant.dmrs.groups
    if grant.transform_precoding:
        return spreading.low_papr(grant.prbs * per_prb, spreading.dmrs_words(grant, slot, symbol))
    skipped = (grant.first_prb - dmrs.reference_prb) * per_prb
    seed = sequence_seed(17, slot, symbol, dmrs.n_id, 2 * dmrs.n_id + dmrs.n_scid)
    return gold_points(seed, skipped + grant.prbs * per_prb)[skipped:]


def ptrs_symbols(grant: Grant) -> list[int]:
    """The symbols with PT-RS. Each DM-RS symbol restarts the count of the time density."""
    if grant.ptrs is None:
        return []
    symbols, due = [], grant.first_symbol
    for symbol in grant.symbol_range:
        if symbol == due and symbol not in grant.dmrs_symbols:
            symbols.append(symbol)
        if symbol == due or symbol in grant.dmrs_symbols:
            due = symbol + grant.ptrs.time_density
    return symbols


def ptrs_subcarriers(grant: Grant) -> Array:
    own = ptrs_range(grant)
    return np.arange(own.start, own.stop, own.step)


def ptrs_range(grant: Grant) -> range:
    if grant.ptrs is None:
        return range(0)
    dmrs, spacing = grant.dmrs, grant.ptrs.frequency_density
    port = dmrs.port(grant.ports[0])
    within = _PTRS_SUBCARRIERS[dmrs.type][port.frequency_cover][grant.ptrs.offset]
    prb = grant.first_prb + grant.rnti % (grant.prbs % spacing or spacing)
    first = PRB * prb + dmrs.first_subcarrier(port.group) + within
    return range(first, grant.subcarrier_range.stop, PRB * spacing)


def ptrs_sequence(grant: Grant, slot: int) -> Array:
    """For each of `ptrs_subcarriers`: what the first DM-RS symbol's sequence has there."""
    pilots = dmrs_subcarriers(grant, grant.dmrs.port(grant.ports[0]).group)
    chosen = np.searchsorted(pilots, ptrs_subcarriers(grant))
    return dmrs_sequence(grant, slot, grant.occasions[0])[chosen]


def csi_rs_subcarriers(csi_rs: CsiRs, prbs: int) -> Array:
    return np.arange(csi_rs.subcarrier, PRB * prbs, PRB // csi_rs.density)


def csi_rs_sequence(csi_rs: CsiRs, prbs: int, slot: int) -> Array:
    """For each of `csi_rs_subcarriers`, at unit power."""
    seed = sequence_seed(10, slot, csi_rs.symbol, csi_rs.n_id, csi_rs.n_id)
    return gold_points(seed, prbs * csi_rs.density)


def csi_rs_grid(csi_rs: CsiRs, prbs: int, slot: int) -> Array:
    """complex64 [symbol][subcarrier], over a whole carrier."""
    grid = np.zeros((SYMBOLS, PRB * prbs), np.complex64)
    grid[csi_rs.symbol, csi_rs_subcarriers(csi_rs, prbs)] = csi_rs_sequence(csi_rs, prbs, slot)
    return grid
