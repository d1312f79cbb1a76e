"""The polar code of TS 38.212 clauses 5.3.1 and 5.4.1: tables, encoder, rate matching."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from megastation.kernels.code import read_table
from megastation.kernels.reference.arrays import Array, module_of

MOST_BITS = 164  # in the downlink
PARITY_BITS = 3  # of an uplink code of up to 25 bits
_CERTAIN = 1e4  # times the largest LLR heard, for a bit that is known to be 0


def column(name: str) -> Array:
    """The second column of a table whose first column is only an index."""
    return np.array([int(value) for _, value in read_table(name)])


@dataclass(frozen=True)
class PolarCode:
    """`bits` (K, with the CRC) are sent as `sent` (E)."""

    bits: int
    sent: int
    is_uplink: bool = False

    def __post_init__(self) -> None:
        most = min(1023 if self.is_uplink else MOST_BITS, self.sent - self.parity_bits)
        if not 0 < self.bits <= most:
            raise ValueError(
                f"a polar code of {self.sent} bits carries 1 to {most}, not {self.bits}"
            )

    @property
    def parity_bits(self) -> int:
        """The count of parity-check bits. `with_parity` inserts them into the message."""
        return PARITY_BITS * (self.is_uplink and self.bits <= 25)

    @property
    def length(self) -> int:
        """N, the length of the mother code."""
        order = (self.sent - 1).bit_length()
        order -= self.sent <= 9 / 16 * 2**order and self.bits / self.sent < 9 / 16
        return 1 << max(5, min(order, (8 * self.bits - 1).bit_length(), 9 + self.is_uplink))

    @property
    def mode(self) -> str:
        if self.sent >= self.length:
            return "repetition"
        return "puncturing" if self.bits / self.sent <= 7 / 16 else "shortening"


@cache
def sent_positions(code: PolarCode) -> Array:
    """The mother code's bit that each sent bit is."""
    n, block = np.arange(code.length), code.length // 32
    order = column("polar_subblock_interleaver.csv")[n // block] * block + n % block
    return order[-code.sent :] if code.mode == "puncturing" else np.resize(order, code.sent)


@cache
def _ranked_positions(code: PolarCode) -> Array:
    """The inputs of the polar transform that are not frozen, from the least reliable."""
    size, sent = code.length, code.sent
    usable = np.isin(np.arange(size), sent_positions(code))
    if code.mode == "puncturing":
        weak = 3 * size / 4 - sent / 2 if sent >= 3 * size / 4 else 9 * size / 16 - sent / 4
        usable[: math.ceil(weak)] = False
    ranked = column("polar_reliability.csv")
    ranked = ranked[ranked < size]
    return ranked[usable[ranked]][-code.bits - code.parity_bits :]


@cache
def message_positions(code: PolarCode) -> Array:
    """The input of the polar transform that each message bit takes."""
    chosen = np.sort(_ranked_positions(code))
    if code.is_uplink:
        return chosen
    pattern = column("polar_input_interleaver.csv") - (MOST_BITS - code.bits)
    return chosen[np.argsort(pattern[pattern >= 0])]


@cache
def _is_parity(code: PolarCode) -> Array:
    """Which message bits are parity checks.

    They take the least reliable inputs, though one may take an input of the least row weight.
    """
    ranked = _ranked_positions(code)
    chosen, others = ranked[: code.parity_bits].copy(), ranked[code.parity_bits :][::-1]
    if code.parity_bits and code.sent - code.bits + 3 > 192:
        chosen[-1] = others[np.bitwise_count(others).argmin()]
    return np.isin(message_positions(code), chosen)


def with_parity(code: PolarCode, bits: Array) -> Array:
    """Each parity bit is the sum of the earlier bits a multiple of five inputs away."""
    if not code.parity_bits:
        return bits
    positions, is_parity = message_positions(code), _is_parity(code)
    apart = positions - positions[~is_parity, None]
    matrix = (apart == 0) | (is_parity & (apart > 0) & (apart % 5 == 0))
    return bits.astype(np.uint8) @ matrix.astype(np.uint8) % 2


def without_parity(code: PolarCode, message: Array) -> Array:
    return message[..., ~_is_parity(code)]


def transform(bits: Array) -> Array:
    """[...][bit] times the Kronecker power of [[1, 0], [1, 1]], which is its own inverse."""
    result, half = bits.astype(np.uint8, order="C"), 1
    while half < bits.shape[-1]:
        pairs = result.reshape(-1, 2, half)
        pairs[:, 0] ^= pairs[:, 1]
        half *= 2
    return result


def mother_word(code: PolarCode, message: Array) -> Array:
    xp = module_of(message)
    inputs = xp.zeros((*message.shape[:-1], code.length), np.uint8)
    inputs[..., xp.asarray(message_positions(code))] = message
    return transform(inputs)


def encode(code: PolarCode, message: Array) -> Array:
    """[...][message bit] to uint8 [...][sent bit]."""
    return mother_word(code, message)[..., module_of(message).asarray(sent_positions(code))]


def recover_rate(code: PolarCode, llr: Array) -> Array:
    """ln(P(0) / P(1)) as [...][sent bit] to [...][bit of the mother code]."""
    xp = module_of(llr)
    positions = xp.asarray(sent_positions(code))
    total = xp.zeros((*llr.shape[:-1], code.length), np.float32)
    if code.mode == "shortening":
        total += _CERTAIN * xp.abs(llr).max(axis=-1, keepdims=True)
        total[..., positions] = 0
    for first in range(0, code.sent, code.length):
        total[..., positions[first : first + code.length]] += llr[..., first : first + code.length]
    return total
