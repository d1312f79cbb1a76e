"""EqDemodul: equalising, and then demapping or measuring phase. Lanes are users.

It follows `reference.mimo`, `reference.tracking` and `reference.modulation`.
"""

import math
from dataclasses import dataclass
from functools import reduce
from itertools import product
from operator import add
from typing import NamedTuple

from megastation.kernels.cpu.angles import angle
from megastation.kernels.cpu.decoder import SoftBits
from megastation.kernels.cpu.fft import HEARD_SCALE
from megastation.kernels.cpu.matrices import Complex, Matrix
from megastation.kernels.cpu.min_sum import LLR_CLIP
from megastation.kernels.cpu.products import Products
from megastation.kernels.cpu.qam import Qam
from megastation.kernels.cpu.track import TERMS, Line, Points, Tracker
from megastation.kernels.cpu.vectors import (
    F32,
    I8,
    I32,
    Code,
    Floats,
    Octets,
    Pointer,
    Rest,
    Value,
    Variable,
    join,
)
from megastation.kernels.interface import SUMMED, Sounded, Tracking, round_up
from megastation.kernels.reference.tracking import WEIGHT_FLOOR
from megastation.kernels.verdict import LLR_SCALE

# A user whose equalised points have less power counts as silent. Silence lands on the inner points
# of a QAM, which would decode as the all-zero code word.
LEAST_POWER = 0.1
PACKED_LANES = 8
TRACKING_ROW = 3  # in an `uplink_record`, counting rows of a float for each user
SOUNDING_ROW = TRACKING_ROW + len(Tracking)


@dataclass(frozen=True)
class MeasurePhase:
    """Writes one row: for each user, a number whose angle is its phase in a user-pilot symbol."""

    products: Products

    def emit(
        self,
        code: Code,
        spectrum: Floats,
        result: Floats,
        pilots: Floats,
        count: Value,
        parts: Rest,
    ) -> None:
        weights = self.products.weights
        users = weights.shape.users
        sent, sums = users.matrix(pilots), users.matrix(result)
        result.clear_bytes(4 * users.pitch)
        for group, start in weights.walk(code, parts, count, weights.shape.groups):
            for panel, present in self.products.panels(code):
                rows = weights.equaliser(start, panel)
                for first, points in self.products.tiles(code, rows, present, spectrum, group):
                    total = sums.load(0, panel)
                    for n, point in enumerate(points):
                        size = point.power().intrinsic("sqrt")
                        unit = point * (size > 0).select(1 / size, 0)
                        total = total.plus_product(unit, sent.load(first + n, panel).conjugate())
                    total.store(sums.place(0, panel))


class EqualiseArguments(NamedTuple):
    spectrum: Floats
    summary: Floats  # the start of an `uplink_record`
    heard: Octets
    soft: Octets
    symbols: Floats
    work: Floats
    slopes: Floats  # for `Tracker.track`
    anchors: Floats  # [user]
    first_phases: Floats  # the results of `MeasurePhase`, if the cell has user pilots
    last_phases: Floats
    position: Value  # of this symbol, among the U symbols
    dc: Value  # the subcarrier, or -1 if it is not equalised
    part_count: Value
    parts: Rest


