"""What compiled kernels look up. None of it depends on a grant."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from megastation.kernels.code import LdpcCode
from megastation.kernels.nr.bands import SUBBAND
from megastation.kernels.nr.cell import NrCell
from megastation.kernels.nr.crc import crc
from megastation.kernels.nr.grant import PRB
from megastation.kernels.nr.interpolation import MOST_NODES, NODE_STEP, basis
from megastation.kernels.nr.samples import symbol_turns
from megastation.kernels.nr.sequences import DEGREE, SKIPPED, first_register, second_register
from megastation.kernels.reference.arrays import Array

PRBS = SUBBAND // PRB
WORD = 32
MOST_Z = 384
PILOT_WORDS = 960  # of the longest DM-RS sequence, from the lowest `reference_prb`


def turns_by_slot(cell: NrCell) -> Array:
    """The sender's phase: complex64 [slot][symbol]."""
    return np.stack([symbol_turns(cell, slot) for slot in range(cell.carrier.slots)])


@cache
def bases() -> tuple[Array, Array]:
    """Every `interpolation.basis` that a subband may need, by [nodes / 4 - 1][first PRB][last PRB].

    Returns the nodes as int32 [...][node], and the weights as float32 [...][node][subcarrier].
    """
    shape = MOST_NODES // NODE_STEP, PRBS, PRBS, MOST_NODES
    nodes, weights = np.zeros(shape, np.int32), np.zeros((*shape, SUBBAND), np.float32)
    for steps, first, last in np.ndindex(shape[:3]):
        if first <= last:
            count, start, stop = NODE_STEP * (steps + 1), PRB * first, PRB * (last + 1)
            own = basis(stop - start, count)
            nodes[steps, first, last, :count] = start + own.nodes
            weights[steps, first, last, :count, start:stop] = own.weights
    return nodes, weights


def _words(bits: Array) -> Array:
    return np.packbits(bits, bitorder="little").view(np.uint32)


@cache
def fixed_words(count: int) -> Array:
    """The half of the Gold sequence that no seed changes: uint32 [word], first bit lowest."""
    return _words(first_register(SKIPPED + WORD * count)[SKIPPED:])


@cache
def seeded_words(count: int) -> Array:
    """The other half, for each bit of the seed, in which it is linear: uint32 [bit][word]."""
    runs = (second_register(1 << bit, SKIPPED + WORD * count)[SKIPPED:] for bit in range(DEGREE))
    return np.stack(list(map(_words, runs)))


@cache
def jumps(stretches: int, words: int) -> Array:
    """The seed for each stretch of `words`: uint32 [stretch][bit of the first seed]."""
    places = WORD * words * np.arange(stretches)[:, None] + np.arange(DEGREE)
    states = [second_register(1 << bit, places[-1, -1] + 1)[places] for bit in range(DEGREE)]
    return (np.stack(states, axis=1) @ (1 << np.arange(DEGREE))).astype(np.uint32)


def by_code(codes: Sequence[LdpcCode], entries: list[list[int]]) -> Array:
    """All codes' `entries` as one int32 array, after their offsets: [base graph - 1][Z]."""
    index, start = np.zeros((2, MOST_Z + 1), int), 2 * (MOST_Z + 1)
    for code, own in zip(codes, entries, strict=True):
        index[code.base_graph - 1, code.z], start = start, start + len(own)
    return np.concatenate([index.ravel(), *entries]).astype(np.int32)


@cache
def crc_slices(name: str, count: int) -> Array:
    """int32 [zero bytes that follow][byte]: its CRC, with first bits lowest in both."""
    bits = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
    checks = np.stack([crc(np.pad(bits, [(0, 0), (0, 8 * n)]), name) for n in range(count)])
    return (checks @ (1 << np.arange(checks.shape[-1]))).astype(np.int32)
