"""The receiver of the shared channel, from a slot's grid [antenna][symbol][subcarrier] onwards.

The model is y = H x + n on each element, with points x of unit power and white noise n.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from megastation.kernels.nr import reference_signals as signals
from megastation.kernels.nr.bands import Band, cut_bands
from megastation.kernels.nr.cell import check_sharing
from megastation.kernels.nr.coding import Decoder, decode_transport, recover_rate
from megastation.kernels.nr.grant import as_slice
from megastation.kernels.nr.interpolation import (
    Sounding,
    Span,
    design,
    despreaders,
    loading,
    phase_weights,
    pilot_offsets,
)
from megastation.kernels.nr.modulation import demap
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.shared_channel import Kind, SharedChannel
from megastation.kernels.reference import mimo
from megastation.kernels.reference.arrays import Array, module_of, power
from megastation.kernels.reference.modulation import decision_error

LEAST_GAIN = 0.5  # a noisy estimate is never taken to shrink the points by more
LEAST_NOISE = 1e-20
ERROR_MARGIN = 2  # how far the predicted error may exceed the one that the points show
LEAST_LOADING = 2e-6  # of a layer's own power: what compiled kernels need to solve in float32


class Estimate(NamedTuple):
    channel: Array  # complex64 [DM-RS occasion][subcarrier of the band][antenna][layer]
    noise: float  # its power on one antenna and element

    def during(self, span: Span) -> Array:
        return sum(weight * h for weight, h in zip(span.weights, self.channel, strict=True))


class Equalised(NamedTuple):
    """[layer][symbol][subcarrier]"""

    symbols: Array  # complex64, unbiased
    variance: Array  # float32: the predicted power of each one's error


class Received(NamedTuple):
    """One user's slot. The first four are those of `coding.Decoded`."""

    bits: Array
    ok: bool
    failed_blocks: int
    iterations: int
    soft: Array  # to combine a retransmission with
    points: Array  # complex64 [point], in the order of the coded bits
    noise: float  # the mean error power that the equaliser predicts
    decision_error: float  # the mean squared distance to the nearest point


@lru_cache(maxsize=256)
def sounding_of(channels: tuple[SharedChannel, ...], band: Band) -> Sounding:
    return Sounding(channels, band)


def estimate_band(sounding: Sounding, grid: Array, table: Array) -> Estimate:
    """Least squares on the pilots, then interpolation. `table` comes from `despreaders`."""
    xp, band, length = module_of(grid), sounding.band, sounding.dmrs.length
    antennas, width = len(grid), len(band.subcarriers)
    symbols = np.add.outer(sounding.occasions, np.arange(length))
    reach = as_slice(sounding.reach)
    factors = table[: symbols.size, reach].reshape(*symbols.shape, -1)
    heard = grid[..., reach][:, xp.asarray(symbols)] * xp.asarray(factors)
    channel = xp.empty((len(symbols), width, antennas, len(band.layers)), np.complex64)
    for pair in sounding.pairs:
        despread = heard[:, :, 0] - heard[:, :, 1] if pair.time_cover else heard.sum(axis=2)
        places = np.array([w.first + pilot_offsets(*w.shape[:2]) for w in pair.windows])
        # [occasion][tile][antenna][pilot]
        pilots = despread[..., xp.asarray(places - reach.start)].transpose(1, 2, 0, 3)
        taps, quiet = map(np.array, zip(*(design(*w.shape) for w in pair.windows), strict=True))
        for cover, layer in enumerate(pair.layers):
            if layer is not None:
                signs = 1 - 2 * (np.arange(places.shape[1], dtype=np.float32) * cover % 2)
                tiles = (pilots @ xp.asarray(taps * signs[:, None])).swapaxes(2, 3)
                channel[..., layer] = tiles.reshape(len(symbols), -1, antennas)[:, :width]
        if pair is sounding.pairs[0]:
            probed = slice(None, None, sounding.probed_tiles(antennas).step)
            noise = power(pilots[:, probed] @ xp.asarray(quiet[probed])).sum()
    return Estimate(channel, float(noise) * sounding.noise_mean(antennas))


def equalise(channel: Array, grid: Array, noise: float, error_share: float = 0) -> Equalised:
    """MMSE for an estimate [subcarrier][antenna][layer] and a grid [antenna][symbol][subcarrier].

    Each entry of the estimate has an error of `error_share` times the noise power.
    """
    xp, (antennas, layers) = module_of(grid), channel.shape[1:]
    factor, shrinkage = loading(antennas, layers, error_share)
    noise = max(noise * factor, LEAST_NOISE)
    weights = mimo.beamform(channel, noise, "MMSE" if layers > 1 else "MRC", noisy_estimate=False)
    gain = xp.maximum(1 - shrinkage * weights.variance, LEAST_GAIN)
    symbols = (weights.matrix / gain[..., None] @ grid.transpose(2, 0, 1)).transpose(1, 2, 0)
    variance = xp.minimum(weights.variance / gain**2, mimo.UNHEARD_VARIANCE)
    return Equalised(symbols, xp.broadcast_to(variance.T[:, None], symbols.shape))