@dataclass(frozen=True)
class Demodulate:
    """Equalises every point, and then tracks and demaps one panel of users at a time."""

    products: Products
    tracker: Tracker
    groups: int  # the others carry only padding
    soft: SoftBits
    steepest: float  # the most that an LLR may rise in one step of the constellation
    user_pilots: int
    keep_symbols: bool

    @property
    def qam(self) -> Qam:
        return self.tracker.qam

    @property
    def _panel_floats(self) -> int:
        """The workspace floats of one panel: its points, and then its groups' variances."""
        shape = self.products.weights.shape
        return round_up(shape.users.lanes * self.groups * (2 * shape.group_size + 1), 16)

    @property
    def workspace_bytes(self) -> int:
        panels = self.products.weights.shape.users.panels
        return 4 * (self.tracker.workspace_floats + panels * self._panel_floats)

    def _kept(self, on: EqualiseArguments, panel: Value) -> tuple[Matrix, Pointer]:
        shape = self.products.weights.shape
        start = on.work + self.tracker.workspace_floats + panel * self._panel_floats
        points = Matrix(start, 2 * shape.users.lanes, shape.users.lanes)
        return points, points.place(self.groups * shape.group_size)

    def emit(self, code: Code, on: EqualiseArguments) -> None:
        weights = self.products.weights
        shape, users = weights.shape, weights.shape.users
        for group, start in weights.walk(code, on.parts, on.part_count, self.groups):
            for panel, present in self.products.panels(code):
                rows, (points, variances) = weights.equaliser(start, panel), self._kept(on, panel)
                tail = rows.load(shape.antennas.count)
                (variances + group * users.lanes).store(tail.im)
                for first, sums in self.products.tiles(code, rows, present, on.spectrum, group):
                    for n, total in enumerate(sums):
                        point = total * (tail.re * (1 / HEARD_SCALE / self.qam.step))
                        point.store(points.place(first + n))
        for panel in code.loop(users.panels):
            points, variances = self._kept(on, panel)
            with code.when(self._has_leak(on)):
                points.place(on.dc).clear_bytes(4 * points.pitch)
            turns = self._track(code, on, panel, self._points(code, points, variances))
            self._demap_panel(code, on, panel, turns)
        self._finish(code, on)

    @property
    def _packing(self) -> tuple[int, int]:
        """A few users leave most lanes idle, so neighbouring subcarriers then share a vector.

        Returns the lanes that each subcarrier gets and the subcarriers in a vector. That count is
        the same at every vector width.
        """
        shape = self.products.weights.shape
        if shape.users.count > PACKED_LANES // 2:
            return shape.users.lanes, 1
        side = 1 << (shape.users.count - 1).bit_length()
        return side, math.gcd(shape.group_size, PACKED_LANES // side)

    def _packed(self, rows: Matrix, first: Value) -> Complex:
        side, count = self._packing
        pieces = [rows.piece(first + n, 0, side) for n in range(count)]
        return Complex(join([p.re for p in pieces]), join([p.im for p in pieces]))

    def _unpacked(self, vector: Value, n: int) -> Value:
        """The users of a packed vector's n-th subcarrier, with zeros in the spare lanes."""
        side, count = self._packing
        order = [n * side + i if i < side else side * count for i in range(self.tracker.lanes)]
        return vector.shuffle(order, vector.like(0))

    def _has_leak(self, on: EqualiseArguments) -> Value:
        weights = self.products.weights
        rows = weights.sounding(on.parts.follow(0, F32))
        return (rows[Sounded.HAS_LEAK * weights.shape.users.padded] > 0) & (on.dc > -1)

    def _points(self, code: Code, points: Matrix, variances: Pointer) -> Points:
        tracker, lanes = self.tracker, points.lanes
        zero, own = code.constant(0, F32, lanes), code.local(F32, tracker.groups * lanes)
        whole = Variable(zero)
        for group in code.loop(tracker.groups):
            weight = 1 / ((variances + group * lanes).load(lanes) + WEIGHT_FLOOR)
            (own + group * lanes).store(weight)
            whole.value += weight

        def weight_of(group: Value) -> Value:
            return (own + group * lanes).load(lanes)

        side, count = self._packing

        def add_up(turns: Matrix, result: Pointer, step: Value) -> Value:
            taken = (step + (tracker.groups - 1)) // step
            for place in (i * count for i in code.loop(tracker.group_size // count)):
                turn = self._packed(turns, place)
                sums = [Variable(turn.re.like(0)) for _ in range(TERMS)]
                for group in (i * step for i in code.loop(taken)):
                    point = self._packed(points, group * tracker.group_size + place)
                    weight = weight_of(group).shuffle([*range(side)] * count)
                    tracker.terms(point * turn, weight, sums)
                for n, (term, total) in product(range(count), enumerate(sums)):
                    kept = self._unpacked(total.value, n)
                    (result + ((place + n) * TERMS + term) * lanes).store(kept)
            weights = Variable(zero)
            for index in code.loop(taken):
                weights.value += weight_of(index * step)
            return weights.value

        return Points(add_up, points.load, weight_of, whole.value)

    def _track(self, code: Code, on: EqualiseArguments, panel: Value, points: Points) -> Matrix:
        weights = self.products.weights
        users, first_user = weights.shape.users, panel * weights.shape.users.lanes
        rows = weights.sounding(on.parts.follow(0, F32)) + first_user
        slope = (rows + Sounded.SLOPE * users.padded).load(users.lanes)
        anchor = (on.anchors + first_user).load(users.lanes)
        phase = -slope * anchor
        if self.user_pilots:
            first, last = (
                users.matrix(p).load(0, panel) for p in (on.first_phases, on.last_phases)
            )
            elapsed = on.position.to(F32).spread(users.lanes) / max(1, self.user_pilots - 1)
            phase = angle(first).plus_product(angle(last * first.conjugate()), elapsed)
        turns, found = self.tracker.track(
            code, points, Line(phase, slope), anchor, on.slopes, on.work
        )
        drift = phase.like(0)
        if self.user_pilots:
            drift = (found[Tracking.PHASE] - angle(first)) / on.position.to(F32).spread(users.lanes)
        self._report(code, on, panel, TRACKING_ROW, [*found, drift])
        return turns

    def _report(
        self, code: Code, on: EqualiseArguments, panel: Value, row: int, rows: list[Value]
    ) -> None:
        """Write `rows` into the summary from `row` on. The summary's rows are not padded."""
        users = self.products.weights.shape.users
        kept, first = code.local(F32, users.lanes * len(rows)), panel * users.lanes
        for n, vector in enumerate(rows):
            (kept + n * users.lanes).store(vector)
        for lane in code.loop((users.count - first).min(users.lanes)):
            for n in range(len(rows)):
                on.summary[first + lane + (row + n) * users.count] = kept[lane + n * users.lanes]

    def _demap_panel(self, code: Code, on: EqualiseArguments, panel: Value, turns: Matrix) -> None:
        shape, step = self.products.weights.shape, self.qam.step
        (kept, variances), lanes = self._kept(on, panel), shape.users.lanes
        side, count = self._packing
        errors, power = (Variable(code.constant(0, F32, side * count)) for _ in range(2))
        predicted = Variable(code.constant(0, F32, lanes))
        for group in code.loop(self.groups):
            variance = (variances + group * lanes).load(lanes)
            slope = (LLR_SCALE * 4 * step**2 / variance).min(self.steepest)
            predicted.value += variance
            for offset, size in code.tiles(shape.group_size // count, 2 if count == 1 else 1):
                start = group * shape.group_size
                places = [(offset + n) * count for n in range(size)]
                points = [self._packed(kept, start + p) * self._packed(turns, p) for p in places]
                margins, bit = (
                    self._demap(points, errors, power),
                    (start + places[0]) * self.qam.bits,
                )
                if (side, count) == (lanes, 1):
                    self._store_soft(on.soft, panel, bit, margins, slope)
                else:
                    own = slope.shuffle([*range(side)] * count)
                    for place, first in zip(
                        places, range(0, len(margins), self.qam.bits), strict=True
                    ):
                        llrs = [m.scaled_to_integer(own) for m in margins[first:][: self.qam.bits]]
                        self._store_packed(on.soft, start + place, llrs, side)
                for (place, point), n in product(zip(places, points, strict=True), range(count)):
                    if self.keep_symbols:
                        row = Complex(*(self._unpacked(p * step, n) for p in (point.re, point.im)))
                        row.store(shape.users.matrix(on.symbols).place(start + place + n, panel))
        error, heard = (
            reduce(add, (self._unpacked(each.value, n) for n in range(count)))
            for each in (errors, power)
        )
        self._report(code, on, panel, 0, self._means([error, predicted.value, heard]))

    def _store_packed(self, soft: Pointer, first: Value, llrs: list[Value], side: int) -> None:
        """Store LLRs [bit][subcarrier][user] of a lone panel. Spare blocks repeat the last."""
        bits, batch, lanes = self.qam.bits, self.soft.batch, llrs[0].lanes
        vectors = llrs + llrs[: (1 << (bits - 1).bit_length()) - bits]
        counts = join(vectors).clip(-128, 127).to(I8).clip(-LLR_CLIP, LLR_CLIP)
        for start in range(0, side, batch):
            order = [
                bit * lanes + place + min(start + block, side - 1)
                for place in range(0, lanes, side)
                for bit in range(bits)
                for block in range(batch)
            ]
            own = soft + start // batch * self.soft.batch_bytes
            (own + first * (bits * batch)).store(counts.shuffle(order))

    def _means(self, totals: list[Value]) -> list[Value]:
        """The means, from the sums of the squared errors, groups' variances and points' powers."""
        mean = self.qam.step**2 / (self.groups * self.products.weights.shape.group_size)
        return [totals[0] * mean, totals[1] / self.groups, totals[2] * mean]

    def _demap(self, points: list[Complex], errors: Variable, power: Variable) -> list[Value]:
        """Every bit's margin. The points' squared errors and powers are added up."""
        margins = []
        for point in points:
            (i_bits, i_error), (q_bits, q_error) = map(self.qam.margins, (point.re, point.im))
            errors.value += Complex(i_error, q_error).power()
            power.value += point.power()
            margins += [bit for pair in zip(i_bits, q_bits, strict=True) for bit in pair]
        return margins

    def _store_soft(
        self, soft: Pointer, panel: Value, bit: Value, margins: list[Value], slope: Value
    ) -> None:
        lanes, batch = slope.lanes, self.soft.batch
        for i in range(0, len(margins), 4):
            wide = join([margin.scaled_to_integer(slope) for margin in margins[i : i + 4]])
            # Only a clip to int8's own range compiles to saturating packs.
            llrs = wide.clip(-128, 127).to(I8).clip(-LLR_CLIP, LLR_CLIP)
            for first in range(0, lanes, batch):
                own = [n for n in range(llrs.lanes) if first <= n % lanes < first + batch]
                start = (panel * (lanes // batch) + first // batch) * self.soft.batch_bytes
                (soft + start + bit * batch + i * batch).store(llrs.shuffle(own))

    def _finish(self, code: Code, on: EqualiseArguments) -> None:
        """Write the rest of the summary, and erase the DC subcarrier's LLRs if it has leakage."""
        weights = self.products.weights
        users, sounding = weights.shape.users, on.summary + SOUNDING_ROW * weights.shape.users.count
        for row in code.loop(len(Sounded)):
            for user in code.loop(users.count):
                total = Variable(code.constant(0, F32))
                for part in code.loop((row < SUMMED).select(on.part_count, 1)):
                    rows = weights.sounding(on.parts.follow(part, F32))
                    total.value += rows[row * users.padded + user]
                sounding[row * users.count + user] = total.value
        singular = weights.singular_groups(code, on.parts, on.part_count)
        sounding.view(I32)[len(Sounded) * users.count] = singular
        for user in code.loop(users.count):
            power = on.summary[2 * users.count + user]
            on.heard[user] = (power > (LEAST_POWER if self.qam.bits > 2 else 0)).to(I8)
        with code.when(self._has_leak(on)):
            size = self.qam.bits * self.soft.batch
            for batch in code.loop(users.padded // self.soft.batch):
                (on.soft + batch * self.soft.batch_bytes + on.dc * size).clear_bytes(size)
