"""The symbol phase of TS 38.211 5.4 on an unknown carrier, as far as it shows without decoding.

Within a slot it is the same step from each symbol to the next, and at 15 kHz a jump at the long
prefix. The data's fourth power shows both up to multiples of 90 degrees, later pilots tell some of
those apart, and a CRC must do the rest. A user's frequency offset adds to the step.
"""

import math
from collections.abc import Sequence

import numpy as np

from megastation.kernels.nr.grant import PRB, Carrier, as_slice
from megastation.kernels.nr.ofdm import SYMBOLS, body_starts
from megastation.kernels.nr.shared_channel import Kind, SharedChannel
from megastation.kernels.reference.arrays import Array, power
from megastation.traffic.nr.cut import SECOND_HALF, Cut, read_padded
from megastation.traffic.nr.frame_search import directions

Phase = tuple[float, float]  # a `Cut`'s step and jump

MOST_PRBS = 48  # of a user, that are measured
_STEPS, _JUMPS = 1024, 256
_LOADING = 0.03  # of the mean antenna's power, so that a rough channel does not null its own user
_CLEAR = 5.0  # standard deviations
_LEAST_OFFSET = 0.03  # subcarriers; less may be users' own, and does little harm


def _prefix_matches(cut: Cut, index: int) -> Array:
    """By symbol, the correlation of its prefix with its end.

    It is taken in uncorrelated directions of equal power, each weighted by how well its prefixes
    repeat. So an interferer or a broken antenna counts for little, however loud it is.
    """
    carrier, start = cut.carrier, round(cut.position(index))
    size, prefix = carrier.fft_size, carrier.prefix
    bodies = body_starts(carrier.numerology, size, cut.number(index))
    span = read_padded(cut.stream, start, int(bodies[-1]) + size, complex)
    span = directions(span - span.mean(axis=1, keepdims=True))
    products = span[:, :-size].conj() * span[:, size:] * span.shape[1]
    in_prefixes = products[:, bodies[:, None] - 1 - np.arange(prefix)].mean(axis=2)
    # A spur correlates with itself everywhere, not only in the prefixes, so that is taken off.
    matches = in_prefixes - products.mean(axis=1, keepdims=True)
    return abs(matches.mean(axis=1)) @ matches


def common_offset(cut: Cut, slots: Sequence[int]) -> float:
    """The recording's frequency offset in subcarriers, by the cyclic prefixes; 0 if it is small."""
    terms = np.concatenate([_prefix_matches(cut, index) for index in slots])
    mean = np.mean(terms)
    offset = float(np.angle(mean)) / (2 * math.pi)
    error = np.std(terms) / math.sqrt(2 * len(terms)) / (2 * math.pi * abs(mean) or 1)
    return offset if abs(offset) > max(_LEAST_OFFSET, _CLEAR * error) else 0.0


