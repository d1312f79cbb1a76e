"""A PUSCH's code word from its data and its UCI, and back: TS 38.212 6.2.7, TS 38.211 6.3.1.1."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from megastation.kernels.nr import uci_coding
from megastation.kernels.nr.shared_channel import SharedChannel
from megastation.kernels.reference.arrays import Array, module_of


class UciBits(NamedTuple):
    """Each field as uint8 [bit]: empty if the grant has none, and None if it was not decoded."""

    ack: Array | None
    csi1: Array | None
    csi2: Array | None


def random_uci(channels: Sequence[SharedChannel], seed: Sequence[int]) -> Sequence[UciBits | None]:
    """Random UCI for each user; empty if no user's grant has any."""
    if not any(channel.grant.uci for channel in channels):
        return ()
    rng, own = np.random.default_rng(seed), (channel.grant.uci for channel in channels)
    return [UciBits(*(rng.integers(0, 2, n, np.uint8) for n in u.bits)) if u else None for u in own]


def code_word(channel: SharedChannel, coded: Array, uci: UciBits | None) -> Array:
    """The data and UCI multiplexed, as int8 [bit] with `uci_coding`'s placeholders.

    A field that is None is sent as zeros.
    """
    grant = channel.grant
    assert grant.uci
    word = np.zeros((channel.points // grant.layers, channel.element_bits), np.int8)
    data, *places = channel.streams
    if len(coded):
        word[data] = coded.reshape(len(data), -1)
    fields = zip(places, uci or (None,) * len(places), grant.uci.bits, strict=True)
    for own, message, bits in reversed(list(fields)):  # as a short ACK overwrites
        if bits:
            sent = np.zeros(bits, np.uint8) if message is None else message
            size = len(own) * channel.element_bits
            word[own] = uci_coding.encode(sent, size, grant.bits_per_point).reshape(len(own), -1)
    return word.ravel()


def scramble(channel: SharedChannel, word: Array) -> Array:
    scrambled = np.where(word < 0, 1, word ^ channel.scrambler).astype(np.uint8)
    repeats = np.flatnonzero(word == uci_coding.REPEAT)
    scrambled[repeats] = scrambled[repeats - 1]
    return scrambled


def separate(channel: SharedChannel, llr: Array) -> Array:
    """A code word's LLRs to the data's and then each field's. What an ACK overwrote is erased."""
    if not channel.grant.uci:
        return llr
    xp, elements = module_of(llr), llr.reshape(-1, channel.element_bits).copy()
    data, ack, csi1, csi2 = map(xp.asarray, channel.streams)
    heard = elements[ack]
    elements[ack] = 0
    own = elements[data].ravel()[: channel.transport.coded_bits]
    return xp.concatenate([own, heard.ravel(), elements[csi1].ravel(), elements[csi2].ravel()])


def decode_uci(channel: SharedChannel, llr: Array) -> UciBits:
    """Decode the three fields from their LLRs, which lie end to end."""
    grant, fields = channel.grant, []
    assert grant.uci and channel.uci_elements
    ends = np.cumsum(channel.uci_elements[1:]) * channel.element_bits
    for index, (own, bits) in enumerate(zip(np.split(llr, ends), grant.uci.bits, strict=False)):
        if bits == 1 and grant.bits_per_point > 1:
            flips = channel.scrambler.reshape(-1, channel.element_bits)[channel.streams[1 + index]]
            flips = flips.ravel()
            own = np.where(np.arange(len(own)) % 2 & (flips ^ np.roll(flips, 1)), -own, own)
        empty = np.zeros(0, np.uint8)
        fields.append(uci_coding.decode(own, bits, grant.bits_per_point) if bits else empty)
    return UciBits(*fields)
