"""A slot's control input and its users' results, as the structs that every set of kernels reads.

Grants reach the kernels only through these, so nothing is compiled for a grant. A field that names
a subcarrier counts from the carrier's lowest, and a `stop` is the first that is left out.
"""

from functools import lru_cache
from itertools import accumulate
from operator import add
from typing import Any, NamedTuple

import numpy as np

from megastation.kernels.interface import round_up
from megastation.kernels.nr import reference_signals as signals
from megastation.kernels.nr.grant import (
    MODULATIONS,
    MOST_DMRS,
    MOST_LAYERS,
    MOST_PORTS,
    PRB,
    Dmrs,
    Grant,
    PtRs,
)
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.shared_channel import SharedChannel
from megastation.kernels.nr.spreading import root_length
from megastation.kernels.nr.tracking import Quality, sample_stride
from megastation.kernels.nr.transport import REDUNDANCY_VERSIONS
from megastation.kernels.nr.uci import FIELDS, Combs, Elements, Uci

Struct = np.dtype[np.void]
SLACK = 64  # after an array that is written in whole vectors
COMBS = len(Combs._fields)
_HOPPING = "none", "group", "sequence"
_NO_DMRS_WORDS = (0,) * 2 * MOST_DMRS
_NO_UCI = (0,) * (len(FIELDS) + len(Elements._fields) + SYMBOLS * COMBS)
_NAMES = {bits: name for name, bits in MODULATIONS.items()}


def struct(integers: str, floats: str = "", **others: Any) -> Struct:
    """A struct of named int32 and float32 fields. `others` are types, or int32 arrays' lengths."""
    fields: list[Any] = [(name, np.int32) for name in integers.split()]
    fields += [(name, np.float32) for name in floats.split()]
    fields += [(n, np.int32, (k,)) if isinstance(k, int) else (n, k) for n, k in others.items()]
    return np.dtype(fields)


class Sizes(NamedTuple):
    """The space that one user takes in its part's operands. Running sums give the offsets."""

    # with `SLACK`; also the pitch of a plane, which has one bit's LLR for each point
    points: int = 0
    llrs: int = 0  # its planes, and then those of UCI
    blocks: int = 0  # code blocks, rounded up to pairs
    code_bits: int = 0  # in their whole code words
    elements: int = 0  # of a downlink grid: [layer][symbol][`grid_pitch`]
    payload: int = 0  # this and the next two are bytes
    soft: int = 0
    record: int = 0

    def plus(self, other: "Sizes") -> "Sizes":
        return tuple.__new__(Sizes, map(add, self, other))


SIZES = struct(" ".join(Sizes._fields))
# `ptrs_symbols` has a bit for each symbol.
USER = struct(
    "rv new_data part "  # the part of Demap or TbEncode that has the user
    "first width layers bits rnti n_id first_symbol symbols sample_stride "
    "dmrs_type dmrs_length occasions groups_without_data dmrs_id n_scid reference_prb "
    "ptrs_first ptrs_pitch ptrs_count ptrs_symbols ptrs_density ptrs_offset "
    "points blocks short_blocks short_points payload_bytes share_bytes block_bytes crc_bits "
    "base_graph z fresh_rows all_rows buffer_bits first_filler fillers tbs_lbrm "
    "plane_pitch grid_pitch uci_llrs is_spread root_length hopping",
    "rate least_variance pilot_size",  # the amplitude of a DM-RS element
    at=SIZES,
    ports=MOST_LAYERS,
    rows=MOST_LAYERS,  # of each layer, in operands that go by subcarrier
    dmrs_symbols=MOST_DMRS,  # the first of each occasion
    buffer_starts=REDUNDANCY_VERSIONS,
    data_masks=SYMBOLS,
    data_starts=SYMBOLS + 1,  # each symbol's first element, in the order of mapping
    dmrs_words=2 * MOST_DMRS,  # with transform precoding, each DM-RS symbol's `sequence_words`
    uci_bits=len(FIELDS),
    uci_elements=len(Elements._fields),
    uci_combs=SYMBOLS * COMBS,  # each with its step above its count, in 16 bits
)
# A `PortPair` in one part. `first` and `stop` include the margins, and -1 is no user.
PAIR = struct("first stop own_first own_stop group time_cover user first_piece", users=2, rows=2)
# A band in one part, or in its margins. `sources` says where each layer's channel is: 2 * pair +
# port, or the row of a given channel. `feeds` says whose layer it is: 4 * user + the layer's number
# among the user's.
BAND = struct("first stop user layers symbols", sources=MOST_PORTS, feeds=MOST_PORTS)
# What Demap measures of a user. `turn` is its frequency offset in radians per symbol, and `delay`
# is a fraction of a symbol.
SOUNDED = "turn", "delay", "channel_signal", "channel_noise"  # the last two are `Motion`'s
MEASURED = struct("", " ".join((*Quality._fields, *SOUNDED)))
VERDICT = np.dtype(
    [
        *MEASURED.descr,
        ("failed_blocks", np.int32),  # code blocks
        ("iterations", np.uint8),  # the most that a code block took
        ("decoded", np.bool_),  # every CRC holds
        ("spare", np.uint8, (6,)),
    ]
)


