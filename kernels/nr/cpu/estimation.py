"""A band's channel and noise from its DM-RS, as `interpolation.py` defines them.

Lanes are subcarriers, since each has a channel of its own. A column is one layer's channel on
one vector of subcarriers: [antenna][re, im].
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from megastation.kernels.cpu.machine import Machine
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
    Rest,
    Value,
    Variable,
)
from megastation.kernels.nr.bands import TILE
from megastation.kernels.nr.cpu.steps import slot_of
from megastation.kernels.nr.interpolation import MOST_QUIET, TAPS
from megastation.kernels.nr.ofdm import SYMBOLS

FILTER_FLOATS = 2 * TILE * TAPS  # [pilot][re, im][lane]; a filter's quiet outputs follow its taps
JOB_WORDS = 5


class Sum:
    """A complex `Variable` that starts at zero."""

    def __init__(self, code: Code, lanes: int) -> None:
        self._parts = [Variable(code.constant(0, F32, lanes)) for _ in range(2)]

    @property
    def value(self) -> Complex:
        return Complex(*(part.value for part in self._parts))

    def add_product(self, a: Complex, b: Complex) -> None:
        total = self.value.plus_product(a, b)
        self._parts[0].value, self._parts[1].value = total.re, total.im


def load_apart(place: Pointer, gap: Index, lanes: int) -> Complex:
    return Complex(place.load(lanes), (place + gap).load(lanes))


def store_apart(x: Complex, place: Pointer, gap: Index) -> None:
    place.store(x.re)
    (place + gap).store(x.im)


def lane_total(vector: Value) -> Value:
    while (half := vector.lanes // 2) >= 1:
        vector = vector.shuffle(range(half)) + vector.shuffle(range(half, 2 * half))
    return vector.lane(0)


class Clock(NamedTuple):
    control: Ints
    slots: Value
    turns: Floats  # complex [slot][symbol]

    def now(self) -> Pointer:
        """This slot's turns."""
        return self.turns + slot_of(self.control, self.slots) * (2 * SYMBOLS)


class Spectra(NamedTuple):
    """A `ByAntenna` layout."""

    length: Value
    pitch: Value


class Pilots(NamedTuple):
    """Despread, with the same layout as a spectrum: [occasion][time cover][antenna]."""

    values: Floats
    length: Value
    antennas: Value
    occasions: Value
    covers: Value

    def row(self, occasion: Value, cover: Index, antenna: Index) -> Pointer:
        return self.values + (
            ((occasion * self.covers + cover) * self.antennas + antenna) * self.length * 2
        )


@dataclass(frozen=True)
class Despread:
    lanes: int
    symbols: int  # in an occasion

    def emit(
        self,
        code: Code,
        pilots: Pilots,
        clock: Clock,
        layout: Spectra,
        factors: Floats,
        signs: Octets,
        signs_pitch: Value,
        slot_pitch: Value,
        size: Floats,
        firsts: Ints,
        vectors: Value,
        spectra: Rest,
    ) -> None:
        """`signs` is [slot][nth DM-RS symbol][re, im][subcarrier]. It and the spectra, which go by
        that nth symbol too, start at the first subcarrier of `pilots`."""
        lanes, count, turns = self.lanes, self.symbols, clock.now()
        signs += slot_of(clock.control, clock.slots) * slot_pitch
        for occasion in code.loop(pilots.occasions):
            for i in range(count):
                turn = Complex.spread(turns + (firsts[occasion] + i) * 2, lanes)
                turn *= size[0].spread(lanes)
                own = signs + (occasion * count + i) * signs_pitch * 2
                for v in code.loop(vectors):
                    known = load_apart(own + v * lanes, signs_pitch, lanes)
                    factor = Complex(known.re.to(F32), known.im.to(F32)) * turn
                    factor.store(factors + (v * count + i) * (2 * lanes))
            sources = [spectra.follow(occasion * count + i, F32) for i in range(count)]
            for antenna in code.loop(pilots.antennas):
                plus, minus = (pilots.row(occasion, c, antenna) for c in (0, pilots.covers - 1))
                for v in code.loop(vectors):
                    places = [source + antenna * layout.pitch + v * lanes for source in sources]
                    heard = [
                        load_apart(place, layout.length, lanes)
                        * Complex.load(factors + (v * count + i) * (2 * lanes), lanes)
                        for i, place in enumerate(places)
                    ]
                    for place in places:
                        for half in 0, layout.length:
                            (place + layout.pitch * 2 + half).prefetch()
                    if count == 2:  # first, so that the sum overwrites it where it has no room
                        store_apart(heard[0] - heard[1], minus + v * lanes, pilots.length)
                    store_apart(sum(heard[1:], heard[0]), plus + v * lanes, pilots.length)


