"""What compiled kernels look up, for every slot of the radio frame. QPSK is kept as its signs."""

from typing import NamedTuple

import numpy as np

from megastation.kernels.nr import reference_signals as signals
from megastation.kernels.nr.cell import NrCell
from megastation.kernels.nr.crc import crc
from megastation.kernels.nr.interpolation import Sounding, despreaders
from megastation.kernels.nr.samples import symbol_turns
from megastation.kernels.nr.shared_channel import Kind, SharedChannel
from megastation.kernels.reference.arrays import Array


class Pilots(NamedTuple):
    places: Array  # in a flat [layer][symbol][subcarrier of the carrier]
    sizes: Array  # float32: of the real part and of the imaginary part
    signs: Array  # int8 [slot][pilot][re, im]


def _signs(points: Array) -> Array:
    return np.sign(np.stack([points.real, points.imag], axis=-1)).astype(np.int8)


def despreader_signs(cell: NrCell) -> Array:
    """Of `despreaders`: int8 [slot][nth DM-RS symbol][subcarrier][re, im]."""
    return np.stack([_signs(despreaders(cell.pusch, slot)) for slot in range(cell.carrier.slots)])


def despreader_size(sounding: Sounding) -> float:
    return float((2 * sounding.dmrs.length * sounding.pilot_gain) ** -0.5)


def turns_by_slot(cell: NrCell) -> Array:
    """The sender's phase: complex64 [slot][symbol]."""
    return np.stack([symbol_turns(cell, slot) for slot in range(cell.carrier.slots)])


def sent_pilots(channel: SharedChannel) -> Pilots:
    first = channel.pilots(0).ravel()
    places = np.flatnonzero(first)
    signs = [_signs(channel.pilots(slot).ravel()[places]) for slot in range(channel.carrier.slots)]
    return Pilots(places, np.abs(first[places].real), np.stack(signs))


def ptrs_signs(channel: SharedChannel) -> Array:
    """int8 [slot][PT-RS subcarrier][re, im]"""
    slots = range(channel.carrier.slots)
    return np.stack([_signs(signals.ptrs_sequence(channel.grant, slot)) for slot in slots])


def ptrs_places(channel: SharedChannel) -> Array:
    """int32 [symbol][PT-RS subcarrier], counted from the grant's first; -1 where there is none."""
    places = signals.ptrs_subcarriers(channel.grant)
    own = places - channel.grant.subcarrier_range.start
    return np.ascontiguousarray(np.where(channel.kinds[:, places] == Kind.PTRS, own, -1), np.int32)


def point_places(channel: SharedChannel, row_pitch: int, layer_pitch: int) -> Array:
    """Each point's index in a grid [layer][symbol][subcarrier of the grant] with these pitches."""
    symbols, subcarriers = np.divmod(channel.data_places, channel.carrier.subcarriers)
    places = symbols * row_pitch + subcarriers - channel.grant.subcarrier_range.start
    return np.add.outer(places, layer_pitch * np.arange(channel.grant.layers)).ravel()


def scrambler_labels(channel: SharedChannel) -> Array:
    """uint8 [point]: its scrambling bits, with the first lowest."""
    flips = channel.scrambler.reshape(channel.transport.points, -1)
    return np.packbits(flips, axis=1, bitorder="little")[:, 0]


def crc_slices(name: str, count: int) -> Array:
    """int32 [zero bytes that follow][byte]: its CRC, with first bits lowest in both."""
    bits = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
    checks = np.stack([crc(np.pad(bits, [(0, 0), (0, 8 * n)]), name) for n in range(count)])
    return (checks @ (1 << np.arange(checks.shape[-1]))).astype(np.int32)