def control_struct(
    users: tuple[int, int], user_parts: tuple[int, int], parts: int, lists: tuple[int, int, int]
) -> Struct:
    """The type of a slot's control input.

    `users` and `user_parts` are (uplink, downlink), and `lists` has the most pairs, bands and
    beams. Each `*_starts` gives every part's first entry in a list, and then the end of the last
    part's.
    """
    return struct(
        "slot measured_symbols",  # a bit for each
        "downlink_gain",
        up_starts=user_parts[0] + 1,
        down_starts=user_parts[1] + 1,
        pair_starts=parts + 1,
        band_starts=parts + 1,
        beam_starts=parts + 1,
        **{
            name: (kind, (max(count, 1),))
            for name, kind, count in zip(
                ("up", "down", "pairs", "bands", "beams"),
                (USER, USER, PAIR, BAND, BAND),
                (*users, *lists),
                strict=True,
            )
        },
    )


@lru_cache(maxsize=4096)
def user_record(payload_bytes: int, uci_llrs: int = 0) -> Struct:
    """The type of one user's result. UCI is left as LLRs times 4, for the host to decode."""
    arrays = ("payload", np.uint8, (payload_bytes,)), ("uci", np.int8, (uci_llrs,))
    return np.dtype([*VERDICT.descr, *arrays])


def soft_bytes(channel: SharedChannel) -> int:
    """The size of a HARQ buffer: int8 [code block][bit of the circular buffer], as LLRs times 4."""
    return channel.transport.blocks * channel.transport.buffer_bits


def _grid_pitch(grant: Grant) -> int:
    return round_up(PRB * grant.prbs, 16) + SLACK


def sizes_of(channel: SharedChannel) -> Sizes:
    transport, grant = channel.transport, channel.grant
    pitch, blocks = round_up(channel.points) + SLACK, round_up(transport.blocks or 1, 2)
    return Sizes(
        pitch,
        transport.bits_per_point * pitch + round_up(channel.uci_llrs),
        blocks,
        round_up(blocks * transport.code.sent_bits),
        grant.layers * SYMBOLS * _grid_pitch(grant),
        channel.payload_bytes,
        round_up(soft_bytes(channel)) + SLACK,
        round_up(VERDICT.itemsize + channel.payload_bytes + channel.uci_llrs),
    )


def padded(values: Any, count: int) -> tuple[int, ...]:
    return *values, *(0,) * (count - len(values))