def _evidence(channel: SharedChannel, grid: Array, slot: int, delay: float) -> Array:
    """By symbol: the sum of the data's fourth powers, the match of its pilots, and both variances.

    The equaliser needs only the first DM-RS symbol and the covariance, which no phase changes.
    """
    grant = channel.grant
    width = 2 * PRB if grant.prbs > 1 else PRB
    own = grant.subcarrier_range[: PRB * MOST_PRBS]
    own = own[: len(own) // width * width]

    def pieces(values: Array) -> Array:
        """[...][subcarrier] to [piece][...][subcarrier]."""
        return np.moveaxis(values[..., as_slice(own)].reshape(*values.shape[:-1], -1, width), -2, 0)

    ramp = np.exp(2j * np.pi * delay / channel.carrier.fft_size * np.arange(grid.shape[-1]))
    heard = pieces(grid) * pieces(ramp)[:, None, None]
    known, first = pieces(channel.pilots(slot)[0]), grant.dmrs_symbols[0]
    estimate = np.vecdot(known[:, None, first], heard[:, :, first])
    flat = heard.reshape(*heard.shape[:2], -1)
    covariance = flat @ flat.conj().swapaxes(1, 2)
    levels = covariance.diagonal(axis1=1, axis2=2).real + 1e-20
    covariance += _LOADING * levels[..., None] * np.eye(len(grid))
    weights = np.linalg.solve(covariance, estimate[..., None])
    points = (weights.conj().swapaxes(1, 2) @ flat).reshape(known.shape)
    points /= np.sqrt(power(points).mean(axis=(1, 2), keepdims=True)) + 1e-30
    # Noise makes outliers, which would otherwise dominate the fourth power.
    fourth = -(points**4) / (1 + power(points)) * (pieces(channel.kinds) == Kind.DATA)
    pilots = points * known.conj()
    # In the second symbol of a pair, users on the other cover code would cancel this one.
    pilots[:, [first, *(set(grant.dmrs_symbols) - set(grant.occasions))]] = 0
    return np.stack([fourth, pilots, power(fourth), power(pilots)]).sum(axis=(1, 3))


class PhaseScores:
    """Scores of each phase. `slots` has each slot's number, grid, and audible users' delays."""

    def __init__(
        self, carrier: Carrier, slots: Sequence[tuple[int, Array, dict[SharedChannel, float]]]
    ) -> None:
        sums: dict[tuple[int, int], Array] = {}  # by RNTI and first DM-RS symbol
        for slot, grid, delays in slots:
            for channel, delay in delays.items():
                user = channel.grant.rnti, channel.grant.dmrs_symbols[0]
                sums[user] = sums.get(user, 0) + _evidence(channel, grid, slot, delay)
        self._steps = 2 * np.pi * np.fft.fftfreq(_STEPS)
        self._jumps = 2 * np.pi * np.fft.fftfreq(1 if carrier.numerology else _JUMPS)
        self._fourth, self._totals = [], []  # by user: [step][jump], in standard deviations
        for (_, first), (fourth, pilots, *variances) in sums.items():
            self._fourth.append(self._scores(fourth, variances[0], first, 4))
            self._totals.append(self._fourth[-1] + self._scores(pilots, variances[1], first, 1))

    def _scores(self, sums: Array, variances: Array, first: int, exponent: int) -> Array:
        steps = np.exp(-1j * exponent * np.outer(self._steps, np.arange(SYMBOLS) - first))
        halves = SECOND_HALF - float(SECOND_HALF[first])
        jumps = np.exp(-1j * exponent * np.outer(halves, self._jumps))
        return ((steps * sums) @ jumps).real / (math.sqrt(variances.real.sum() / 2) or 1)

    @property
    def best(self) -> float:
        return max(float(scores.max()) for scores in self._fourth)

    def candidates(self) -> list[Phase]:
        """The phases at which the clearest user's score peaks, the likeliest first."""
        scores = max(self._totals, key=np.max)
        near = [np.roll(scores, (a, b), (0, 1)) for a in (-1, 0, 1) for b in (-1, 0, 1)]
        steps, jumps = np.nonzero(scores >= np.max(near, axis=0))
        order = np.argsort(-scores[steps, jumps])
        return list(zip(self._steps[steps[order]], self._jumps[jumps[order]], strict=True))

    def centred(self, phase: Phase) -> Phase:
        """The phase midway between the users' own peaks near `phase`, if any peak is clear."""
        steps, jumps = (
            np.angle(np.exp(1j * (axis - value)))
            for axis, value in zip((self._steps, self._jumps), phase, strict=True)
        )
        near = np.outer(abs(steps) < np.pi / 4, abs(jumps) < np.pi / 4)
        clear = [scores * near for scores in self._fourth if (scores * near).max() > _CLEAR]
        if not clear:
            return phase
        jump = int(np.argmax(sum(scores.max(axis=0) ** 2 for scores in clear)))
        own = [steps[scores[:, jump].argmax()] for scores in clear]
        step = math.remainder(phase[0] + (min(own) + max(own)) / 2, 2 * math.pi)
        return step, float(self._jumps[jump])
