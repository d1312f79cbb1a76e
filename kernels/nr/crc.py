"""The cyclic redundancy checks of TS 38.212 clause 5.1."""

from functools import cache

import numpy as np

from megastation.kernels.reference.arrays import Array, module_of

POLYNOMIALS = {
    "6": 0x61,
    "11": 0xE21,
    "16": 0x11021,
    "24A": 0x1864CFB,
    "24B": 0x1800063,
    "24C": 0x1B2B117,
}
_CHUNK = 512


def crc_length(name: str) -> int:
    if name not in POLYNOMIALS:
        raise ValueError(f"there is no CRC {name!r}; choose from {', '.join(POLYNOMIALS)}")
    return POLYNOMIALS[name].bit_length() - 1


@cache
def _powers(name: str, doublings: int) -> Array:
    length = crc_length(name)
    known = [1] if doublings == 0 else _powers(name, doublings - 1)
    following = [int(known[-1])]
    for _ in range(length):
        shifted = following[-1] << 1
        following.append(shifted ^ POLYNOMIALS[name] * (shifted >> length))
    table = np.asarray(known, np.uint32)
    later = np.zeros_like(table)
    for bit, term in enumerate(following[1:]):
        later ^= (table >> bit & 1) * np.uint32(term)
    return np.concatenate([table, later])


def powers(name: str, count: int) -> Array:
    """x^i modulo the polynomial for i below `count`, as uint32 with x^0 in the lowest bit."""
    return _powers(name, count.bit_length())[:count]


@cache
def _matrices(name: str, chunks: int) -> tuple[Array, Array]:
    """Matrices over GF(2): a chunk to its own check bits, and all chunks' to the block's."""
    length = crc_length(name)
    table, falling = powers(name, chunks * _CHUNK + length), np.arange(length)[::-1]
    exponents = np.arange(_CHUNK)[::-1] + length, _CHUNK * np.arange(chunks)[::-1, None] + falling
    inner, outer = ((table[e.ravel(), None] >> falling & 1).astype(np.float32) for e in exponents)
    return inner, outer


def crc(bits: Array, name: str) -> Array:
    """[...][bit] to its check bits, uint8 [...][check bit], in the order of sending."""
    xp, batch, count = module_of(bits), bits.shape[:-1], bits.shape[-1]
    chunks = max(1, -(-count // _CHUNK))
    inner, outer = (xp.asarray(matrix) for matrix in _matrices(name, chunks))
    padded = xp.zeros((*batch, chunks * _CHUNK), np.float32)  # leading zeros change nothing
    padded[..., chunks * _CHUNK - count :] = bits
    partial = (padded.reshape(-1, _CHUNK) @ inner).astype(np.int32) & 1
    total = partial.astype(np.float32).reshape(*batch, len(outer)) @ outer
    return (total.astype(np.int32) & 1).astype(np.uint8)


def attach_crc(bits: Array, name: str) -> Array:
    return module_of(bits).concatenate([bits.astype(np.uint8), crc(bits, name)], axis=-1)


def crc_holds(bits: Array, name: str) -> Array:
    """bool [...], for [...][bit] that ends in its check bits."""
    return ~crc(bits, name).any(axis=-1)
