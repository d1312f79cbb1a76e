"""What the stages of one cell share: its constants, tables and the form of an instruction."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from megastation.kernels.cell import Cell
from megastation.kernels.cuda.layouts import Layouts
from megastation.kernels.cuda.module import constants, pointer_list, structure
from megastation.kernels.cuda.steps import Address, InTables, KernelLaunch, Source, Step, Transform
from megastation.kernels.cuda.tiles import pieces
from megastation.kernels.interface import SUMMED, Sounded, Tracking, round_up
from megastation.kernels.reference import bits, leak, ofdm, pilots, survey

COPY_THREADS = 256  # in a kernel that only moves or converts data
COPY_EACH = 4  # elements that each of them has in flight
COPY_STRETCH = COPY_THREADS * COPY_EACH
TABLE_ALIGNMENT = 256
DISTINCT_USER_PILOTS = 12


class LeastWork(NamedTuple):
    """The least that must be done: arithmetic, and each byte of input and output moved once."""

    flops: int
    bytes: int


class InstructionSteps(NamedTuple):
    """Its steps, each with its work, and the bytes that it needs and must move."""

    steps: Sequence[tuple[Step, LeastWork]]
    result_bytes: int
    moved_bytes: int
    scratch_bytes: int = 0


class Instructions(ABC):
    """What a device asks of a set of CUDA kernels about each instruction."""

    def result_bytes(self, opcode: str, symbol: int, part: int) -> int:
        return self._instruction(opcode, symbol, part).result_bytes

    def scratch_bytes(self, opcode: str, symbol: int, part: int) -> int:
        return self._instruction(opcode, symbol, part).scratch_bytes

    def steps(self, opcode: str, symbol: int, part: int) -> tuple[Step, ...]:
        return tuple(step for step, _ in self._instruction(opcode, symbol, part).steps)

    def work(self, opcode: str, symbol: int, part: int) -> LeastWork:
        """The instruction's work if its steps were fused. Decode counts every iteration allowed."""
        instruction = self._instruction(opcode, symbol, part)
        return LeastWork(sum(work.flops for _, work in instruction.steps), instruction.moved_bytes)

    def step_work(self, opcode: str, symbol: int, part: int) -> tuple[LeastWork, ...]:
        return tuple(work for _, work in self._instruction(opcode, symbol, part).steps)

    @abstractmethod
    def _instruction(self, opcode: str, symbol: int, part: int) -> InstructionSteps: ...


def launch(
    name: str, grid: Sequence[int], threads: int, *arguments: Address | int | float
) -> KernelLaunch:
    x, y, z = (*grid, 1, 1)[:3]
    return KernelLaunch(name, (x, y, z), (threads, 1, 1), 0, arguments)


def copy_launch(
    name: str, rows: int, length: int, *arguments: Address, symbols: int = 1
) -> KernelLaunch:
    return launch(name, (pieces(length, COPY_STRETCH), rows, symbols), COPY_THREADS, *arguments)


class Plan:
    def __init__(self, cell: Cell, zf_parts: int, keep_symbols: bool) -> None:
        self.cell, self.zf_parts, self.keep_symbols = cell, zf_parts, keep_symbols
        self.layouts = Layouts(cell, keep_symbols)
        self.parts = tuple(Source(1 + part) for part in range(zf_parts))
        self.weight_bytes = 8 * cell.groups * cell.antennas * cell.users
        self.grid_bytes = 8 * cell.antennas * cell.subcarriers
        self.tables = b""
        self.common_pilot = self._add_table(pilots.common_pilot(cell.subcarriers).tobytes())
        user_pilots = pilots.user_pilots(DISTINCT_USER_PILOTS, cell.subcarriers)
        self.user_pilots = self._add_table(user_pilots.tobytes())
        self.guard_bins = self._add_table(survey.guard_bins(cell).astype(np.int32).tobytes())
        inside = ~np.isin(np.arange(cell.antennas), cell.outside)
        self.inside = self._add_table(inside.astype(np.float32).tobytes())
        longest = max([link.payload_bytes for link in (cell.uplink, cell.downlink) if link] or [1])
        mask = bits.scrambler_mask(longest) * np.uint8(cell.scrambled)
        self.scrambler = self._add_table(mask.tobytes())

    def _add_table(self, content: bytes) -> InTables:
        start = round_up(len(self.tables), TABLE_ALIGNMENT)
        self.tables = self.tables.ljust(start, b"\0") + content
        return InTables(start)

    def transforms(
        self, inverse: bool, data: Address, symbols: int
    ) -> list[tuple[Step, LeastWork]]:
        """One cuFFT call for all the symbols, or one each if padded. Flops are 5 N log2 N."""
        cell, size = self.cell, self.layouts.spectrum_bytes
        work = LeastWork(
            round(5 * cell.antennas * cell.fft_size * np.log2(cell.fft_size)), 2 * size
        )
        if size == round_up(size):
            return [(Transform(cell.fft_size, cell.antennas * symbols, inverse, data), work)]
        places = (replace(data, offset=n * round_up(size)) for n in range(symbols))
        return [(Transform(cell.fft_size, cell.antennas, inverse, at), work) for at in places]

    def definitions(self) -> list[str]:
        cell = self.cell
        values = {
            "ANTENNAS": cell.antennas,
            "USERS": cell.users,
            "FFT_SIZE": cell.fft_size,
            "SAMPLES": cell.samples,
            "SUBCARRIERS": cell.subcarriers,
            "FIRST_BIN": int(ofdm.used_bins(cell)[0]),
            "GROUPS": cell.groups,
            "GROUP_SIZE": cell.group_size,
            "PILOTS": len(cell.pilot_symbols),
            "SOUNDED": self.layouts.sounded,
            "SPARE": len(survey.spare_places(cell)),
            "GUARD_SETS": len(survey.guard_bins(cell)),
            "PROBES": survey.PROBES,
            "DC_SUBCARRIER": leak.dc_subcarrier(cell),
            "SUMMED": int(SUMMED),
            "SOUNDED_ROWS": len(Sounded),
            "TRACKING_ROWS": len(Tracking),
            "ZF_PARTS": self.zf_parts,
            "SOFT_PITCH": self.layouts.soft_pitch,
            "KEEP_SYMBOLS": bool(self.keep_symbols),
            "COPY_THREADS": COPY_THREADS,
            "COPY_EACH": COPY_EACH,
            "COPY_STRETCH": COPY_STRETCH,
        }
        rows = (structure(e.__name__, {r.name: r.value for r in e}) for e in (Sounded, Tracking))
        return [*constants(values), *rows, *pointer_list("PART", "GroupWeights", self.zf_parts)]
