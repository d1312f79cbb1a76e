"""A user's SINR, from what the kernels measure, without its payload.

An equalised point is y = G s + e, for a sent point s of unit power. Weights from noisy pilots make
G less than 1: at -10 dB it is about 0.1. The SINR is G^2 over the power of e. EVM squared is its
inverse, as on an analyser that fits the gain.

The kernels give three means: the error power that the weights predict, the one that decisions show,
and the power of y. While G is near 1, the larger of the first two is the error. Below that, G comes
from the `Law` that ties them to the pilots' SNR.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Beamformer
from megastation.kernels.nr.interpolation import loading
from megastation.kernels.nr.receive import LEAST_GAIN
from megastation.kernels.reference.arrays import power
from megastation.kernels.reference.mimo import UNHEARD_VARIANCE
from megastation.traffic.channels import complex_normal

Powers = NDArray[np.float64]

AUDIBLE_SIGMAS = 2.5  # a signal that stands out less from the noise may not be there
UNLIKE_SIGMAS = 3.5  # a user who differs less from the law is taken to follow it
LAW_ERROR = 0.005  # relative, from the few channels that it is averaged over
DECISIONS_SURE = 0.1  # of the decision error of evenly spread points; below it, all are right
DECISIONS_FAIL = 0.6  # and beyond this, many are wrong
DECISIONS_HOLD = 0.8  # the least G at which they still measure the error
POWER_SPREAD = 0.1  # by how much padding and payloads may move the sent points' power from 1
_PILOT_SNRS = np.r_[0, np.geomspace(1e-3, 1e4, 57)]
_DRAWN_ENTRIES = 2**16  # of the channels that a law is averaged over


class Equaliser(NamedTuple):
    antennas: int
    layers: int
    beamformer: Beamformer
    error_shares: tuple[float, ...] = (1.0,)  # by symbol: an estimate's error power over the noise
    unshrinks: bool = False  # NR's own correction of G


class Law(NamedTuple):
    """Means over Rayleigh channels, for each of `_PILOT_SNRS`."""

    gain: Powers
    predicted: Powers
    share: Powers  # the true error power, over the predicted one
    spread: Powers  # the variance of one estimate's prediction, over the mean's square


@lru_cache(maxsize=64)
def law_of(equaliser: Equaliser) -> Law:
    """Only the estimates are drawn. Given them, the true channel is g times them, plus an
    independent part of the power g (1 - g), where g is the signal's share of their power."""
    antennas, layers, beamformer, shares, unshrinks = equaliser
    draws = min(max(_DRAWN_ENTRIES // (antennas * layers), len(shares)), 4096)
    h = complex_normal(np.random.default_rng(0), draws, antennas, layers).astype(np.complex128)
    values, vectors = np.linalg.eigh(h.conj().swapaxes(1, 2) @ h)
    if antennas > layers + 1:  # this mean is known exactly
        values *= np.mean(1 / values) * (antennas - layers)
    values, parts = values[..., None], power(vectors)

    # From here on, arrays are [draw][layer][SNR].
    error_share = np.resize(shares, draws)[:, None, None]
    snr = _PILOT_SNRS * np.mean(shares)
    g, noise = snr / (snr + error_share), 1 / (snr + error_share)
    factor, shrinkage = np.vectorize(loading)(antennas, layers, error_share)
    load = noise * (factor if unshrinks else 1) * (beamformer == "MMSE")
    response = values if beamformer == "MRC" else values / (values + load)
    own = (parts @ response) ** 2
    leak, energy = parts @ response**2 / own - 1, parts @ (response**2 / values) / own
    predicted = factor * noise * energy + leak
    scale = 1 / np.maximum(1 - unshrinks * shrinkage * predicted, LEAST_GAIN)
    heard = scale**2 * (g**2 * (1 + leak) + energy * (layers * g * (1 - g) + noise))
    predicted *= scale**2
    gain, mean, total, square = (
        each.mean(axis=(0, 1)) for each in (g * scale, predicted, heard, predicted**2)
    )
    return Law(gain, mean, (total - gain**2) / mean, square / mean**2 - 1)


class Meter(NamedTuple):
    """For users who are received alike. The counts are of one frame."""

    equaliser: Equaliser
    bits_per_point: int
    points: float
    estimates: float  # of the channel, that have independent errors
    noise_samples: float  # from which the noise was measured

    def error_power(self, predicted: Powers, seen: Powers, heard: Powers, frames: float) -> Powers:
        """Over G^2, from means over `frames`. It is NaN where no signal can be made out."""
        antennas, layers, beamformer, _, _ = self.equaliser
        law, even_spread = law_of(self.equaliser), 1 / (2**self.bits_per_point - 1)
        is_blind = seen > DECISIONS_FAIL * even_spread
        # For zero forcing the prediction gives G on any channel, by Stein's lemma.
        has_spare = antennas > layers and (beamformer != "MRC" or layers == 1)
        gain = np.interp(-predicted, -law.predicted, law.gain) if has_spare else 1.0 - is_blind
        least = np.zeros_like(gain)
        if (is_low := is_blind | (gain < DECISIONS_HOLD)).any():
            low, margin = self._low_gain(law, gain if has_spare else None, predicted, heard, frames)
            gain = np.where(is_low, low, gain)
            least = is_blind * (heard - margin - gain**2 * (1 + POWER_SPREAD))
        error = np.maximum(np.interp(gain, law.gain, law.share) * predicted, least)
        # Decisions take the lack of gain for an error. While they are right, the rest is exact.
        bias = (1 - gain) ** 2
        is_sure = (predicted < DECISIONS_SURE * even_spread) & (seen > 2 * bias) & has_spare
        # Otherwise they only add what the weights miss, such as a channel that varies between
        # pilots. They overstate that as errors stop being Gaussian, as in deep fades.
        fading = np.minimum(np.interp(gain, law.gain, law.spread), 1)
        decided = (seen - 2 * bias - fading * error) * (gain > DECISIONS_HOLD)
        return np.where(is_sure & ~is_blind, seen - bias, np.maximum(error, decided)) / gain**2

    def _low_gain(
        self, law: Law, own: Powers | None, predicted: Powers, heard: Powers, frames: float
    ) -> tuple[Powers, Powers]:
        """G, and by how much `heard` may be off. `own` is the G that the prediction gives."""
        # The data's power gives G far more surely than that, if the users are alike.
        place = _crossing(law.gain**2 + law.share * predicted[..., None], heard)
        gain, expected, _, spread = (np.interp(place, range(len(row)), row) for row in law)
        common = 1 / (self.noise_samples * frames) + LAW_ERROR**2
        of_estimates = spread / (self.estimates * frames)
        of_points = (1 + spread) / (self.points * frames)
        if self.equaliser.beamformer == "MRC":  # its prediction is mostly of other users
            of_points += of_estimates
        margin = AUDIBLE_SIGMAS * heard * np.sqrt(of_points + common)
        is_known = heard - margin > law.share[0] * predicted
        if own is not None:
            doubt = np.sqrt(of_estimates + common)
            is_unlike = abs(predicted - expected) > UNLIKE_SIGMAS * doubt * expected
            is_audible = predicted < law.predicted[0] * (1 - AUDIBLE_SIGMAS * doubt)
            if self.equaliser.beamformer == "MMSE":
                # It takes two users on one channel partly for noise, though both arrive alike.
                collides = heard > (own**2 + predicted) * (1 + POWER_SPREAD) + margin
                collides &= own < DECISIONS_HOLD
                own = np.where(collides, np.minimum(gain, np.sqrt(heard / 2)), own)
                is_audible |= collides
            gain = np.where(is_unlike, own, gain)
            is_known &= is_audible | ~is_unlike
            # Less than that arrives if the noise is stronger than where it was measured.
            is_known &= heard + margin > gain**2 * (1 - 2 * POWER_SPREAD)
        return np.where(is_known & (gain > 0), gain, np.nan), margin


def without_dropped(predicted: Powers, heard: Powers) -> Powers:
    """One frame's prediction. Where a user was dropped, it marks that with a huge variance, though
    the error is only the missing point."""
    return np.where(predicted > 200 * np.maximum(heard, 1), predicted / UNHEARD_VARIANCE, predicted)


def _crossing(rows: Powers, levels: Powers) -> Powers:
    """The fractional index at which each rising row first reaches its level."""
    is_below = np.logical_and.accumulate(rows < levels[..., None], axis=-1)
    after = np.clip(is_below.sum(axis=-1, keepdims=True), 1, rows.shape[-1] - 1)
    low, high = (np.take_along_axis(rows, index, -1)[..., 0] for index in (after - 1, after))
    share = np.clip((levels - low) / np.maximum(high - low, 1e-30), 0, 1)
    place: Powers = after[..., 0] - 1 + share
    return place
