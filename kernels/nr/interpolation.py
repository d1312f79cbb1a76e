"""The tables that turn DM-RS into a channel estimate. Every set of kernels uses the same.

Dividing by the sequence and undoing the cover code in time leaves q = h0 + s h1 + noise on a CDM
group's subcarriers: the channels of two ports, with s alternating in sign. A Wiener filter over
the nearest 16 of them separates the ports and interpolates at once. Its even and odd taps are
summed apart, as E and O, and then h0 = E + O and h1 = E - O. What no channel within the cyclic
prefix can put into those 16 is noise.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from megastation.kernels.nr import reference_signals as signals
from megastation.kernels.nr.bands import TILE, Band
from megastation.kernels.nr.grant import PRB, Dmrs, Port, as_slice, overlap
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.shared_channel import Kind, SharedChannel
from megastation.kernels.reference.arrays import Array

TAPS = 16
MOST_QUIET = 8  # outputs of a filter that measure the noise
ANTENNAS_FOR_A_PROBE = 8  # with more antennas, fewer tiles are enough to know the noise
# Delays are shares of a symbol, whose prefix is 0.07. Their power falls off exponentially.
_DELAYS = np.linspace(-0.01, 0.07, 161)
_EARLY_DECAY = 0.002
# The late decay and the noise that a filter is designed for. Fewer pilots cannot afford as long a
# channel, but dense constellations suffer more from the error that is left than from the noise.
_WIDE, _NARROW, _NARROW_AND_DENSE = (0.012, 1e-3), (0.005, 3e-3), (0.008, 1e-3)
_DENSE_FROM = 6  # bits in a point
_QUIET_BELOW = 1e-3  # the share of a channel's power that may pass for noise


class Filter(NamedTuple):
    """complex64 [pilot][lane of a tile]"""

    taps: Array
    quiet: Array  # the powers of its outputs add up to that of the pilots' noise


class Window(NamedTuple):
    first: int  # the subcarrier of its first pilot
    shape: tuple[int, int, int, int, bool]  # the arguments of `design`


class PortPair(NamedTuple):
    """Two ports that only the cover code in frequency tells apart."""

    time_cover: int
    layers: tuple[int | None, int | None]  # of the band, where it uses the port
    windows: tuple[Window, ...]  # by tile


class Span(NamedTuple):
    """Symbols that share a channel estimate, and each DM-RS occasion's weight in it."""

    symbols: tuple[int, ...]
    weights: tuple[float, ...]


def pilot_offsets(dmrs_type: int, count: int) -> Array:
    """Subcarriers from a window's first pilot."""
    dmrs, pilots = Dmrs(dmrs_type), np.arange(count)
    return pilots // 2 * dmrs.pair_pitch + pilots % 2 * dmrs.pair_gap


@cache
def design(dmrs_type: int, count: int, tile: int, width: int, dense: bool) -> Filter:
    """For `width` subcarriers that start `tile` after the first of `count` pilots."""
    # Four pilots give a line through each port's channel, and no design can do more.
    late, noise = _WIDE if count == TAPS else _NARROW_AND_DENSE if dense and count > 4 else _NARROW
    decay = np.where(_DELAYS < 0, -_EARLY_DECAY, late)
    profile = np.exp(-_DELAYS / decay)
    pilots, wanted = (
        np.exp(-2j * np.pi * np.outer(places, _DELAYS)) * np.sqrt(profile / profile.sum())
        for places in (pilot_offsets(dmrs_type, count), tile + np.arange(width))
    )
    signs = (-1) ** np.arange(count)
    covariance = pilots @ pilots.conj().T * (1 + np.outer(signs, signs))
    taps = np.linalg.solve(covariance + noise * np.eye(count), pilots @ wanted.conj().T).conj()
    powers, directions = np.linalg.eigh(covariance)
    pairs = int(np.sum(powers[::2] < _QUIET_BELOW))  # even and odd come alike
    kept = min(2 * max(1, pairs), MOST_QUIET)
    quiet = directions[:, :kept].conj() / np.sqrt(kept)
    padded = (np.pad(m, [(0, 0), (0, TILE - m.shape[1])]) for m in (taps, quiet))
    return Filter(*(matrix.astype(np.complex64) for matrix in padded))


def linear_weights(known: Sequence[float], place: float) -> tuple[float, ...]:
    """The line through the two nearest of several places, beyond their ends too."""
    weights = [0.0] * len(known)
    if len(known) == 1:
        return (1.0,)
    left = min(max(int(np.searchsorted(known, place)) - 1, 0), len(known) - 2)
    share = (place - known[left]) / (known[left + 1] - known[left])
    weights[left : left + 2] = 1 - share, share
    return tuple(weights)


