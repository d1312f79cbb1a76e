"""The synchronisation signal block's grid (TS 38.211 7.4.3) and its place in time (38.213 4.1)."""

from functools import cache

import numpy as np

from megastation.kernels.nr.control import pbch, sync
from megastation.kernels.nr.control.pbch import Ssb
from megastation.kernels.nr.ofdm import normal_prefix
from megastation.kernels.nr.sequences import gold_points
from megastation.kernels.reference.arrays import Array
from megastation.kernels.reference.ofdm import to_bodies

SHAPE = SYMBOLS, SUBCARRIERS = 4, 240
SYNC_BAND = slice(56, 56 + sync.LENGTH)
SYNC_CENTRE = SUBCARRIERS // 2 - SYNC_BAND.start  # this value of the PSS lies at the SSB's centre
NUMEROLOGIES = (0, 1, 3, 4)  # the standard has no SSB at 60 kHz
SYMBOL_TIME = 137 / 128  # with its prefix, over the spacing


@cache
def pbch_places(cell_id: int) -> tuple[Array, Array]:
    """The masks of the PBCH's data and of its DM-RS."""
    used = np.ones(SHAPE, bool)
    used[0] = used[2, 48:192] = False
    pilot = np.arange(SUBCARRIERS) % 4 == cell_id % 4
    return used & ~pilot, used & pilot


def pbch_dmrs(cell_id: int, dmrs_index: int) -> Array:
    return gold_points((dmrs_index + 1) * ((cell_id // 4 + 1 << 11) + 64) + cell_id % 4, 144)


def pilot_grid(cell_id: int, dmrs_index: int) -> Array:
    """The block without the PBCH's data."""
    grid = np.zeros(SHAPE, np.complex64)
    grid[0, SYNC_BAND], grid[2, SYNC_BAND] = sync.pss(cell_id), sync.sss(cell_id)
    grid[pbch_places(cell_id)[1]] = pbch_dmrs(cell_id, dmrs_index)
    return grid


def ssb_grid(ssb: Ssb) -> Array:
    grid = pilot_grid(ssb.cell_id, ssb.dmrs_index)
    grid[pbch_places(ssb.cell_id)[0]] = pbch.symbols(ssb)
    return grid


def ssb_waveform(grid: Array, fft_size: int) -> Array:
    """The block alone. None of its symbols is ever one with the longer prefix."""
    return to_bodies(grid, fft_size)[:, np.arange(-normal_prefix(fft_size), fft_size)].ravel()


def first_symbol(numerology: int, index: int) -> int:
    """The first symbol of SSB `index` in its half frame, in cases A, C, D and E."""
    if numerology < 2:
        return 14 * (index // 2) + (2, 8)[index % 2]
    firsts = (4, 8, 16, 20) if numerology == 3 else (8, 12, 16, 20, 32, 36, 40, 44)
    group, member = divmod(index, len(firsts))
    return 7 * len(firsts) * (group + group // 4) + firsts[member]
