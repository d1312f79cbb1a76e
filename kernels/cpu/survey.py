"""What the pilots show of noise, interference and delays, as `reference.survey`."""

from dataclasses import dataclass
from typing import NamedTuple

from megastation.kernels.cpu import estimate, probes
from megastation.kernels.cpu.angles import angle, phasor
from megastation.kernels.cpu.estimate import antenna_sums
from megastation.kernels.cpu.fft import FULL_SCALE
from megastation.kernels.cpu.matrices import Complex
from megastation.kernels.cpu.probes import GUARD, IN_BAND, NO_PROBES, Findings, Probes
from megastation.kernels.cpu.vectors import (
    F32,
    I32,
    Code,
    Floats,
    Ints,
    Pointer,
    Rest,
    Value,
    Variable,
)
from megastation.kernels.cpu.weights import Weights
from megastation.kernels.interface import Sounded
from megastation.kernels.reference.leak import FAINT
from megastation.kernels.reference.survey import (
    LEAST_COHERENCE,
    PROBES,
    SIGMAS,
    SURVEYED_GROUPS,
    TURN_SIGMAS,
    Test,
)


class SurveyArguments(NamedTuple):
    result: Floats
    work: Floats
    guard_rows: Ints  # [set][probe]
    inside: Floats  # [antenna]: 1 in the array, and 0 outside it
    users: Value  # that are surveyed; the first `PROBES` at least
    counted: Value
    fft_size: Value
    estimates: Rest


def _sure_angle(level: Value, lag: Complex, samples: Value, sigmas: float) -> Value:
    common, radians = (lag * (1 / level.max(1e-18))).power(), angle(lag)
    is_turned = (
        common * radians * radians * samples * 2 > (1 - common) * sigmas**2 + samples * FAINT
    )
    return (is_turned & (common * samples > sigmas**2)).select(radians, 0)


