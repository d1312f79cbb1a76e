"""All that a slot's DM-RS shows in a part of the carrier: channels, noise, offsets and DC leakage.

The grid is [antenna][symbol][subcarrier], with the DM-RS of TS 38.211 clause 6.4.1.1. An *occasion*
is one single or double DM-RS symbol. `interpolation`, `interference` and `doppler` have the models.

1. Each pair of ports gets a filter for its delay profiles, and its channels are estimated.
2. What they leave of the DM-RS symbols gives each subband's noise and interference.
3. Interference or a leaking carrier misleads step 1, so both steps may run again. They do if
   interferers outweigh a pair's pilots, whose delays are then measured with them projected out; if
   the SNR behind their rejection is not the one that a filter was made for; or if DC stands out.
4. The occasions are compared, for each user's frequency offset and Doppler spread.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from megastation.kernels.nr import reference_signals as signals
from megastation.kernels.nr.bands import (
    SUBBAND,
    WINDOW,
    Layer,
    PortPair,
    by_subband,
    cut_bands,
    pair_ports,
    widened,
    window_of,
)
from megastation.kernels.nr.doppler import Motion, fit_motion
from megastation.kernels.nr.grant import MOST_DMRS, Grant, as_slice, overlap
from megastation.kernels.nr.interference import Noise, fit_noise, is_leak, without_interferers
from megastation.kernels.nr.interpolation import DelayProfile, PairDesign, delay_profiles, with_snr
from megastation.kernels.nr.shared_channel import SharedChannel
from megastation.kernels.reference.arrays import Array, module_of, on_host, power

SNR_TOLERANCE = 4.0  # a filter serves as well for an SNR within this factor of its own
HIDDEN_ABOVE = 2.0  # the power of pilots with their interferers, over that without
LEAST_SAMPLES = 1e-4  # of noise in a residual; their count is a divisor
LEAST_UNEXPLAINED = 0.05  # the least share of a pilot that is left in its own residual


class Sounding(NamedTuple):
    channels: dict[Layer, Array]  # complex64 [occasion][antenna][subcarrier of the carrier]
    noise: dict[int, Noise]  # by subband
    motion: dict[int, Motion]  # by user
    delay: dict[int, float]  # by user, as a share of a symbol
    leaks: bool  # whether carrier leakage was found on the DC subcarrier
    by_symbol: bool = False  # whether `channels` has each symbol in place of the occasions


class Sums(NamedTuple):
    """Sums over one port's nodes, each weighted by the subcarriers that it stands for."""

    cross: Array  # h_i' R^-1 h_j / antennas, [occasion][occasion]
    noise: float  # the part of its diagonal that is noise
    draws: float  # independent values of that noise
    width: int


@dataclass
class _Pair:
    ports: PortPair
    own: range  # its subcarriers in the part
    grant: Grant
    amplitude: float  # of a despread pilot, whose noise is that of the data
    profiles: list[DelayProfile | None] = field(default_factory=list)
    nodes: list[tuple[int, int, range, Array, float]] = field(default_factory=list)

    @property
    def rows(self) -> slice:
        return slice(self.ports.time_cover, len(self.grant.dmrs_symbols), self.grant.dmrs.length)


def occasion_times(grant: Grant) -> list[float]:
    return [first + (grant.dmrs.length - 1) / 2 for first in grant.occasions]


def pilot_amplitude(channel: SharedChannel) -> float:
    dmrs = channel.grant.dmrs
    return float(signals.dmrs_amplitude(dmrs, channel.downlink) * dmrs.length**0.5)


