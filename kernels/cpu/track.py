"""Each user's phase in a data symbol, as `reference.tracking`. Lanes are users.

Points are in steps of the constellation.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell
from megastation.kernels.cpu.angles import angle, nearest, phasor
from megastation.kernels.cpu.matrices import Complex, Matrix
from megastation.kernels.cpu.qam import Qam
from megastation.kernels.cpu.vectors import F32, Code, Pointer, Value, Variable
from megastation.kernels.reference import tracking as rules

TERMS = 6  # that `Tracker.terms` gives
# The first round samples at least SAMPLE_POINTS points, and at least every LARGEST_STEP-th group.
SAMPLE_POINTS, LARGEST_STEP = 96, 4


class Line(NamedTuple):
    phase: Value
    slope: Value

    def moved(self, change: "Line", where: Value) -> "Line":
        return Line(*(where.select(a + b, a) for a, b in zip(self, change, strict=True)))


class Points(NamedTuple):
    """Access to one panel's equalised points, whatever their layout."""

    # Given `turns`, it writes `terms` as [place][term], over every n-th group. It returns the sum
    # of those groups' weights.
    add_up: Callable[[Matrix, Pointer, Value], Value]
    point: Callable[[Value], Complex]  # by subcarrier
    weight: Callable[[Value], Value]  # by group
    total_weight: Value


