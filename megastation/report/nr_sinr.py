"""An NR user's EVM and SINR, from what Demap measures and without its payload.

EVM is the mean error of its points. The SINR is the one that would give a flat channel the same
mutual information, so a deep fade costs it only what it costs the decoder. Both start from the
errors that the equaliser predicts. The points correct that where they clearly show otherwise: by
their distance from the constellation, by their power, or by their fourth power, which falls with
errors of phase.
"""

import math
from collections.abc import Sequence

import numpy as np

from megastation.kernels.nr.bands import WINDOW
from megastation.kernels.nr.grant import Grant
from megastation.kernels.nr.presence import SIGMAS, effective_error
from megastation.kernels.nr.tracking import Quality
from megastation.kernels.reference import evm_power
from megastation.kernels.reference.mimo import UNHEARD_VARIANCE
from megastation.report.quality import Meters, Powers, fitted_error

AUDIBLE_BELOW = 150  # an error power; noise alone gives more
SILENT_ABOVE = 30  # how many times the error of the other slots shows that a user was silent
DECISIONS_BELOW = 0.5  # of the decision error of evenly spread points
LEAST_GAIN = 0.7  # as of two users on one channel
PHASES_BELOW = 0.3  # the predicted error up to which the fourth power is steady


def _corrections(seen: Quality, bits: int) -> tuple[float, float]:
    """What the predicted error must be multiplied by, and what must then be added."""
    chance, telling, extra = SIGMAS / math.sqrt(seen.points), DECISIONS_BELOW / (2**bits - 1), 0.0
    ratio = seen.decision_error / seen.expected_error
    if seen.decision_error < telling and ratio * (1.15 + chance) < 1:
        return float(evm_power(seen.decision_error, bits)) / seen.noise, 0.0
    if seen.expected_error < telling and ratio > 1.15 + chance:
        extra = float(np.diff(evm_power([seen.expected_error, seen.decision_error], bits))[0])
    louder = seen.power - 1 - seen.noise
    if louder > 0.05 + seen.noise / 4 + chance * (0.7 + 2 * seen.noise):
        # What also raises the fourth power is a gain, which does far less harm than noise.
        gain = min(max(seen.coherence, 1) ** 0.5, 1 + louder)
        extra = max(extra, louder + 1 - gain + (gain**0.5 - 1) ** 2)
    if seen.noise < PHASES_BELOW and seen.coherence < 0.85 - seen.noise - chance * (
        2 + 8 * seen.noise
    ):
        extra = max(extra, -math.log(max(seen.coherence, 1e-3)) / 8)
    return 1.0, extra


def _gain(error: float, signal: float, noise: float, antennas: int, layers: int) -> float:
    """The equaliser's true gain, over the one that it expects.

    Noise makes like channels look unlike, which lowers the gain. The equaliser's own estimates
    allow only for the loss on independent channels, which is the signal's share of the power.
    """
    kept = 1 - (antennas - layers) * noise * error / (1 + layers * noise)
    return min(max(kept * (1 + noise / signal), LEAST_GAIN), 1)


def error_powers(
    measured: Sequence[float], grant: Grant, antennas: int, layers: int
) -> tuple[float, float]:
    """EVM squared and the inverse of the SINR, from a user's record and the layers on its PRBs."""
    seen, bits = Quality._make(measured[: len(Quality._fields)]), grant.square_bits
    if not seen.points:
        return UNHEARD_VARIANCE, UNHEARD_VARIANCE
    effective = effective_error(seen, bits)
    factor, extra = _corrections(seen, bits)
    signal, noise = measured[len(Quality._fields) + 2 :][:2]
    lost = _gain(effective, signal, noise, antennas, layers) ** -2 if layers > 1 else 1
    error, effective = ((1 + factor * each + extra) * lost - 1 for each in (seen.noise, effective))
    # A narrow grant's filters assume a channel, so they pass noise that then counts as signal.
    passed = 1 + noise / signal if len(grant.subcarrier_range) < WINDOW else 1
    return error * passed, effective * passed


def slot_moments(powers: Powers, has_sent: Sequence[bool]) -> Powers:
    """[user][moment]: the `error_powers`; the same, or 0 if the user was not heard; and 1 or 0."""
    heard = np.array(has_sent, np.float64)[:, None]
    return np.hstack([powers, powers * heard, heard])


class SlotMeters(Meters):
    """Its moments are `slot_moments`, and then `fit_points` if the sent points are known."""

    def levels(self, moments: Powers, frames: float) -> tuple[Powers, Powers]:
        """Slots in which a user was silent are left out. Those that were only weak still count."""
        powers, heard, share = moments[..., :2], moments[..., 2:4], moments[..., 4:5]
        unheard_is_worse = (powers - heard) * share > SILENT_ABOVE * heard * (1 - share)
        was_silent = unheard_is_worse[..., 1:] & (share < 1)
        powers = np.where(was_silent, heard / np.maximum(share, 1e-30), powers)
        is_audible = powers[..., 1] < AUDIBLE_BELOW
        error, noise = (np.where(is_audible, powers[..., n], np.nan) for n in (0, 1))
        return fitted_error(moments) if moments.shape[-1] > 5 else error, noise
