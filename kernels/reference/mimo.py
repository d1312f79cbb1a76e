"""Channel estimation and beamforming for y = H x + n, with one H per group of subcarriers.

Points x have unit power, and n is white with power `noise` per antenna and subcarrier.

H is [group][antenna][user], and the weights W are [group][user][antenna]. A prime, as in H', is the
conjugate transpose.
"""

from typing import NamedTuple

import numpy as np

from megastation.kernels.cell import Beamformer, Cell
from megastation.kernels.reference.arrays import Array, module_of, power
from megastation.kernels.reference.headroom import first_group_at_risk, spare_points
from megastation.kernels.reference.ofdm import LOUDEST_RMS, int16_noise, unused_bins, used_bins
from megastation.kernels.reference.pilots import common_pilot, user_pilots

SINGULAR_BELOW = 1e-6  # least eigenvalue of a unit-diagonal Gram matrix that float32 can invert
LOADING = 1e-4  # added to that diagonal where it is singular
UNHEARD_VARIANCE = 1e6  # for a user whose channel is zero


class Weights(NamedTuple):
    matrix: Array  # complex64 [group][user][antenna], with diag(W H) = 1
    variance: Array  # float32 [group][user]: the predicted error power of W y
    singular: Array  # bool [group]


def heard_pilots(cell: Cell, bins: Array) -> Array:
    """A pilot symbol's [antenna][bin] to [antenna][subcarrier], with the pilot taken off."""
    xp = module_of(bins)
    return bins[:, xp.asarray(used_bins(cell))] * xp.asarray(common_pilot(cell.subcarriers)).conj()


def by_group(cell: Cell, heard: Array) -> Array:
    """[antenna][subcarrier] to [group][antenna][place], where the i-th user has the i-th place."""
    return heard.reshape(-1, cell.groups, cell.group_size).transpose(1, 0, 2)


def estimate_channel(cell: Cell, bins: Array, users: int) -> Array:
    """A pilot symbol's [antenna][bin] to [group][antenna][user], for the users that it sounds."""
    return by_group(cell, heard_pilots(cell, bins))[..., :users]


def estimate_noise(cell: Cell, bins: Array) -> float:
    return float(antenna_noises(cell, bins).mean())


def antenna_noises(cell: Cell, bins: Array) -> Array:
    """The mean power of the unused bins of [...][bin], and at least that of rounding to int16."""
    unused = bins[..., module_of(bins).asarray(unused_bins(cell))]
    means = power(unused).sum(axis=-1) / max(unused.shape[-1], 1)
    return module_of(bins).maximum(means, int16_noise(cell.fft_size))


def beamform(
    channel: Array, noise: float, beamformer: Beamformer = "ZF", noisy_estimate: float = 1
) -> Weights:
    """Unbiased weights for an estimate [group][antenna][user].

    Before scaling, ZF is (H'H)^-1 H', MMSE is (H'H + noise I)^-1 H' and MRC is H'.
    """
    xp = module_of(channel)
    h = channel.astype(np.complex128)
    users = h.shape[-1]
    identity = xp.eye(users)
    w = h.conj().swapaxes(-1, -2)
    singular = (power(h).sum(axis=-2) == 0).any(axis=-1)
    if beamformer != "MRC":
        gram = w @ h + (noise * identity if beamformer == "MMSE" else 0)
        # A unit diagonal keeps a weak user from passing for a singular channel.
        norms = xp.sqrt(xp.diagonal(gram, axis1=-2, axis2=-1).real)[..., None]
        norms = xp.where(norms > 0, norms, 1)
        gram = gram / (norms * norms.swapaxes(-1, -2))
        singular |= xp.linalg.eigvalsh(gram)[..., 0] < SINGULAR_BELOW
        gram += LOADING * singular[..., None, None] * identity
        w = xp.linalg.solve(gram, w / norms) / norms
    return unbiased(w, h, noise, singular, noisy_estimate)


