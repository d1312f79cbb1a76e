"""Each subband's covariance of noise and interference, as `nr/interference.py` fits it."""

from collections.abc import Iterator
from typing import NamedTuple

from megastation.kernels.cpu.matrices import Complex
from megastation.kernels.cpu.vectors import F32, I64, Code, Floats, Index, Pointer, Value, Variable
from megastation.kernels.nr import interference as fit
from megastation.kernels.nr.bands import SUBBAND
from megastation.kernels.nr.cpu.arithmetic import Sum, lane_total, load_apart, store_apart, zero
from megastation.kernels.nr.cpu.filters import Residual
from megastation.kernels.nr.cpu.part import (
    NODE_FLOATS,
    NODE_LANES,
    ROW_FLOATS,
    Noise,
    Part,
    SubbandPiece,
)
from megastation.kernels.nr.estimation import LEAST_SAMPLES
from megastation.kernels.nr.grant import MOST_DMRS
from megastation.kernels.nr.interpolation import NODE_STEP


class InterferenceWorkspace(NamedTuple):
    residual: Floats  # [antenna][row][vector][re, im][lane]
    rest: Floats  # the same, scaled, and without the directions found so far
    levels: Floats  # [antenna]
    on_dc: Floats  # [antenna][re, im][8], as nodes lie: the DM-RS rows, and then R^-1 times them


def _root(x: Value) -> Value:
    return x.intrinsic("sqrt")


def weigh(code: Code, noise: Noise, antennas: Value, source: Pointer, target: Pointer) -> None:
    """R^-1 times four nodes of each antenna."""

    def nodes(start: Pointer, antenna: Value) -> Complex:
        return load_apart(start + antenna * NODE_FLOATS, NODE_LANES, NODE_STEP)

    for antenna in code.loop(antennas):
        x = nodes(source, antenna) * noise.scale[antenna].spread(NODE_STEP)
        store_apart(x, target + antenna * NODE_FLOATS, NODE_LANES)
    for direction in (noise.directions + n * antennas * 2 for n in code.loop(noise.head[0])):
        total = Sum(code, NODE_STEP)
        for antenna in code.loop(antennas):
            own = Complex.spread(direction + antenna * 2, NODE_STEP)
            total.add_product(own.conjugate(), nodes(source, antenna))
        for antenna in code.loop(antennas):
            own = Complex.spread(direction + antenna * 2, NODE_STEP)
            x = nodes(target, antenna).plus_product(own, -total.value)
            store_apart(x, target + antenna * NODE_FLOATS, NODE_LANES)


