"""The covariance R of noise and interference across the antennas, in each subband.

It is fitted to the *residual*: the DM-RS symbols less what the channel estimates predict. Those
samples are too few for a whole matrix, so R is a level for each antenna plus a few strong
directions. Each of the two is kept only if it stands out from chance. In a clean slot R is then a
multiple of the identity, and nothing is lost by estimating it.
"""

from typing import NamedTuple

import numpy as np

from megastation.kernels.reference.arrays import Array, module_of, power

MOST_INTERFERERS = 6  # directions; a dispersive interferer takes more than one
ROUNDS = 3  # levels and directions each need the other, so they are fitted in turn
POWER_STEPS = 2  # before a direction is judged, and again after it is accepted
LEAST_LEFT = 2.0  # samples that must be left, for a direction to be judged
DEEPEST_NULL = 1e-6
PROJECTED = 0.999  # of an interferer; or else only rounding would be left of a broken antenna
ALIKE_FROM = 0.75  # the correlation of neighbouring pilots from which a direction is a user's


class Noise(NamedTuple):
    """R^-1 = diag(scale) - the sum of u u' over the directions u."""

    scale: Array  # float32 [antenna]
    directions: Array  # complex64 [interferer][antenna]

    def weigh(self, values: Array) -> Array:
        """R^-1 times [...][antenna][column]."""
        weighed = self.scale[:, None] * values
        if len(self.directions):
            weighed -= self.directions.T @ (self.directions.conj() @ values)
        return weighed


def unequal_above(antennas: int) -> float:
    """Bartlett's threshold, which chi-squared with `antennas` - 1 degrees seldom exceeds."""
    return float(antennas + 3 + 5 * (2 * antennas - 2) ** 0.5)


def _levels(powers: Array, samples: float) -> Array:
    """Each antenna's noise: the mean of all, unless Bartlett's test shows that they differ."""
    xp, samples = module_of(powers), max(samples, 1.0)
    mean, typical = powers.mean(), xp.exp(xp.log(powers).mean())
    if 2 * samples * len(powers) * float(xp.log(mean / typical)) > unequal_above(len(powers)):
        return powers + typical / samples
    return xp.full_like(powers, mean)


def _strongest(residual: Array, factor: Array) -> tuple[Array, Array]:
    """Steps of the power method: a unit vector v over the antennas, and v' times the residual."""
    for _ in range(POWER_STEPS):
        direction = residual @ factor.conj()
        direction /= module_of(residual).sqrt(power(direction).sum() + 1e-30)
        factor = direction.conj() @ residual
    return direction, factor


def _stands_out(strongest: float, total: float, antennas: int, samples: float) -> bool:
    """Whether the `strongest` power exceeds the largest eigenvalue that white noise would give."""
    others = (antennas - 1) * (samples - 1)
    edge = (antennas**0.5 + samples**0.5) ** 2 * (1 + 3 / others**0.5)
    return bool(strongest * others > (total - strongest) * edge)


def fit_noise(residual: Array, samples: float, least: float) -> Noise:
    """`residual` is [antenna][element], and holds the noise of `samples` elements.

    No antenna is taken to have less noise than `least`.
    """
    xp, antennas = module_of(residual), len(residual)
    levels = _levels(xp.maximum(power(residual).sum(axis=1) / samples, least), samples)
    for attempt in range(ROUNDS):
        rest, found = residual / xp.sqrt(levels)[:, None], list[tuple[Array, float]]()
        while len(found) < min(MOST_INTERFERERS, antennas - 1, samples - LEAST_LEFT):
            direction, factor = _strongest(rest, rest.sum(axis=0))
            sizes = antennas - len(found), samples - len(found)
            if not _stands_out(float(power(factor).sum()), float(power(rest).sum()), *sizes):
                break
            direction, factor = _strongest(rest, factor)
            rest -= direction[:, None] * factor
            found.append((direction, float(power(factor).sum()) / samples))
        if not found:
            return Noise(1 / levels, xp.zeros((0, antennas), np.complex64))
        left = power(rest).sum(axis=1) / (samples - len(found))
        if attempt < ROUNDS - 1:
            kept = xp.maximum(1 - sum(power(direction) for direction, _ in found), 0.1)
            levels = _levels(xp.maximum(levels * left / kept, least), samples - len(found))
    white = max(float(left.sum()) / (antennas - len(found)), least / float(levels.max()))
    depths = [1 - min(max(white / strength, DEEPEST_NULL), 1) for _, strength in found]
    scale = 1 / (white * levels)
    directions = [v * xp.sqrt(depth * scale) for (v, _), depth in zip(found, depths, strict=True)]
    return Noise(scale, xp.stack(directions))


def without_interferers(noise: Noise, pilots: Array) -> Array:
    """One CDM group's [occasion][antenna][pilot] in a subband, with the interferers projected out.

    A user whom the filters missed is in the residual, so it has a direction too. That one is kept:
    along it each pilot is like the next with the same cover code.
    """
    cleaned = pilots.copy()
    for direction in noise.directions:
        along = direction.conj() @ pilots
        earlier, later = along[:, :-2], along[:, 2:]
        both = (power(earlier) + power(later)).sum()
        if 2 * abs((earlier.conj() * later).sum()) < ALIKE_FROM * both:
            cleaned -= (PROJECTED * direction / noise.scale)[:, None] * along[:, None]
    return cleaned


def is_leak(strength: float, elements: int, samples: float) -> bool:
    """Whether `elements` on the DC subcarrier, whose z' R^-1 z add up to `strength`, hold more than
    noise. R is the less certain, the fewer `samples` all antennas gave it."""
    return samples > LEAST_LEFT and strength > (elements + 8 * elements**0.5) * (1 + 8 / samples)
