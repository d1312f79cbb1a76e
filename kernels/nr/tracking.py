"""What a user's own equalised points show: its phase from symbol to symbol, and its quality.

One DM-RS occasion cannot show a frequency offset, so the data must. That offset, in radians per
symbol, is called the *turn*. Square constellations repeat every 90 degrees, so the fourth powers of
a symbol's points add up to four times its phase. That gives a first offset, whatever the SNR.
Decisions then refine it, from the DM-RS outwards.
"""

from typing import NamedTuple

import numpy as np

from megastation.kernels.nr import reference_signals as signals
from megastation.kernels.nr.grant import PRB, Grant
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.shared_channel import Kind, SharedChannel
from megastation.kernels.reference.arrays import Array, module_of, on_host, power
from megastation.kernels.reference.mimo import UNHEARD_VARIANCE
from megastation.kernels.reference.modulation import axis_levels

SAMPLED_PRBS = 32  # of each symbol, over all layers; more would add nothing
TURN_STEP, TURN_STEPS = 0.0125, 28  # the offsets that are tried on each side, in radians a symbol
USUAL_TURN = 0.1  # the spread of offsets that is expected
LEAST_EVIDENCE = 3.0  # the log-likelihood by which an offset must beat none
# added to variances, so that a few points cannot outweigh the rest; a share of the error of random
# points
LEAST_DOUBT = 0.01
HEARD_BELOW = UNHEARD_VARIANCE / 2  # with room for rounding in the mean of transform precoding
LARGEST_POWER = 4.0  # over the mean, of a point whose fourth power counts in full


class Quality(NamedTuple):
    """Means over a sample of a user's unit-power points, without those that had no signal."""

    decision_error: float  # the squared distance to the nearest point
    expected_error: float  # what the variances would make that
    noise: float  # the variance
    power: float
    coherence: float  # the fourth power, over what it is without errors of phase
    log_share: float  # the mean log2 of `unresolved`, with the points that had no signal
    points: float  # in the sample


