"""What the kernels of one part of the carrier share, from the DM-RS to the equaliser.

Lanes are a subband's subcarriers. A pair's channels in one subband, a *piece*, are kept as their
values at the nodes, without the phase that the middle of their delays gives each subcarrier. Nodes
lie in groups of four, called *fours*, and two fours make a vector:
[vector][occasion][antenna][re, im][8].
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from megastation.kernels.cpu.matrices import Complex
from megastation.kernels.cpu.vectors import (
    F32,
    I64,
    Code,
    Floats,
    Index,
    Ints,
    Octets,
    Pointer,
    Value,
)
from megastation.kernels.nr.bands import SUBBAND
from megastation.kernels.nr.cpu.gold import Gold
from megastation.kernels.nr.cpu.rows import Integers, Row, Rows
from megastation.kernels.nr.doppler import Motion
from megastation.kernels.nr.grant import MOST_DMRS, PRB
from megastation.kernels.nr.interference import MOST_INTERFERERS
from megastation.kernels.nr.interpolation import DELAY_BINS, MOST_NODES, NODE_STEP
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.records import BAND, PAIR, USER, struct
from megastation.kernels.nr.tables import PRBS

NODE_LANES = 2 * NODE_STEP
NODE_FLOATS = 2 * NODE_LANES  # of one antenna, in one vector
NODE_VECTORS = 2 * MOST_NODES // NODE_LANES  # the most in a piece
ROW_FLOATS = 2 * SUBBAND


def _floats(*shape: int) -> tuple[type, tuple[int, ...]]:
    return np.float32, shape


PORT = struct(
    "fours first_four",  # how many fours of nodes it has, and its first among the pair's
    "snr delay noise draws",
    shape=_floats(DELAY_BINS),
    ramp=_floats(2, SUBBAND),  # the phase that is left out of the nodes
    on_pilots=_floats(2, SUBBAND),  # the same times the cover code, and 0 between the pilots
    cross=_floats(MOST_DMRS, MOST_DMRS, 2),  # it, noise and draws are `estimation.Sums`
)
# `explained` is the samples of noise that the piece's estimate takes out of a row.
PIECE = struct("", "explained", passed=_floats(2))
MOTION = struct("", " ".join((*Motion._fields, "delay")))
STATUS = struct("leaks", unexplained=_floats(MOST_DMRS))


class Spectra(NamedTuple):
    """A `ByAntenna` layout."""

    length: Value
    pitch: Value


class Noise(NamedTuple):
    """An `interference.Noise`, after its count of directions and a 1 if R is a multiple of I."""

    head: Integers
    scale: Pointer
    directions: Pointer

    @staticmethod
    def floats(antennas: Index) -> Index:
        return antennas * (1 + 2 * MOST_INTERFERERS) + 2


class SubbandPiece(NamedTuple):
    number: Value  # in the part
    start: Value  # its subband's first subcarrier
    first: Value
    stop: Value

    @classmethod
    def of(cls, pair: Row, start: Value) -> "SubbandPiece":
        number = pair.first_piece + start // SUBBAND - pair.own_first // SUBBAND
        return cls(number, start, start.max(pair.own_first), (start + SUBBAND).min(pair.own_stop))

    def basis(self, fours: Value) -> Value:
        """Its place in `tables.bases`, in nodes."""
        first, last = (self.first - self.start) // PRB, (self.stop - self.start) // PRB - 1
        return (((fours - 1) * PRBS + first) * PRBS + last) * MOST_NODES


def subbands(code: Code, first: Value, stop: Value) -> Iterator[Value]:
    """A loop over the subbands from `first` to `stop`, which gives each one's first subcarrier."""
    for subband in code.loop((stop + (SUBBAND - 1)) // SUBBAND, first // SUBBAND):
        yield subband * SUBBAND


def amplitude(user: Row) -> Value:
    """The amplitude of a despread pilot."""
    return user.pilot_size * user.dmrs_length.to(F32).intrinsic("sqrt")  # type: ignore[no-any-return]


class Part(NamedTuple):
    slot: Ints  # this and the next six lie in the control input
    user_count: Ints
    user_table: Octets
    pair_starts: Ints
    pair_table: Octets
    band_starts: Ints
    band_table: Octets
    first: Value
    stop: Value
    antennas: Value
    occasions: Value  # the most of any user
    dc: Value
    turns: Floats  # complex [slot][symbol]: what undoes the symbol phase and the FFT's scale
    least_noise: Floats
    gold: Gold
    basis_nodes: Ints
    basis_weights: Floats
    length: Value  # of a row of the next three, which starts a subband before the part
    factors: Floats  # [row][re, im][subcarrier]
    heard: Floats  # [row][subcarrier]: 1 in the groups without data
    pilots: Floats  # despread: [row][antenna][re, im][subcarrier]
    port_table: Octets  # [pair][port]
    piece_table: Octets
    nodes: Floats
    noise_table: Floats
    motion_table: Octets
    status_place: Octets

    @property
    def users(self) -> Rows:
        return Rows(self.user_table, USER)

    @property
    def pairs(self) -> Rows:
        return Rows(self.pair_table + self.pair_starts[0].to(I64) * PAIR.itemsize, PAIR)

    @property
    def ports(self) -> Rows:
        return Rows(self.port_table, PORT)

    @property
    def pieces(self) -> Rows:
        return Rows(self.piece_table, PIECE)

    @property
    def motions(self) -> Rows:
        return Rows(self.motion_table, MOTION)

    @property
    def status(self) -> Row:
        return Row(self.status_place, STATUS)

    def each_pair(self, code: Code) -> Iterator[tuple[Value, Row]]:
        for number in code.loop(self.pair_starts[1] - self.pair_starts[0]):
            yield number, self.pairs[number]

    def each_band(self, code: Code) -> Iterator[Row]:
        return (band for _, band in Rows(self.band_table, BAND).run(code, self.band_starts))

    def each_port(self, code: Code, number: Value) -> Iterator[tuple[Value, Row]]:
        """A loop over the ports of pair `number` that are in use."""
        for port in code.loop(2):
            with code.when(self.pairs[number].users[port] > -1):
                yield port, self.ports[number * 2 + port]

    def turn(self, symbol: Value, lanes: int = 0) -> Complex:
        place = self.turns + (self.slot[0].to(I64) * SYMBOLS + symbol) * 2
        return Complex.spread(place, lanes) if lanes else Complex(place[0], place[1])

    def along(self, subcarrier: Value) -> Value:
        return subcarrier - self.first + SUBBAND

    def pilot_row(self, row: Value, antenna: Index, subcarrier: Value) -> Pointer:
        rows = row * self.antennas + antenna
        return self.pilots + rows * self.length * 2 + self.along(subcarrier)

    @property
    def vector_pitch(self) -> Value:
        return self.occasions * self.antennas * NODE_FLOATS

    def piece_nodes(self, piece: SubbandPiece, occasion: Value) -> Pointer:
        first = piece.number * NODE_VECTORS * self.vector_pitch
        return self.nodes + first + occasion * self.antennas * NODE_FLOATS

    def noise(self, start: Value) -> Noise:
        place = self.noise_table + (start - self.first) // SUBBAND * Noise.floats(self.antennas)
        return Noise(Integers(place.view(self.slot.element)), place + 2, place + 2 + self.antennas)


def four_at(nodes: Pointer, four: Value, vector_pitch: Index) -> Pointer:
    return nodes + (four >> 1) * vector_pitch + (four & 1) * NODE_STEP


def between_nodes(place: Pointer, weights: list[Value]) -> Complex:
    """What one antenna's four nodes add to a vector of subcarriers."""
    lanes = weights[0].lanes
    first, *others = (Complex.spread(place + n, lanes, NODE_LANES) for n in range(NODE_STEP))
    re, im = first.re * weights[0], first.im * weights[0]
    for node, weight in zip(others, weights[1:], strict=True):
        re, im = re.plus_product(node.re, weight), im.plus_product(node.im, weight)
    return Complex(re, im)


def four_weights(weights: Pointer, lanes: int) -> list[Value]:
    return [(weights + n * SUBBAND).load(lanes) for n in range(NODE_STEP)]
