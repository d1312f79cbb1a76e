"""Each symbol's phase and the quality of a user's points, as `nr/tracking.py` defines them."""

from collections.abc import Iterator
from typing import NamedTuple

from megastation.kernels.cpu.matrices import Complex
from megastation.kernels.cpu.qam import Qam
from megastation.kernels.cpu.vectors import (
    F32,
    I32,
    Code,
    Index,
    Ints,
    Pointer,
    Rest,
    Value,
    Variable,
)
from megastation.kernels.nr import tracking as fit
from megastation.kernels.nr.cpu.arithmetic import (
    Sum,
    counting,
    lane_total,
    load_apart,
    log2,
    rotated,
    spread,
    store_apart,
    unit,
    zero,
)
from megastation.kernels.nr.cpu.gold import Gold, pilot_number
from megastation.kernels.nr.cpu.part import MOTION
from megastation.kernels.nr.cpu.rows import Integers, Row, Rows
from megastation.kernels.nr.cpu.solving import PLANES, Equalised
from megastation.kernels.nr.grant import MOST_LAYERS, PRB
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.records import SOUNDED

WIDE = 16  # lanes that hold a PRB, or a slot's symbols
PITCH = (fit.SAMPLED_PRBS + MOST_LAYERS) * PRB + WIDE
SAMPLE_FLOATS = SYMBOLS * PLANES * PITCH
TRIED = 64  # lanes for the offsets that are tried


class Heard(NamedTuple):
    """The results of Equalise."""

    edges: Ints  # each part's first subcarrier, and the last one's stop
    parts: Value
    head_floats: Value
    pitch: Value
    unspread: Equalised  # the points of users with transform precoding, over the whole carrier
    addresses: Rest

    def pieces(self, code: Code, user: Row) -> Iterator[tuple[Value, Value, Equalised, Rows]]:
        """As `subcarriers`, but transform precoding gives the rows after the inverse DFT."""
        for first, stop, rows, motions in self.subcarriers(code, user):
            planes = rows.planes.unless(user.is_spread > 0, self.unspread.planes)
            pitch = (user.is_spread > 0).select(self.unspread.pitch, rows.pitch)
            yield first, stop, Equalised(planes, pitch), motions

    def subcarriers(self, code: Code, user: Row) -> Iterator[tuple[Value, Value, Equalised, Rows]]:
        """A loop over the parts with any of the user's subcarriers: the first, the stop, the part's
        rows (indexed by subcarrier of the carrier), and its motions.
        """
        edges = Integers(self.edges)
        for part in code.loop(self.parts):
            first, stop = edges[part].max(user.first), edges[part + 1].min(user.first + user.width)
            with code.when(first < stop):
                start = self.addresses.follow(part, F32)
                rows = Equalised(start + (self.head_floats - edges[part]), self.pitch)
                yield first, stop, rows, Rows(start, MOTION)


def has_ptrs(user: Row, symbol: Value) -> Value:
    return (user.ptrs_symbols >> symbol & 1) > 0  # type: ignore[no-any-return]


def data_symbols(code: Code, user: Row) -> Iterator[Value]:
    for symbol in code.loop(SYMBOLS):
        with code.when(user.data_masks[symbol] > 0):
            yield symbol


