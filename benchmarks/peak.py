"""What one core can do at most, and the textbook operation count of each stage."""

import math
import time
from dataclasses import dataclass

import numpy as np

from megastation.kernels.cell import Cell
from megastation.kernels.cpu.call_table import WORKSPACE, CallTable
from megastation.kernels.cpu.native import load
from megastation.kernels.cpu.vectors import F32, Code, Octets, Variable
from megastation.kernels.interface import aligned_bytes

SUMS, TURNS = 12, 50_000
EDGE_OPERATIONS = 8  # min-sum: a subtraction, three minima, two signs, a choice and an addition


@dataclass(frozen=True)
class Busy:
    """Independent sums in registers: float32 multiply-adds, or saturating int8 additions."""

    width: int
    floats: bool
    sums: int = SUMS
    turns: int = TURNS

    def emit(self, code: Code, memory: Octets) -> None:
        start, lanes = (memory.view(F32), self.width // 4) if self.floats else (memory, self.width)
        term = start.load(lanes)
        sums = [Variable((start + n * lanes).load(lanes)) for n in range(self.sums)]
        for _ in code.loop(self.turns):
            for total in sums:
                old = total.value
                total.value = (
                    term.plus_product(old, term) if self.floats else old.intrinsic("sadd.sat", term)
                )
        for n, total in enumerate(sums):
            (start + n * lanes).store(total.value)


def peak(width: int, floats: bool) -> float:
    """Operations a second, in the best of many short runs."""
    memory, seconds = aligned_bytes(SUMS * width), np.zeros(200)
    calls = [[(load(Busy(width, floats)), WORKSPACE)]] * len(seconds)
    CallTable(calls, [], memory.size, time.CLOCK_THREAD_CPUTIME_ID)(memory, (), seconds)
    return SUMS * TURNS * (width // 2 if floats else width) / seconds[seconds > 0].min()


def operations(cell: Cell) -> dict[str, float]:
    """In a frame: int8 operations for LDPC, and float32 ones for the rest."""
    antennas, users = cell.antennas, cell.users
    transform = 5 * cell.fft_size * math.log2(cell.fft_size) * antennas
    product = 8 * antennas * users * cell.subcarriers
    counts = {
        "FFT": transform * len(cell.received_symbols),
        "ZF": 4 * users**2 * (3 * antennas + users) * cell.groups,  # using Hermitian symmetry
        "equalise": product * len(cell.uplink_data_symbols),
        "precode": product * len(cell.symbols("D")),
        "iFFT": transform * len(cell.symbols("D")),
    }
    if link := cell.uplink:
        edges = sum(map(len, link.code.rows())) * link.code.z
        blocks = users * len(cell.uplink_data_symbols)
        counts["LDPC"] = EDGE_OPERATIONS * edges * link.iterations * blocks
    return counts
