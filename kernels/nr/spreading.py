"""Transform precoding, or DFT-s-OFDM: TS 38.211 clauses 6.3.1.4, 5.2.2 and 6.4.1.1.1.2.

Each symbol's points pass through a DFT before they are mapped, and the DM-RS is a sequence of low
peak power. Here pi/2-BPSK is BPSK whose odd points are rotated by 90 degrees as they are spread.
"""

import math
from functools import cache, lru_cache

import numpy as np

from megastation.kernels.code import read_table
from megastation.kernels.nr.grant import PRB, Grant
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.sequences import gold
from megastation.kernels.reference.arrays import Array, module_of

GROUPS = 30
PHASES_IN_A_WORD = 12
LEAST_FOR_TWO = 72  # elements, from which a group has two sequences


@cache
def root_length(length: int) -> int:
    """The length of the repeated Zadoff-Chu sequence, or 0 if the phases come from a table."""
    if length <= GROUPS:
        return 31 * (length == GROUPS)
    return next(
        n for n in range(length - 1, 0, -1) if all(n % d for d in range(2, math.isqrt(n) + 1))
    )


@cache
def sequence_words(length: int, group: int, number: int) -> tuple[int, int]:
    """The root and the first index of a Zadoff-Chu sequence, or each phase in two bits."""
    if length == GROUPS:
        return group + 1, 1
    if prime := root_length(length):
        near = prime * (group + 1)
        return (2 * near + 31) // 62 + number * (-1) ** (2 * near // 31), 0
    phases = read_table("low_papr_phases.csv")[(length // 6 - 1) * GROUPS + group][2].split()
    packed = sum((int(phase) + 3) // 2 << 2 * n for n, phase in enumerate(phases))
    return packed % 4**PHASES_IN_A_WORD, packed // 4**PHASES_IN_A_WORD


def low_papr(length: int, words: tuple[int, int]) -> Array:
    """complex64 [element], of unit power."""
    n = np.arange(length)
    if prime := root_length(length):
        m = (n + words[1]) % prime
        turns = -(m * (m + 1) // 2 * words[0] % prime) / prime
    else:
        turns = (np.array(words)[n // PHASES_IN_A_WORD] >> n % PHASES_IN_A_WORD * 2 & 3) / 4 - 3 / 8
    return np.exp(2j * np.pi * turns).astype(np.complex64)


@lru_cache(maxsize=256)
def _hops(seed: int) -> Array:
    return gold(seed, 8 * SYMBOLS * 160)


def dmrs_words(grant: Grant, slot: int, symbol: int) -> tuple[int, int]:
    """The `sequence_words` of a DM-RS symbol. Both of a double DM-RS use the first one's."""
    dmrs, length = grant.dmrs, grant.prbs * PRB // 2
    time = SYMBOLS * slot + max(first for first in grant.occasions if first <= symbol)
    hop = number = 0
    if dmrs.hopping == "group":
        hop = int(np.packbits(_hops(dmrs.n_id // GROUPS)[8 * time :][:8], bitorder="little")[0])
    if dmrs.hopping == "sequence" and length >= LEAST_FOR_TWO:
        number = int(_hops(dmrs.n_id)[time])
    return sequence_words(length, (hop + dmrs.n_id) % GROUPS, number)


def _quarter_turns(grant: Grant) -> Array:
    return np.resize(
        np.array([1, 1j if grant.bits_per_point == 1 else 1], np.complex64), PRB * grant.prbs
    )


def spread(grant: Grant, points: Array) -> Array:
    """The DFT of each symbol's points. Both the points and the result are [1][data element]."""
    xp, turns = module_of(points), _quarter_turns(grant)
    turned = points.reshape(-1, len(turns)) * xp.asarray(turns)
    return xp.fft.fft(turned, norm="ortho").astype(np.complex64).reshape(1, -1)


def unspread(grant: Grant, symbols: Array, variance: Array) -> tuple[Array, Array]:
    """Unbiased subcarriers to unbiased points, each with its error's power, by symbol.

    Each subcarrier is weighed as an MMSE equaliser would, so that a fade does not spoil them all.
    """
    xp, turns = module_of(symbols), _quarter_turns(grant)
    weights = 1 / (1 + variance.reshape(-1, len(turns)))
    gain = weights.mean(axis=1, keepdims=True)
    points = xp.fft.ifft(symbols.reshape(weights.shape) * weights, norm="ortho") / gain
    errors = (variance.reshape(weights.shape) * weights).mean(axis=1) / gain[:, 0]
    points = (points * xp.asarray(turns.conj())).astype(np.complex64)
    return points.ravel(), xp.repeat(errors, len(turns))
