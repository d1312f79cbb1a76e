"""The blocks of a one-antenna PDSCH, from payload to samples and back, for the relay and HELIX."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial

import numpy as np

from megastation.apps import pilots
from megastation.apps.programs import Block
from megastation.kernels.code import LdpcCode
from megastation.kernels.interface import Fields
from megastation.kernels.nr import coding, ofdm, receive, transmit
from megastation.kernels.nr import reference_signals as signals
from megastation.kernels.nr.grant import Carrier, as_slice
from megastation.kernels.nr.shared_channel import SharedChannel
from megastation.kernels.reference.arrays import Array, module_of, power
from megastation.pipeline import Field

DEMODULATE, EQUALISE, DECODE = "OfdmDemodulate", "PilotEqualise", "PdschDecode"
ITERATIONS = 10
_TINY = 1e-30


@dataclass(frozen=True)
class Pdsch:
    channel: SharedChannel
    overlay: Callable[[int], Array] | None = None  # from a slot's number to its other signals
    use_csi_rs: bool = False  # for the channel estimate, in place of DM-RS
    kernel_width: float = 0  # in subcarriers; 0 interpolates linearly
    track_phase: bool = True  # by PT-RS, if there is any


def _number(slot: Fields, carrier: Carrier) -> int:
    return int(slot["number"]) % carrier.slots


def _encode(pdsch: Pdsch, block: Fields, slot: Fields) -> Fields:
    channel, bits = pdsch.channel, coding.unpack(block["payload"])
    return {"coded": coding.encode_transport(channel.transport, bits, channel.grant.rv)}


def _map(pdsch: Pdsch, block: Fields, slot: Fields) -> Fields:
    channel, number = pdsch.channel, _number(slot, pdsch.channel.carrier)
    (grid,) = transmit.map_points(channel, transmit.data_points(channel, block["coded"]), number)
    return {"grid": grid + module_of(grid).asarray(pdsch.overlay(number) if pdsch.overlay else 0)}


def _modulate(carrier: Carrier, block: Fields, slot: Fields) -> Fields:
    timing = carrier.numerology, carrier.fft_size
    samples = ofdm.ofdm_modulate(block["grid"], *timing, int(slot["number"]), carrier.carrier_hz)
    return {"iq": module_of(samples).pad(samples, (0, ofdm.slot_samples(*timing) - len(samples)))}


def _demodulate(carrier: Carrier, block: Fields, slot: Fields) -> Fields:
    timing = carrier.numerology, carrier.fft_size, int(slot["number"]), carrier.carrier_hz
    advance = carrier.prefix // 4
    return {"grid": ofdm.ofdm_demodulate(block["iq"], carrier.subcarriers, *timing, advance)}


@lru_cache(maxsize=256)
def _known(channel: SharedChannel, csi_rs: bool, slot: int) -> tuple[Array, Array, Array]:
    """The pilots' symbols and subcarriers, and the inverse of their values."""
    symbols, places = channel.grant.dmrs_symbols, signals.dmrs_subcarriers(channel.grant, 0)
    if csi_rs and channel.csi_rs:
        symbols = (channel.csi_rs.symbol,)
        places = signals.csi_rs_subcarriers(channel.csi_rs, channel.carrier.prbs)
    return symbols, places, 1 / channel.pilots(slot)[0][np.ix_(symbols, places)]


def _least_squares(channel: SharedChannel, csi_rs: bool, grid: Array, slot: int) -> Array:
    xp, (symbols, places, inverse) = module_of(grid), _known(channel, csi_rs, slot)
    return grid[xp.asarray(symbols)][:, xp.asarray(places)] * xp.asarray(inverse)


