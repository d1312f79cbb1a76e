"""Simulated users, who receive the downlink through the transposed channel and decode it."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell, Link
from megastation.kernels.checks import check_count
from megastation.kernels.reference import blocks, modulation, ofdm, pilots
from megastation.kernels.reference.arrays import Array, power
from megastation.traffic.air import noise_power
from megastation.traffic.channels import complex_normal
from megastation.traffic.fading import Response, propagate
from megastation.traffic.frames import Frame

_FAINTEST = 1e-12  # a power below any that int16 samples can give, to divide by in place of 0
_QUICK_ROWS = 8  # parity rows of the first attempt at decoding


@dataclass(frozen=True)
class UserResults:
    payload: NDArray[np.uint8]  # [data symbol][user][byte]
    decoded: NDArray[np.bool_]  # [data symbol][user]: the decoder's verdict
    gain: NDArray[np.float64]  # [user]: the gain from the sent points to the equalised ones
    error_power: NDArray[np.float64]  # [user]: the mean squared distance between the two


def receive_downlink(
    cell: Cell, frame: Frame, samples: NDArray[np.int16], snr_db: float, seed: int
) -> UserResults:
    """Decode `samples`, int16 [D symbol][antenna][sample][I, Q], as the users would.

    `snr_db` is the mean user's received power over its noise, per used subcarrier.
    """
    check_count("seed", seed, 0)
    link = cell.downlink
    if link is None or frame.channel is None or frame.downlink_payload is None:
        raise ValueError("simulated users need a downlink frame whose channel is known")
    wanted = (len(cell.symbols("D")), cell.antennas, cell.samples, 2)
    if samples.shape != wanted or samples.dtype != np.int16:
        raise ValueError(
            f"the downlink is {samples.dtype} {samples.shape}; expected int16 {wanted}"
        )

    heard = _hear(cell, frame, samples)
    rng = np.random.default_rng(seed)
    heard += math.sqrt(noise_power(snr_db)) * complex_normal(rng, *heard.shape)

    data = pilots.downlink_data_subcarriers(cell)
    gain = _learn_gain(cell, heard, frame.channel)[:, data]
    strength = np.maximum(power(gain), _FAINTEST)
    symbols = heard[cell.downlink_user_pilots :].take(data, axis=-1) * (gain.conj() / strength)
    payload, decoded = _decode(link, symbols, strength, cell.scrambled)

    coded = blocks.encode_payload(link, frame.downlink_payload, cell.scrambled)
    sent = blocks.fill_points(link, coded, len(data))
    return UserResults(payload, decoded, *modulation.fit_points(symbols, sent, (0, 2)))


def _hear(cell: Cell, frame: Frame, samples: NDArray[np.int16]) -> Response:
    """What the users receive before noise: [symbol][user][subcarrier], of mean power 1."""
    in_step = replace(cell, receive_offset=cell.zero_prefix)
    sent = np.stack([ofdm.ofdm_demodulate(in_step, symbol) for symbol in samples])
    if frame.chains:
        sent = sent * frame.chains.mismatch
    if frame.true_channel and frame.true_channel.fading.varies:
        heard = frame.true_channel.downlink(sent, cell.symbols("D"))
    else:
        assert frame.channel is not None
        heard = propagate(np.ascontiguousarray(frame.channel.transpose(2, 1, 0)), sent)
        heard = heard.reshape(len(samples), cell.users, cell.subcarriers)
    served = heard if frame.senders is None else heard[:, frame.senders]
    return heard / (math.sqrt(power(served).mean()) or 1)


def _learn_gain(cell: Cell, heard: Response, channel: Response) -> Array:
    """Each user's channel, [user][subcarrier].

    It is the mean over each group's pilots, since each group has its own precoder.
    """
    is_pilot = np.zeros((len(heard), 1, cell.subcarriers), np.float32)
    is_pilot[: cell.downlink_user_pilots] = 1
    is_pilot[..., :: cell.downlink_pilot_spacing] = 1
    turns = (heard * is_pilot).sum(axis=0) * pilots.user_pilots(*heard.shape[1:]).conj()
    sums = turns.reshape(cell.users, cell.groups, -1).sum(axis=-1)
    counts = is_pilot.sum(axis=0).reshape(cell.groups, -1).sum(axis=-1)
    source = _lending_groups(cell, np.flatnonzero(counts), channel)
    return np.repeat(sums[:, source] / counts[source], cell.group_size, axis=1)


def _lending_groups(cell: Cell, with_pilots: Array, channel: Response) -> Array:
    """For each group, the nearest group with pilots, in the same fading block if any is."""
    groups = np.arange(cell.groups)
    response = channel[0, 0, groups * channel.shape[-1] // cell.groups]
    fade = np.cumsum(np.r_[False, response[1:] != response[:-1]])
    after = np.minimum(np.searchsorted(with_pilots, groups), len(with_pilots) - 1)
    sides = with_pilots[np.stack([np.maximum(after - 1, 0), after])]
    distance = np.abs(sides - groups) + cell.groups * (fade[sides] != fade)
    return sides[distance.argmin(axis=0), groups]


def _decode(link: Link, symbols: Array, strength: Array, scrambled: bool) -> tuple[Array, Array]:
    """The payloads and their verdicts.

    Noise and interference are taken as even over the band, before the gain is divided out.
    """
    bits = link.bits_per_point
    errors = np.mean([modulation.decision_error(symbol, bits) for symbol in symbols], axis=0)
    level = np.median(strength, axis=1, keepdims=True)
    # Faded groups are left out, since their errors are too large for decisions to measure.
    seen = np.mean(errors, axis=1, where=strength >= level, keepdims=True)
    inverse = np.mean(1 / strength, axis=1, where=strength >= level, keepdims=True)
    variance = np.maximum(modulation.evm_power(seen, bits) / inverse / strength, _FAINTEST)
    llr = np.stack([modulation.demap(s, variance, bits)[:, : link.code.sent_bits] for s in symbols])

    # The first rows of a code are a code too, and a clean block needs no more than those.
    short = replace(link.code, parity_rows=min(link.code.parity_rows, _QUICK_ROWS))
    quick = replace(link, code=short, iterations=1)
    payload, decoded, _ = blocks.decode_payload(quick, llr[..., : short.sent_bits], scrambled)
    if (again := ~decoded).any():
        payload[again], decoded[again], _ = blocks.decode_payload(link, llr[again], scrambled)
    return payload, decoded