class _Sounder:
    def __init__(
        self, channels: Sequence[SharedChannel], grid: Array, slot: int, part: range, least: float
    ) -> None:
        grants, self._xp = [channel.grant for channel in channels], module_of(grid)
        self._channels, self._part, self._least = channels, part, least
        self._antennas, _, subcarriers = grid.shape
        self._dc = subcarriers // 2
        edges = [edge for channel in channels for edge in channel.precoder_edges]
        self.pairs = [
            _Pair(
                ports._replace(subcarriers=overlap(ports.subcarriers, widened(part))),
                own,
                grants[ports.user],
                pilot_amplitude(channels[ports.user]),
            )
            for ports in pair_ports(grants, edges)
            if (own := overlap(ports.subcarriers, part))
        ]
        # `_heard` marks the elements with pilots, and `_samples` is the share of an element's noise
        # that its residual holds. Both are [row][subcarrier].
        self._pilots, self._heard = self._despread(grid, slot)
        self._residual, self._samples = self._pilots.copy(), self._heard.copy()
        # by row: the share of the pilot on DC that is in its residual
        self._unexplained = np.zeros(MOST_DMRS)
        self.estimates = {
            layer: self._xp.zeros((len(pair.grant.occasions), *grid.shape[::2]), np.complex64)
            for pair in self.pairs
            for layer in filter(None, pair.ports.layers)
        }
        self.noise: dict[int, Noise] = {}

    def _despread(self, grid: Array, slot: int) -> tuple[Array, Array]:
        """The CDM groups without data, with the sequence and the cover code in time removed.

        Returns [occasion and time cover][antenna][subcarrier], and a mask of the elements in use.
        """
        xp, grants = self._xp, [channel.grant for channel in self._channels]
        factors = np.zeros((MOST_DMRS, grid.shape[-1]), np.complex64)
        bands = [
            (grants[band.layers[0].user], as_slice(reach))
            for band in cut_bands(grants)
            if (reach := overlap(band.subcarriers, widened(self._part)))
        ]
        for grant, own in bands:
            dmrs = grant.dmrs
            groups = np.arange(own.start, own.stop) // dmrs.type % dmrs.groups
            factors[: len(grant.dmrs_symbols), own] = groups < dmrs.groups_without_data
        heard = factors.real.copy()
        for pair in self.pairs:
            places = signals.dmrs_subcarriers(pair.grant, pair.ports.group)
            within = (pair.ports.subcarriers.start <= places) & (
                places < pair.ports.subcarriers.stop
            )
            for row, symbol in enumerate(pair.grant.dmrs_symbols):
                sequence = signals.dmrs_sequence(pair.grant, slot, symbol)
                factors[row, places[within]] = sequence[within].conj()
        pilots = xp.zeros((MOST_DMRS, *grid.shape[::2]), np.complex64)
        for grant, own in bands:
            rows = [
                grid[:, s, own] * xp.asarray(f[own])
                for s, f in zip(grant.dmrs_symbols, factors, strict=False)
            ]
            if grant.dmrs.length == 2:
                doubles = zip(rows[::2], rows[1::2], strict=True)
                rows = [each * 0.5**0.5 for a, b in doubles for each in (a + b, a - b)]
            pilots[: len(rows), :, own] = xp.stack(rows)
        return pilots, heard

    def _own_pilots(self, pair: _Pair, subcarriers: range) -> Array:
        """The pair's [occasion][antenna][pilot] on those subcarriers."""
        places = signals.dmrs_subcarriers(pair.grant, pair.ports.group)
        places = places[(subcarriers.start <= places) & (places < subcarriers.stop)]
        return self._pilots[pair.rows][..., self._xp.asarray(places)]

    def measure_delays(self, pair: _Pair, cleaned: Array | None = None) -> None:
        reach = pair.ports.subcarriers
        pilots = self._own_pilots(pair, reach) if cleaned is None else cleaned
        profiles = delay_profiles(pilots, pair.grant.dmrs, len(reach))
        pair.profiles = [layer and p for layer, p in zip(pair.ports.layers, profiles, strict=True)]

    def _measure_if_hidden(self, pair: _Pair) -> bool:
        """If interferers outweigh the pair's pilots, measure its delays without them."""
        first, last = pair.own.start // SUBBAND, (pair.own.stop - 1) // SUBBAND
        pieces, before, after = [], 0.0, 0.0
        for subband, own in by_subband(pair.ports.subcarriers):
            # The margins lie outside the part, and borrow the nearest subband's noise.
            noise, pilots = self.noise[min(max(subband, first), last)], self._own_pilots(pair, own)
            pieces.append(without_interferers(noise, pilots))
            before += float((noise.scale @ power(pilots)).sum())
            after += float((noise.scale @ power(pieces[-1])).sum())
        if not before > HIDDEN_ABOVE * after:
            return False
        self.measure_delays(pair, cleaned := self._xp.concatenate(pieces, axis=-1))
        if len(pair.ports.subcarriers) < WINDOW:  # an assumed profile has no SNR of its own
            snr = after / cleaned.size / sum(map(bool, pair.profiles))
            pair.profiles = [profile and with_snr(profile, snr) for profile in pair.profiles]
        return True

    def estimate(self, pair: _Pair) -> None:
        xp, reach, pilots = self._xp, pair.ports.subcarriers, self._pilots[pair.rows]
        design = PairDesign(
            pair.profiles, pair.grant.dmrs, pair.ports.group, len(window_of(reach, 0))
        )
        pair.nodes = []
        for subband, own in by_subband(pair.own):
            window = window_of(reach, subband)
            places = window.start + design.places
            (inner,) = np.nonzero((own.start <= places) & (places < own.stop))
            heard = pilots[..., xp.asarray(places)]
            # the map from pilots to residuals
            left = np.eye(len(places), dtype=np.complex64)[:, inner]
            for port, made in design.filters(own.start - window.start, len(own)).items():
                channel = heard @ xp.asarray(made.taps / np.float32(pair.amplitude))
                layer = pair.ports.layers[port]
                assert layer is not None
                self.estimates[layer][..., as_slice(own)] = channel
                left -= made.taps[:, places[inner] - own.start] * design.signs[port, inner]
                at_nodes = channel[..., xp.asarray(made.nodes)]
                pair.nodes.append((port, subband, own, at_nodes, made.passed))
            self._residual[pair.rows][..., xp.asarray(places[inner])] = heard @ xp.asarray(left)
            self._samples[pair.rows, places[inner]] = power(left).sum(axis=0)
            for index in np.flatnonzero(places[inner] == self._dc):
                self._unexplained[pair.rows] = max(
                    left[inner[index], index].real, LEAST_UNEXPLAINED
                )

    def fit_noise(self) -> bool:
        """Fit each subband's noise, leaving DC out. Returns whether DC has carrier leakage."""
        leaks = False
        for subband, own in by_subband(self._part):
            samples = self._samples[:, as_slice(own)].copy()
            if not (rows := int(self._heard[:, as_slice(own)].any(axis=1).sum())):
                continue
            residual = self._residual[:rows, :, as_slice(own)].transpose(1, 0, 2).copy()
            if self._dc in own:
                on_dc = residual[..., self._dc - own.start].copy()
                residual[..., self._dc - own.start] = samples[:, self._dc - own.start] = 0
            count = max(float(samples.sum()), LEAST_SAMPLES)
            noise = fit_noise(residual.reshape(self._antennas, -1), count, self._least)
            self.noise[subband] = noise
            if self._dc in own and (elements := int(self._heard[:, self._dc].sum())):
                strength = float((on_dc.conj() * noise.weigh(on_dc)).real.sum())
                leaks = is_leak(strength, elements * self._antennas, count * self._antennas)
        return leaks

    def mend_leak(self) -> None:
        """Replace each pilot on DC by its prediction from the other pilots."""
        for row in np.flatnonzero(self._unexplained).tolist():
            excess = self._residual[row, :, self._dc] / np.float32(self._unexplained[row])
            self._pilots[row, :, self._dc] -= excess

    def has_dc(self, pair: _Pair) -> bool:
        return pair.ports.group == 0 and self._dc in pair.ports.subcarriers

    def sums(self, pair: _Pair) -> Iterator[tuple[int, Sums]]:
        """The `Sums` of each of the pair's ports that is in use."""
        for port in (port for port, layer in enumerate(pair.ports.layers) if layer):
            cross, noise, draws = 0, 0.0, 0.0
            for _, subband, own, nodes, passed in (n for n in pair.nodes if n[0] == port):
                weighed = self.noise[subband].weigh(nodes).reshape(len(nodes), -1)
                share = len(own) / (nodes.shape[-1] * self._antennas)
                cross += weighed.conj() @ nodes.reshape(len(nodes), -1).T * share
                noise += len(own) * passed / pair.amplitude**2
                draws += self._antennas * len(own) / SUBBAND
            yield port, Sums(on_host(cross), noise, draws, len(pair.own))

    def refit(self, pair: _Pair, leaks: bool) -> bool:
        """Remake the pair's filters if they were misled. Returns True if so."""
        if self._measure_if_hidden(pair):
            self.estimate(pair)
            return True
        measured = {
            port: sums.cross.diagonal().real.mean() / sums.width * pair.amplitude**2
            for port, sums in self.sums(pair)
        }
        if misled := leaks and self.has_dc(pair):
            self.measure_delays(pair)
        refitted = [p and with_snr(p, measured[port]) for port, p in enumerate(pair.profiles)]
        ratios = [
            new.snr / old.snr
            for new, old in zip(refitted, pair.profiles, strict=True)
            if new and old
        ]
        if misled := misled or max(*ratios, 1 / min(ratios)) > SNR_TOLERANCE:
            pair.profiles = refitted
            self.estimate(pair)
        return misled


