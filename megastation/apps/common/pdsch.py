"""The blocks of a one-antenna PDSCH, from payload to samples and back."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from megastation.apps.common.blocks import Block
from megastation.kernels.interface import Fields
from megastation.kernels.nr import coding, ofdm, one_antenna, receive, tracking, transmit
from megastation.kernels.nr.grant import Carrier, as_slice
from megastation.kernels.nr.shared_channel import SharedChannel
from megastation.kernels.reference.arrays import Array, module_of
from megastation.workloads.pipeline import Field

DEMODULATE, EQUALISE, DECODE = "OfdmDemodulate", "PilotEqualise", "PdschDecode"
ITERATIONS = 10
_MEASURED = "snr", "delay", "turn"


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


def _equalise(pdsch: Pdsch, block: Fields, slot: Fields) -> Fields:
    channel, grid, number = pdsch.channel, block["grid"], _number(slot, pdsch.channel.carrier)
    xp, own = module_of(grid), as_slice(channel.grant.subcarrier_range)
    estimate = one_antenna.estimate(channel, grid, number, pdsch.use_csi_rs, pdsch.kernel_width)
    # Symbols that each have their own channel go through the equaliser as one long symbol.
    response = estimate.channel.reshape(-1, 1, 1)
    heard, shape = grid[:, own].reshape(1, -1, len(response)), (1, *grid.shape)
    equalised = receive.Equalised(xp.zeros(shape, np.complex64), xp.ones(shape, np.float32))
    weighed = response / np.float32(max(estimate.noise, receive.LEAST_NOISE))
    for whole, part in zip(equalised, receive.equalise(response, weighed, heard), strict=True):
        whole[0, :, own] = part.reshape(ofdm.SYMBOLS, -1)
    if pdsch.track_phase:
        points, variance, *_ = receive.track(channel, equalised, number, find_offset=False)
    else:
        points, variance = receive.take_data(channel, equalised)
    measured = {name: getattr(estimate, name) for name in _MEASURED}
    return {"points": points, "variance": variance, "channel": estimate.at_pilots, **measured}


def _demap(pdsch: Pdsch, block: Fields, slot: Fields) -> Fields:
    channel, heard = pdsch.channel, (block["points"], block["variance"])
    quality = tracking.quality(*heard, channel.grant.bits_per_point)
    return {"llr": receive.soft_bits(channel, *heard, quality)}


def _decode(pdsch: Pdsch, decoder: coding.Decoder | None, block: Fields, slot: Fields) -> Fields:
    transport = pdsch.channel.transport
    soft = coding.recover_rate(transport, block["llr"], pdsch.channel.grant.rv)
    decoded = coding.decode_transport(transport, soft, decoder, ITERATIONS)
    return {"payload": coding.pack(decoded.bits), "good": decoded.ok}


def _samples(carrier: Carrier) -> dict[str, Field]:
    """The field for a slot's samples, sized for the longest slot."""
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
    from megastation.kernels.nr.cpu.ldpc import HostDecoder  # a GPU's process need not load LLVM

    channel, carrier, count = pdsch.channel, pdsch.channel.carrier, len(pdsch.channel.data_places)
    equalised: dict[str, Field] = {
        "points": (np.complex64, (count,)),
        "variance": (np.float32, (count,)),
        "channel": (np.complex64, (len(channel.grant.subcarrier_range),)),
        **dict.fromkeys(_MEASURED, (np.float32, ())),
    }
    llr = {"llr": (np.float32, (channel.transport.coded_bits,))}
    decoded = {"payload": (np.uint8, (channel.payload_bytes,)), "good": (np.bool_, ())}
    decoders = partial(_decode, pdsch, None), partial(_decode, pdsch, HostDecoder(ITERATIONS))
    return [
        demodulator(carrier),
        Block(EQUALISE, partial(_equalise, pdsch), _grid(carrier), equalised, reports=True),
        Block("PdschDemap", partial(_demap, pdsch), equalised, llr),
        Block(DECODE, decoders, llr, decoded),
    ]
