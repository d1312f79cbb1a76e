"""A user's SINR in an Agora cell, from what the kernels measure, without its payload.

An equalised point is y = G s + e, for a sent point s of unit power. Weights from noisy pilots make
G less than 1: at -10 dB it is about 0.1. The SINR is G^2 over the power of e. EVM squared is its
inverse, as on an analyser that fits the gain. There are three estimates of G:

- The pilots: G is the signal's share of their power, if the users' channels are independent.
- The weights' energy, by Stein's lemma. That holds on any channel, but needs spare antennas.
- The data's power. At low SNR that is the surest, once what all users have in common is known.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell
from megastation.kernels.interface import Sounded
from megastation.kernels.reference import evm_power, survey, tracking
from megastation.kernels.reference.arrays import Array
from megastation.kernels.reference.modulation import constellation

Powers = NDArray[np.float64]

LARGEST_STD = 0.12  # the standard deviation of G, over G; past this 1 dB, SINR is unknown
UNLIKE_SIGMAS = 3.0  # a user who differs less from the others is taken to be like them
AUDIBLE_SIGMAS = 2.0  # a user whose presence shows by fewer sigmas may not be there
ABSENT_ODDS = 3.0  # the log-likelihood by which absence must win, as users are seldom silent
MODEL_ERROR = 0.002  # relative, of what is predicted from means over groups
DECISIONS_SURE = 0.1  # of the decision error of evenly spread points; below it, all are right
DECISIONS_FAIL = 0.6  # and beyond this, many are wrong
DECISIONS_HOLD = 0.8  # the least G at which they still measure the error
UNSCRAMBLED_SPREAD = 0.1  # by how much such payloads may move the points' power


class Moments(NamedTuple):
    """What a user's SINR is estimated from. Each is [...][user], and can be averaged over frames.

    The kernels' `Sounded` describes the first five, and the lags.
    """

    white: Array
    leak: Array
    lost: Array
    level: Array
    error_share: Array
    lag: Array  # this and the next are magnitudes
    far_lag: Array
    interfered: Array  # the share of the frames that had an interferer
    erased: Array  # the share of the points that were erased
    upright: Array  # see `Followed`
    seen: Array  # the error power that decisions show
    heard: Array  # the power of y
    sent: Array  # that of s, which the padding moves from 1


class Uncertain(NamedTuple):
    value: Array
    std: Array  # the value's standard deviation

    def where(self, condition: Array, otherwise: "Uncertain") -> "Uncertain":
        return Uncertain(
            *(np.where(condition, *pair) for pair in zip(self, otherwise, strict=True))
        )

    def sigmas_from(self, other: "Uncertain") -> Array:
        return (self.value - other.value) / np.hypot(self.std, other.std)


def moments_of(cell: Cell, records: NDArray[np.void], upright: Array) -> list[Powers]:
    """The `Moments` of [...][data symbol] records, which may be several frames' end to end."""
    link = cell.uplink
    assert link is not None
    by_frame = records["sounding"][..., :: len(cell.uplink_data_symbols), :, :].astype(np.float64)
    lag = np.hypot(by_frame[..., Sounded.LAG_REAL, :], by_frame[..., Sounded.LAG_IMAG, :])
    rows = np.moveaxis(by_frame.mean(axis=-3), -2, 0)
    decided, heard = (
        np.add.reduce(records[field], axis=-2, dtype=np.float64) / records.shape[-1]
        for field in ("decision_error", "power")
    )
    data = (
        link.code.sent_bits
        / link.bits_per_point
        / (np.maximum(rows[Sounded.GROUPS], 1) * cell.group_size)
    )
    own = Sounded.WHITE, Sounded.LEAK, Sounded.LOST, Sounded.LEVEL, Sounded.ERROR_SHARE
    return [
        *(rows[row] for row in own),
        lag.mean(axis=-2),
        rows[Sounded.FAR_LAG],
        rows[Sounded.IS_INTERFERED],
        rows[Sounded.HAS_LEAK] / cell.subcarriers,
        upright,
        evm_power(decided, link.bits_per_point),
        heard,
        data + (1 - data) * abs(constellation(link.bits_per_point)[0]) ** 2,
    ]