class Sounding:
    """How one band's channel is estimated from the DM-RS of `channels`."""

    def __init__(self, channels: Sequence[SharedChannel], band: Band) -> None:
        self.band, self._channels = band, channels
        first = channels[band.layers[0].user]
        self.dmrs, self.occasions = first.grant.dmrs, first.grant.occasions
        amplitude = signals.dmrs_amplitude(self.dmrs, first.downlink)
        self.pilot_gain = self.dmrs.length * amplitude**2  # the data's noise over that in q
        shared: dict[Port, list[int | None]] = {}
        for index, (user, number) in enumerate(band.layers):
            port = self.dmrs.port(channels[user].grant.ports[number])
            pair = shared.setdefault(port._replace(frequency_cover=0), [None, None])
            pair[port.frequency_cover] = index
        self.pairs = [
            PortPair(port.time_cover, (even, odd), self._windows(port))
            for port, (even, odd) in shared.items()
        ]

    def _steady(self, pair: Port) -> range:
        """The subcarriers around the band over which neither port changes hands or beams."""
        own = self.band.subcarriers
        edges = {PRB * edge for channel in self._channels for edge in channel.precoder_edges}
        for grant in (channel.grant for channel in self._channels):
            ports = (grant.dmrs.port(n)._replace(frequency_cover=0) for n in grant.ports)
            if pair in ports:
                edges |= {grant.subcarrier_range.start, grant.subcarrier_range.stop}
        return range(
            max(edge for edge in edges if edge <= own.start),
            min(edge for edge in edges if edge >= own.stop),
        )

    def _windows(self, pair: Port) -> tuple[Window, ...]:
        dmrs, steady, windows = self.dmrs, self._steady(pair), []
        firsts = steady[dmrs.first_subcarrier(pair.group) :: dmrs.pair_pitch]
        pairs = min(len(firsts), TAPS // 2)
        bits = max(self._channels[user].grant.bits_per_point for user, _ in self.band.layers)
        for tile in self.band.tiles:
            width = len(overlap(range(tile, tile + TILE), self.band.subcarriers))
            middle = (tile + (width - 1 - dmrs.pair_gap) / 2 - firsts[0]) / dmrs.pair_pitch
            first = firsts[min(max(int(middle - pairs / 2 + 1), 0), len(firsts) - pairs)]
            shape = dmrs.type, 2 * pairs, tile - first, width, bits >= _DENSE_FROM
            windows.append(Window(first, shape))
        return tuple(windows)

    @property
    def reach(self) -> range:
        """The subcarriers that the windows cover."""
        firsts = (pair.windows[0].first for pair in self.pairs)
        lasts = (pair.windows[-1] for pair in self.pairs)
        return range(
            min(firsts), max(w.first + int(pilot_offsets(*w.shape[:2])[-1]) + 1 for w in lasts)
        )

    def probed_tiles(self, antennas: int) -> range:
        """Where the first pair's pilots give the noise."""
        return range(0, len(self.band.tiles), max(1, antennas // ANTENNAS_FOR_A_PROBE))

    def noise_mean(self, antennas: int) -> float:
        """From the sum of the probes' powers to the noise on a data element."""
        return self.pilot_gain / (len(self.probed_tiles(antennas)) * len(self.occasions) * antennas)

    def error_share(self, span: Span) -> float:
        """An estimate's error power, over the noise on a data element."""
        shapes = [window.shape for pair in self.pairs for window in pair.windows]
        passed = sum(map(_passed_noise, shapes)) / sum(shape[3] for shape in shapes)
        return passed / self.pilot_gain * sum(weight**2 for weight in span.weights)

    def mean(self, symbols: Sequence[int] = range(SYMBOLS)) -> Span:
        return Span(tuple(symbols), (1 / len(self.occasions),) * len(self.occasions))

    def spans(self, interpolate: bool) -> list[Span]:
        """They cover each symbol in which the band has data or PT-RS."""
        own = as_slice(self.band.subcarriers)
        kinds = np.hstack([self._channels[user].kinds[:, own] for user, _ in self.band.layers])
        symbols = np.flatnonzero(((kinds == Kind.DATA) | (kinds == Kind.PTRS)).any(axis=1)).tolist()
        if not symbols:
            return []
        if not interpolate or len(self.occasions) == 1:
            return [self.mean(symbols)]
        middles = [first + (self.dmrs.length - 1) / 2 for first in self.occasions]
        return [Span((symbol,), linear_weights(middles, symbol)) for symbol in symbols]


@cache
def _passed_noise(shape: tuple[int, int, int, int, bool]) -> float:
    return float((np.abs(design(*shape).taps) ** 2).sum())


def despreaders(channels: Sequence[SharedChannel], slot: int) -> Array:
    """What each DM-RS element is multiplied by: complex64 [a grant's nth DM-RS symbol][subcarrier].

    A double symbol's two products are then added, or for a time cover subtracted.
    """
    most = max(len(channel.grant.dmrs_symbols) for channel in channels)
    table = np.zeros((most, channels[0].carrier.subcarriers), np.complex64)
    done: set[tuple[int, range]] = set()
    for channel in channels:
        grant, dmrs = channel.grant, channel.grant.dmrs
        groups = {(dmrs.port(n).group, grant.prb_range) for n in grant.ports} - done
        scale = 1 / (dmrs.length * signals.dmrs_amplitude(dmrs, channel.downlink))
        for row, symbol in enumerate(grant.dmrs_symbols if groups else ()):
            inverse = signals.dmrs_sequence(grant, slot, symbol).conj() * scale
            for group, _ in groups:
                table[row, signals.dmrs_subcarriers(grant, group)] = inverse
        done |= groups
    return table


def phase_weights(channel: SharedChannel, interpolate: bool) -> Array:
    """Each symbol's phase from those of the others: float32 [symbol][measured symbol].

    PT-RS measures some. In a DM-RS symbol the phase is 0, unless the occasions were averaged.
    """
    grant = channel.grant
    known = set(np.flatnonzero((channel.kinds == Kind.PTRS).any(axis=1)).tolist())
    if interpolate or len(grant.occasions) == 1 or not known:
        known |= set(grant.dmrs_symbols)
    order, weights = sorted(known), np.zeros((SYMBOLS, SYMBOLS), np.float32)
    for symbol in range(SYMBOLS):
        weights[symbol, order] = linear_weights(order, min(max(symbol, order[0]), order[-1]))
    return weights


class Loading(NamedTuple):
    """What an estimate's error does to the MMSE equaliser, whatever the noise."""

    noise_factor: float  # the error adds to the noise
    shrinkage: float  # and to the estimate's power: points shrink by this times their variance


def loading(antennas: int, layers: int, error_share: float) -> Loading:
    factor = 1 + layers * error_share
    return Loading(factor, (antennas - layers) * error_share / factor)