def slope_table(cell: Cell) -> NDArray[np.float32]:
    """[slope from 0 up][place][cos, sin, and both times the place]. Opposite slopes share a row."""
    slopes, places = rules.slopes(cell), rules.places(cell)
    angles = np.outer(slopes[len(slopes) // 2 :], places)
    cosines, sines = np.cos(angles), np.sin(angles)
    return np.stack([cosines, sines, cosines * places, sines * places], -1).astype(np.float32)


@dataclass(frozen=True)
class Tracker:
    qam: Qam
    lanes: int
    group_size: int
    groups: int
    padding: range
    padding_point: complex  # of unit-power points
    reach: int  # slopes on either side

    @property
    def workspace_floats(self) -> int:
        return (2 + TERMS) * self.group_size * self.lanes

    @property
    def _middle(self) -> float:
        return (self.group_size - 1) / 2

    @property
    def _spread(self) -> float:
        return (self.group_size**2 - 1) / 12

    @property
    def _clear(self) -> float:
        return float(rules.CLEAR / (2**self.qam.bits - 1))

    def terms(self, y: Complex, weight: Value, sums: list[Variable]) -> None:
        """Add to `sums`: -y^4, its power, and y's phase error, power and decision error."""
        top, size = 2 ** (self.qam.bits // 2) - 1, y.power()
        own = (size < rules.LARGEST_POWER / self.qam.step**2).select(weight, 0)
        # Adding 1.5 * 2^24 rounds to an even number.
        i, q = (v - (v.clip(-top, top) + 1 + 1.5 * 2**24 - 1.5 * 2**24 - 1) for v in (y.re, y.im))
        square = Complex((y.re * y.re).plus_product(-y.im, y.im), y.re * y.im * 2)
        turn, fourth_size = (y.re * q).plus_product(-y.im, i), own * size * size
        products = (
            (own, (square.im * square.im).plus_product(-square.re, square.re)),
            (own * -2, square.re * square.im),
            (fourth_size, fourth_size),
            (own, turn),
            (own, size),
            (own, Complex(i, q).power()),
        )
        for total, pair in zip(sums, products, strict=True):
            total.value = total.value.plus_product(*pair)

    def turns(self, code: Code, work: Pointer, line: Line) -> Matrix:
        """The phasors that remove the line, by place in a group."""
        table = Matrix(work, 2 * self.lanes, self.lanes)
        is_tilted, flat = line.slope.differs(0).bits().differs(0), phasor(-line.phase)
        for place in code.loop(self.group_size):
            flat.store(table.place(place))
        if self.group_size > 1:
            for place in code.loop(is_tilted.select(code.index(self.group_size), 0)):
                phasor(-line.phase - line.slope * self._place(place)).store(table.place(place))
        return table

    def _place(self, place: Value) -> Value:
        return (place.to(F32) - self._middle).spread(self.lanes)

    def _term(self, sums: Pointer, place: Value, term: int) -> Value:
        return (sums + (place * TERMS + term) * self.lanes).load(self.lanes)

    def _fourth(self, sums: Pointer, place: Value) -> Complex:
        return Complex(self._term(sums, place, 0), self._term(sums, place, 1))

    def _totals(self, code: Code, sums: Pointer, weight: Value) -> tuple[Value, Line, Value]:
        """The fourth powers' noise, the decisions' line, and their error for unit-power points."""
        totals = [Variable(code.constant(0, F32, self.lanes)) for _ in range(5)]
        for place in code.loop(self.group_size):
            terms = [self._term(sums, place, term) for term in range(2, TERMS)]
            for total, term in zip(totals, (*terms, terms[1] * self._place(place)), strict=True):
                total.value += term
        noise, turn, energy, error, tilt = (total.value for total in totals)
        energy = energy.max(1e-30)
        line = Line(turn / energy, tilt / energy / (self._spread or 1))
        return noise, line, error / weight * (self.qam.step**2 / self.group_size)

    def _harm(self, change: Line) -> Value:
        return change.phase * change.phase + change.slope * change.slope * self._spread

    def _fit_fourth(
        self, code: Code, sums: Pointer, noise: Value, table: Pointer, anchor: Value
    ) -> tuple[Line, Value, Value]:
        """`table` is a `slope_table`."""
        zero, unit = code.constant(0, F32, self.lanes), math.pi / self.group_size
        best, upright = [Variable(zero) for _ in range(5)], Variable(zero)
        for index in code.loop(self.reach + 1):
            own = [Variable(zero) for _ in range(8)]
            for place in code.loop(self.group_size):
                factors, term = (
                    table + 4 * (index * self.group_size + place),
                    self._fourth(sums, place),
                )
                for n, total in enumerate(own):
                    part = term.im if n % 2 else term.re
                    total.value = total.value.plus_product(part, factors[n // 2].spread(self.lanes))
            pairs = [Complex(own[n].value, own[n + 1].value) for n in range(0, 8, 2)]
            upright.value = index.equals(0).select(pairs[0].re, upright.value)
            for sign in (-1, 1):
                peak, moment = (c + Complex(s.im, -s.re) * sign for c, s in (pairs[:2], pairs[2:]))
                steps = (index * sign).to(F32).spread(self.lanes)
                found = peak.re, peak.im, moment.re, moment.im, steps
                is_better = peak.power() > Complex(best[0].value, best[1].value).power()
                for kept, value in zip(best, found, strict=True):
                    kept.value = is_better.select(value, kept.value)
        peak, moment = (Complex(best[n].value, best[n + 1].value) for n in (0, 2))
        newton = (moment * peak.conjugate()).im / (peak.power() * self._spread).max(1e-30)
        newton = newton.clip(-unit, unit)
        slope = (best[4].value * unit + newton) * 0.25
        size = peak.power().intrinsic("sqrt") * (1 + newton * newton * (self._spread / 2))
        at_anchor = angle(peak) * 0.25 + slope * anchor
        line = Line(at_anchor - nearest(at_anchor, math.pi / 2) - slope * anchor, slope)
        gain = size * (size - upright.value) * 4
        return line, size * size > noise * rules.LOCK, gain > noise * rules.EVIDENCE

    def _padding_turn(
        self, code: Code, points: Points, turns: Matrix, is_locked: Value, least: Value
    ) -> Value:
        known, size, zero = self.padding, self.group_size, code.constant(0, F32, self.lanes)
        re, im, power, total, squares = (Variable(zero) for _ in range(5))
        for group in code.loop(-(-known.stop // size), known.start // size):
            first, stop = (group * size).max(known.start), (group * size + size).min(known.stop)
            weight = points.weight(group)
            for subcarrier in code.loop(stop, first):
                y = points.point(subcarrier) * turns.load(subcarrier - group * size)
                for running, term in (re, y.re), (im, y.im), (power, y.power()):
                    running.value = running.value.plus_product(weight, term)
            share = weight * (stop - first).to(F32).spread(self.lanes)
            total.value, squares.value = total.value + share, squares.value + share * share
        mean = Complex(re.value, im.value) * (self.qam.step / total.value)
        variance = len(known) / total.value - rules.WEIGHT_FLOOR
        scatter = power.value * self.qam.step**2 / total.value - mean.power()
        inverse = 1 / self.padding_point
        ratio = mean * Complex(zero.like(inverse.real), zero.like(inverse.imag))
        turn = angle(ratio)
        turn = is_locked.select(nearest(turn, math.pi / 2), turn)
        miss, count = (ratio - phasor(turn)).power(), total.value * total.value / squares.value
        gained = Complex(ratio.re - 1, ratio.im).power() - miss
        fits = (miss < rules.PADDING_ERROR) & (scatter < variance * 2 + rules.PADDING_SCATTER)
        doubt = scatter.max(variance).max(rules.WORTHWHILE**2)
        is_sure = count * gained * abs(self.padding_point) ** 2 > least * doubt
        return (fits & is_sure).select(turn, 0)

    def _is_calm(
        self, code: Code, points: Points, turns: Matrix, residue: Line, error: Value
    ) -> Value:
        is_calm = error < self._clear
        is_calm &= self._harm(residue) < error * rules.WORTHWHILE
        if self.padding:
            turn = self._padding_turn(code, points, turns, is_calm, error.like(rules.LOCK))
            is_calm &= turn.equals(0)
        return is_calm

    def track(
        self, code: Code, points: Points, first: Line, anchor: Value, table: Pointer, work: Pointer
    ) -> tuple[Matrix, list[Value]]:
        """The phasors that correct the points, by place in a group, and the rows of `Tracking`.

        Round -1 of the loop looks at a sample of the groups. A user whose points are all but on the
        constellation there is *calm* and needs no more, which makes a clean symbol quick. Round 1
        measures the moved line, and is only for a panel that has one.
        """
        sums, zero = work + 2 * self.group_size * self.lanes, code.constant(0, F32, self.lanes)
        line, coarse, fine = ([Variable(v) for v in start] for start in (first, *[[zero] * 2] * 2))
        moves, is_locked, is_tried, is_heard = (Variable(zero > 0) for _ in range(4))
        step = min(self.groups * self.group_size // SAMPLE_POINTS, LARGEST_STEP, self.groups // 2)
        error, rounds = Variable(zero), Variable(code.index(1))
        predicted = self.groups / points.total_weight - rules.WEIGHT_FLOOR
        may_be_calm = predicted < self._clear
        first_round = may_be_calm.bits().differs(0).select(code.index(-1 if step > 1 else 0), 0)
        done, is_calm = Variable(first_round), Variable(zero > 0)

        def put(variables: list[Variable], values: Line, where: Value) -> None:
            for variable, value in zip(variables, values, strict=True):
                variable.value = where.select(value, variable.value)

        def get(variables: list[Variable]) -> Line:
            return Line(*(variable.value for variable in variables))

        for _ in code.until(lambda: done.value.equals(rounds.value)):
            turns, every = (
                self.turns(code, work, get(line)),
                (done.value < 0).select(code.index(step), 1),
            )
            weight = points.add_up(turns, sums, every)
            noise, residue, seen = self._totals(code, sums, weight)
            if step > 1:
                with code.when(done.value < 0):
                    is_calm.value = self._is_calm(code, points, turns, residue, seen) & (noise > 0)
                    is_calm.value &= may_be_calm
                    put(fine, residue, is_calm.value)
                    is_busy = ~is_calm.value & (noise > 0)
                    rounds.value = is_busy.bits().differs(0).select(code.index(1), 0)
            with code.when(done.value.equals(1)):
                better = zero.like(rules.confirming(self.groups * self.group_size))
                moves.value &= ~(seen > error.value * is_tried.value.select(better, rules.WORSE))
                put(line, first, ~moves.value)
                put(fine, residue, moves.value)
                error.value = moves.value.select(seen, error.value)
            with code.when(done.value.equals(0)):
                change, locked, is_off = self._fit_fourth(code, sums, noise, table, anchor)
                worst = seen.max(predicted)
                is_tried.value = ~locked & (seen > predicted * rules.WORSE) & (noise > 0)
                turned = locked & is_off & (self._harm(change) > worst * rules.WORTHWHILE)
                turned |= is_tried.value
                moved = first.moved(change, turned)
                if self.padding:
                    with code.when(turned.bits().differs(0)):
                        self.turns(code, work, moved)
                    least = turned.select(zero.like(rules.TURNED_LOCK), rules.LOCK)
                    turn = self._padding_turn(code, points, turns, locked | is_tried.value, least)
                    moved, turned = Line(moved.phase + turn, moved.slope), turned | turn.differs(0)
                for variables, values in (line, moved), (coarse, change), (fine, residue):
                    put(variables, values, ~is_calm.value)
                turned &= ~is_calm.value
                moves.value, is_locked.value, is_heard.value = turned, locked, noise > 0
                error.value = seen
                rounds.value = turned.bits().differs(0).select(code.index(2), 1)
            done.value += 1
        least_share = max(rules.WORTHWHILE, rules.EVIDENCE / (2 * self.groups * self.group_size))
        is_off = self._harm(get(fine)) > error.value * least_share
        is_off &= ~is_calm.value
        is_clear = (error.value < self._clear) & is_heard.value
        is_clear |= is_calm.value
        is_decided = is_clear | moves.value | ~is_locked.value
        measured = get(line).moved(get(fine), is_decided).moved(get(coarse), ~is_decided)
        applied = get(line).moved(get(fine), moves.value | is_off)
        with code.when((rounds.value > 1) | is_off.bits().differs(0)):
            self.turns(code, work, applied)
        is_known = (is_clear | is_locked.value | moves.value).select(zero.like(1), 0)
        return Matrix(work, 2 * self.lanes, self.lanes), [applied.phase, *measured, is_known]