class SinrEstimator:
    """Estimates each user's SINR from `moments` that are means over this many `frames`."""

    def __init__(self, cell: Cell, moments: Moments, frames: float) -> None:
        assert cell.uplink is not None
        self._cell, self._kept = cell, 1 - moments.lost
        self._is_active = (moments.white > 0) & (moments.lost < 1)
        # From here on, powers are means over the groups that kept the user.
        own = {
            n: getattr(moments, n) / np.maximum(self._kept, 1e-9)
            for n in ("white", "leak", "heard")
        }
        self._m = moments._replace(**own)._replace(white=np.maximum(own["white"], 1e-30))
        self._even = 1 / (2**cell.uplink.bits_per_point - 1)
        self._estimates = cell.groups * frames
        self._points = cell.subcarriers * len(cell.uplink_data_symbols) * frames
        bins = survey.quiet_bins(cell).size * len(cell.pilot_symbols)
        spare = cell.array_size - (1 if cell.beamformer == "MRC" else cell.streams)
        self._spare, self._noise_variance = spare, 1 / (max(bins, 1) * cell.array_size * frames)
        # The variance of one group's noise gain, over its mean's square. A few groups rule the
        # mean of zero forcing with no antenna to spare.
        tail = np.log(self._estimates + 2)
        self._spread = (
            1 / (spare - 1) if spare > 1 else tail if spare else self._estimates / tail**2
        )
        if cell.beamformer == "MMSE":
            self._spread = min(abs(self._spread), 1.0)
        active = np.maximum(self._is_active.sum(axis=-1, keepdims=True), 1)
        self._turns = self._is_active * np.minimum(cell.streams / active, 1)

    def error_power(self) -> Powers:
        """Each user's error power over G^2, or NaN where the frames leave G too uncertain."""
        with np.errstate(all="ignore"):
            m, gain = self._m, self._gain()
            g = np.clip(gain.value, 0, 1)
            own = self._from_pilots().value.clip(0, 1)
            others = m.leak * m.sent * self._total(own**2) / self._total(np.ones_like(own))
            error = m.white * (1 + m.error_share * m.sent * self._total(own)) + others
            shrink, spread = self._within_groups(error)
            gain, error = Uncertain(g * shrink, gain.std), error + spread
            error = self._checked(gain, error) + (m.lost + m.erased) * gain.value**2
            error = (error + gain.value**2 * (1 - m.upright**2)) / m.upright**2
            # The users' true channels scatter about what the pilots say of them.
            chance = (g * m.error_share * m.white / self._estimates + error / self._points) / 2
            chance *= 1 + 2 * (self._spread > 1)  # its tails are then long
            is_known = self._is_active & (gain.std**2 + chance < (LARGEST_STD * g) ** 2)
            return np.where(is_known, error / (self._kept * gain.value**2), np.nan)

    def _total(self, values: Array) -> Array:
        """The sum over the users who send at once."""
        return np.where(self._is_active, self._turns * values, 0).sum(axis=-1, keepdims=True)

    def _from_pilots(self) -> Uncertain:
        """G as the signal's share of the pilots' power."""
        noise = self._m.error_share / np.maximum(self._m.level, 1e-30)
        samples = self._cell.array_size * self._estimates
        return Uncertain(1 - noise, noise * np.sqrt(1 / samples + self._noise_variance) + 1e-9)

    def _from_weights(self) -> Uncertain:
        """G from the energy of the weights."""
        m, loss, error = self._m, self._spare * self._m.white, MODEL_ERROR
        if self._cell.beamformer == "MMSE":
            inverse = m.white + m.leak
            bias = inverse / (1 + inverse)
            loss = (self._spare + self._total(bias)) * inverse - bias * m.white
            error += self._spread * self._total(bias) / self._cell.array_size / 2
        elif self._spare < 1:
            return Uncertain(np.ones_like(loss), np.full_like(loss, np.inf))
        loss = loss * m.error_share
        variance = self._spread / self._estimates + self._noise_variance + error**2
        return Uncertain(1 - loss, abs(loss) * np.sqrt(variance) + 1e-9)

    def _common_gain(self, is_alike: Array, own: Array) -> Uncertain:
        """The G that the alike users share, from the data's power.

        It solves heard / white = g^2 (1 + leak) / white + 1 + the sum of all g.
        """
        m, count = self._m, np.maximum(is_alike.sum(axis=-1, keepdims=True), 1)

        def mean(values: Array) -> Array:
            return np.where(is_alike, values, 0).sum(axis=-1, keepdims=True) / count

        a, b = mean(m.sent * (1 + m.leak) / m.white), self._total(is_alike * m.sent)
        c = mean(m.heard / m.white) - 1 - self._total(~is_alike * m.sent * own.clip(0, 1))
        root = np.sqrt(np.maximum(b**2 + 4 * a * c, 1e-30))
        variance = mean(self._power_std(2 * c / (b + root)) ** 2) / count + self._noise_variance
        return Uncertain(2 * c / (b + root), np.sqrt(variance + MODEL_ERROR**2) / root)

    def _power_std(self, gain: Array) -> Array:
        """The standard deviation of heard / white."""
        m, g = self._m, np.clip(gain, 0, 1)
        by_points = (m.heard / m.white) ** 2 / self._points
        by_groups = (
            self._cell.streams * g**2 + 2 * g**3 * (1 + m.leak) / m.white
        ) / self._estimates
        return np.sqrt((1 + self._spread) * (by_points + by_groups))

    def _gain(self) -> Uncertain:
        """Each user's G: the common one if it is like the others, or else its own estimate."""
        m, pilots, weights = self._m, self._from_pilots(), self._from_weights()
        ranked = np.sort(np.where(self._is_active, pilots.value, np.inf), axis=-1)
        middle = np.take_along_axis(ranked, self._is_active.sum(axis=-1, keepdims=True) // 2, -1)
        is_alike = self._is_active & (abs(pilots.value - middle) < 1.2 * UNLIKE_SIGMAS * pilots.std)
        for _ in range(2):  # the second time without those whom the data's power gives away
            common = self._common_gain(is_alike, pilots.value)
            g = common.value.clip(0, 1)
            total = self._total(np.where(is_alike, g, pilots.value.clip(0, 1)))
            floor = m.white * (1 + m.sent * total) + g**2 * m.leak * m.sent
            square = Uncertain((m.heard - floor) / m.sent, self._power_std(g) * m.white / m.sent)
            by_data = (square.value - g**2) / square.std
            is_usual = is_alike & (abs(by_data) < UNLIKE_SIGMAS + 1)
            is_alike = np.where(is_usual.any(axis=-1, keepdims=True), is_usual, is_alike)
        # The data's power also holds what the pilots do not show, so they must agree with it.
        count = np.maximum(is_alike.sum(axis=-1, keepdims=True), 1)
        pooled = Uncertain(
            np.where(is_alike, pilots.value, 0).sum(axis=-1, keepdims=True) / count,
            pilots.std * np.sqrt(1 / count + (1 - 1 / count) * self._noise_share()),
        )
        is_sound = (abs(common.sigmas_from(pooled)) < UNLIKE_SIGMAS) & (m.error_share == 1)
        common = common.where(is_sound & (common.std < pooled.std), pooled)

        by_pilots = (pilots.value - common.value) / pilots.std
        absent = ((pilots.value / pilots.std) ** 2 - by_pilots**2) + is_sound * (
            (square.value / square.std) ** 2 - by_data**2
        )
        contrast = np.hypot(common.value / pilots.std, is_sound * g**2 / square.std)
        is_there = (contrast > AUDIBLE_SIGMAS) & (absent > -2 * ABSENT_ODDS)
        root = np.sqrt(np.maximum(square.value, 1e-30))
        data = Uncertain(root, square.std / (2 * root))
        is_weaker = is_sound & (by_data < 0) & (data.std < pilots.std)
        own = data.where(is_weaker & (abs(data.sigmas_from(pilots)) < UNLIKE_SIGMAS), pilots)
        is_like = is_alike & is_there & ~(is_sound & (by_data < -UNLIKE_SIGMAS))
        # Users on one channel arrive with more power than either's G explains.
        is_shared = is_sound & (by_data > UNLIKE_SIGMAS) & (abs(by_pilots) < UNLIKE_SIGMAS)
        alone = common.where(is_like | is_shared, own)
        shared = Uncertain(alone.value / (1 + alone.value), alone.std + weights.std / 3)
        gain = Uncertain(shared.value, alone.std).where(is_shared, alone)
        sigmas, misfit = weights.sigmas_from(gain), abs(weights.sigmas_from(shared))
        is_other = (abs(sigmas) > UNLIKE_SIGMAS + 1) | (sigmas**2 - misfit**2 > UNLIKE_SIGMAS**2)
        fits = (misfit < UNLIKE_SIGMAS) & (shared.std < weights.std)
        return shared.where(fits, weights).where(is_other, gain)

    def _noise_share(self) -> float:
        """The share of the variance of `_from_pilots` that is common to all users."""
        own = 1 / (self._cell.array_size * self._estimates)
        return self._noise_variance / (self._noise_variance + own)

    def _within_groups(self, error: Array) -> tuple[Array, Array]:
        """A factor of G and an added error, for a channel that varies within a group.

        The logarithm of its correlation is taken to be a power of the distance.
        """
        cell, m = self._cell, self._m
        snr = np.maximum(m.level - m.error_share, 1e-30)
        near, far = (np.clip(lag / snr, 1e-3, 1) for lag in (m.lag, m.far_lag))
        chance = UNLIKE_SIGMAS * m.level / snr / np.sqrt(cell.array_size * cell.groups)
        # A channel that is drawn in blocks loses its correlation in a straight line, but is flat.
        is_curved = abs(1 + far - 2 * near) > (1 - near) * (0.15 + chance)
        varies = (near > np.maximum(chance, 0.2)) & (snr > 1) & (is_curved | (m.seen > 1.3 * error))
        varies &= m.interfered == 0  # or else the lags say more of the interferer than of the user
        sounded = tracking.places(cell)[np.arange(cell.users) % cell.group_size]
        distances = (tracking.places(cell) - sounded[:, None]) / cell.group_size
        exponent = np.clip(np.nan_to_num(np.log2(np.log(far) / np.log(near)), nan=2), 1, 2) / 2 + 1
        common = near[..., None] ** (2 * varies[..., None] * abs(distances) ** exponent[..., None])
        shrink, kept = np.sqrt(common).mean(axis=-1), common.mean(axis=-1)
        return shrink, m.white * self._total(snr * (1 - kept)) + kept - shrink**2

    def _checked(self, gain: Uncertain, error: Array) -> Array:
        """The predicted error, or a measured one where decisions or the data's power give it."""
        m, g = self._m, gain.value
        spread = UNSCRAMBLED_SPREAD * (not self._cell.scrambled) + self._points**-0.5
        chance = 2 * g**2 * error * (1 + self._spread) / self._estimates
        std = np.sqrt((g**2 * spread) ** 2 + (2 * g * gain.std) ** 2 + chance)
        measured = m.heard - g**2 * m.sent
        # Decisions take the lack of gain for an error. While they are right, the rest is exact.
        bias, is_blind = (1 - g) ** 2, m.seen > DECISIONS_FAIL * self._even
        is_sure = (error < DECISIONS_SURE * self._even) & (m.seen > 2 * bias) & ~is_blind
        # Otherwise they overstate errors that are far from Gaussian, as in deep fades.
        decided = (m.seen - 2 * bias - min(self._spread, 1) * error) * (g > DECISIONS_HOLD)
        error = np.maximum(error, decided * (m.lost == 0))
        error = np.where(is_sure & (m.lost == 0) & (self._spare > 0), m.seen - bias, error)
        is_measured = is_blind & (measured > np.maximum(5 * std, 0.5 * error * (g > 0.9)))
        return np.where(is_measured, measured, error)
