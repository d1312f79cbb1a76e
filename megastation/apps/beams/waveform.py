"""What the base station sends: the synchronisation channel (SCH), and frames of two streams.

A slice is one of the SLICES wide beams into which the sector is divided, and has its own SCH
sequence. A chain is one polarisation's radio.
"""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell, Link
from megastation.kernels.code import WigigCode
from megastation.kernels.reference import blocks, modulation, ofdm
from megastation.kernels.reference.bits import pad_bits
from megastation.kernels.reference.pilots import common_pilot

Samples = NDArray[np.complex64]

SAMPLE_RATE = 552e6
CHAINS = 2
LINK = Link(bits_per_point=2, code=WigigCode())
# The OFDM symbol, for the shared modem. Its prefix makes 250 symbols last 1 ms.
CELL = Cell(
    CHAINS,
    CHAINS,
    "",
    None,
    None,
    fft_size=2048,
    subcarriers=1824,
    first_subcarrier=112,
    cyclic_prefix=160,
)
RUN = 5  # data symbols after each pilot symbol
RUNS = 8  # in a frame
FRAME_SYMBOLS = RUNS * (1 + RUN)
FRAMES = 5  # in a subframe, beside its SCH
FRAME_BITS = RUNS * RUN * CELL.subcarriers * CHAINS * LINK.bits_per_point
INTERLEAVED = 16  # blocks whose bits are interleaved, so that each block spans the band
BLOCKS = FRAME_BITS // (INTERLEAVED * LINK.code.sent_bits) * INTERLEAVED

SLICES = 4
SCH_LENGTH = 127
SCH_ROOTS = (25, 29, 34, 47)  # by slice


def sch_order(subframe: int) -> list[int]:
    """The slice of each SCH symbol. The first comes again at the end, and advances every
    subframe, so a mobile that changes its beam in the middle of the SCH still hears them all."""
    return [(subframe + place) % SLICES for place in range(SLICES + 1)]


@cache
def sch_sequences() -> Samples:
    """[slice][element]: Zadoff-Chu sequences, for every second subcarrier of the middle eighth."""
    n = np.arange(SCH_LENGTH)
    phases = np.outer(SCH_ROOTS, n * (n + 1)) / SCH_LENGTH
    return np.asarray(np.exp(-1j * np.pi * phases), np.complex64)


def sch_symbols() -> Samples:
    """[slice][sample], of power 1."""
    grid = np.zeros((SLICES, CELL.subcarriers), np.complex64)
    lowest = CELL.subcarriers // 2 - (SCH_LENGTH - 1)
    grid[:, lowest : lowest + 2 * SCH_LENGTH : 2] = sch_sequences()
    return np.asarray(ofdm.ofdm_modulate(CELL, grid) * (CELL.fft_size / math.sqrt(SCH_LENGTH)))


def pilots() -> Samples:
    """[subcarrier]. Chain n sends those from n on, every second one, at twice the data's power."""
    return np.asarray(math.sqrt(CHAINS) * common_pilot(CELL.subcarriers))


def frame_samples(payload: NDArray[np.uint8]) -> Samples:
    """[block][byte] to [chain][sample], of power 1 on each chain."""
    coded = blocks.encode_payload(LINK, payload, scrambled=False)
    bits = coded.reshape(-1, INTERLEAVED, LINK.code.sent_bits).swapaxes(1, 2).ravel()
    points = modulation.modulate(pad_bits(bits, FRAME_BITS), LINK.bits_per_point)
    grid = np.zeros((CHAINS, RUNS, 1 + RUN, CELL.subcarriers), np.complex64)
    grid[:, :, 1:] = np.moveaxis(points.reshape(RUNS, RUN, CELL.subcarriers, CHAINS), -1, 0)
    for chain in range(CHAINS):
        grid[chain, :, 0, chain::CHAINS] = pilots()[chain::CHAINS]
    symbols = ofdm.ofdm_modulate(CELL, grid) * (CELL.fft_size / math.sqrt(CELL.subcarriers))
    return np.asarray(symbols.reshape(CHAINS, -1))
