"""The codes of one UCI field: TS 38.212 clauses 5.3.3 for up to 11 bits, and 6.3.1.2 to 6.3.1.5.

The host runs them, as a field is short and few slots have any.
"""

import math
from functools import cache, partial

import numpy as np

from megastation.kernels.code import read_table
from megastation.kernels.nr.control import list_decoder, polar
from megastation.kernels.nr.control.polar import PolarCode
from megastation.kernels.nr.crc import attach_crc, crc_holds
from megastation.kernels.nr.uci import crc_bits
from megastation.kernels.reference.arrays import Array

# Placeholders, with which a field of one or two bits takes only a constellation's corners. After
# scrambling, the first is a 1 and the second repeats the bit before it.
ONE, REPEAT = -1, -2
LONGEST_SHORT = 11
LEAST_POSTERIOR = 0.9  # of a field without a CRC, below which it counts as not heard


def _messages(bits: int) -> Array:
    return np.arange(1 << bits)[:, None] >> np.arange(bits) & 1


@cache
def _short_words(bits: int, bits_per_point: int) -> Array:
    """int8 [message][bit], which rate matching repeats."""
    messages = _messages(bits)
    if bits > 2:
        basis = [list(map(int, row)) for _, row in read_table("short_block_basis.csv")[:bits]]
        return (messages @ basis % 2).astype(np.int8)
    if bits == 2:
        messages = np.hstack([messages, messages.sum(axis=1, keepdims=True) % 2])
    if bits_per_point == 1:
        return messages.astype(np.int8)
    pairs = np.hstack([messages, messages if bits == 2 else np.full_like(messages, REPEAT)])
    words = np.full((len(pairs), pairs.shape[1] // 2, bits_per_point), ONE, np.int8)
    words[..., :2] = pairs.reshape(len(pairs), -1, 2)
    return words.reshape(len(words), -1)


def _segments(bits: int, sent: int) -> tuple[int, int]:
    """The count of a field's polar code blocks, and the bits of each without its CRC."""
    count = 2 if bits >= 1013 or (bits >= 360 and sent >= 1088) else 1
    return count, -(-bits // count)


def least_sent(bits: int) -> int:
    """The fewest coded bits that can carry a field."""
    count, each = _segments(bits, 0)
    return count * (each + crc_bits(bits) + polar.PARITY_BITS * (crc_bits(bits) == 6))


def _polar_code(bits: int, sent: int) -> tuple[int, PolarCode]:
    count, each = _segments(bits, sent)
    return count, PolarCode(each + crc_bits(bits), sent // count, is_uplink=True)


@cache
def _triangle(sent: int) -> Array:
    """The interleaver writes a triangle by rows and reads it by columns."""
    side = math.ceil((math.sqrt(8 * sent + 1) - 1) / 2)
    columns = np.concatenate([np.arange(length) for length in range(side, 0, -1)])
    return np.argsort(columns[:sent], kind="stable")


def encode(message: Array, sent: int, bits_per_point: int) -> Array:
    """[bit] to int8 [sent bit], with placeholders."""
    if (bits := len(message)) <= LONGEST_SHORT:
        number = int(np.asarray(message, int) @ (1 << np.arange(bits)))
        return np.resize(_short_words(bits, bits_per_point)[number], sent)
    count, code = _polar_code(bits, sent)
    segments = np.pad(np.asarray(message, np.uint8), (bits % count, 0)).reshape(count, -1)
    inputs = polar.with_parity(code, attach_crc(segments, str(crc_bits(bits))))
    coded = polar.encode(code, inputs)[:, _triangle(code.sent)].ravel()
    return np.pad(coded, (0, sent % count)).astype(np.int8)


def _holds(code: PolarCode, crc: str, inputs: Array) -> Array:
    message = polar.without_parity(code, inputs)
    return crc_holds(message, crc) & (polar.with_parity(code, message) == inputs).all(axis=-1)


def decode(llr: Array, bits: int, bits_per_point: int) -> Array | None:
    """ln(P(0) / P(1)) as [sent bit] to uint8 [bit], or None if the CRC fails or it is unclear.

    The LLR of a `REPEAT` must be descrambled as the bit before it is.
    """
    if bits <= LONGEST_SHORT:
        words = _short_words(bits, bits_per_point)
        signs = np.where(words == REPEAT, np.roll(words, 1, axis=1), words)
        signs = np.where(words == ONE, 0, 1 - 2 * signs)
        folded = np.bincount(np.arange(len(llr)) % words.shape[1], llr, words.shape[1])
        scores = signs @ folded / 2
        is_clear = np.exp(scores - scores.max()).sum() * LEAST_POSTERIOR < 1
        return _messages(bits)[scores.argmax()].astype(np.uint8) if is_clear else None
    count, code = _polar_code(bits, len(llr))
    ordered = llr[: count * code.sent].reshape(count, -1)[:, np.argsort(_triangle(code.sent))]
    check = partial(_holds, code, str(crc_bits(bits)))
    inputs, found = list_decoder.decode(code, ordered.astype(np.float32), check)
    segments = polar.without_parity(code, inputs)[:, : -crc_bits(bits)]
    return segments.ravel()[bits % count :] if found.all() else None
