"""Each user's frequency offset and Doppler spread, as `nr/doppler.py` defines them."""

import math
from collections.abc import Iterator

from megastation.kernels.cpu.matrices import Complex
from megastation.kernels.cpu.vectors import F32, Code, Index, Pointer, Value, Variable
from megastation.kernels.nr import doppler as fit
from megastation.kernels.nr.bands import SUBBAND
from megastation.kernels.nr.cpu.arithmetic import (
    Sum,
    angle,
    lane_total,
    load_apart,
    rotated,
    store_apart,
    within,
    zero,
)
from megastation.kernels.nr.cpu.interference import weigh
from megastation.kernels.nr.cpu.part import (
    NODE_FLOATS,
    NODE_LANES,
    Part,
    SubbandPiece,
    amplitude,
    four_at,
    subbands,
)
from megastation.kernels.nr.cpu.rows import Row
from megastation.kernels.nr.grant import MOST_DMRS
from megastation.kernels.nr.interpolation import NODE_STEP

CROSS_FLOATS = 2 * MOST_DMRS**2


def _entry(cross: Pointer, first: Index, second: Index) -> Pointer:
    return cross + (first * MOST_DMRS + second) * 2


def add_up(code: Code, part: Part, number: Value, weighed: Pointer) -> None:
    """Each port's `estimation.Sums`, with the upper triangle of `cross`. `weighed` is scratch."""
    pair, antennas = part.pairs[number], part.antennas
    user, sums = part.users[pair.user], code.local(F32, CROSS_FLOATS * NODE_STEP)
    gain = amplitude(user) * amplitude(user)
    for index, port in part.each_port(code, number):
        sums.clear_bytes(4 * CROSS_FLOATS * NODE_STEP)
        noise = zero(code)
        for start in subbands(code, pair.own_first, pair.own_stop):
            piece = SubbandPiece.of(pair, start)
            width = (piece.stop - piece.first).to(F32)
            noise.value += width * part.pieces[piece.number].passed[index]
            covariance = part.noise(start)
            is_white = covariance.head[1] > 0  # then R^-1 is one number
            factor = is_white.select(width * covariance.scale[0], width)
            for four in code.loop(port.first_four + port.fours, port.first_four):
                for i in code.loop(user.occasions):
                    source = four_at(part.piece_nodes(piece, i), four, part.vector_pitch)
                    with code.when(~is_white):
                        weigh(code, covariance, antennas, source, weighed)
                    source = weighed.unless(is_white, source)
                    for j in code.loop(user.occasions, i):
                        nodes, total = (
                            four_at(part.piece_nodes(piece, j), four, part.vector_pitch),
                            Sum(code, NODE_STEP),
                        )
                        for place in (antenna * NODE_FLOATS for antenna in code.loop(antennas)):
                            a, b = (
                                load_apart(each + place, NODE_LANES, NODE_STEP)
                                for each in (source, nodes)
                            )
                            total.add_product(a.conjugate(), b)
                        own = sums + (i * MOST_DMRS + j) * (2 * NODE_STEP)
                        (
                            Complex.load(own, NODE_STEP) + total.value * factor.spread(NODE_STEP)
                        ).store(own)
        scale = 1 / ((port.fours * NODE_STEP * antennas).to(F32) * gain)
        for n in code.loop(CROSS_FLOATS):
            port.cross[n] = lane_total((sums + n * NODE_STEP).load(NODE_STEP)) * scale
        port.noise = noise.value / gain
        port.draws = ((pair.own_stop - pair.own_first) * antennas).to(F32) / SUBBAND


def mean_power(cross: Pointer, occasions: Value) -> Value:
    diagonal = [_entry(cross, n, n)[0] for n in range(MOST_DMRS)]
    return sum(diagonal[1:], diagonal[0]) / occasions.to(F32)


def _fit_motion(
    code: Code, motion: Row, user: Row, cross: Pointer, draws: Value, follow: Value
) -> None:
    last, total, noise = user.occasions - 1, mean_power(cross, user.occasions), motion.noise
    motion.signal = (total - noise).max(noise / fit.MOST_RATIO).max(1e-20)
    motion.turn = motion.fading = code.constant(0, F32)

    def between(i: Index, j: Value) -> tuple[Complex, Value]:
        gap = user.dmrs_symbols[j] - user.dmrs_symbols[i]
        return load_apart(_entry(cross, i, j), 1, 0), gap.to(F32)

    def couples() -> Iterator[tuple[Complex, Value]]:
        return (between(i, j) for j in code.loop(user.occasions, 1) for i in code.loop(j))

    def shared(turn: Value) -> Value:
        fitted = zero(code)
        for x, gap in couples():
            fitted.value += (x * rotated(-turn * gap)).re
        return fitted.value

    with code.when(last > 0):
        (closest, gap), (widest, whole) = between(last - 1, last), between(0, last)
        least = angle(closest) / gap
        alias = least - (2 * math.pi / gap).intrinsic("copysign", least)
        best = (shared(alias) > shared(least) * fit.ALIAS_MARGIN).select(alias, least)
        motion.turn = best + angle(widest * rotated(-best * whole)) / whole
        squares, count = zero(code), (user.occasions * last).to(F32) / 2
        for _, each in couples():
            squares.value += each * each
        doubt = noise * (2 / draws.intrinsic("sqrt") + 1.1)
        lost = (total - shared(motion.turn) / count - doubt) / motion.signal
        fading = -(1 - lost).clip(fit.LEAST_CORRELATION, 1).intrinsic("log") * count / squares.value
        motion.fading = fading * follow.to(F32)


