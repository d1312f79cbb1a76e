"""The transport channel of TS 38.212 clauses 6.2 and 7.2: from a block to coded bits and back."""

from collections.abc import Callable
from itertools import groupby
from typing import NamedTuple

import numpy as np

from megastation.kernels.code import LdpcCode
from megastation.kernels.nr.crc import attach_crc, crc_holds
from megastation.kernels.nr.transport import Transport
from megastation.kernels.reference.arrays import Array, module_of
from megastation.kernels.reference.bits import pad_bits
from megastation.kernels.reference.ldpc import LARGEST_LLR, ldpc_decode, ldpc_encode

Decoder = Callable[[LdpcCode, Array], tuple[Array, Array, Array]]
"""From [block][sent bit] LLRs to the information bits, parity verdicts and iterations."""


class DecodedTransportBlock(NamedTuple):
    bits: Array  # uint8 [bit]: the transport block, right or not
    ok: bool  # every CRC holds
    failed_blocks: int
    iterations: int  # the most that a code block took


def pack(bits: Array) -> Array:
    """[bit] to uint8 [byte], first bit highest."""
    return module_of(bits).packbits(bits.astype(np.uint8, copy=False))


def unpack(payload: Array) -> Array:
    return module_of(payload).unpackbits(payload)


def segment(transport: Transport, bits: Array) -> Array:
    """[bit] to [code block][information bit], with both CRCs and the fillers."""
    if bits.shape != (transport.size,):
        raise ValueError(f"the transport block has the shape {bits.shape}, not ({transport.size},)")
    blocks = attach_crc(bits, transport.crc).reshape(transport.blocks, -1)
    blocks = attach_crc(blocks, "24B") if transport.blocks > 1 else blocks
    return pad_bits(blocks, transport.code.info_bits)


def _alike(transport: Transport) -> list[tuple[slice, slice, int]]:
    """Code blocks of one length: which they are, where their coded bits lie, and that length."""
    runs, block, bit = [], 0, 0
    for length, run in groupby(transport.lengths):
        count = len(list(run))
        runs.append((slice(block, block + count), slice(bit, bit + count * length), length))
        block, bit = block + count, bit + count * length
    return runs


def rate_match(transport: Transport, words: Array, rv: int = 0) -> Array:
    """[code block][sent bit] to [coded bit]: selection, interleaving and concatenation."""
    xp, pieces = module_of(words), []
    for blocks, _, length in _alike(transport):
        order = transport.selection(rv, length).reshape(transport.bits_per_point, -1).T
        pieces.append(words[blocks].take(xp.asarray(order.ravel()), axis=1).ravel())
    return xp.concatenate(pieces)


def encode_transport(transport: Transport, bits: Array, rv: int = 0) -> Array:
    """[bit] to uint8 [coded bit], not yet scrambled."""
    if not transport.blocks:
        return bits
    words = ldpc_encode(transport.code_for(fresh=rv == 0), segment(transport, bits))
    return rate_match(transport, words, rv)


def recover_rate(transport: Transport, llr: Array, rv: int = 0) -> Array:
    """[coded bit] to float32 [code block][bit of the buffer]. HARQ combining adds these up."""
    if llr.shape != (transport.coded_bits,):
        raise ValueError(f"the LLRs have the shape {llr.shape}, not ({transport.coded_bits},)")
    xp, lap = module_of(llr), transport.buffer_bits - len(transport.fillers)
    soft = xp.zeros((transport.blocks, transport.buffer_bits), np.float32)
    for blocks, bits, length in _alike(transport):
        planes = llr[bits].reshape(-1, length // transport.bits_per_point, transport.bits_per_point)
        selected = planes.swapaxes(1, 2).reshape(-1, length)
        places = xp.asarray(transport.selection(rv, length))
        for first in range(0, length, lap):  # a bit repeats only on the next pass of the buffer
            soft[blocks, places[first : first + lap]] += selected[:, first : first + lap]
    return soft


def decode_transport(
    transport: Transport, soft: Array, decoder: Decoder | None = None, iterations: int = 10
) -> DecodedTransportBlock:
    """Decode the soft bits of `recover_rate`. Only the parity rows that were sent are used."""
    xp = module_of(soft)
    if not transport.blocks:
        return DecodedTransportBlock(xp.zeros(0, np.uint8), True, 0, 0)
    heard = xp.flatnonzero(soft.any(axis=0))
    code = transport.code_reaching(int(heard[-1]) + 1 if len(heard) else 0)
    llr = pad_bits(soft[:, : code.sent_bits], code.sent_bits)
    llr[:, transport.fillers.start : transport.fillers.stop] = LARGEST_LLR
    words, satisfied, used = decoder(code, llr) if decoder else ldpc_decode(code, llr, iterations)
    words = words[:, : transport.block_bits]
    bits = words[:, : transport.share_bits].ravel()
    # Erasures decode to zeros, whose CRC holds.
    good = (satisfied | words.any(axis=1)) & crc_holds(words, transport.block_crc)
    failed = transport.blocks - int(good.sum())
    ok = not failed and bool(crc_holds(bits, transport.crc))
    return DecodedTransportBlock(bits[: transport.size], ok, failed, int(used.max()))