class Filters(NamedTuple):
    bank: Floats
    jobs: Ints  # [tile][pair][time cover, first pilot, filter, even column, odd column]
    pairs: Value
    pair_pitch: Value
    pair_gap: Value
    counts: Ints  # by filter: its pairs of pilots


@dataclass(frozen=True)
class Interpolator:
    lanes: int
    antennas: int  # that share each load of a tap

    @classmethod
    def plan(cls, machine: Machine, antennas: int) -> "Interpolator":
        return cls(machine.width // 4, min(machine.sums // 2, antennas))

    def outputs(
        self, code: Code, pilots: Pilots, filters: Filters, job: Pointer, taps: Pointer, at: Value
    ) -> Iterator[tuple[Value, list[tuple[Complex, Complex]]]]:
        """A loop over the antennas in groups, of which the last two may overlap. It gives the
        first of each, and for each the sums over the even and the odd pilots."""
        lanes, count = self.lanes, self.antennas
        taps += job[2].to(I64) * (2 * FILTER_FLOATS)
        for group in code.loop((pilots.antennas + (count - 1)) // count):
            first = (group * count).min(pilots.antennas - count)
            rows = [pilots.row(at, job[0].to(I64), first + n) + job[1] for n in range(count)]
            sums = [(Sum(code, lanes), Sum(code, lanes)) for _ in rows]
            for pair in code.loop(filters.counts[job[2]]):
                for odd in 0, 1:
                    tap = load_apart(taps + (pair * 2 + odd) * (2 * TILE), TILE, lanes)
                    offset = pair * filters.pair_pitch + filters.pair_gap * odd
                    for row, own in zip(rows, sums, strict=True):
                        parts = (row[offset + half].spread(lanes) for half in (0, pilots.length))
                        own[odd].add_product(tap, Complex(*parts))
            yield first, [(even.value, odd.value) for even, odd in sums]

    def fill(
        self,
        code: Code,
        pilots: Pilots,
        filters: Filters,
        first: Value,
        columns: Pointer,
        pitch: Value,
        per_occasion: Value,
    ) -> None:
        """Each occasion's columns for the vector that starts at the band's subcarrier `first`."""
        for occasion in code.loop(pilots.occasions):
            for pair in code.loop(filters.pairs):
                job = filters.jobs + (first // TILE * filters.pairs + pair) * JOB_WORDS
                targets = [
                    columns + (occasion * per_occasion + job[i].to(I64)) * pitch for i in (3, 4)
                ]
                taps = filters.bank + first % TILE
                for antenna, sums in self.outputs(code, pilots, filters, job, taps, occasion):
                    for n, (even, odd) in enumerate(sums):
                        place = (antenna + n) * (2 * self.lanes)
                        (even + odd).store(targets[0] + place)
                        (even - odd).store(targets[1] + place)


@dataclass(frozen=True)
class MeasureNoise:
    lanes: int

    def emit(
        self,
        code: Code,
        pilots: Pilots,
        filters: Filters,
        result: Floats,
        probes: Value,
        stride: Value,
        constants: Floats,
    ) -> None:
        """`constants` has the factor from the powers' sum to the noise, and the least noise."""
        lanes = self.lanes
        total, one_by_one = Variable(code.constant(0, F32, lanes)), Interpolator(lanes, 1)
        for occasion in code.loop(pilots.occasions):
            for probe in code.loop(probes):
                job = filters.jobs + probe * stride * filters.pairs * JOB_WORDS
                for vector in code.loop(-(-MOST_QUIET // lanes)):
                    taps = filters.bank + FILTER_FLOATS + vector * lanes
                    for _, (sums,) in one_by_one.outputs(
                        code, pilots, filters, job, taps, occasion
                    ):
                        total.value += (sums[0] + sums[1]).power()
        result[0] = (lane_total(total.value) * constants[0]).max(constants[1])