def follow_users(code: Code, part: Part, follow: Value) -> None:
    """Fit the `Motion` of each user that has PRBs in the part."""
    cross = code.local(F32, CROSS_FLOATS)
    for number in code.loop(part.user_count[0]):
        sums, (noise, draws, delay, width) = (
            zero(code, CROSS_FLOATS),
            (zero(code) for _ in range(4)),
        )
        for index, pair in part.each_pair(code):
            for side in code.loop(2):
                with code.when(pair.users[side].equals(number)):
                    port, own = (
                        part.ports[index * 2 + side],
                        (pair.own_stop - pair.own_first).to(F32),
                    )
                    sums.value += port.cross.load(CROSS_FLOATS)
                    noise.value, draws.value = noise.value + port.noise, draws.value + port.draws
                    delay.value, width.value = delay.value + port.delay * own, width.value + own
        with code.when(width.value > 0):
            motion = part.motions[number]
            motion.noise, motion.delay = noise.value / width.value, delay.value / width.value
            cross.store(sums.value * (1 / width.value).spread(CROSS_FLOATS))
            _fit_motion(code, motion, part.users[number], cross, draws.value, follow)


def span_length(code: Code, motions: Iterator[Row]) -> Value:
    drift, noise = zero(code), Variable(code.constant(1, F32))
    for motion in motions:
        drift.value += motion.fading * motion.signal
        noise.value += motion.noise
    length = code.index(1)
    for n in reversed(fit.SPANS[:-1]):
        length = (drift.value * ((n * n - 1) / 6) > noise.value * fit.SPAN_ERROR).select(length, n)
    return length


def time_filter(code: Code, motion: Row, user: Row, symbol: Value | None, out: Pointer) -> Value:
    """Each occasion's weight into [re, im][occasion], with the pilots' amplitude taken out.

    It returns the error. Without a `symbol` the channel has the phase of the middle of its DM-RS.
    """
    n, used = MOST_DMRS, within(code, MOST_DMRS, 0, user.occasions)
    first = user.dmrs_symbols.place.load(n).to(F32)
    times = used.select(first + ((user.dmrs_length - 1).to(F32) * 0.5).spread(n), 0)
    middle = lane_total(times) / user.occasions.to(F32)

    def correlation(at: Value) -> Value:
        apart, shape = times - at.spread(n), Variable(times.like(1))
        with code.when(motion.fading > 0):
            shape.value = (apart * apart * (-motion.fading).spread(n)).intrinsic("exp")
        return used.select(shape.value, 0)

    ratio = motion.noise / motion.signal
    among = [used.lane(i).select(correlation(times.lane(i)), 0) for i in range(n)]
    wanted = correlation(middle if symbol is None else symbol)
    diagonal = (code.constant([float(i == j) for j in range(n)], F32, n) for i in range(n))
    rows = [
        row.plus_product(one, ratio.max(fit.LEAST_RATIO).spread(n))
        for row, one in zip(among, diagonal, strict=True)
    ]
    sides = [wanted.lane(i) for i in range(n)]
    for pivot in range(n):
        for i in set(range(n)) - {pivot}:
            factor = rows[i].lane(pivot) / rows[pivot].lane(pivot)
            rows[i], sides[i] = (
                rows[i] - rows[pivot] * factor.spread(n),
                sides[i] - sides[pivot] * factor,
            )
    for i in range(n):
        out[i] = sides[i] / rows[i].lane(i)
    weights, gain = out.load(n), ratio + 1
    products = [row * weights.lane(i).spread(n) for i, row in enumerate(among)]
    missed = (lane_total(weights * (sum(products[1:], products[0]) - wanted * 2)) + 1).max(0)
    since = times - middle.spread(n) if symbol is None else times
    turns = rotated(since * (-motion.turn).spread(n))
    store_apart(turns * (weights * (gain / amplitude(user)).spread(n)), out, n)
    return gain * gain * (motion.signal * missed + motion.noise * lane_total(weights * weights))  # type: ignore[no-any-return]