@dataclass(frozen=True)
class Survey:
    """Leaves `Findings` in the workspace, and `Sounded`'s rows in the ZF part."""

    weights: Weights
    probes: Probes
    array_size: int
    streams: int
    loud: float
    guard: Test
    band: Test

    def emit(self, code: Code, on: SurveyArguments) -> None:
        shape, found = self.weights.shape, self.probes.findings(on.work)
        rows, headers = self.weights.sounding(on.result), Variable(code.constant(0, F32, 4))
        rows.clear_bytes(4 * len(Sounded) * shape.users.padded)
        for symbol in code.loop(shape.pilots):
            headers.value += on.estimates.follow(symbol, F32).load(4)
        share = headers.value.lane(estimate.ERROR_SHARE) / shape.pilots
        measured = self._scale_antennas(code, on, found)
        level = Variable(measured.like(0))
        for user in code.loop(on.users):
            own = self._follow_user(code, on, found, user)
            level.value += (user < PROBES).select(own, 0)
        least = level.value * (FAINT / min(PROBES, shape.users.count))
        noise = self._choose_probes(code, on, found, measured, least, share.equals(1))
        found.numbers[probes.NOISE], found.numbers[probes.ESTIMATES] = noise, share * self.streams
        found.numbers[probes.LEAK_ERROR] = headers.value.lane(estimate.LEAK_ERROR)
        is_clean = found.numbers.view(I32)[probes.KIND].equals(NO_PROBES)
        samples = is_clean.select(noise.like(self.array_size), 1) * (shape.groups - 1)
        alike = {
            Sounded.IS_INTERFERED: is_clean.select(noise.like(0), 1),
            Sounded.NOISE: noise,
            Sounded.ERROR_SHARE: share,
            Sounded.HAS_LEAK: headers.value.lane(estimate.HAS_LEAK).min(1),
            Sounded.GROUPS: on.counted.to(F32),
        }
        for user in code.loop(shape.users.count):
            own, *parts = (rows[user + (Sounded.LEVEL + n) * shape.users.padded] for n in range(3))
            is_coherent = Complex(*parts).power() > own * own * LEAST_COHERENCE**2
            slope = _sure_angle(own, Complex(*parts), samples, SIGMAS) / shape.group_size
            rows[user + Sounded.SLOPE * shape.users.padded] = is_coherent.select(slope, 0)
            for row in range(Sounded.LEVEL, Sounded.SLOPE):
                rows[user + row * shape.users.padded] /= noise
            for row, value in alike.items():
                rows[user + row * shape.users.padded] = value

    def _scale_antennas(self, code: Code, on: SurveyArguments, found: Findings) -> Value:
        """Scale noisy antennas down to the median's noise. Returns the mean noise after that."""
        layout, antennas = self.probes.layout, self.weights.shape.antennas
        noises, lanes = code.local(F32, antennas.padded), antennas.lanes
        for panel in code.loop(antennas.panels):
            total = Variable(code.constant(0, F32, lanes))
            for symbol in code.loop(layout.shape.pilots):
                rows = layout.rows(on.estimates.follow(symbol, F32))
                total.value += rows.place(layout.noise_row, panel).load(lanes)
            is_inside = (on.inside + panel * lanes).load(lanes) > 0
            (noises + panel * lanes).store(
                is_inside.select(total.value / layout.shape.pilots, 1e30)
            )
        median = Variable(code.constant(0, F32))
        for antenna in code.loop(antennas.count):
            own, below = noises[antenna], Variable(code.constant(0, I32, lanes))
            for panel in code.loop(antennas.panels):
                below.value += ((noises + panel * lanes).load(lanes) < own.spread(lanes)).to(I32)
            rank = sum((below.value.lane(n) for n in range(1, lanes)), below.value.lane(0))
            median.value = (rank > (self.array_size - 1) // 2).select(
                median.value, median.value.max(own)
            )
        total, is_scaled = Variable(median.value.like(0)), Variable(median.value < 0)
        for antenna in code.loop(antennas.padded):
            is_loud, inside = noises[antenna] > median.value * self.loud, on.inside[antenna]
            scale = is_loud.select((median.value / noises[antenna]).intrinsic("sqrt"), 1)
            found.scales[antenna] = scale * inside
            total.value += is_loud.select(median.value, noises[antenna]) * inside
            is_scaled.value |= is_loud & (antenna < antennas.count)
        found.numbers[probes.IS_SCALED] = is_scaled.value.select(total.value.like(1), 0)
        return total.value / self.array_size

    def _follow_user(self, code: Code, on: SurveyArguments, found: Findings, user: Value) -> Value:
        """Write a user's level and lags, not yet divided by the noise. Returns its level."""
        layout, shape = self.probes.layout, self.weights.shape
        rows, lanes = layout.user(on.estimates, 0, user), shape.antennas.lanes

        def lags(panel: Value) -> list[Value]:
            zero = code.constant(0, F32, lanes)
            sums, earlier = [Variable(zero) for _ in range(5)], [Variable(zero) for _ in range(4)]
            for group in code.loop(shape.groups):
                h, parts = rows.load(group * layout.stride, panel), [e.value for e in earlier]
                near, far = (h * Complex(*parts[n : n + 2]).conjugate() for n in (0, 2))
                terms = h.power(), near.re, near.im, far.re, far.im
                for total, term in zip(sums, terms, strict=True):
                    total.value += term
                for kept, value in zip(earlier, (h.re, h.im, *parts[:2]), strict=True):
                    kept.value = value
            scale = (found.scales + panel * lanes).load(lanes)
            return [total.value * scale * scale for total in sums]

        counts = (max(shape.groups - step, 1) * self.array_size for step in (0, 1, 1, 2, 2))
        sums = antenna_sums(code, shape.antennas, 5, lags)
        level, *parts = (total / count for total, count in zip(sums, counts, strict=True))
        lag = Complex(*parts[:2])
        own = level, lag.re, lag.im, Complex(*parts[2:]).power().intrinsic("sqrt")
        for row, value in enumerate(own, Sounded.LEVEL):
            self.weights.sounding(on.result)[user + row * shape.users.padded] = value
        with code.when(user < PROBES):
            turn = phasor(_sure_angle(level, lag, level.like(shape.groups - 1), TURN_SIGMAS))
            found.turns[2 * user], found.turns[2 * user + 1] = turn.re, turn.im
        return level

    def _powers(self, code: Code, on: SurveyArguments, found: Findings) -> Pointer:
        """The probes' powers, as `reference.survey._powers` gives them: [kind][whole, white]."""
        shape, own, powers = self.weights.shape, self.probes, code.local(F32, 6)
        surveyed = min(SURVEYED_GROUPS, shape.groups)
        for kind in code.loop(IN_BAND + bool(own.in_band), IN_BAND - bool(own.guard_sets)):
            is_guard, count = kind.equals(GUARD), own.count(kind)
            sets = is_guard.select(kind.like(own.guard_sets), surveyed)
            projected = is_guard.select(kind.like(self.guard.projected), self.band.projected)
            totals = [Variable(code.constant(0, F32)) for _ in range(2)]

            def add(total: Variable, first: Value = projected, stop: Value = count) -> None:
                energies = own.energies(code, found)
                for probe in code.loop(stop, first):
                    total.value += energies[probe]

            for index in code.loop(sets):
                group = is_guard.select(index, (2 * index + 1) * shape.groups // (2 * surveyed))
                own.gather(code, found, on.estimates, on.guard_rows, kind, own.source(kind, group))
                add(totals[0])
                for probe in code.loop(projected):
                    energy = own.energies(code, found)[probe]
                    own.reflect_later(code, found, probe, (energy > 1e-30).select(1 / energy, 0))
                add(totals[1])
            for n, size in enumerate((kind.like(self.array_size), self.array_size - projected)):
                powers[2 * kind + n] = totals[n].value / (sets * (count - projected) * size).to(F32)
        return powers

    def _choose_probes(
        self,
        code: Code,
        on: SurveyArguments,
        found: Findings,
        noise: Value,
        least: Value,
        is_raw: Value,
    ) -> Value:
        """Decide which probes show interference, if any. Returns the noise that is left."""
        powers, rounding = self._powers(code, on, found), on.fft_size.to(F32) / (6 * FULL_SCALE**2)
        kind, floor = code.index(NO_PROBES), noise
        if self.probes.guard_sets:
            whole, white = powers[2 * GUARD], powers[2 * GUARD + 1]
            is_found = whole > (white * self.guard.excess).max(least)
            kind = is_found.select(kind.like(GUARD), kind)
            noise = floor = is_found.select(white.max(rounding), noise)
        if self.probes.in_band:
            whole, white = powers[2 * IN_BAND], powers[2 * IN_BAND + 1]
            is_found = whole > (white * self.band.excess).max(least)
            if self.probes.span:
                is_found &= is_raw & ~(kind.equals(GUARD) & (white > floor * 2))
                left = noise.min(white.max(rounding))
            else:
                is_louder = kind.equals(NO_PROBES) & (whole > noise * self.band.louder)
                left, noise = white.max(rounding), is_louder.select(whole, noise)
            kind = is_found.select(kind.like(IN_BAND), kind)
            floor, noise = is_found.select(white.max(rounding), floor), is_found.select(left, noise)
        found.numbers[probes.LOADING] = floor * (self.probes.count(kind) + self.array_size).to(F32)
        found.numbers.view(I32)[probes.KIND] = kind.to(I32)
        return noise