class NoiseFit:
    """The noise fit of the subband that starts at `start`, which has `rows` of DM-RS."""

    def __init__(
        self,
        code: Code,
        part: Part,
        scratch: InterferenceWorkspace,
        start: Value,
        rows: Value,
        lanes: int,
    ) -> None:
        self._code, self._part, self._scratch, self._lanes = code, part, scratch, lanes
        self._start, self._rows, self._pitch = start, rows, rows * ROW_FLOATS
        self._noise, self._count = part.noise(start), part.antennas.to(F32)
        self._factor = code.local(F32, MOST_DMRS * ROW_FLOATS)
        self._has_dc = (part.dc > start - 1) & (part.dc < start + SUBBAND)

    def _antennas(self) -> Iterator[Value]:
        return self._code.loop(self._part.antennas)

    def _vectors(self) -> Iterator[Value]:
        return (
            v * (2 * self._lanes) for v in self._code.loop(self._rows * (SUBBAND // self._lanes))
        )

    def _load(self, table: Pointer, antenna: Index, vector: Value) -> Complex:
        return Complex.load(table + self._pitch * antenna + vector, self._lanes)

    def _power(self, table: Pointer, antenna: Index) -> Value:
        total = zero(self._code, self._lanes)
        for vector in self._vectors():
            total.value += self._load(table, antenna, vector).power()
        return lane_total(total.value)

    def _gather(self) -> Value:
        """Form the residual, with DC set aside. Returns how many samples of noise it holds."""
        code, part, lanes, start, scratch = (
            self._code,
            self._part,
            self._lanes,
            self._start,
            self._scratch,
        )
        heard = zero(code, lanes)
        for row in code.loop(self._rows):
            for first in (v * lanes for v in code.loop(SUBBAND // lanes)):
                used = (part.heard + row * part.length + part.along(start + first)).load(lanes)
                heard.value += used
                for antenna in self._antennas():
                    x = load_apart(part.pilot_row(row, antenna, start + first), part.length, lanes)
                    x.where(used > 0).store(
                        scratch.residual + antenna * self._pitch + row * ROW_FLOATS + first * 2
                    )
        samples = Variable(lane_total(heard.value))
        for number, pair in part.each_pair(code):
            with code.when((pair.own_first < start + SUBBAND) & (pair.own_stop > start)):
                piece, user = SubbandPiece.of(pair, start), part.users[pair.user]
                samples.value -= part.pieces[piece.number].explained * user.occasions.to(F32)
                for occasion in code.loop(user.occasions):
                    row = (
                        scratch.residual
                        + (occasion * user.dmrs_length + pair.time_cover) * ROW_FLOATS
                    )
                    nodes = part.piece_nodes(piece, occasion)
                    Residual(row, self._pitch, part.antennas, lanes).take_away(
                        code, part, number, piece, nodes, part.vector_pitch
                    )
        with code.when(self._has_dc):
            scratch.on_dc.clear_bytes(part.antennas * (4 * NODE_FLOATS))
            samples.value -= self._elements_on_dc()
            for row in code.loop(self._rows):
                rows = Residual(
                    scratch.residual + row * ROW_FLOATS, self._pitch, part.antennas, lanes
                )
                for antenna in self._antennas():
                    place = rows.element(antenna, part.dc - start)
                    x = load_apart(place, lanes, 0)
                    store_apart(x, scratch.on_dc + antenna * NODE_FLOATS + row, NODE_LANES)
                    place[0] = place[lanes] = code.constant(0, F32)
        return samples.value.max(LEAST_SAMPLES)

    def _elements_on_dc(self) -> Value:
        heard = self._part.heard + self._part.along(self._part.dc)
        rows = [heard[self._part.length * row] for row in range(MOST_DMRS)]
        return sum(rows[1:], rows[0])

    def _even_out(self, samples: Value) -> Value:
        """From each antenna's power to its level, in place. It returns whether they differ."""
        code, levels, count = self._code, self._scratch.levels, self._count
        total, logs, samples = zero(code), zero(code), samples.max(1)
        for antenna in self._antennas():
            own = levels[antenna] = levels[antenna].max(self._part.least_noise[0])
            total.value, logs.value = total.value + own, logs.value + own.intrinsic("log")
        mean, typical = total.value / count, (logs.value / count).intrinsic("exp")
        limit = count + 3 + _root(count * 2 - 2) * 5
        differ = (mean / typical).intrinsic("log") * samples * count * 2 > limit
        for antenna in self._antennas():
            levels[antenna] = differ.select(levels[antenna] + typical / samples, mean)
        return differ

    def _power_steps(self, direction: Pointer) -> Value:
        """Steps of the power method towards the strongest direction. Returns the power along it."""
        code, lanes, rest = self._code, self._lanes, self._scratch.rest
        for _ in code.loop(fit.POWER_STEPS):
            size = Variable(code.constant(1e-30, F32))
            for antenna in self._antennas():
                total = Sum(code, lanes)
                for vector in self._vectors():
                    total.add_product(
                        self._load(self._factor, 0, vector).conjugate(),
                        self._load(rest, antenna, vector),
                    )
                store_apart(x := total.total(), direction + antenna * 2, 1)
                size.value += x.power()
            for part in code.loop(self._part.antennas * 2):
                direction[part] *= 1 / _root(size.value)
            for row in (n * ROW_FLOATS for n in code.loop(self._rows)):
                places = range(0, ROW_FLOATS, 2 * lanes)
                sums = [Sum(code, lanes) for _ in places]
                for antenna in self._antennas():
                    own = Complex.spread(direction + antenna * 2, lanes).conjugate()
                    for place, total in zip(places, sums, strict=True):
                        total.add_product(own, self._load(rest, antenna, row + place))
                for place, total in zip(places, sums, strict=True):
                    total.value.store(self._factor + row + place)
        return self._power(self._factor, 0)

    def _find_directions(self, samples: Value, strengths: Pointer) -> Value:
        """Write the interferers' unit vectors into the noise's directions. Returns their count."""
        code, lanes, rest, antennas = (
            self._code,
            self._lanes,
            self._scratch.rest,
            self._part.antennas,
        )
        found, is_over = Variable(code.index(0)), Variable(code.index(0).differs(0))

        def has_enough() -> Value:
            has_room = found.value < (antennas - 1).min(fit.MOST_INTERFERERS)
            return is_over.value | ~(has_room & (found.value.to(F32) < samples - fit.LEAST_LEFT))

        for _ in code.until(has_enough):
            power, direction = (
                zero(code, lanes),
                self._noise.directions + found.value * antennas * 2,
            )
            for vector in self._vectors():
                total, own = Sum(code, lanes), zero(code, lanes)
                for antenna in self._antennas():
                    total.add(x := self._load(rest, antenna, vector))
                    own.value += x.power()
                total.value.store(self._factor + vector)
                power.value += own.value
            width, depth = self._count - found.value.to(F32), samples - found.value.to(F32)
            others, sides = (width - 1) * (depth - 1), _root(width) + _root(depth)
            edge, strongest = sides * sides * (3 / _root(others) + 1), zero(code)
            for attempt in code.loop(2):
                with code.when(~is_over.value):
                    strongest.value = self._power_steps(direction)
                    stands_out = (
                        strongest.value * others
                        > (lane_total(power.value) - strongest.value) * edge
                    )
                    is_over.value = attempt.equals(0) & ~stands_out
            with code.when(~is_over.value):
                for antenna in self._antennas():
                    own_part = -Complex.spread(direction + antenna * 2, lanes)
                    for vector in self._vectors():
                        x = self._load(rest, antenna, vector).plus_product(
                            own_part, self._load(self._factor, 0, vector)
                        )
                        x.store(rest + self._pitch * antenna + vector)
                strengths[found.value] = strongest.value / samples
                found.value += 1
        return found.value

    def _direction(self, number: Value, antenna: Value) -> Pointer:
        return self._noise.directions + (number * self._part.antennas + antenna) * 2

    def _fit(self, samples: Value) -> None:
        code, noise, (residual, rest, levels, _) = self._code, self._noise, self._scratch
        strengths, white = code.local(F32, fit.MOST_INTERFERERS), Variable(code.constant(1, F32))
        for antenna in self._antennas():
            levels[antenna] = self._power(residual, antenna) / samples
        attempts, found = Variable(code.index(fit.ROUNDS)), Variable(code.index(0))
        for _ in code.until(lambda: attempts.value.equals(0)):
            differ = self._even_out(samples - found.value.to(F32))
            for antenna in self._antennas():
                scale = (1 / _root(levels[antenna])).spread(self._lanes)
                for vector in self._vectors():
                    (self._load(residual, antenna, vector) * scale).store(
                        rest + self._pitch * antenna + vector
                    )
            found.value = self._find_directions(samples, strengths)
            attempts.value = (found.value > 0).select(attempts.value - 1, 0)
            noise.head[0], noise.head[1] = found.value, (found.value.equals(0) & ~differ).to(I64)
            white.value = code.constant(1, F32)
            with code.when(found.value > 0):
                total, loudest = zero(code), zero(code)
                for antenna in self._antennas():
                    left = self._power(rest, antenna) / (samples - found.value.to(F32))
                    kept = Variable(code.constant(1, F32))
                    for number in code.loop(found.value):
                        kept.value -= load_apart(self._direction(number, antenna), 1, 0).power()
                    total.value, loudest.value = (
                        total.value + left,
                        loudest.value.max(levels[antenna]),
                    )
                    levels[antenna] *= (attempts.value > 0).select(left / kept.value.max(0.1), 1)
                mean = total.value / (self._count - found.value.to(F32))
                white.value = mean.max(self._part.least_noise[0] / loudest.value)
        for antenna in self._antennas():
            scale = noise.scale[antenna] = 1 / (white.value * levels[antenna])
            for number in code.loop(found.value):
                depth = 1 - (white.value / strengths[number]).clip(fit.DEEPEST_NULL, 1)
                place = self._direction(number, antenna)
                store_apart(load_apart(place, 1, 0) * _root(depth * scale), place, 1)

    def run(self, may_mend: Value) -> None:
        code, part, on_dc = self._code, self._part, self._scratch.on_dc
        samples = self._gather()
        self._fit(samples)
        with code.when(self._has_dc & may_mend):
            weigh(code, self._noise, part.antennas, on_dc, on_dc + NODE_STEP)
            total = Sum(code, NODE_STEP)
            for place in (on_dc + antenna * NODE_FLOATS for antenna in self._antennas()):
                x, weighed = (load_apart(place + n, NODE_LANES, NODE_STEP) for n in (0, NODE_STEP))
                total.add_product(x.conjugate(), weighed)
            elements, all_samples = self._elements_on_dc() * self._count, samples * self._count
            limit = (elements + _root(elements) * 8) * (8 / all_samples + 1)
            with code.when((all_samples > fit.LEAST_LEFT) & (total.total().re > limit)):
                part.status.leaks = code.index(1)
                self._mend_leak()

    def _mend_leak(self) -> None:
        code, part = self._code, self._part
        for row in code.loop(self._rows):
            with code.when((share := part.status.unexplained[row]) > 0):
                for antenna in self._antennas():
                    place, left = (
                        part.pilot_row(row, antenna, part.dc),
                        self._scratch.on_dc + antenna * NODE_FLOATS + row,
                    )
                    x = load_apart(place, part.length, 0) - load_apart(left, NODE_LANES, 0) * (
                        1 / share
                    )
                    store_apart(x, place, part.length)
