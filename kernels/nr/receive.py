"""The receiver of the shared channel, from a slot's grid [antenna][symbol][subcarrier] onwards.

The model is y = H x + n on each element, with points x of unit power, and noise and interference n
of the covariance R. The equaliser is (H' R^-1 H + (1 + e) I)^-1 H' R^-1, scaled to a gain of 1,
where e is the power of the errors in H.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from megastation.kernels.nr import multiplex, spreading, tracking
from megastation.kernels.nr.bands import Band, by_subband, cut_bands
from megastation.kernels.nr.cell import check_sharing
from megastation.kernels.nr.coding import Decoder, decode_transport, recover_rate
from megastation.kernels.nr.doppler import span_length, time_filter
from megastation.kernels.nr.estimation import Sounding, occasion_times, sound
from megastation.kernels.nr.grant import as_slice, overlap
from megastation.kernels.nr.modulation import demap
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.shared_channel import SharedChannel
from megastation.kernels.nr.tracking import Quality
from megastation.kernels.reference.arrays import Array, module_of
from megastation.kernels.reference.mimo import UNHEARD_VARIANCE

LEAST_NOISE = 1e-20
ERROR_MARGIN = 2  # how far the predicted error may exceed the one that the points show
LEAST_LOADING = 2e-6  # of a layer's own power: what float32 needs to solve


class Equalised(NamedTuple):
    """The equaliser's output. Both fields are [layer][symbol][subcarrier]."""

    symbols: Array  # complex64, unbiased
    variance: Array  # float32: the predicted power of each one's error


class Tracked(NamedTuple):
    """One user's data, in the order of the coded bits."""

    points: Array  # complex64, with their phases corrected
    variance: Array
    turn: float  # the frequency offset that the points still showed, in radians per symbol
    quality: Quality


class Received(NamedTuple):
    """One user's slot. The first four are those of `coding.Decoded`."""

    bits: Array
    ok: bool
    failed_blocks: int
    iterations: int
    soft: Array  # to combine a retransmission with
    points: Array  # complex64 [point], in the order of the coded bits
    quality: Quality


def equalise(channel: Array, weighed: Array, heard: Array, error: float = 0) -> Equalised:
    """Unbiased MMSE equalisation of the received grid `heard`, [antenna][symbol][subcarrier].

    `channel` is H and `weighed` is R^-1 H, both as [subcarrier][antenna][layer].
    """
    xp, matched = module_of(heard), weighed.conj().swapaxes(1, 2)
    gram, identity = (matched @ channel).astype(complex), xp.eye(channel.shape[-1])
    loading = xp.maximum(LEAST_LOADING * gram.diagonal(0, 1, 2).real, 1 + error)
    inverse = xp.linalg.inv(gram + loading[..., None] * identity)
    lost = xp.clip(inverse.diagonal(0, 1, 2).real * loading, 0, 1)
    gain = xp.maximum(1 - lost, 1 / UNHEARD_VARIANCE)
    weights = (inverse / gain[..., None]).astype(np.complex64)
    symbols = (weights @ (matched @ heard.transpose(2, 0, 1))).transpose(1, 2, 0)
    variance = xp.where(lost < 1 - 1 / UNHEARD_VARIANCE, lost / gain, UNHEARD_VARIANCE)
    # An element that is 0 on every antenna was lost on its way here, and says nothing.
    variance = xp.where(symbols == 0, UNHEARD_VARIANCE, variance.T[:, None])
    return Equalised(symbols, variance.astype(np.float32))


def channel_at(
    channels: Sequence[SharedChannel], sounding: Sounding, band: Band, symbol: float
) -> tuple[Array, float]:
    """A band's [antenna][subcarrier][layer] with the phase of symbol 0, and its errors' power."""
    columns, error = [], 0.0
    for layer in band.layers:
        if sounding.by_symbol:
            own = sounding.channels[layer]
            columns.append(own[min(int(symbol), len(own) - 1), :, as_slice(band.subcarriers)])
            error += sounding.motion[layer.user].noise
            continue
        times = occasion_times(channels[layer.user].grant)
        weights, missed = time_filter(sounding.motion[layer.user], times, symbol)
        occasions = sounding.channels[layer][..., as_slice(band.subcarriers)]
        columns.append(sum(complex(w) * h for w, h in zip(weights, occasions, strict=True)))
        error += missed
    return module_of(columns[0]).stack(columns, axis=-1), error


def _weighed(sounding: Sounding, band: Band, channel: Array) -> Array:
    pieces = []
    for subband, own in by_subband(band.subcarriers):
        piece = channel[:, as_slice(own, band.subcarriers.start)]
        pieces.append(sounding.noise[subband].weigh(piece.reshape(len(piece), -1)))
    return module_of(channel).concatenate(pieces, axis=1).reshape(channel.shape)


