"""A pair's delay profiles, as `interpolation.py` defines them. Lanes are delays."""

from megastation.kernels.cpu.matrices import Complex
from megastation.kernels.cpu.vectors import F32, I32, I64, Code, Pointer, Value, Variable
from megastation.kernels.nr import interpolation as wiener
from megastation.kernels.nr.bands import SUBBAND, WINDOW
from megastation.kernels.nr.cpu.arithmetic import (
    Sum,
    counting,
    lane_total,
    load_apart,
    store_apart,
    turned,
    zero,
)
from megastation.kernels.nr.cpu.gold import pair_gap, pair_pitch
from megastation.kernels.nr.cpu.part import Part
from megastation.kernels.nr.cpu.rows import Row
from megastation.kernels.nr.interpolation import DELAY_BINS as BINS
from megastation.kernels.nr.interpolation import DELAY_STEP, LONGEST_LOOK, ZERO_BIN

CHUNK = 16  # bins that are summed at a time
LOOK_PITCH = LONGEST_LOOK + CHUNK


def _delays(code: Code) -> Value:
    return code.constant(wiener.DELAYS.tolist(), F32, BINS)


def _look(
    code: Code, part: Part, look: Value, row: Value, first: Value, span: Value, out: Pointer
) -> None:
    """One of `interpolation._looks`, summed over its antennas into `out`, [re, im][subcarrier]."""
    own = look % part.antennas
    out.clear_bytes(8 * LOOK_PITCH)
    for term in code.loop((part.antennas - own + (wiener.MOST_LOOKS - 1)) // wiener.MOST_LOOKS):
        pilots = part.pilot_row(row, own + term * wiener.MOST_LOOKS, first)
        sign = (1 - ((look & term).intrinsic("ctpop") & 1) * 2).to(F32).spread(CHUNK)
        for along in (n * CHUNK for n in code.loop((span + (CHUNK - 1)) // CHUNK)):
            x = load_apart(pilots + along, part.length, CHUNK) * sign
            store_apart(load_apart(out + along, LOOK_PITCH, CHUNK) + x, out + along, LOOK_PITCH)


def _periodograms(code: Code, part: Part, pair: Row, turns: Pointer, out: Pointer) -> Value:
    """Write [port][bin] to `out`, and count the looks. `turns` is [subcarrier][re, im][bin]."""
    user, width = part.users[pair.user], pair.stop - pair.first
    span, pitch, gap = width.min(LONGEST_LOOK), pair_pitch(user), pair_gap(user)
    windows, pairs = (width + span - 1) // span, span // pitch
    others = windows * user.occasions
    looks = (others * part.antennas).min(wiener.MOST_LOOKS)
    taper, row = code.local(F32, LONGEST_LOOK // 4 + CHUNK), code.local(F32, LONGEST_LOOK)
    for n in code.loop((pairs + (CHUNK - 1)) // CHUNK):
        step = (0.5 / (pairs + 1).to(F32)).spread(CHUNK)
        sine = turned(counting(code, CHUNK, n * CHUNK + 1).to(F32) * step).im
        (taper + n * CHUNK).store((width < WINDOW).select(sine, sine * sine * sine))
    out.clear_bytes(8 * BINS)
    heard, odd_place = code.local(F32, 2 * LOOK_PITCH), (width < WINDOW).select(code.index(0), gap)
    for look in code.loop(looks):
        other = look * others // looks
        first = pair.first + (other % windows * span).min(width - span)
        _look(
            code,
            part,
            look,
            other // windows * user.dmrs_length + pair.time_cover,
            first,
            span,
            heard,
        )
        pilots, tapered, whole, lag = (
            heard + pair.group * user.dmrs_type,
            zero(code),
            zero(code),
            Sum(code, 0),
        )
        for n in code.loop(pairs):
            for odd in 0, 1:
                x = load_apart(place := pilots + n * pitch + gap * odd, LOOK_PITCH, 0)
                store_apart(x * taper[n], row + n * 4 + 2 * odd, 1)
                tapered.value += (x * taper[n]).power()
                with code.when(n > 0):
                    earlier = load_apart(place + -pitch, LOOK_PITCH, 0)
                    lag.add_product(earlier.conjugate(), x)
                    whole.value += earlier.power() + x.power()
        alike = (lag.value * (2 / (whole.value + 1e-30))).power().intrinsic("sqrt")
        unlike = (1 + wiener.LEAST_UNLIKE) - alike
        weight = (1 / ((tapered.value + 1e-30) * unlike * looks.to(F32))).spread(CHUNK)
        for bin in (n * CHUNK for n in code.loop(BINS // CHUNK)):
            even, odds = sums = Sum(code, CHUNK), Sum(code, CHUNK)
            for n in code.loop(pairs):
                for odd, total in enumerate(sums):
                    turn = load_apart(
                        turns + (n * pitch + odd_place * odd) * (2 * BINS) + bin, BINS, CHUNK
                    )
                    total.add_product(
                        turn.conjugate(), Complex.spread(row + n * 4 + 2 * odd, CHUNK)
                    )
            for port, x in enumerate((even.value + odds.value, even.value - odds.value)):
                place = out + port * BINS + bin
                place.store(place.load(CHUNK).plus_product(x.power(), weight))
    return looks  # type: ignore[no-any-return]


def _falling_off(code: Code, delay: Value, decay: Value) -> Value:
    late, shape = _delays(code) - delay.spread(BINS), code.local(F32, BINS)
    shape.store(late.max(late * -wiener.EARLY_FALL) * (-1 / decay).spread(BINS))
    for bin in code.loop(BINS):
        shape[bin] = shape[bin].intrinsic("exp")
    return shape.load(BINS) * (1 / lane_total(shape.load(BINS))).spread(BINS)


def _measure(code: Code, port: Row, place: Pointer, looks: Value, pitch: Value) -> None:
    deviation, bins = 1 / looks.to(F32).intrinsic("sqrt"), place.load(BINS)
    level = Variable(code.constant(1e30, F32))
    for run in code.loop(BINS // wiener.QUIET_RUN):
        mean = (
            lane_total((place + run * wiener.QUIET_RUN).load(wiener.QUIET_RUN)) / wiener.QUIET_RUN
        )
        level.value = level.value.min(mean + 1e-7)
    for _ in code.loop(2):
        quiet = bins < (level.value * (deviation * wiener.NOISE_BELOW + 1)).spread(BINS)
        level.value = (
            lane_total(quiet.select(bins, 0)) / lane_total(quiet.select(bins.like(1), 0)) + 1e-7
        )
    is_path = bins > (level.value * (deviation * wiener.PATH_ABOVE + 1)).spread(BINS)
    paths = is_path.select(bins * (1 / level.value).spread(BINS) - 1, 0)
    total = lane_total(paths) + 1e-3
    port.delay = lane_total(paths * _delays(code)) / total
    unseen = _falling_off(code, port.delay, total.like(wiener.ASSUMED_DECAY)) * total.spread(BINS)
    paths += unseen.min((deviation * wiener.UNSEEN_PATHS).spread(BINS))
    port.shape.store(paths * (1 / lane_total(paths)).spread(BINS))
    port.snr = limited(lane_total(paths) * (DELAY_STEP / 2) * pitch.to(F32))


def _assume(code: Code, port: Row, bins: Pointer, pilots: Value) -> None:
    peak = Variable(code.index(1))
    for bin in code.loop(BINS - 1, 2):
        peak.value = (bins[bin] > bins[peak.value]).select(bin, peak.value)
    before, top, after = (bins[peak.value + n] for n in (-1, 0, 1))
    shift = ((after - before) / (top * 4 - (before + after) * 2).max(1e-9)).clip(-0.5, 0.5)
    port.delay = ((peak.value - ZERO_BIN).to(F32) + shift) * DELAY_STEP
    strong = (1 - abs(_delays(code) - port.delay.spread(BINS)) * (1 / DELAY_STEP)).max(0)
    decay = (pilots > wiener.FEW_PILOTS).select(top.like(wiener.ASSUMED_DECAY), wiener.DECAY_IF_FEW)
    port.shape.store((strong + _falling_off(code, port.delay, decay)) * 0.5)
    port.snr = top.like(wiener.ASSUMED_SNR)


def limited(snr: Value) -> Value:
    return snr.clip(wiener.LEAST_SNR, wiener.MOST_SNR)


def measure_delays(code: Code, part: Part, number: Value, turns: Pointer) -> None:
    pair, periodograms = part.pairs[number], code.local(F32, 2 * BINS)
    looks, width = _periodograms(code, part, pair, turns, periodograms), pair.stop - pair.first
    pitch = pair_pitch(part.users[pair.user])
    for index, port in part.each_port(code, number):
        with code.when(width < WINDOW):
            _assume(code, port, periodograms + index * BINS, width * 2 // pitch)
        with code.when(width > WINDOW - 1):
            _measure(code, port, periodograms + index * BINS, looks, pitch)


def choose_nodes(code: Code, part: Part, number: Value) -> Value:
    """Choose each port's nodes and phase ramps. Returns the groups of four nodes in both ports."""
    pair, fours = part.pairs[number], Variable(code.index(0))
    kind = part.users[pair.user].dmrs_type
    for index, port in part.each_port(code, number):
        ignored, ends = (wiener.IGNORED_POWER / port.snr).min(0.25), []
        for direction, start in (1, 0), (-1, BINS - 1):
            total, end = zero(code), Variable(code.index(start))
            for n in code.loop(BINS):
                total.value += port.shape[n * direction + start]
                end.value += (total.value < ignored).to(I64) * direction
            ends.append(end.value)
        longer = [(ends[1] - ends[0] > most).to(I64) for most in wiener.BINS_FOR_NODES]
        port.first_four, port.fours = fours.value, sum(longer, code.index(1))
        fours.value += port.fours
        middle = ((ends[0] + ends[1]).to(F32) * 0.5 - ZERO_BIN) * DELAY_STEP
        for first in (n * CHUNK for n in code.loop(SUBBAND // CHUNK)):
            places = counting(code, CHUNK, first)
            ramp = turned(places.to(F32) * (-middle).spread(CHUNK))
            is_first_type, own = kind.equals(1), pair.group.to(I32).spread(CHUNK)
            group = is_first_type.select(places & 1, (places >> 1) % 3)
            flips = is_first_type.select(places >> 1, places) & index.to(I32).spread(CHUNK)
            store_apart(ramp, port.ramp + first, SUBBAND)
            covered = ramp.where(flips.equals(0), -ramp).where(group.equals(own))
            store_apart(covered, port.on_pilots + first, SUBBAND)
    return fours.value
