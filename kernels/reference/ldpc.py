"""Encoding and decoding the LDPC codes of `kernels.code` (TS 38.212 clause 5.3.2).

Inside, blocks lie along the last axis, so that a cyclic shift moves whole rows.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from megastation.kernels.code import LdpcCode
from megastation.kernels.reference.arrays import Array, module_of

OFFSET = 0.5  # what min-sum overstates a message by, in true LLR units
LARGEST_LLR = 1e12  # keeps beliefs finite, as they grow with every iteration
VERDICT_CHECKS = 128  # noise passes this many parity checks too seldom to matter


class Decoded(NamedTuple):
    bits: Array  # uint8 [...][information bit]
    decoded: Array  # bool [...]: the verdict
    iterations: Array  # uint8 [...]


@cache
def _layers(code: LdpcCode) -> list[Array]:
    """For each block row, the code bit that each edge gives each check: [edge][check]."""
    checks = np.arange(code.z)
    return [
        np.array([column * code.z + (checks + shift) % code.z for column, shift in row])
        for row in code.rows()
    ]


def _parity(bits: Array) -> Array:
    total = bits[0].copy()
    for term in bits[1:]:
        total ^= term
    return total


def ldpc_encode(code: LdpcCode, message: Array) -> Array:
    """uint8 [...][information bit] to [...][sent bit]: the word c with H c = 0, as it is sent."""
    xp = module_of(message)
    layers = [xp.asarray(layer) for layer in _layers(code)]
    blocks = message.reshape(-1, code.info_bits)
    word = xp.zeros((code.columns * code.z, len(blocks)), np.uint8)
    word[: code.info_bits] = blocks.T
    if code.is_nr:
        # In the sum of the core rows all parity cancels, but for one shift of its first column.
        core = np.concatenate(_layers(code)[: code.core_rows])
        first = core[core[:, 0] // code.z == code.info_columns]
        odd = next(edge for edge in first if np.count_nonzero(first[:, 0] == edge[0]) % 2)
        word[xp.asarray(odd)] = _parity(word[xp.asarray(core)])
    # Every row then ends in the only column that it does not know yet.
    for layer in layers:
        word[layer[-1]] = _parity(word[layer[:-1]])
    return word[code.punctured_columns * code.z :].T.reshape(*message.shape[:-1], code.sent_bits)


def check_messages(incoming: Array) -> Array:
    """Offset min-sum over [edge][...]: each edge gets the others' sign product and least size."""
    xp = module_of(incoming)
    size = xp.abs(incoming)
    least = second = xp.full_like(size[0], LARGEST_LLR)
    for edge in size:
        least, second = xp.minimum(least, edge), xp.minimum(second, xp.maximum(least, edge))
    others = xp.maximum(least, (size == least) * second)
    sign = xp.copysign(np.float32(1), incoming)
    return xp.maximum(others - OFFSET, 0) * sign * sign.prod(axis=0)


def _verdict(code: LdpcCode, layers: list[Array], belief: Array) -> Array:
    """Whether the core rows, and more for a short code, hold with no undecided bit.

    Each later row has a parity bit of its own, which may stay wrong in a block that is right.
    """
    rows = max(code.core_rows, -(-VERDICT_CHECKS // code.z))
    ones = belief[: (code.info_columns + rows) * code.z] < 0
    good = (belief[: code.info_bits] != 0).all(axis=0)
    for layer in layers[:rows]:
        good &= ~_parity(ones[layer]).any(axis=0)
    return good


def ldpc_decode(
    code: LdpcCode, llr: Array, iterations: int = 5, early_stop: bool = True
) -> Decoded:
    """Layered offset min-sum on ln(P(0) / P(1)) as [...][sent bit]. Each block stops by itself."""
    xp = module_of(llr)
    layers = [xp.asarray(layer) for layer in _layers(code)]
    blocks = llr.reshape(-1, code.sent_bits)
    belief = xp.zeros((code.columns * code.z, len(blocks)), np.float32)
    belief[code.punctured_columns * code.z :] = xp.clip(blocks, -LARGEST_LLR, LARGEST_LLR).T
    messages = [xp.zeros((1, 1, len(blocks)), np.float32) for _ in layers]
    bits = xp.zeros((len(blocks), code.info_bits), np.uint8)
    decoded, used = xp.zeros(len(blocks), bool), xp.zeros(len(blocks), np.uint8)
    active = xp.arange(len(blocks))
    for iteration in range(1, iterations + 1):
        for row, layer in enumerate(layers):
            incoming = belief[layer] - messages[row]
            messages[row] = check_messages(incoming)
            belief[layer] = incoming + messages[row]
        good = _verdict(code, layers, belief)
        bits[active] = (belief[: code.info_bits] < 0).T
        decoded[active], used[active] = good, iteration
        if early_stop and good.all():
            break
        if early_stop and good.any():
            active, belief = active[~good], belief.compress(~good, axis=-1)
            messages = [message.compress(~good, axis=-1) for message in messages]
    batch = llr.shape[:-1]
    return Decoded(bits.reshape(*batch, -1), decoded.reshape(batch), used.reshape(batch))