def equalise_part(
    channels: Sequence[SharedChannel], sounding: Sounding, grid: Array, part: range
) -> list[Equalised]:
    """Each user's layers on the subcarriers of `part`, with its frequency offset taken out."""
    xp, dc = module_of(grid), grid.shape[-1] // 2
    shapes = [(channel.grant.layers, SYMBOLS, len(part)) for channel in channels]
    users = [Equalised(xp.zeros(s, np.complex64), xp.ones(s, np.float32)) for s in shapes]
    for whole in cut_bands([channel.grant for channel in channels]):
        if not (band := whole._replace(subcarriers=overlap(whole.subcarriers, part))).subcarriers:
            continue
        length = span_length([sounding.motion[layer.user] for layer in band.layers])
        if sounding.by_symbol:
            length = 1 if len(sounding.channels[band.layers[0]]) > 1 else SYMBOLS
        for first in range(0, SYMBOLS, length):
            span = range(first, min(first + length, SYMBOLS))
            channel, error = channel_at(channels, sounding, band, (span[0] + span[-1]) / 2)
            both = (each.swapaxes(0, 1) for each in (channel, _weighed(sounding, band, channel)))
            heard = grid[:, as_slice(span), as_slice(band.subcarriers)]
            equalised = equalise(next(both), next(both), heard, error)
            for (user, number), symbols, variance in zip(band.layers, *equalised, strict=True):
                turns = np.exp(-1j * sounding.motion[user].turn * np.array(span))
                place = number, as_slice(span), as_slice(band.subcarriers, part.start)
                users[user].symbols[place] = symbols * xp.asarray(turns[:, None], np.complex64)
                users[user].variance[place] = variance
    for equalised in users if sounding.leaks else ():
        equalised.symbols[..., dc - part.start] = 0
        equalised.variance[..., dc - part.start] = UNHEARD_VARIANCE
    return users


def equalise_slot(
    channels: Sequence[SharedChannel], grid: Array, slot: int = 0, follow: bool = True
) -> list[Equalised]:
    """Estimate and equalise all users jointly. Each gets [layer][symbol][subcarrier]."""
    if grid.ndim != 3 or grid.shape[1:] != channels[0].kinds.shape:
        wanted = f"(antennas, {SYMBOLS}, {channels[0].carrier.subcarriers})"
        raise ValueError(f"the grid has the shape {grid.shape}; it must be {wanted}")
    check_sharing([channel.grant for channel in channels], len(grid))
    carrier = range(grid.shape[-1])
    least = LEAST_NOISE + 1e-9 * float(abs(grid).max()) ** 2
    sounding = sound(channels, grid, slot, carrier, least, follow)
    return equalise_part(channels, sounding, grid, carrier)


def take_data(channel: SharedChannel, equalised: Equalised) -> tuple[Array, Array]:
    """The points and their variances in the order of the coded bits: layer demapping."""
    places = module_of(equalised.symbols).asarray(channel.data_places)
    points, variance = (part.reshape(len(part), -1)[:, places].T.ravel() for part in equalised)
    if channel.grant.transform_precoding:
        return spreading.unspread(channel.grant, points, variance)
    return points, variance


def track(
    channel: SharedChannel,
    equalised: Equalised,
    slot: int = 0,
    follow: bool = True,
    find_offset: bool = True,
) -> Tracked:
    """Layer demapping, and each symbol's phase by the points themselves and then by PT-RS."""
    xp, grant = module_of(equalised.symbols), channel.grant
    points, variance = take_data(channel, equalised)
    counts = grant.layers * np.array(channel.data_counts)
    sample = tracking.sampled(channel)
    symbols = np.repeat(np.arange(SYMBOLS), counts)[sample]
    turn, times = 0.0, occasion_times(grant)
    if find_offset and len(times) == 1:
        samples = {symbol: xp.asarray(sample[symbols == symbol]) for symbol in np.unique(symbols)}
        by_symbol = {symbol: (points[own], variance[own]) for symbol, own in samples.items()}
        turn = tracking.find_turn(by_symbol, times[0], grant.square_bits)
    turns = np.exp(1j * turn * (np.arange(SYMBOLS) - times[0]))
    if grant.ptrs:
        first_layer = equalised.symbols[0], equalised.variance[0]
        turns *= tracking.common_phases(channel, *first_layer, slot, turns, follow)
    points = points * xp.asarray(np.repeat(turns.conj().astype(np.complex64), counts))
    sample = xp.asarray(sample)
    quality = tracking.quality(points[sample], variance[sample], grant.square_bits)
    return Tracked(points, variance, turn, quality)


def soft_bits(channel: SharedChannel, points: Array, variance: Array, quality: Quality) -> Array:
    """Descrambled ln(P(0) / P(1)) as float32 [bit of the code word].

    A few pilots cannot tell a channel's slope from noise, and LLRs that are far too faint do not
    decode. So the variances shrink if the points lie much closer to the constellation than that.
    """
    xp, share = module_of(points), ERROR_MARGIN * quality.decision_error / quality.expected_error
    variance = xp.maximum(variance * np.float32(min(share, 1)), channel.least_variance)
    llr = demap(points, variance, channel.grant.bits_per_point)
    return xp.where(xp.asarray(channel.scrambler), -llr, llr)


def decode_user(
    channel: SharedChannel,
    tracked: Tracked,
    rv: int | None = None,
    soft: Array | None = None,
    decoder: Decoder | None = None,
) -> Received:
    """Demap and decode one user. `soft` has the soft bits of its earlier transmissions."""
    llr = soft_bits(channel, tracked.points, tracked.variance, tracked.quality)
    llr = multiplex.separate(channel, llr)[: channel.transport.coded_bits]
    combined = recover_rate(channel.transport, llr, channel.grant.rv if rv is None else rv)
    if soft is not None:
        combined += soft
    decoded = decode_transport(channel.transport, combined, decoder)
    return Received(*decoded, combined, tracked.points, tracked.quality)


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
        decode_user(channel, track(channel, equalised, slot), rv, earlier, decoder)
        for channel, equalised, earlier in users
    ]
