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
    Code,
    Floats,
    Ints,
    Octets,
    Pointer,
    Value,
    Variable,
    join,
)
from megastation.kernels.nr.cpu.estimation import Sum, lane_total, load_apart, store_apart
from megastation.kernels.nr.cpu.solving import PLANES
from megastation.kernels.nr.cpu.steps import slot_of
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.receive import ERROR_MARGIN
from megastation.kernels.nr.slot import LLR_CLIP
from megastation.kernels.verdict import LLR_SCALE


class Points(NamedTuple):
    """A vector has as many points as the machine's has bytes."""

    grid: Floats  # a `Patch`
    pitch: Value
    places: Ints  # by point
    starts: Ints  # by vector: its first place if all follow each other, or else -1
    scrambler: Octets  # `scrambler_labels`, up to a whole vector
    number: Value
    planes: Octets
    plane_pitch: Value

    def vectors(self, code: Code, lanes: int) -> Iterator[tuple[Value, Value]]:
        """A loop that gives each vector's first point and its entry in `starts`."""
        for vector in code.loop((self.number + (lanes - 1)) // lanes):
            yield vector * lanes, self.starts[vector]

    def scattered(self, code: Code, first: Value, lanes: int) -> Iterator[tuple[Value, Pointer]]:
        """A loop over a vector's lanes that hold a point, with its place."""
        for lane in code.loop((self.number - first).min(lanes)):
            yield lane, self.grid + self.places[first + lane]

    def flips(self, first: Value, bit: Value, lanes: int) -> Value:
        mask = (bit.like(1) << bit).to(I8).spread(lanes)
        return ((self.scrambler + first).load(lanes) & mask).differs(0)


def _max_log(margin: Value, levels: int) -> Value:
    """A margin grows faster with each level that it passes, of the `levels` on its side."""
    size = most = abs(margin)
    for passed in range(1, levels):
        most = most.max(size.like(-passed * (passed + 1)).plus_product(size, passed + 1))
    return most.intrinsic("copysign", margin) if levels > 1 else margin


@dataclass(frozen=True)
class Demap:
    """`receive.soft_bits`. Where the variances must shrink, it takes a second pass."""

    qam: Qam
    width: int

    def emit(
        self, code: Code, points: Points, limits: Floats, quality: Floats, kept: Floats, keep: Value
    ) -> None:
        """`limits` has the channel's `least_variance` and `blind_error`. `kept` takes the points
        as two planes of floats."""
        share, passes = Variable(code.constant(1, F32)), Variable(code.index(1))
        done = Variable(code.index(0))
        for _ in code.until(lambda: done.value.equals(passes.value)):
            sums = self._pass(code, points, limits, share.value, kept, keep)
            count = points.number.to(F32)
            error, noise, expected, power = (lane_total(each.value) / count for each in sums)
            spare = ((points.number + (self.width - 1)) // self.width * self.width).to(F32) - count
            quality[2] = (power - spare * (2 * self.qam.step**2) / count).max(0)
            quality[0], quality[1] = error * self.qam.step**2, noise
            share.value = quality[0] * ERROR_MARGIN / expected
            with code.when((noise > limits[0]) & (share.value < 1)):
                passes.value = code.index(2)
            done.value += 1

    def _pass(
        self, code: Code, points: Points, limits: Floats, share: Value, kept: Floats, keep: Value
    ) -> list[Variable]:
        qam, width, lanes = self.qam, self.width, self.width // 4
        room, slopes = code.local(F32, PLANES * width), code.local(F32, width)
        sums = [Variable(code.constant(0, F32, lanes)) for _ in range(4)]
        errors, noise, expected, power = sums
        least, blind, shares = (value.spread(lanes) for value in (limits[0], limits[1], share))
        offsets = range(0, width, lanes)
        for first, place in points.vectors(code, width):
            with code.when(place < 0):
                for plane, spare in enumerate((qam.step, qam.step, 0)):  # these add only power
                    (room + plane * width).store(code.constant(spare, F32, width))
                for lane, own in points.scattered(code, first, width):
                    for plane in range(PLANES):
                        room[lane + plane * width] = own[points.pitch * plane]
            start = room.unless(place > -1, points.grid + place)
            gap = (place > -1).select(points.pitch, width)
            for offset in offsets:
                variance = (start + gap * 2 + offset).load(lanes)
                noise.value += variance
                expected.value += variance.min(blind)
                (slopes + offset).store(
                    LLR_SCALE * 4 * qam.step**2 / (variance * shares).max(least)
                )
            for axis in code.loop(2):
                levels = [(start + gap * axis + offset).load(lanes) for offset in offsets]
                counts = []
                for offset, level in zip(offsets, levels, strict=True):
                    slope = (slopes + offset).load(lanes)
                    margins, error = qam.margins(level * (1 / qam.step))
                    errors.value = errors.value.plus_product(error, error)
                    power.value = power.value.plus_product(level, level)
                    llr = (_max_log(m, 2 ** (len(margins) - d)) for d, m in enumerate(margins, 1))
                    counts.append([each.scaled_to_integer(slope) for each in llr])
                for depth, pieces in enumerate(zip(*counts, strict=True)):
                    bit = axis + 2 * depth
                    small = join(pieces).clip(-128, 127).to(I8).clip(-LLR_CLIP, LLR_CLIP)
                    flipped = points.flips(first, bit, width).select(-small, small)
                    (points.planes + points.plane_pitch * bit + first).store(flipped)
            with code.when(keep.differs(0)):
                store_apart(load_apart(start, gap, width), kept + first, points.plane_pitch)
        return sums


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
    width: int

    def emit(self, code: Code, points: Points) -> None:
        qam, width, room = self.qam, self.width, code.local(F32, 2 * self.width)
        for first, place in points.vectors(code, width):
            ones = [
                (points.planes + points.plane_pitch * bit + first).load(width).differs(0)
                ^ points.flips(first, code.index(bit), width)
                for bit in range(qam.bits)
            ]
            levels = (qam.level(ones[axis::2], code.constant(1, I8, width)) for axis in (0, 1))
            x = Complex(*(level.to(F32) * qam.step for level in levels))
            start = room.unless(place > -1, points.grid + place)
            store_apart(x, start, (place > -1).select(points.pitch, width))
            with code.when(place < 0):
                for lane, own in points.scattered(code, first, width):
                    store_apart(load_apart(room + lane, width, 0), own, points.pitch)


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
