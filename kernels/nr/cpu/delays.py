"""A pair's delay profiles, as `interpolation.py` defines them. Lanes are delays."""

from megastation.kernels.cpu.matrices import Complex
from megastation.kernels.cpu.vectors import F32, I32, I64, Code, Pointer, Value, Variable
from megastation.kernels.nr import interpolation as wiener
from megastation.kernels.nr.bands import SUBBAND, WINDOW
from megastation.kernels.nr.cpu.arithmetic import (
    counting,
    lane_total,
    load_apart,
    store_apart,
    turned,
    zero,
)
from megastation.kernels.nr.cpu.gold import is_in_group, pair_gap, pair_pitch
from megastation.kernels.nr.cpu.part import Part
from megastation.kernels.nr.cpu.rows import Row
from megastation.kernels.nr.interpolation import DELAY_BINS as BINS
from megastation.kernels.nr.interpolation import DELAY_STEP, LONGEST_LOOK, ZERO_BIN

CHUNK = 16  # bins that are summed at a time
SIDE, SIDE_LANES = 40, 8  # bins that cover either side of delay 0, and those in a vector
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


def _weight(code: Code, row: Pointer, taper: Pointer, pairs: Value) -> Value:
    """Taper a look's [pair][parity][re, im] in place, and return the weight of its powers.

    Zeros must follow it, for a vector and one pair more.
    """
    real, imag, whole, tapered = (zero(code, CHUNK) for _ in range(4))
    swapped, signs = (
        [n ^ 1 for n in range(CHUNK)],
        code.constant([1, -1] * (CHUNK // 2), F32, CHUNK),
    )
    head, tail = row.load(4), (row + (pairs - 1) * 4).load(4)
    ends = lane_total(head * head + tail * tail)  # which have only one neighbour
    for first in (v * CHUNK for v in code.loop((pairs * 4 + (CHUNK - 1)) // CHUNK)):
        x, later = ((row + first + shift).load(CHUNK) for shift in (0, 4))
        real.value = real.value.plus_product(x, later)
        imag.value = imag.value.plus_product(x, later.shuffle(swapped))
        whole.value = whole.value.plus_product(x, x)
        x *= (taper + (first >> 2)).load(CHUNK // 4).shuffle([n // 4 for n in range(CHUNK)])
        tapered.value = tapered.value.plus_product(x, x)
        (row + first).store(x)
    lag = Complex(lane_total(real.value), lane_total(imag.value * signs))
    alike = (lag * (2 / (lane_total(whole.value) * 2 - ends + 1e-30))).power().intrinsic("sqrt")
    return 1 / ((lane_total(tapered.value) + 1e-30) * ((1 + wiener.LEAST_UNLIKE) - alike))


def _add_powers(
    code: Code,
    row: Pointer,
    pairs: Value,
    pitch: Value,
    turns: Pointer,
    odd_turns: Pointer,
    weight: Value,
    out: Pointer,
) -> None:
    """Add a look's weighted periodograms to [late, early][port][bins from delay 0].

    Two symmetries each halve the work. Pilots that lie equally far from the look's middle share a
    cosine and a sine, and so do a delay and its negative.
    """
    folded, half = code.local(F32, LONGEST_LOOK + 8), (pairs + 1) >> 1
    for n in code.loop(half):
        low, high = ((row + pair * 4).load(4) for pair in (n, pairs - 1 - n))
        (folded + n * 8).store((n * 2 + 1).equals(pairs).select(low, high + low))
        (folded + n * 8 + 4).store(high - low)
    for bin in (v * SIDE_LANES for v in code.loop(SIDE // SIDE_LANES)):
        sums = [zero(code, SIDE_LANES) for _ in range(8)]
        for n in code.loop(half):
            distance = (pairs - 1 - n * 2) * pitch >> 1
            turn = load_apart(turns + distance * (2 * BINS) + ZERO_BIN + bin, BINS, SIDE_LANES)
            for index, total in enumerate(sums):
                term = folded[n * 8 + index].spread(SIDE_LANES)
                total.value = total.value.plus_product(term, turn.re if index < 4 else turn.im)
        values, step = (
            [total.value for total in sums],
            load_apart(odd_turns + ZERO_BIN + bin, BINS, SIDE_LANES),
        )
        for side, sign in enumerate((1, -1)):
            even, odd = (
                Complex(values[n] + values[n + 5] * sign, values[n + 1] - values[n + 4] * sign)
                for n in (0, 2)
            )
            odd *= step.conjugate() if sign > 0 else step
            for port, x in enumerate((even + odd, even - odd)):
                place = out + (2 * side + port) * SIDE + bin
                place.store(
                    place.load(SIDE_LANES).plus_product(x.power(), weight.spread(SIDE_LANES))
                )


def _periodograms(code: Code, part: Part, pair: Row, turns: Pointer, out: Pointer) -> Value:
    """Write [port][bin] to `out`, and count the looks. `turns` is [subcarrier][re, im][bin]."""
    user, width = part.users[pair.user], pair.stop - pair.first
    span, pitch, gap = width.min(LONGEST_LOOK), pair_pitch(user), pair_gap(user)
    windows, pairs = (width + span - 1) // span, span // pitch
    others = windows * user.occasions
    looks = (others * part.antennas).min(wiener.MOST_LOOKS)
    taper, row = code.local(F32, LONGEST_LOOK // 4 + CHUNK), code.local(F32, LOOK_PITCH + 4)
    for n in code.loop((pairs + (CHUNK - 1)) // CHUNK):
        step = (0.5 / (pairs + 1).to(F32)).spread(CHUNK)
        sine = turned(counting(code, CHUNK, n * CHUNK + 1).to(F32) * step).im
        (taper + n * CHUNK).store((width < WINDOW).select(sine, sine * sine * sine))
    heard, sides = code.local(F32, 2 * LOOK_PITCH), code.local(F32, 4 * SIDE)
    odd_turns = turns + (width < WINDOW).select(code.index(0), gap) * (2 * BINS)
    row.clear_bytes(4 * (LOOK_PITCH + 4))
    sides.clear_bytes(16 * SIDE)
    for look in code.loop(looks):
        other = look * others // looks
        first = pair.first + (other % windows * span).min(width - span)
        symbol = other // windows * user.dmrs_length + pair.time_cover
        _look(code, part, look, symbol, first, span, heard)
        pilots = heard + pair.group * user.dmrs_type
        for n in code.loop(pairs):
            for odd in 0, 1:
                x = load_apart(pilots + n * pitch + gap * odd, LOOK_PITCH, 0)
                store_apart(x, row + n * 4 + 2 * odd, 1)
        weight = _weight(code, row, taper, pairs) / looks.to(F32)
        _add_powers(code, row, pairs, pitch, turns, odd_turns, weight, sides)
    for bin in code.loop(BINS):
        place = (bin < ZERO_BIN).select(2 * SIDE + ZERO_BIN - bin, bin - ZERO_BIN)
        out[bin], out[bin + BINS] = sides[place], sides[place + SIDE]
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
    user = part.users[pair.user]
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
            flips = user.dmrs_type.equals(1).select(places >> 1, places) & index.to(I32).spread(
                CHUNK
            )
            store_apart(ramp, port.ramp + first, SUBBAND)
            covered = ramp.where(flips.equals(0), -ramp).where(
                is_in_group(user, places, pair.group)
            )
            store_apart(covered, port.on_pilots + first, SUBBAND)
    return fours.value
