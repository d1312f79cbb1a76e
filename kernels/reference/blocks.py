"""One user's code block in one symbol, from bytes to points and back, over any leading axes."""

import math

import numpy as np

from megastation.kernels.cell import Cell, Link
from megastation.kernels.reference.arrays import Array, module_of
from megastation.kernels.reference.bits import pad_bits, scramble, to_bits, to_bytes
from megastation.kernels.reference.ldpc import ldpc_decode, ldpc_encode
from megastation.kernels.reference.modulation import modulate
from megastation.kernels.reference.pilots import downlink_data_subcarriers, user_pilots
from megastation.kernels.verdict import is_short, most_doubt


def encode_payload(link: Link, payload: Array, scrambled: bool) -> Array:
    """uint8 [...][byte] to [...][sent bit]."""
    message = to_bits(scramble(payload) if scrambled else payload, link.code.info_bits)
    return ldpc_encode(link.code, message)


def _doubt(word: Array, llr: Array) -> Array:
    """-log2 P(word), given the LLRs."""
    xp = module_of(llr)
    return xp.logaddexp(0, xp.where(word > 0, llr, -llr)).sum(axis=-1) / math.log(2)


def decode_payload(link: Link, llr: Array, scrambled: bool) -> tuple[Array, Array, Array]:
    """[...][sent bit] to the payload [...][byte], the verdicts and the iterations used."""
    bits, decoded, iterations = ldpc_decode(link.code, llr, link.iterations, link.early_stop)
    if is_short(link.code):
        decoded &= _doubt(ldpc_encode(link.code, bits), llr) <= most_doubt(link.code)
    payload = to_bytes(bits)
    return scramble(payload) if scrambled else payload, decoded, iterations


def fill_points(link: Link, coded: Array, count: int) -> Array:
    """[...][sent bit] to `count` points; the spare ones carry zero bits."""
    return modulate(pad_bits(coded, count * link.bits_per_point), link.bits_per_point)


def downlink_points(cell: Cell, coded: Array) -> Array:
    """[...][user][sent bit] to [...][user][subcarrier], with the users' pilots among the data."""
    assert cell.downlink is not None
    xp = module_of(coded)
    data = downlink_data_subcarriers(cell)
    points = xp.empty((*coded.shape[:-1], cell.subcarriers), np.complex64)
    points[...] = xp.asarray(user_pilots(cell.users, cell.subcarriers))
    points[..., xp.asarray(data)] = fill_points(cell.downlink, coded, len(data))
    return points