def _equalise(pdsch: Pdsch, block: Fields, slot: Fields) -> Fields:
    """With one antenna, MMSE without its shrinkage is a division by the channel."""
    channel, grid, number = pdsch.channel, block["grid"], _number(slot, pdsch.channel.carrier)
    xp, own = module_of(grid), channel.grant.subcarrier_range
    symbols, places, inverse = _known(channel, pdsch.use_csi_rs, number)
    raw = _least_squares(channel, pdsch.use_csi_rs, grid, number)
    estimate = pilots.estimate(raw, tuple(places.tolist()), own, pdsch.kernel_width)
    noise = estimate.noise / float(power(inverse[0, 0])) + _TINY
    response = xp.zeros(grid.shape, np.complex64)
    response[:, as_slice(own)] = xp.asarray(pilots.time_weights(symbols)) @ estimate.channel
    gain = power(response) + 1e-6 * noise
    equalised = receive.Equalised((grid * response.conj() / gain)[None], (noise / gain)[None])
    if pdsch.track_phase:
        equalised = receive.correct_phase(channel, equalised, number)
    points, variance = receive.take_data(channel, equalised)
    dmrs = _least_squares(channel, False, grid, number) if pdsch.use_csi_rs else raw
    gaps = np.diff(channel.grant.dmrs_symbols)
    turns = xp.angle((dmrs[1:] * dmrs[:-1].conj()).sum(axis=1))
    return {
        "points": points,
        "variance": variance,
        "channel": response[symbols[0]],
        "snr": xp.maximum(power(raw).mean() - estimate.noise, 0) / noise,
        "delay": -estimate.slope * channel.carrier.fft_size / (2 * np.pi),
        "turn": turns.sum() / (2 * np.pi * max(int(gaps.sum()), 1)),
    }


def _demap(pdsch: Pdsch, block: Fields, slot: Fields) -> Fields:
    return {"llr": receive.soft_bits(pdsch.channel, block["points"], block["variance"])}


def _decode(pdsch: Pdsch, block: Fields, slot: Fields, tuned: bool = False) -> Fields:
    transport = pdsch.channel.transport
    soft = coding.recover_rate(transport, block["llr"], pdsch.channel.grant.rv)
    decoded = coding.decode_transport(transport, soft, _tuned if tuned else None, ITERATIONS)
    return {"payload": coding.pack(decoded.bits), "good": decoded.ok}


@lru_cache(maxsize=64)
def _tuned_decoder(code: LdpcCode, blocks: int) -> Callable[[Array], tuple[Array, Array, Array]]:
    from megastation.kernels.cpu.ldpc import LdpcDecoder  # a GPU's process need not load it

    return LdpcDecoder(code, ITERATIONS, blocks=blocks).decode


def _tuned(code: LdpcCode, llr: Array) -> tuple[Array, Array, Array]:
    return _tuned_decoder(code, len(llr))(llr)


def _samples(carrier: Carrier) -> dict[str, Field]:
    """Room for the longest slot."""
    return {"iq": (np.complex64, (ofdm.slot_samples(carrier.numerology, carrier.fft_size),))}


def _grid(carrier: Carrier) -> dict[str, Field]:
    return {"grid": (np.complex64, (ofdm.SYMBOLS, carrier.subcarriers))}


def transmit_blocks(pdsch: Pdsch) -> list[Block]:
    channel, carrier = pdsch.channel, pdsch.channel.carrier
    payload = {"payload": (np.uint8, (channel.payload_bytes,))}
    coded = {"coded": (np.uint8, (channel.transport.coded_bits,))}
    return [
        Block("PdschEncode", partial(_encode, pdsch), payload, coded),
        Block("PdschMap", partial(_map, pdsch), coded, _grid(carrier)),
        Block("OfdmModulate", partial(_modulate, carrier), _grid(carrier), _samples(carrier)),
    ]


def demodulator(carrier: Carrier) -> Block:
    return Block(DEMODULATE, partial(_demodulate, carrier), _samples(carrier), _grid(carrier))


def receive_blocks(pdsch: Pdsch) -> list[Block]:
    channel, carrier, count = pdsch.channel, pdsch.channel.carrier, len(pdsch.channel.data_places)
    equalised: dict[str, Field] = {
        "points": (np.complex64, (count,)),
        "variance": (np.float32, (count,)),
        "channel": (np.complex64, (carrier.subcarriers,)),
        "snr": (np.float32, ()),
        "delay": (np.float32, ()),  # samples by which the slot was late
        "turn": (np.float32, ()),  # cycles a symbol, of the frequency offset that was left
    }
    llr = {"llr": (np.float32, (channel.transport.coded_bits,))}
    decoded = {"payload": (np.uint8, (channel.payload_bytes,)), "good": (np.bool_, ())}
    decoders = partial(_decode, pdsch), partial(_decode, pdsch, tuned=True)
    return [
        demodulator(carrier),
        Block(EQUALISE, partial(_equalise, pdsch), _grid(carrier), equalised, reports=True),
        Block("PdschDemap", partial(_demap, pdsch), equalised, llr),
        Block(DECODE, decoders, llr, decoded),
    ]