def sound(
    channels: Sequence[SharedChannel],
    grid: Array,
    slot: int,
    part: range,
    least_noise: float,
    follow: bool = True,
) -> Sounding:
    """Estimate the subcarriers of `part`, from a grid [antenna][symbol][subcarrier].

    Without `follow`, channels are taken not to fade within the slot.
    """
    sounder = _Sounder(channels, grid, slot, part, least_noise)
    for pair in sounder.pairs:
        sounder.measure_delays(pair)
        sounder.estimate(pair)
    if leaks := sounder.fit_noise():
        sounder.mend_leak()
    if [pair for pair in sounder.pairs if sounder.refit(pair, leaks)]:
        sounder.fit_noise()
    by_user: dict[int, list[tuple[Sums, float]]] = {}
    for pair in sounder.pairs:
        for port, sums in sounder.sums(pair):
            layer, profile = pair.ports.layers[port], pair.profiles[port]
            assert layer and profile
            by_user.setdefault(layer.user, []).append((sums, profile.delay * sums.width))
    motion, delay = {}, {}
    for user, ports in by_user.items():
        cross, noise, draws, width = map(sum, zip(*(sums for sums, _ in ports), strict=True))
        times = occasion_times(channels[user].grant)
        motion[user] = fit_motion(cross / width, noise / width, draws, times, follow)
        delay[user] = sum(each for _, each in ports) / width
    return Sounding(sounder.estimates, sounder.noise, motion, delay, leaks)
