"""What a frame's pilots show besides the channel: noise, interference and each user's delay.

A *probe* is a vector over the antennas that holds only noise and interference. It is a guard bin,
a subcarrier that no user sounds, or the second difference of a user's estimates across frequency.
"""

import math
from typing import NamedTuple

import numpy as np

from megastation.kernels.cell import Cell
from megastation.kernels.reference.arrays import Array, module_of, power
from megastation.kernels.reference.leak import FAINT
from megastation.kernels.reference.ofdm import int16_noise, unused_bins

NOISE_SAMPLES = 4096  # over all antennas; enough to know the noise power to 2%
FEWEST_QUIET_BINS = 16
PROBES = 8  # for each group, at most
GUARD_SETS = 4  # sets of `PROBES` guard bins, at most
SURVEYED_GROUPS = 8  # whose probes decide whether there is interference
RESIDUAL_STRIDE = 4  # groups from one second difference to the next
LEAST_EXCESS = 1.25  # over the white noise; interference that adds less is not worth rejecting
SIGMAS = 5  # by which a finding must stand out from chance
TURN_SIGMAS = 2  # the same for a delay, if it is to be removed from second differences
LEAST_COHERENCE = 0.3  # between neighbouring groups, for their phase to give a delay


class Survey(NamedTuple):
    scales: Array  # [antenna]: gains that level the noise; 0 outside the array
    noise: float  # after those gains, and without the interference that is rejected
    probes: Array | None  # [group][probe][antenna], if there is interference
    floor: float  # the power of the probes' white noise, without the interference
    level: Array  # [user]: the mean of |h(g)|^2, with its noise
    lag: Array  # [user]: the mean of h(g + 1) conj(h(g))
    far_lag: Array  # [user]: the magnitude of the mean of h(g + 2) conj(h(g))