class Tracker:
    """`sample` is [symbol][plane][point], with a variance of -1 where there is no point."""

    def __init__(
        self, code: Code, user: Row, heard: Heard, sample: Pointer, qam: Qam, lanes: int
    ) -> None:
        self._code, self._user, self._heard, self._sample = code, user, heard, sample
        self._qam, self._lanes, self._counts = qam, lanes, Integers(code.local(I32, SYMBOLS))
        self.turns = code.local(F32, 2 * WIDE)  # each symbol's phase, [re, im][symbol]

    def _take_sample(self) -> None:
        code, user, counts = self._code, self._user, self._counts
        stride, none = user.sample_stride, code.constant(-1, F32, WIDE)
        counts.place.clear_bytes(4 * SYMBOLS)
        for first, stop, rows, _ in self._heard.pieces(code, user):
            for symbol in data_symbols(code, user):
                skipped = (symbol + stride - (first - user.first) // PRB % stride) % stride
                start, count = first + skipped * PRB, Variable(counts[symbol])
                for place in (
                    start + n * stride * PRB
                    for n in code.loop((stop - start + stride * PRB - 1) // (stride * PRB))
                ):
                    mask = Variable(user.data_masks[symbol])
                    with code.when(has_ptrs(user, symbol)):
                        pilot = (
                            user.ptrs_pitch
                            - 1
                            - (place + user.ptrs_pitch - 1 - user.ptrs_first) % user.ptrs_pitch
                        )
                        mask.value &= ~(code.index(1) << pilot)
                    own = mask.value.truths(WIDE)
                    for layer in code.loop(user.layers):
                        source = rows.at(user.rows[layer], symbol, place)
                        target = self._sample + symbol * (PLANES * PITCH) + count.value
                        store_apart(load_apart(source, rows.pitch, WIDE).where(own), target, PITCH)
                        (target + 2 * PITCH).store(
                            own.select((source + rows.pitch * 2).load(WIDE), none)
                        )
                        count.value += PRB
                counts[symbol] = count.value
        for symbol in code.loop(SYMBOLS):
            target = self._sample + symbol * (PLANES * PITCH) + counts[symbol]
            store_apart(Complex(none.like(0), none.like(0)), target, PITCH)
            (target + 2 * PITCH).store(none)

    def _vectors(self, symbol: Value) -> Iterator[tuple[Complex, Value, Value]]:
        """A loop over a symbol's sample: the points, their variances and which are points."""
        lanes, row = self._lanes, self._sample + symbol * (PLANES * PITCH)
        for place in (
            row + v * lanes for v in self._code.loop((self._counts[symbol] + (lanes - 1)) // lanes)
        ):
            variance = (place + 2 * PITCH).load(lanes)
            yield load_apart(place, PITCH, lanes), variance.max(0), variance > -0.5

    def _nearest(self, x: Complex) -> Complex:
        step, most = self._qam.step, 2 ** (self._qam.bits // 2) - 1
        levels = ((each * (0.5 / step)).intrinsic("floor") * 2 + 1 for each in (x.re, x.im))
        return Complex(*(level.clip(-most, most) * step for level in levels))

    def _blind_turn(self, pilots_at: Value) -> tuple[Value, Value]:
        code, lanes, fourth = self._code, self._lanes, self._code.local(F32, 2 * WIDE)
        weights, squares, sums = zero(code, lanes), zero(code, lanes), zero(code, TRIED)
        tried = counting(code, TRIED, -fit.TURN_STEPS).to(F32) * fit.TURN_STEP
        fourth.clear_bytes(8 * WIDE)
        for symbol in data_symbols(code, self._user):
            total = Sum(code, lanes)
            for x, variance, is_point in self._vectors(symbol):
                share = 1 / (variance + 1)
                root = (
                    x * x * (share * share / (x.power() * share * (1 / fit.LARGEST_POWER)).max(1))
                )
                total.add(term := root * root)
                weights.value += is_point.select(share * share * share * share, 0)
                squares.value += term.power()
            store_apart(own := -total.total(), fourth + symbol, WIDE)
            sums.value += (
                rotated(tried * ((pilots_at - symbol.to(F32)) * 4).spread(TRIED))
                * spread(own, TRIED)
            ).re
        is_tried = counting(code, TRIED) < 2 * fit.TURN_STEPS + 1
        most = lane_total(is_tried.select(sums.value, 0), Value.max)
        expected = lane_total(weights.value) * (-2 * fit.fourth_moment(self._qam.bits))
        scale = most.min(expected) / (lane_total(squares.value) + 1e-20)
        scores, best = code.local(F32, TRIED), Variable(code.index(0))
        scores.store(sums.value * scale.spread(TRIED) - tried * tried * (0.5 / fit.USUAL_TURN**2))
        for n in code.loop(2 * fit.TURN_STEPS + 1):
            best.value = (scores[n] > scores[best.value]).select(n, best.value)
        is_found = scores[best.value] > scores[fit.TURN_STEPS] + fit.LEAST_EVIDENCE
        turn = is_found.select((best.value - fit.TURN_STEPS).to(F32) * fit.TURN_STEP, 0)
        times = counting(code, WIDE).to(F32) - pilots_at.spread(WIDE)
        x = (
            Complex.load(fourth, WIDE)
            * rotated(times * (turn * -4).spread(WIDE))
            * scale.spread(WIDE)
        )
        information = (lane_total(x.re * times * times) * 16).max(0) + fit.USUAL_TURN**-2
        step = (lane_total(x.im * times) * 4 / information).clip(-fit.TURN_STEP, fit.TURN_STEP)
        return turn + is_found.select(step, 0), information

    def _find_turn(self, twice: Value) -> Value:
        """`tracking.find_turn`. `twice` is twice the time of the DM-RS, and so a whole number."""
        code, lanes = self._code, self._lanes
        turn, known = map(Variable, self._blind_turn(twice.to(F32) * 0.5))
        for n in code.loop(4 * SYMBOLS, 1):  # outwards in half symbols, the earlier side first
            apart = (n & 1).equals(0).select(-(n >> 1), n >> 1)
            symbol, time = (twice + apart) >> 1, apart.to(F32) * 0.5
            with code.when(((twice + apart) & 1).equals(0) & (symbol > -1) & (symbol < SYMBOLS)):
                back, weights, errors = (
                    spread(rotated(-turn.value * time), lanes),
                    zero(code, lanes),
                    zero(code, lanes),
                )
                for x, variance, is_point in self._vectors(symbol):
                    nearest = self._nearest(turned := x * back)
                    trust = is_point.select(
                        2 / (variance + fit.LEAST_DOUBT / (2**self._qam.bits - 1)), 0
                    )
                    weights.value = weights.value.plus_product(trust, nearest.power())
                    errors.value = errors.value.plus_product(
                        trust, (turned * nearest.conjugate()).im
                    )
                known.value += time * time * lane_total(weights.value)
                turn.value += time * lane_total(errors.value) / known.value
        return turn.value

    def _turn(self, symbol: Index) -> Complex:
        return load_apart(self.turns + symbol, WIDE, 0)

    def _follow_ptrs(self, gold: Gold, slot: Value, follow: Value) -> None:
        code, user, measured = self._code, self._user, self._code.local(F32, 2 * WIDE)
        sent = gold.dmrs(code, user, slot, user.dmrs_symbols[0], user.first + user.width)
        known, pitch = Variable(user.ptrs_symbols), user.ptrs_pitch
        for occasion in code.loop(
            ((follow > 0) | user.occasions.equals(1)).select(user.occasions, 0)
        ):
            known.value |= (user.dmrs_length * 2 - 1) << user.dmrs_symbols[occasion]
        for symbol in code.loop(SYMBOLS):
            total = Sum(code, 0)
            with code.when(has_ptrs(user, symbol)):
                for first, stop, rows, _ in self._heard.pieces(code, user):
                    ends = ((end + pitch - 1 - user.ptrs_first) // pitch for end in (stop, first))
                    for place in (user.ptrs_first + n * pitch for n in code.loop(*ends)):
                        own = rows.at(user.rows[0], symbol, place)
                        pilot = sent(pilot_number(user, place)).conjugate() * (
                            1 / own[rows.pitch * 2]
                        )
                        total.add_product(load_apart(own, rows.pitch, 0), pilot)
            store_apart(unit(total.value * self._turn(symbol).conjugate()), measured + symbol, WIDE)
        for symbol in code.loop(SYMBOLS):
            before, after = Variable(code.index(-1)), Variable(code.index(-1))
            for other in code.loop(SYMBOLS):
                is_known = (known.value >> other & 1) > 0
                before.value = (is_known & ((other < symbol + 1) | (before.value < 0))).select(
                    other, before.value
                )
                after.value = (is_known & (after.value < symbol)).select(other, after.value)
            share = (
                (symbol - before.value).to(F32) / (after.value - before.value).max(1).to(F32)
            ).clip(0, 1)
            a, b = (load_apart(measured + end.value, WIDE, 0) for end in (before, after))
            store_apart(self._turn(symbol) * unit(a + (b - a) * share), self.turns + symbol, WIDE)

    def _judge(self, out: Row) -> None:
        code, lanes, bits = self._code, self._lanes, self._qam.bits
        blind, sums = 1 / (2**bits - 1), [zero(code, lanes) for _ in range(8)]
        for symbol in data_symbols(code, self._user):
            back = spread(self._turn(symbol).conjugate(), lanes)
            for heard, variance, is_point in self._vectors(symbol):
                x, relative = heard * back, variance * (1 / blind)
                square, one = x * x, variance.like(1)
                terms = (
                    (x - self._nearest(x)).power(),
                    variance / one.plus_product(relative, relative).intrinsic("sqrt"),
                    variance,
                    x.power(),
                    (square * square).re * (1 / fit.fourth_moment(bits)),
                    one,
                )
                chosen = [(is_point & (variance < fit.HEARD_BELOW), term) for term in terms]
                chosen += [(is_point, log2(fit.unresolved(variance, bits))), (is_point, one)]
                for total, (where, term) in zip(sums, chosen, strict=True):
                    total.value += where.select(term, 0)
        *means, count, logs, points = (lane_total(total.value) for total in sums)
        for name, whole, if_none in zip(
            fit.Quality._fields, means, fit.unheard(bits), strict=False
        ):
            setattr(out, name, (count > 0).select(whole / count, if_none))
        out.log_share, out.points = logs / points, count

    def run(self, number: Value, gold: Gold, slot: Value, follow: Value, out: Row) -> None:
        """Write each symbol's phasor to `turns`, and fill in `out`, a `MEASURED`."""
        code, user, turn = self._code, self._user, zero(self._code)
        self._take_sample()
        twice = user.dmrs_symbols[0] * 2 + user.dmrs_length - 1
        with code.when(user.occasions.equals(1)):
            turn.value = self._find_turn(twice)
        times = counting(code, WIDE).to(F32) - (twice.to(F32) * 0.5).spread(WIDE)
        rotated(times * turn.value.spread(WIDE)).store(self.turns)
        with code.when(user.ptrs_symbols > 0):
            self._follow_ptrs(gold, slot, follow)
        self._judge(out)
        sums = [turn, *(zero(code) for _ in SOUNDED[1:])]
        for first, stop, _, motions in self._heard.pieces(code, user):
            for name, total in zip(SOUNDED, sums, strict=True):
                own = getattr(motions[number], name.removeprefix("channel_"))
                total.value += own * (stop - first).to(F32) / user.width.to(F32)
        for name, total in zip(SOUNDED, sums, strict=True):
            setattr(out, name, total.value)