def unbiased(
    w: Array, h: Array, noise: float, singular: Array, noisy_estimate: float = 1
) -> Weights:
    """Scale each user's row of any weights to a gain of 1, and predict its error power.

    Each of the K users' estimates has `noisy_estimate` times the noise of y. With raw estimates W
    sees (1 + K) times the noise, besides what it lets through of the other users.
    """
    xp, users = module_of(h), h.shape[-1]
    gain = xp.diagonal(w @ h, axis1=-2, axis2=-1).real
    w = w / xp.where(gain > 0, gain, np.inf)[..., None]
    leak = power(w @ h - xp.eye(users)).sum(axis=-1)
    variance = (1 + users * noisy_estimate) * noise * power(w).sum(axis=-1) + leak
    variance = xp.where(gain > 0, variance, UNHEARD_VARIANCE)
    return Weights(w.astype(np.complex64), variance.astype(np.float32), singular)


def error_parts(weights: Weights, noise: float, estimates: float, groups: int) -> Array:
    """These groups' share of WHITE, LEAK and LOST in `Sounded`, as [row][user].

    `estimates` is the count of users times the `noisy_estimate` of `unbiased`.
    """
    xp, is_heard = module_of(weights.matrix), weights.variance < UNHEARD_VARIANCE
    white = noise * power(weights.matrix).sum(axis=-1) * is_heard
    leak = xp.maximum(weights.variance - (1 + estimates) * white, 0) * is_heard
    return xp.stack([white, leak, 1.0 - is_heard]).sum(axis=1) / groups


def apply_per_group(matrices: Array, grid: Array) -> Array:
    """[group][row][column] times [...][column][subcarrier], giving [...][row][subcarrier]."""
    grouped = grid.reshape(*grid.shape[:-1], len(matrices), -1).swapaxes(-2, -3)
    return (matrices @ grouped).swapaxes(-2, -3).reshape(*grid.shape[:-2], -1, grid.shape[-1])


def equalise(weights: Array, grid: Array) -> Array:
    """W y: [...][antenna][subcarrier] to [...][user][subcarrier]."""
    return apply_per_group(weights, grid)


def precode(weights: Array, points: Array) -> Array:
    """[...][user][subcarrier] to [...][antenna][subcarrier], by the plain transpose of W.

    Each group's matrix is divided by its largest magnitude.
    """
    return apply_per_group(_over_largest(weights).swapaxes(-1, -2), points)


def _over_largest(weights: Array) -> Array:
    xp = module_of(weights)
    largest = xp.abs(weights).max(axis=(-2, -1), keepdims=True)
    return weights / xp.where(largest > 0, largest, 1)


def backoff(cell: Cell, weights: Array) -> Array:
    """The gain, 1 at most, that keeps every antenna of `precode` within the limits in `headroom`.

    It rests on the weights alone, since users learn it from one symbol and apply it to the next.
    """
    first, spare = first_group_at_risk(cell), spare_points(cell)
    xp, matrix = module_of(weights), _over_largest(weights)[first:]
    ends = (xp.arange(len(matrix), dtype=np.float32) + first + 1) * cell.group_size
    # Magnitudes are summed over the groups, as a delay only moves the pulse.
    pulse = xp.clip(ends - spare.first, 0, cell.group_size) @ xp.abs(matrix.sum(axis=1))
    spread = xp.sqrt(power(matrix).sum(axis=(0, 1)) * cell.group_size)
    limit = LOUDEST_RMS * cell.fft_size
    return limit / xp.maximum((spread + pulse * spare.weight).max(), limit)


def pilot_phase(symbols: Array) -> Array:
    """Each user's phase in an equalised user-pilot symbol [user][subcarrier]."""
    xp = module_of(symbols)
    turns = symbols * xp.asarray(user_pilots(*symbols.shape)).conj()
    size = xp.abs(turns)
    return xp.angle((turns / xp.where(size > 0, size, 1)).sum(axis=-1))