def quiet_bins(cell: Cell) -> Array:
    """Evenly spaced unused bins, on which the noise is measured."""
    bins = unused_bins(cell)
    step = min(bins.size * cell.antennas // NOISE_SAMPLES, bins.size // FEWEST_QUIET_BINS)
    return bins[:: max(1, step)]


def guard_bins(cell: Cell) -> Array:
    """The `quiet_bins` that serve as probes, as [set][probe]."""
    bins = quiet_bins(cell)
    sets = min(GUARD_SETS, bins.size // PROBES)
    places = np.arange(sets * PROBES) * bins.size // max(sets * PROBES, 1)
    return bins[places].reshape(PROBES, sets).T


def spare_places(cell: Cell) -> range:
    """The places in a group, of the last pilot symbol, that serve as probes."""
    empty = -cell.users % cell.group_size
    return range(cell.group_size - min(empty, PROBES), cell.group_size)


def residual_span(cell: Cell) -> int:
    """The groups that one set of second differences covers; 0 if the cell does not use them."""
    span = RESIDUAL_STRIDE * -(-PROBES // cell.users)
    return span if span <= cell.groups and len(spare_places(cell)) < 2 else 0


def surveyed_groups(cell: Cell) -> Array:
    count = min(SURVEYED_GROUPS, cell.groups)
    return (2 * np.arange(count) + 1) * cell.groups // (2 * count)


def loud_threshold(cell: Cell) -> float:
    """The factor over the median antenna's noise, above which an antenna counts as noisy."""
    return max(2.0, 1 + 8 / math.sqrt(max(quiet_bins(cell).size, 1)))


class Test(NamedTuple):
    """Interference is found if projecting out the first probes takes much from the others."""

    probes: int
    projected: int
    excess: float  # their power must fall by more than this factor
    louder: float  # by this factor, their power is surely above another measure of the noise

    @classmethod
    def of(cls, cell: Cell, probes: int, sets: int) -> "Test":
        antennas = cell.array_size
        projected = min(probes, antennas) // 2
        samples = max((probes - projected) * sets * antennas, 1)
        spread = math.sqrt(projected / (antennas - projected) / samples)
        excess, louder = (LEAST_EXCESS + SIGMAS * each for each in (spread, samples**-0.5))
        return cls(probes, projected, excess, louder)


def band_test(cell: Cell) -> Test:
    probes = PROBES if residual_span(cell) else len(spare_places(cell))
    return Test.of(cell, probes, len(surveyed_groups(cell)))


def guard_test(cell: Cell) -> Test:
    return Test.of(cell, PROBES, len(guard_bins(cell)))


def antenna_scales(cell: Cell, noises: Array) -> Array:
    """An antenna with far more noise than the median one is scaled down to its level."""
    xp = module_of(noises)
    inside = np.ones(cell.antennas, np.float32)
    inside[list(cell.outside)] = 0
    median = xp.sort(noises[xp.asarray(np.flatnonzero(inside))])[(cell.array_size - 1) // 2]
    is_loud = noises > loud_threshold(cell) * median
    return xp.where(is_loud, xp.sqrt(median / noises), 1) * xp.asarray(inside)


def residuals(cell: Cell, channel: Array, level: Array, lag: Array) -> Array:
    """Second differences of the estimates across groups, as [group][probe][antenna].

    Successive probes come from successive users, each with the phase slope of its delay removed.
    """
    xp, span, numbers = module_of(channel), residual_span(cell), np.arange(PROBES)
    starts = np.minimum(np.arange(cell.groups) // span * span, cell.groups - span)
    first = xp.asarray(starts[:, None] + RESIDUAL_STRIDE * (numbers // cell.users))
    users, by_user = xp.asarray(numbers % cell.users), channel.swapaxes(1, 2)
    turn = xp.exp(1j * _sure_angle(level, lag, cell.groups - 1, TURN_SIGMAS))[users, None]
    low, middle, high = (by_user[first + step, users] for step in range(3))
    return (low * turn - 2 * middle + high * turn.conj()) / math.sqrt(6)


def _reflect(vectors: Array, probe: Array, factor: Array) -> Array:
    """(I - factor z z') on [set][vector][antenna], for the probes z of [set][antenna]."""
    overlap = (vectors * probe[:, None].conj()).sum(axis=-1) * factor[:, None]
    return vectors - overlap[..., None] * probe[:, None]


def _powers(cell: Cell, probes: Array, test: Test) -> tuple[float, float]:
    """The later probes' power per antenna: all of it, and the part orthogonal to the first ones."""
    xp, rest = module_of(probes), probes.astype(np.complex128)
    for index in range(test.projected):
        energy = power(rest[:, index]).sum(axis=-1)
        rest = _reflect(rest, rest[:, index], 1 / xp.where(energy > 0, energy, np.inf))
    whole, left = (float(power(z[:, test.projected :]).sum(axis=-1).mean()) for z in (probes, rest))
    return whole / cell.array_size, left / (cell.array_size - test.projected)


def survey(
    cell: Cell, channel: Array, noises: Array, spare: Array, guard: Array, is_raw: bool
) -> Survey:
    """`noises` is by antenna; `spare` and `guard` are probes as [group or set][probe][antenna].

    Second differences hold no noise unless the estimate `is_raw`, as the pilots gave it.
    """
    xp, rounding = module_of(channel), int16_noise(cell.fft_size)
    scales = antenna_scales(cell, noises)
    noise = float((noises * scales**2).sum()) / cell.array_size
    h = channel * scales[:, None]
    level, lag, far_lag = (
        (h[step:] * h[: len(h) - step].conj()).sum(axis=(0, 1))
        / (max(len(h) - step, 1) * cell.array_size)
        for step in (0, 1, min(2, len(h)))
    )
    least = FAINT * float(level.real[:PROBES].mean())
    probes, floor, has_residuals = None, noise, residual_span(cell) > 0
    if len(guard):
        whole, white = _powers(cell, guard * scales, guard_test(cell))
        if whole > max(guard_test(cell).excess * white, least):
            probes = (guard * scales)[xp.asarray(np.arange(cell.groups) % len(guard))]
            noise = floor = max(white, rounding)
    if (test := band_test(cell)).probes and (is_raw or not has_residuals):
        near = residuals(cell, h, level.real, lag) if has_residuals else spare * scales
        whole, white = _powers(cell, near[xp.asarray(surveyed_groups(cell))], test)
        # Second differences also hold what the channel does between groups, which may swamp them.
        is_swamped = has_residuals and probes is not None and white > 2 * floor
        if whole > max(test.excess * white, least) and not is_swamped:
            probes, floor = near, max(white, rounding)
            noise = min(noise, floor) if has_residuals else floor
        elif not has_residuals and probes is None and whole > test.louder * noise:
            noise = whole
    return Survey(scales, noise, probes, floor, level.real, lag, xp.abs(far_lag))


def _sure_angle(level: Array, lag: Array, samples: int, sigmas: float) -> Array:
    """The lag's angle, or 0 unless it stands out by `sigmas` in so many independent samples."""
    xp = module_of(lag)
    common, angle = power(lag) / xp.maximum(level, 1e-18) ** 2, xp.angle(lag)
    is_turned = 2 * samples * common * angle**2 > sigmas**2 * (1 - common) + FAINT * samples
    return xp.where(is_turned & (common * samples > sigmas**2), angle, 0)


def pilot_slope(cell: Cell, found: Survey) -> Array:
    """Each user's phase slope in radians per subcarrier, or 0 if it is uncertain.

    Interference is common to the antennas, so with it they count as one sample.
    """
    samples = (cell.groups - 1) * (cell.array_size if found.probes is None else 1)
    is_coherent = power(found.lag) > (LEAST_COHERENCE * found.level) ** 2
    return is_coherent * _sure_angle(found.level, found.lag, samples, SIGMAS) / cell.group_size


class Whitener:
    """The matrix T that whitens noise and interference of covariance R: T R T' is white.

    R is the white floor plus Z Z' / (probes + antennas), where the columns of Z are the probes.

    Few probes would overstate the directions that they span by chance; that divisor shrinks them.
    """

    def __init__(self, cell: Cell, found: Survey, groups: slice) -> None:
        self._scales = found.scales
        self._steps: list[tuple[Array, Array]] = []
        if found.probes is None:
            return
        probes = found.probes[groups].astype(np.complex128)
        loading = found.floor * (probes.shape[1] + cell.array_size)
        for index in range(probes.shape[1]):
            root = (1 + power(probes[:, index]).sum(axis=-1) / loading) ** 0.5
            self._steps.append((probes[:, index], 1 / (loading * root * (root + 1))))
            probes = _reflect(probes, *self._steps[-1])

    def channel(self, channel: Array) -> Array:
        """T H, as [group][antenna][user]."""
        vectors = channel.swapaxes(1, 2) * self._scales
        for step in self._steps:
            vectors = _reflect(vectors, *step)
        return vectors.swapaxes(1, 2)

    def weights(self, matrix: Array) -> Array:
        """W T, as [group][user][antenna]."""
        vectors = matrix.conj()
        for step in reversed(self._steps):
            vectors = _reflect(vectors, *step)
        return (vectors.conj() * self._scales).astype(np.complex64)