def sample_stride(grant: Grant) -> int:
    return -(-grant.prbs * grant.layers // SAMPLED_PRBS)


def sampled(channel: SharedChannel) -> Array:
    """The indices of the points that are measured: every few PRBs', shifted in each symbol."""
    grant = channel.grant
    symbols, subcarriers = np.divmod(channel.data_places, channel.carrier.subcarriers)
    chosen = (subcarriers // PRB - grant.first_prb - symbols) % sample_stride(grant) == 0
    return np.flatnonzero(np.repeat(chosen, grant.layers))


def fourth_moment(bits: int) -> float:
    """The mean fourth power of a constellation's points."""
    return -0.6 * ((1 << bits) + 1) / ((1 << bits) - 1)


def unresolved(variance: Array, bits: int) -> Array:
    """About 2^-I, for the mutual information I of a point with this error."""
    return variance / (variance + 1) * (1 - 2.0**-bits) + 2.0**-bits


def unheard(bits: int) -> tuple[float, ...]:
    """The first five fields of `Quality` for a user with no signal."""
    return 1.0, 1 / (2**bits - 1), UNHEARD_VARIANCE, 0.0, 0.0


def _nearest(points: Array, bits: int) -> Array:
    xp, step = module_of(points), float(abs(axis_levels(bits)).min())
    most = 2 ** (bits // 2) - 1
    real, imag = (
        xp.clip(2 * xp.floor(x / (2 * step)) + 1, -most, most) for x in (points.real, points.imag)
    )
    return (real + 1j * imag) * step


def _blind_turn(
    fourth: Array, times: Array, expected: float, squares: float
) -> tuple[float, float]:
    """The likeliest turn, and the information on it, from each symbol's sum of fourth powers.

    With the right turn they should add up to `expected`, though strong noise makes that less.
    `squares` is the power of all their terms.
    """
    tried = TURN_STEP * np.arange(-TURN_STEPS, TURN_STEPS + 1)
    sums = (np.exp(-4j * np.outer(tried, times)) @ fourth).real
    scale = min(max(sums.max(), 0), 2 * expected) / squares  # which makes them log-likelihoods

    def turned(turn: float) -> Array:
        return scale * fourth * np.exp(-4j * turn * times)

    scores = scale * sums - (tried / USUAL_TURN) ** 2 / 2
    best = float(tried[scores.argmax()]) * (scores.max() > scores[TURN_STEPS] + LEAST_EVIDENCE)
    information = max(16 * turned(best).real @ times**2, 0) + USUAL_TURN**-2
    step = 4 * turned(best).imag @ times / information
    return best + float(np.clip(step, -TURN_STEP, TURN_STEP)) * (best != 0), information


def find_turn(symbols: dict[int, tuple[Array, Array]], pilots_at: float, bits: int) -> float:
    """The frequency offset in radians per symbol, from each symbol's (points, variances)."""
    order = sorted(symbols, key=lambda symbol: (abs(symbol - pilots_at), symbol))
    fourth, weights, squares = [], 0.0, 1e-20
    for points, variance in (symbols[symbol] for symbol in order):
        xp, weight = module_of(points), (1 + variance) ** -4
        terms = (
            weight
            * (points**2 / xp.maximum(power(points) / (LARGEST_POWER * (1 + variance)), 1)) ** 2
        )
        fourth.append(complex(terms.sum()))
        weights, squares = weights + float(weight.sum()), squares + float(power(terms).sum())
    times = np.array(order) - pilots_at
    turn, known = _blind_turn(-np.array(fourth), times, -fourth_moment(bits) * weights, squares)
    for time, (points, variance) in zip(
        times.tolist(), map(symbols.__getitem__, order), strict=True
    ):
        turned = points * np.complex64(np.exp(-1j * turn * time))
        nearest = _nearest(turned, bits)
        trust = 2 / (variance + LEAST_DOUBT / (2**bits - 1))
        known += time**2 * float((trust * power(nearest)).sum())
        turn += time * float((trust * (turned * nearest.conj()).imag).sum()) / known
    return turn


def phase_weights(channel: SharedChannel, follow: bool) -> Array:
    """Each symbol's phase from those of the others: float32 [symbol][measured symbol].

    PT-RS measures some. In a DM-RS symbol the phase is 0, unless the occasions were averaged.
    """
    grant = channel.grant
    known = set(np.flatnonzero((channel.kinds == Kind.PTRS).any(axis=1)).tolist())
    if follow or len(grant.occasions) == 1 or not known:
        known |= set(grant.dmrs_symbols)
    order, weights = sorted(known), np.zeros((SYMBOLS, SYMBOLS), np.float32)
    for symbol, alone in zip(order, np.eye(len(order)), strict=True):
        weights[:, symbol] = np.interp(np.arange(SYMBOLS), order, alone)
    return weights


def _unit(values: Array) -> Array:
    return np.where(values != 0, values / np.maximum(abs(values), 1e-30), 1)


def common_phases(
    channel: SharedChannel, points: Array, variance: Array, slot: int, turns: Array, follow: bool
) -> Array:
    """Each symbol's phasor by PT-RS, relative to the phasors `turns` that are already known.

    `points` and `variance` are the first layer's, as [symbol][subcarrier].
    """
    xp, places = module_of(points), signals.ptrs_subcarriers(channel.grant)
    sent = signals.ptrs_sequence(channel.grant, slot) * (channel.kinds[:, places] == Kind.PTRS)
    own = xp.asarray(places)
    measured = on_host((points[:, own] * xp.asarray(sent).conj() / variance[:, own]).sum(axis=1))
    return _unit(phase_weights(channel, follow) @ _unit(measured * turns.conj()))


def quality(points: Array, variance: Array, bits: int) -> Quality:
    """The `Quality` of a sample of points whose phases are corrected."""
    xp, blind = module_of(points), 1 / (2**bits - 1)
    log_share = float(xp.log2(unresolved(variance, bits)).mean())
    heard = variance < HEARD_BELOW
    if not (count := int(heard.sum())):
        return Quality._make((*unheard(bits), log_share, 0))
    points, variance = points[heard], variance[heard]
    terms = (
        power(points - _nearest(points, bits)),
        variance / (1 + (variance / blind) ** 2) ** 0.5,
        variance,
        power(points),
        (points**4).real / fourth_moment(bits),
    )
    error, expected, noise, strength, coherence = (float(each.mean()) for each in terms)
    return Quality(error, expected, noise, strength, coherence, log_share, count)
