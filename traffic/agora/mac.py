"""Agora's MAC packet: frame, symbol, user, length and check as uint16, then the data."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.nr.crc import powers

HEADER_BYTES = 10


@lru_cache(maxsize=8)
def _crc_terms(size: int) -> NDArray[np.uint32]:
    """The CRC is linear, so it is the XOR of one term per byte: [position][value]."""
    of_bits = powers("24A", 24 + 8 * size)[24:].reshape(size, 8)[::-1]
    terms = np.zeros((size, 256), np.uint32)
    for bit in range(8):
        terms[:, 1 << bit : 2 << bit] = terms[:, : 1 << bit] ^ of_bits[:, bit, None]
    return terms


def crc24(data: NDArray[np.uint8]) -> NDArray[np.uint32]:
    """CRC-24A of each row of [...][byte]."""
    size = data.shape[-1]
    return np.asarray(np.bitwise_xor.reduce(_crc_terms(size)[np.arange(size), data], axis=-1))


def mac_packets(frame: int, data: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """Put a header before each block of [data symbol][user][byte]."""
    symbols, users, size = data.shape
    fields = (frame % 2**16, *np.indices((symbols, users)), size, crc24(data) % 2**16)
    header = np.stack(np.broadcast_arrays(*fields), axis=-1).astype("<u2")
    return np.concatenate([header.view(np.uint8), data], axis=-1)