def equalise_band(
    sounding: Sounding, grid: Array, table: Array, interpolate: bool, least_noise: float = 0
) -> Equalised:
    """A band's layers. Symbols without data or PT-RS hold zeros."""
    xp, band = module_of(grid), sounding.band
    estimate = estimate_band(sounding, grid, table)
    noise, shape = max(estimate.noise, least_noise), (len(band.layers), SYMBOLS)
    symbols = xp.zeros((*shape, len(band.subcarriers)), np.complex64)
    variance = xp.full(symbols.shape, mimo.UNHEARD_VARIANCE, np.float32)
    for span in sounding.spans(interpolate):
        rows = xp.asarray(span.symbols)
        heard, error = grid[:, rows, as_slice(band.subcarriers)], sounding.error_share(span)
        symbols[:, rows], variance[:, rows] = equalise(estimate.during(span), heard, noise, error)
    return Equalised(symbols, variance)


def gather_user(
    channel: SharedChannel, user: int, bands: Sequence[tuple[Band, Equalised]]
) -> Equalised:
    """One user's layers out of the bands, on the whole carrier."""
    xp, shape = module_of(bands[0][1].symbols), (channel.grant.layers, *channel.kinds.shape)
    whole = Equalised(xp.zeros(shape, np.complex64), xp.ones(shape, np.float32))
    for band, equalised in bands:
        own = [index for index, layer in enumerate(band.layers) if layer.user == user]
        for target, source in zip(whole, equalised, strict=True) if own else ():
            target[..., as_slice(band.subcarriers)] = source[own[0] : own[-1] + 1]
    return whole


def equalise_slot(
    channels: Sequence[SharedChannel], grid: Array, slot: int = 0, interpolate: bool = True
) -> list[Equalised]:
    """Estimate and equalise all users jointly. Each gets [layer][symbol][subcarrier]."""
    channels, grants = tuple(channels), [channel.grant for channel in channels]
    if grid.ndim != 3 or grid.shape[1:] != channels[0].kinds.shape:
        wanted = f"(antennas, {SYMBOLS}, {channels[0].carrier.subcarriers})"
        raise ValueError(f"the grid has the shape {grid.shape}; it must be {wanted}")
    check_sharing(grants, len(grid))
    table = despreaders(channels, slot)
    edges = [edge for channel in channels for edge in channel.precoder_edges]
    bands = [
        (band, equalise_band(sounding_of(channels, band), grid, table, interpolate))
        for band in cut_bands(grants, edges)
    ]
    return [gather_user(channel, user, bands) for user, channel in enumerate(channels)]


def _unit(values: Array) -> Array:
    xp, size = module_of(values), abs(values)
    return xp.where(size > 0, values / xp.where(size > 0, size, 1), 1)


def correct_phase(
    channel: SharedChannel, equalised: Equalised, slot: int = 0, interpolate: bool = True
) -> Equalised:
    """Turn each symbol back by the common phase that PT-RS shows, if the grant has any."""
    if channel.grant.ptrs is None:
        return equalised
    xp, places = module_of(equalised.symbols), signals.ptrs_subcarriers(channel.grant)
    sent = signals.ptrs_sequence(channel.grant, slot) * (channel.kinds[:, places] == Kind.PTRS)
    heard, variance = (part[0][:, xp.asarray(places)] for part in equalised)
    measured = _unit((heard * xp.asarray(sent).conj() / variance).sum(axis=1))
    turns = _unit(xp.asarray(phase_weights(channel, interpolate)) @ measured)
    return equalised._replace(symbols=equalised.symbols * turns.conj()[:, None])


def take_data(channel: SharedChannel, equalised: Equalised) -> tuple[Array, Array]:
    """The points and their variances in the order of the coded bits: layer demapping."""
    places = module_of(equalised.symbols).asarray(channel.data_places)
    points, variance = (part.reshape(len(part), -1)[:, places].T.ravel() for part in equalised)
    return points, variance


def soft_bits(channel: SharedChannel, points: Array, variance: Array) -> Array:
    """Descrambled ln(P(0) / P(1)) as float32 [coded bit].

    A few pilots cannot tell a channel's slope from noise, and LLRs that are far too faint do not
    decode. So the variances shrink if the points lie much closer to the constellation than that.
    """
    xp, bits = module_of(points), channel.grant.bits_per_point
    if variance.mean() > channel.least_variance:
        expected = xp.minimum(variance, channel.blind_error).mean()
        share = ERROR_MARGIN * decision_error(points, bits).mean() / expected
        variance = variance * xp.minimum(share, 1)
    llr = demap(points, xp.maximum(variance, channel.least_variance), bits)
    return xp.where(xp.asarray(channel.scrambler), -llr, llr)


def decode_user(
    channel: SharedChannel,
    equalised: Equalised,
    rv: int | None = None,
    soft: Array | None = None,
    decoder: Decoder | None = None,
) -> Received:
    """Everything after `correct_phase`. `soft` is that of the block's earlier transmissions."""
    points, variance = take_data(channel, equalised)
    llr = soft_bits(channel, points, variance)
    combined = recover_rate(channel.transport, llr, channel.grant.rv if rv is None else rv)
    if soft is not None:
        combined += soft
    error = float(decision_error(points, channel.grant.bits_per_point).mean())
    decoded = decode_transport(channel.transport, combined, decoder)
    return Received(*decoded, combined, points, float(variance.mean()), error)


def receive(
    channels: Sequence[SharedChannel],
    grid: Array,
    slot: int = 0,
    rv: int | None = None,
    soft: Sequence[Array | None] | None = None,
    decoder: Decoder | None = None,
) -> list[Received]:
    """The whole receiver, for users that share a carrier."""
    users = zip(
        channels, equalise_slot(channels, grid, slot), soft or [None] * len(channels), strict=True
    )
    return [
        decode_user(channel, correct_phase(channel, equalised, slot), rv, earlier, decoder)
        for channel, equalised, earlier in users
    ]
