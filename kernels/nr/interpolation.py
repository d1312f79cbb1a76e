"""From the pilots of a pair of DM-RS ports to both channels, by a Wiener filter made for the slot.

Dividing by the sequence and undoing the cover code in time leaves q = h0 + s h1 + n on a CDM
group's subcarriers: the channels of two ports, with s alternating in sign. A periodogram of q gives
each port's power delay profile, and so the covariance of q. The filter estimates each channel at
4, 8 or 12 subcarriers of a subband, its *nodes*, and a fixed basis fills in between them.

Delays are fractions of a symbol without its prefix; the prefix is 0.07 long. A *look* is one
stretch of pilots, whose periodogram is averaged with those of the others.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from megastation.kernels.nr.bands import WINDOW
from megastation.kernels.nr.grant import Dmrs
from megastation.kernels.reference.arrays import Array, module_of, on_host, power

DELAY_STEP, DELAY_BINS, ZERO_BIN = 0.0025, 64, 30
DELAYS = DELAY_STEP * (np.arange(DELAY_BINS) - ZERO_BIN)
LONGEST_LOOK = 384  # subcarriers in one periodogram
MOST_LOOKS = 16  # periodograms that are averaged
LEAST_UNLIKE = 0.01  # so that one look weighs at most a hundred times as much as one of noise
QUIET_RUN = 8  # bins of which the quietest run gives a first level of the noise
NOISE_BELOW, PATH_ABOVE = 4.0, 3.0  # standard deviations of a bin that holds only noise
UNSEEN_PATHS = 0.5  # the most power that a bin's noise is taken to hide, in those deviations
LEAST_SNR, MOST_SNR = 1e-3, 1e4  # of a pilot; float32 can factor no stronger covariance
# A pair that is narrower than the window cannot resolve paths, so it has an assumed profile: one
# strong path, and others that fall off on each side of it.
ASSUMED_SNR, ASSUMED_DECAY, FEW_PILOTS, DECAY_IF_FEW = 1e3, 0.012, 4, 0.004
EARLY_FALL = 2.0  # how much faster they fall off before it than after it
IGNORED_POWER = 0.02  # of the noise: what the ends of a profile may lose
NODE_STEP, MOST_NODES = 4, 12
BINS_FOR_NODES = 10, 34  # the longest profiles that 4 and 8 nodes serve
# by count of nodes: the delay on each side that it follows
_REACH = {4: 0.008, 8: 0.042, 12: 0.075}


class DelayProfile(NamedTuple):
    shape: Array  # [bin of DELAYS], with a sum of 1
    snr: float  # a pilot's power over that of the noise
    delay: float  # the mean


class Basis(NamedTuple):
    nodes: Array  # subcarriers
    weights: Array  # float32 [node][subcarrier]


class PortFilter(NamedTuple):
    """The Wiener filter of one port in one subband."""

    taps: Array  # [pilot of the window][subcarrier]
    nodes: Array
    passed: float  # the share of the pilots' noise that is left at a node


def pilot_offsets(dmrs: Dmrs, width: int) -> Array:
    """A CDM group's pilots in `width` subcarriers, counted from the first of them."""
    pilots = np.arange(2 * width // dmrs.pair_pitch)
    return pilots // 2 * dmrs.pair_pitch + pilots % 2 * dmrs.pair_gap


def cover_signs(count: int) -> Array:
    """The cover code in frequency, as +1 or -1 in [port][pilot]."""
    return 1 - 2 * np.outer([0, 1], np.arange(count) % 2)


@cache
def delay_turns() -> Array:
    """The phase rotation that each delay gives each subcarrier: complex64 [subcarrier][bin]."""
    return np.exp(-2j * np.pi * np.outer(np.arange(LONGEST_LOOK), DELAYS)).astype(np.complex64)


@cache
def basis(width: int, count: int) -> Basis:
    """The best interpolation between `count` nodes, for delays spread evenly over its reach."""
    even = np.linspace(-1, 1, count)
    # Nodes crowd towards the ends, where there is nothing beyond to interpolate from.
    crowded = (np.polynomial.legendre.leggauss(count)[0] + 0.97 * even) / 2
    nodes = (
        np.rint((crowded + 1) / 2 * (width - 1)).astype(int) if width > count else np.arange(width)
    )
    between = np.sinc(2 * _REACH[count] * np.subtract.outer(nodes, np.arange(width)))
    weights = np.linalg.solve(between[:, nodes] + 1e-9 * np.eye(count), between)
    return Basis(nodes, weights.astype(np.float32))


def _looks(pilots: Array, dmrs: Dmrs, width: int) -> Array:
    """[look][pilot]: stretches of the pilots, from all windows, occasions and antennas in turn.

    With more antennas than looks, each look adds up several, since a user may reach only one. The
    signs differ from look to look, so that no direction cancels in all.
    """
    xp, (occasions, antennas, _) = module_of(pilots), pilots.shape
    span = min(width, LONGEST_LOOK)
    windows, count = -(-width // span), 2 * span // dmrs.pair_pitch
    looks = np.arange(min(windows * occasions * antennas, MOST_LOOKS))
    occasion, window = np.divmod(looks * windows * occasions // len(looks), windows)
    first = 2 * np.minimum(window * span, width - span) // dmrs.pair_pitch
    terms = np.arange(-(-antennas // MOST_LOOKS))[:, None]
    antenna = looks % antennas + MOST_LOOKS * terms
    signs = (-1.0) ** np.bitwise_count(looks & terms) * (antenna < antennas)
    chosen = occasion[:, None], antenna[..., None] % antennas, first[:, None] + np.arange(count)
    return (on_host(pilots[tuple(map(xp.asarray, chosen))]) * signs[..., None]).sum(axis=0)


def _periodograms(pilots: Array, dmrs: Dmrs, width: int) -> tuple[Array, int]:
    """The mean periodogram of each port, as [port][bin], and the count of looks in it.

    A look weighs by how alike its neighbouring pilots are, and not by how loud it is, so that
    neither a broken antenna nor one with only noise counts for much.
    """
    rows = _looks(pilots, dmrs, width)
    count, earlier, later = rows.shape[1], rows[:, :-2], rows[:, 2:]
    both = (power(earlier) + power(later)).sum(axis=1) + 1e-30
    unlike = 1 + LEAST_UNLIKE - 2 * abs((earlier.conj() * later).sum(axis=1)) / both
    taper = np.sin(np.pi * (np.arange(count) // 2 + 1) / (count // 2 + 1))
    rows *= taper ** (3 if width >= WINDOW else 1)
    rows /= np.sqrt((power(rows).sum(axis=1) + 1e-30) * unlike)[:, None]
    # With few pilots, one port would pull at the other's peak, unless a pair counts as one place.
    offsets = np.arange(count) // 2 * dmrs.pair_pitch
    offsets += np.arange(count) % 2 * dmrs.pair_gap * (width >= WINDOW)
    spectra = (rows * cover_signs(count)[:, None]) @ delay_turns()[offsets].conj()
    return power(spectra).mean(axis=1), len(rows)


def _falling_off(delay: float, decay: float) -> Array:
    shape = np.exp(-np.maximum(DELAYS - delay, EARLY_FALL * (delay - DELAYS)) / decay)
    return shape / shape.sum()


def _measured_profile(periodogram: Array, looks: int, dmrs: Dmrs) -> DelayProfile:
    deviation = looks**-0.5
    level = periodogram.reshape(-1, QUIET_RUN).mean(axis=1).min() + 1e-7
    for _ in range(2):
        level = periodogram[periodogram < level * (1 + NOISE_BELOW * deviation)].mean() + 1e-7
    paths = np.where(periodogram > level * (1 + PATH_ABOVE * deviation), periodogram / level - 1, 0)
    total = paths.sum() + 1e-3
    delay = float(paths @ DELAYS / total)
    paths += np.minimum(total * _falling_off(delay, ASSUMED_DECAY), UNSEEN_PATHS * deviation)
    return DelayProfile(paths / paths.sum(), paths.sum() * DELAY_STEP * dmrs.pair_pitch / 2, delay)


def _assumed_profile(periodogram: Array, pilots: int) -> DelayProfile:
    peak = 1 + int(periodogram[1:-1].argmax())
    before, top, after = periodogram[peak - 1 : peak + 2]
    shift = np.clip((after - before) / max(4 * top - 2 * (before + after), 1e-9), -0.5, 0.5)
    delay = float(DELAYS[peak] + DELAY_STEP * shift)
    strong = np.maximum(1 - abs(DELAYS - delay) / DELAY_STEP, 0)
    others = _falling_off(delay, ASSUMED_DECAY if pilots > FEW_PILOTS else DECAY_IF_FEW)
    return DelayProfile((strong + others) / 2, ASSUMED_SNR, delay)


def delay_profiles(pilots: Array, dmrs: Dmrs, width: int) -> list[DelayProfile]:
    """Both ports' power delay profiles, from [occasion][antenna][pilot] on `width` subcarriers."""
    periodograms, looks = _periodograms(pilots, dmrs, width)
    if width < WINDOW:
        return [_assumed_profile(each, pilots.shape[-1]) for each in periodograms]
    return [with_snr(_measured_profile(each, looks, dmrs)) for each in periodograms]


def with_snr(profile: DelayProfile, snr: float | None = None) -> DelayProfile:
    return profile._replace(snr=min(max(profile.snr if snr is None else snr, LEAST_SNR), MOST_SNR))


def _extent(profile: DelayProfile) -> tuple[float, int]:
    """The middle of the delays that matter, and the count of nodes that they need."""
    ignored = min(IGNORED_POWER / profile.snr, 0.25)
    first = int((np.cumsum(profile.shape) < ignored).sum())
    last = DELAY_BINS - 1 - int((np.cumsum(profile.shape[::-1]) < ignored).sum())
    count = NODE_STEP * (1 + sum(last - first > most for most in BINS_FOR_NODES))
    return float(DELAYS[[first, last]].mean()), count


class PairDesign:
    """The filters of a pair whose windows are `width` wide. An unused port has no profile."""

    def __init__(self, profiles: Sequence[DelayProfile | None], dmrs: Dmrs, group: int, width: int):
        self.places = dmrs.first_subcarrier(group) + pilot_offsets(dmrs, width)
        self.signs = cover_signs(len(self.places))
        self._extents, self._correlations = {}, {}
        covariance = np.eye(len(self.places), dtype=complex)
        for port, profile in enumerate(profiles):
            if profile:
                ahead = delay_turns()[:WINDOW] @ (profile.snr * profile.shape)
                self._correlations[port] = np.concatenate([ahead, ahead[:0:-1].conj()])  # by lag
                self._extents[port] = _extent(profile)
                covariance += self._between(port, self.places) * self.signs[port]
        self._inverse = np.linalg.inv(covariance)
        self.filters = cache(self._filters)

    def _between(self, port: int, subcarriers: Array) -> Array:
        """The mean of each pilot times the conjugate of the port's channel on `subcarriers`."""
        lags = np.subtract.outer(self.places, subcarriers)
        return self._correlations[port][lags] * self.signs[port][:, None]

    def _filters(self, first: int, width: int) -> dict[int, PortFilter]:
        """Each port's filter, for `width` subcarriers that start at `first` in the window."""
        filters = {}
        for port, (middle, count) in self._extents.items():
            nodes, weights = basis(width, count)
            taps = (self._inverse @ self._between(port, first + nodes)).conj()
            turns = np.exp(2j * np.pi * middle * np.subtract.outer(nodes, np.arange(width)))
            whole = (taps @ (weights * turns)).astype(np.complex64)
            filters[port] = PortFilter(whole, nodes, float(power(taps).sum() / count))
        return filters
