"""How a cell's work is cut into parts, and the most memory that each part may need.

A cell with fixed grants gets just what they need. One whose grants change gets enough for any.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from megastation.kernels.code import MOST_ROWS, LdpcCode, lifting_sets
from megastation.kernels.interface import round_up
from megastation.kernels.nr.bands import SUBBAND, by_subband, cut_bands, pair_ports, widened
from megastation.kernels.nr.cell import NrCell, layers_by_prb
from megastation.kernels.nr.grant import MOST_DMRS, MOST_LAYERS, MOST_PORTS, PRB, as_slice, overlap
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.records import SLACK, Sizes, sizes_of
from megastation.kernels.nr.shared_channel import SharedChannel

MOST_USERS = 64  # in one direction of a slot, if grants change
MOST_BITS = 8  # in a point
# Each of these is a few hundred us of a core's work. A smaller part is not worth its launch.
SAMPLES_IN_A_PART = 1 << 17
PRODUCTS_IN_A_PART = 200_000  # antennas x layers x subcarriers
BITS_IN_A_PART = 380_000
MOST_PARTS = 8
_USUAL_BITS = 6  # in a point, for the count of parts if grants change
_BITS_IN_A_BLOCK = 8 * 1024  # of payload, or coded at rate 1/4 and below; a longer block has two
_BUFFER_PER_BIT = 3.3  # of the payload in base graph 1; graph 2 has more, but for fewer bits
MOST_UCI_LLRS = 32768  # in a part, beyond the room that its blocks leave
_LONGEST_WORD = 66 * 384


class DirectionCapacity(NamedTuple):
    """The capacity of one direction, in the stages that are divided among users."""

    users: int
    rows: int  # layers on one PRB
    parts: list[Sizes]
    orders: list[int]  # bits in a point
    codes: list[LdpcCode]
    runs: list[range] | None  # each part's users, if the grants are fixed


class Lists(NamedTuple):
    """The most entries of each list of the control input, in one part of the carrier."""

    pairs: int
    pieces: int  # a piece is the share of a pair that lies in one subband
    bands: int
    beams: int  # the downlink's bands


def even_runs(costs: Sequence[int], count: int) -> list[range]:
    """Consecutive items in `count` runs of about equal cost. A run may be empty."""
    total, ends = max(sum(costs), 1), accumulate(costs)
    homes = [(2 * end - cost) * count // (2 * total) for end, cost in zip(ends, costs, strict=True)]
    cuts = [sum(home < part for home in homes) for part in range(count)]
    return [range(*ends) for ends in pairwise([*cuts, len(costs)])]


def cut(costs: Sequence[int], usual: float, most: int = MOST_PARTS) -> list[range]:
    count = max(1, min(int(sum(costs) // max(usual, 1)), most, len(costs)))
    return [run for run in even_runs(costs, count) if run]


def weight_of(channel: SharedChannel) -> int:
    """A user's cost: its resource elements, or those that its block would fill if that is more.

    A retransmission may have a block that is larger than its grant.
    """
    grant = channel.grant
    return max(SYMBOLS * PRB * grant.prbs * grant.layers, channel.transport.size // MOST_BITS)


def _fixed_side(channels: Sequence[SharedChannel], grain: float) -> DirectionCapacity:
    transports, sizes = [c.transport for c in channels], list(map(sizes_of, channels))
    runs = cut([c.points * c.grant.bits_per_point for c in channels], grain * BITS_IN_A_PART)
    return DirectionCapacity(
        len(channels),
        int(layers_by_prb([channel.grant for channel in channels]).max()),
        [reduce(Sizes.plus, sizes[as_slice(run)]) for run in runs],
        sorted({transport.bits_per_point for transport in transports}),
        list(dict.fromkeys(transport.code for transport in transports)),
        runs,
    )


def _any_side(cell: NrCell, grain: float) -> DirectionCapacity:
    """A capacity that suffices for any grants.

    `even_runs` gives a part its share of the users' `weight_of`, and at most one user's more.
    """
    layer, users = (
        SYMBOLS * cell.carrier.subcarriers,
        min(MOST_USERS, cell.carrier.prbs * cell.most_layers),
    )
    whole = layer * cell.most_layers
    count = len(cut([whole * _USUAL_BITS // users] * users, grain * BITS_IN_A_PART))
    elements = min(whole, whole // count + layer * MOST_LAYERS)
    bits, points = elements * MOST_BITS, elements + 2 * SLACK * users
    buffers = round_up(int(bits * _BUFFER_PER_BIT) + users * (_LONGEST_WORD + 2 * SLACK))
    uci = round_up(min(bits, MOST_UCI_LLRS))
    most = Sizes(
        round_up(points),
        round_up(points) * MOST_BITS + uci,
        round_up(bits // _BITS_IN_A_BLOCK + 2 * users, 2),
        buffers + users * _LONGEST_WORD,
        round_up(elements + users * min(MOST_LAYERS, cell.most_layers) * SYMBOLS * (SLACK + 16)),
        round_up(elements + users),
        buffers,
        round_up(elements + 2 * SLACK * users) + uci,
    )
    codes = [LdpcCode(graph, z, rows) for graph, rows in MOST_ROWS.items() for z in lifting_sets()]
    return DirectionCapacity(
        users, cell.most_layers, [most] * count, [2, 4, 6, MOST_BITS], codes, None
    )


class Capacity:
    """`grain` scales the work in a part; 0 cuts as finely as any cell is cut."""

    def __init__(self, cell: NrCell, grain: float) -> None:
        self.is_fixed = not cell.most_layers
        self.sounds = cell.decodes or cell.beams_from == "dmrs"
        up, down = cell.pusch if self.sounds else (), cell.pdsch
        self.up, self.down = (
            _any_side(cell, grain)
            if channels and cell.most_layers
            else _fixed_side(channels, grain)
            for channels in (up, down)
        )
        self.may_spread = not self.is_fixed or any(c.grant.transform_precoding for c in up)
        self.may_have_uci = not self.is_fixed or any(c.grant.uci for c in up)
        if cell.most_layers and up:
            self.up.orders.insert(0, 1)
        self.parts = self._cut_carrier(cell, up or down, grain)
        self.most_points = round_up(MOST_LAYERS * SYMBOLS * cell.carrier.subcarriers)  # of one user
        self.width = round_up(max(map(len, self.parts)), SUBBAND)
        grants = [channel.grant for channel in up]
        if self.is_fixed:
            self.pilot_rows = max((len(grant.dmrs_symbols) for grant in grants), default=1)
            self.occasions = max((len(grant.occasions) for grant in grants), default=1)
            lists = [self._fixed_lists(up, down, part) for part in self.parts]
            self.lists = Lists(*map(max, zip(*lists, strict=True)))
        else:
            prbs, pairs = self.width // PRB, min(cell.most_layers, MOST_PORTS // 2)
            self.pilot_rows = self.occasions = MOST_DMRS
            bands = min(len(widened(range(self.width))) // PRB, 2 * MOST_USERS)
            self.lists = Lists(min(prbs, 2 * MOST_USERS) * pairs, prbs * pairs, bands, prbs)

    def _cut_carrier(
        self, cell: NrCell, channels: Sequence[SharedChannel], grain: float
    ) -> list[range]:
        carrier = range(cell.carrier.subcarriers)
        layers = np.full(cell.carrier.prbs, cell.most_layers)
        if self.is_fixed:
            own = layers_by_prb([channel.grant for channel in channels])
            layers[: len(own)] = own
        subbands = [own for _, own in by_subband(carrier)]
        costs = [
            cell.antennas * PRB * int(layers[s.start // PRB : s.stop // PRB].sum())
            for s in subbands
        ]
        runs = cut(costs, grain * PRODUCTS_IN_A_PART)
        return [range(subbands[run[0]].start, subbands[run[-1]].stop) for run in runs]

    @staticmethod
    def _fixed_lists(
        up: Sequence[SharedChannel], down: Sequence[SharedChannel], part: range
    ) -> Lists:
        grants = [channel.grant for channel in up]
        pairs = [own for pair in pair_ports(grants) if (own := overlap(pair.subcarriers, part))]
        bands = [band for band in cut_bands(grants) if overlap(band.subcarriers, widened(part))]
        beams = min(len(part) // PRB, 2 * (len(up) + len(down)))
        pieces = sum(len(list(by_subband(own))) for own in pairs)
        return Lists(max(len(pairs), 1), max(pieces, 1), len(bands), beams)