def user_row(channel: SharedChannel, part: int, at: Sizes, rows: list[int]) -> tuple[Any, ...]:
    """The words of a `USER`, in order."""
    grant, transport = channel.grant, channel.transport
    dmrs, ptrs, code = grant.dmrs, signals.ptrs_range(grant), transport.code
    units, longer = divmod(transport.points // grant.layers, transport.blocks or 1)
    return (
        *(grant.rv, 1, part),
        *(PRB * grant.first_prb, PRB * grant.prbs, grant.layers, transport.bits_per_point),
        *(grant.rnti, grant.n_id, grant.first_symbol, grant.symbols, sample_stride(grant)),
        *(dmrs.type, dmrs.length, len(grant.occasions), dmrs.groups_without_data),
        *(dmrs.n_id, dmrs.n_scid, dmrs.reference_prb),
        *(ptrs.start, ptrs.step, len(ptrs)),
        *(
            (sum(1 << s for s in channel.ptrs_symbols), grant.ptrs.time_density, grant.ptrs.offset)
            if grant.ptrs
            else (0, 0, 0)
        ),
        *(channel.points, transport.blocks, transport.blocks - longer, units * grant.layers),
        *(channel.payload_bytes, transport.share_bits // 8, transport.block_bits // 8),
        *(transport.crc_bits, code.base_graph, code.z),
        *(transport.rows_for(fresh=True), transport.rows_for(fresh=False), transport.buffer_bits),
        *(transport.fillers.start, len(transport.fillers), grant.tbs_lbrm or 0),
        *(round_up(channel.points) + SLACK, _grid_pitch(grant), channel.uci_llrs),
        *(
            (1, root_length(PRB * grant.prbs // 2), _HOPPING.index(dmrs.hopping))
            if grant.transform_precoding
            else (0, 0, 0)
        ),
        *(transport.rate, channel.least_variance, signals.dmrs_amplitude(dmrs, channel.downlink)),
        *at,
        *padded(grant.ports, MOST_LAYERS),
        *padded(rows, MOST_LAYERS),
        *padded(grant.occasions, MOST_DMRS),
        *transport.starts,
        *channel.data_masks,
        *accumulate(channel.data_counts, initial=0),
        *_NO_DMRS_WORDS,
        *(_uci_words(channel) if grant.uci else _NO_UCI),
    )


def _uci_words(channel: SharedChannel) -> tuple[int, ...]:
    assert channel.grant.uci and channel.uci_elements
    combs = (step << 16 | count for symbol in channel.uci_combs for step, count in symbol)
    return *channel.grant.uci.bits, *channel.uci_elements, *combs


def grant_of(user: np.void) -> Grant:
    """A `Grant` that is equivalent to the one from which a `USER` was written."""
    has = {name: user[name].tolist() for name in USER.names or ()}
    dmrs = Dmrs(
        *(has["dmrs_type"], has["dmrs_length"], 2, 0, has["groups_without_data"]),
        *(has["dmrs_id"], has["n_scid"], has["reference_prb"]),
        symbols=has["dmrs_symbols"][: has["occasions"]],
        hopping=_HOPPING[has["hopping"]],
    )
    ack, csi1, csi2 = has["uci_bits"]
    uci = Uci(ack, csi1, csi2, alone=not has["blocks"], elements=Elements(*has["uci_elements"]))
    ptrs = has["ptrs_density"], has["ptrs_pitch"] // PRB, has["ptrs_offset"]
    return Grant(
        has["width"] // PRB,
        has["first"] // PRB,
        has["ports"][: has["layers"]],
        modulation=_NAMES[has["bits"]],
        rate=min(has["rate"], 0.95),
        dmrs=dmrs,
        ptrs=PtRs(*ptrs) if has["ptrs_density"] else None,
        tbs_lbrm=has["tbs_lbrm"] or None,
        tbs=8 * has["payload_bytes"] or None,
        transform_precoding=bool(has["is_spread"]),
        uci=uci if has["uci_llrs"] else None,
        **{name: has[name] for name in ("rnti", "n_id", "first_symbol", "symbols", "base_graph")},
    )
