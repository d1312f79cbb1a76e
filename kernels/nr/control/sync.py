"""The synchronisation signals of TS 38.211 clause 7.4.2, as float32 [127] of +1 and -1."""

from functools import cache

import numpy as np

from megastation.kernels.reference.arrays import Array

LENGTH = 127
SECTORS = 3  # values of N_ID(2), which the PSS carries
CELL_IDS = 1008


@cache
def _m_sequence(tap: int, seed: int) -> Array:
    x = [seed >> i & 1 for i in range(7)]
    while len(x) < LENGTH:
        x.append(x[tap - 7] ^ x[-7])
    return 1 - 2 * np.array(x, np.float32)


def pss(cell_id: int) -> Array:
    return np.roll(_m_sequence(4, 0b1110110), -43 * (cell_id % SECTORS))


def sss(cell_id: int) -> Array:
    if not 0 <= cell_id < CELL_IDS:
        raise ValueError(f"the cell ID is {cell_id}; it must be from 0 to {CELL_IDS - 1}")
    group, sector = divmod(cell_id, SECTORS)
    first = np.roll(_m_sequence(4, 1), -15 * (group // 112) - 5 * sector)
    return first * np.roll(_m_sequence(1, 1), -(group % 112))


@cache
def every_pss() -> Array:
    return np.stack([pss(sector) for sector in range(SECTORS)])


@cache
def every_sss() -> Array:
    """[cell ID][value]."""
    return np.stack([sss(cell_id) for cell_id in range(CELL_IDS)])
