"""Between a user's grid and its coded bits. Lanes are points, in the order of the coded bits.

Bits lie in planes, [bit of the point][point]. Rate matching interleaves a code block by writing
just such rows, so nothing has to be interleaved.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from megastation.kernels.cpu.matrices import Complex
from megastation.kernels.cpu.qam import Qam
from megastation.kernels.cpu.vectors import (
    F32,
    I8,
    I16,
    I32,
    Code,
    Floats,
    Ints,
    Octets,
    Value,
    Variable,
)
from megastation.kernels.nr.cpu.estimation import Sum, lane_total, load_apart, store_apart
from megastation.kernels.nr.cpu.solving import PLANES
from megastation.kernels.nr.cpu.steps import slot_of
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.slot import LLR_CLIP
from megastation.kernels.verdict import LLR_SCALE

GROUP = 16  # points whose scrambling bits fill a word


class Points(NamedTuple):
    grid: Floats  # a `Patch`
    pitch: Value
    places: Ints  # by point, up to a whole group; the spare ones lie in a row's padding
    scrambler: Octets  # uint16 [group][bit of the point], with the first point lowest
    number: Value
    planes: Octets
    plane_pitch: Value

    def vectors(self, code: Code, lanes: int) -> Iterator[tuple[Value, Value]]:
        """A loop that gives each vector's first point, and whether its places are neighbours."""
        for first in (v * lanes for v in code.loop((self.number + (lanes - 1)) // lanes)):
            places = (self.places + first).load(lanes)
            steps = places - places.shuffle([0] * lanes)
            yield first, steps.differs(steps.like(range(lanes))).bits().equals(0)

    def flips(self, first: Value, bits: int, lanes: int) -> list[Value]:
        words = self.scrambler.view(I16) + first // GROUP * bits
        return [(words[i] >> (first % GROUP).to(I16)).truths(lanes) for i in range(bits)]


def _max_log(margin: Value, levels: int) -> Value:
    """A margin grows faster with each level that it passes, of the `levels` on its side."""
    size = most = abs(margin)
    for passed in range(1, levels):
        most = most.max(size.like(-passed * (passed + 1)).plus_product(size, passed + 1))
    return most.intrinsic("copysign", margin) if levels > 1 else margin


@dataclass(frozen=True)
class Demap:
    qam: Qam
    lanes: int

    def emit(
        self, code: Code, points: Points, least: Floats, quality: Floats, kept: Floats, keep: Value
    ) -> None:
        """`kept` takes the points as two planes of floats."""
        qam, lanes, room = self.qam, self.lanes, code.local(F32, PLANES * self.lanes)
        errors, noise = (Variable(code.constant(0, F32, lanes)) for _ in range(2))
        floor = least[0].spread(lanes)
        for first, together in points.vectors(code, lanes):
            with code.when(~together):
                for lane in code.loop(lanes):
                    place = points.grid + points.places[first + lane]
                    for plane in range(PLANES):
                        room[lane + plane * lanes] = place[points.pitch * plane]
            start = room.unless(together, points.grid + points.places[first])
            gap = together.select(points.pitch, lanes)
            x, variance = load_apart(start, gap, lanes), (start + gap * 2).load(lanes)
            exists = code.constant(range(lanes), I32, lanes) < (points.number - first).to(
                I32
            ).spread(lanes)
            slope = LLR_SCALE * 4 * qam.step**2 / variance.max(floor)
            flips = points.flips(first, qam.bits, lanes)
            for axis, level in enumerate((x.re, x.im)):
                margins, error = qam.margins(level * (1 / qam.step))
                errors.value += exists.select(error * error, 0)
                for depth, margin in enumerate(margins):
                    llr, bit = _max_log(margin, 2 ** (len(margins) - 1 - depth)), 2 * depth + axis
                    counts = (llr * flips[bit].select(-slope, slope)).clip(-LLR_CLIP, LLR_CLIP)
                    place = points.planes + points.plane_pitch * bit + first
                    place.store(counts.scaled_to_integer(1).to(I8))
            noise.value += exists.select(variance, 0)
            with code.when(keep.differs(0)):
                store_apart(x, kept + first, points.plane_pitch)
        quality[0] = lane_total(errors.value) * qam.step**2 / points.number.to(F32)
        quality[1] = lane_total(noise.value) / points.number.to(F32)


def _unit(x: Complex) -> Complex:
    size = x.power().intrinsic("sqrt")
    return (x * (1 / size)).where(size > 0, 1)


@dataclass(frozen=True)
class CorrectPhase:
    lanes: int

    def emit(
        self,
        code: Code,
        grid: Floats,
        pitch: Value,
        layers: Value,
        control: Ints,
        slots: Value,
        signs: Octets,
        places: Ints,
        count: Value,
        weights: Floats,
    ) -> None:
        """The tables are those of `ptrs_signs`, `ptrs_places` and `phase_weights`."""
        lanes, measured = self.lanes, code.local(F32, 2 * SYMBOLS)
        signs += slot_of(control, slots) * count * 2
        for symbol in code.loop(SYMBOLS):
            total = Sum(code, 0)
            for i in code.loop(count):
                along = places[symbol * count + i]
                with code.when(along > -1):
                    row = grid + symbol * PLANES * pitch + along
                    sent = Complex(signs[i * 2].to(F32), signs[i * 2 + 1].to(F32))
                    total.add_product(
                        load_apart(row, pitch, 0), sent.conjugate() * (1 / row[pitch * 2])
                    )
            store_apart(_unit(total.value), measured + symbol, SYMBOLS)
        for symbol in code.loop(SYMBOLS):
            total = Sum(code, 0)
            for other in code.loop(SYMBOLS):
                weight = weights[symbol * SYMBOLS + other]
                total.add_product(
                    load_apart(measured + other, SYMBOLS, 0), Complex(weight, weight.like(0))
                )
            phase = _unit(total.value)
            turn = Complex(phase.re.spread(lanes), -phase.im.spread(lanes))
            for layer in code.loop(layers):
                row = grid + (layer * SYMBOLS + symbol) * PLANES * pitch
                for place in (row + v * lanes for v in code.loop(pitch // lanes)):
                    store_apart(load_apart(place, pitch, lanes) * turn, place, pitch)


@dataclass(frozen=True)
class Modulate:
    """A plane's byte is a 1 unless it is zero."""

    qam: Qam
    lanes: int

    def emit(self, code: Code, points: Points) -> None:
        qam, lanes, room = self.qam, self.lanes, code.local(F32, 2 * self.lanes)
        step = code.constant(qam.step, F32, lanes)
        for first, together in points.vectors(code, lanes):
            ones = [
                (points.planes + points.plane_pitch * bit + first).load(lanes).differs(0) ^ flip
                for bit, flip in enumerate(points.flips(first, qam.bits, lanes))
            ]
            x = Complex(*(qam.level(ones[axis::2], step) for axis in (0, 1)))
            start = room.unless(together, points.grid + points.places[first])
            store_apart(x, start, together.select(points.pitch, lanes))
            with code.when(~together):
                for lane in code.loop(lanes):
                    place = points.grid + points.places[first + lane]
                    store_apart(load_apart(room + lane, lanes, 0), place, points.pitch)


@dataclass(frozen=True)
class PlacePilots:
    def emit(
        self,
        code: Code,
        grid: Floats,
        pitch: Value,
        control: Ints,
        slots: Value,
        places: Ints,
        sizes: Floats,
        signs: Octets,
        count: Value,
    ) -> None:
        signs += slot_of(control, slots) * count * 2
        for i in code.loop(count):
            pilot = Complex(signs[i * 2].to(F32), signs[i * 2 + 1].to(F32)) * sizes[i]
            store_apart(pilot, grid + places[i], pitch)
