"""From samples to spectra, channel estimates and weights: UpFFT, PilotFFT and ZF."""

import numpy as np

from megastation.kernels.cuda.layouts import Layout
from megastation.kernels.cuda.module import constants, pointer_list
from megastation.kernels.cuda.plan import COPY_THREADS, Instruction, Plan, Work, copy_launch, launch
from megastation.kernels.cuda.steps import Address, Result, Scratch, Source, Step
from megastation.kernels.cuda.tiles import Tile
from megastation.kernels.interface import part_groups, round_up


class Sounding:
    files = ("unpack.cu", "estimate.cu", "gram.cu", "invert.cu", "weigh.cu")

    def __init__(self, plan: Plan) -> None:
        self._plan, cell = plan, plan.cell
        antennas, users = cell.antennas, cell.users
        groups = len(part_groups(cell, plan.zf_parts, 0))
        self._gram = Tile.plan(groups // 2, users, users, antennas)  # half of the tiles are idle
        self._weigh = Tile.plan(groups, antennas, users, users)
        self._side = 8 if users <= 16 else 16 if users <= 128 else 32  # of the inverting CTA
        padded = round_up(users, self._side)
        system = Layout(matrix=(np.complex64, padded, padded), unbias=(np.float32, users))
        self._system = system.in_arrays()
        self._window_bytes = antennas * cell.fft_size * cell.iq_bits // 4
        self.sizes = {"GroupSystem": self._system.size, "Received": plan.layouts.received_bytes}

    def definitions(self) -> list[str]:
        cell = self._plan.cell
        values = {
            "WINDOW_START": cell.receive_offset + cell.cyclic_prefix,
            "INVERT_SIDE": self._side,
            "IS_MMSE": cell.beamformer == "MMSE",
            "IS_MRC": cell.beamformer == "MRC",
        }
        return [
            *constants(values),
            *pointer_list("ESTIMATE", "Estimate", len(cell.pilot_symbols)),
            self._gram.declare("GramTile"),
            self._weigh.declare("WeighTile"),
        ]

    def instruction(self, opcode: str, symbol: int, part: int, count: int) -> Instruction | None:
        plan = self._plan
        if opcode == "UpFFT":
            moved = self._window_bytes + plan.grid_bytes
            return Instruction(self._transform(Result(), count), plan.layouts.spectrum_bytes, moved)
        if opcode == "PilotFFT":
            return self._pilot_fft(count)
        is_zf = opcode == "ZF" and 0 <= part <= plan.zf_parts - count
        return self._zf(part, count) if is_zf else None

    def _transform(self, spectrum: Address, symbols: int) -> list[tuple[Step, Work]]:
        plan, cell, arguments = self._plan, self._plan.cell, (Source(0), spectrum)
        shape = cell.antennas, cell.fft_size
        unpack = copy_launch("unpack_samples", *shape, *arguments, symbols=symbols)
        work = Work(0, self._window_bytes + plan.layouts.spectrum_bytes)
        return [(unpack, work), *plan.transforms(False, spectrum, symbols)]

    def _pilot_fft(self, symbols: int) -> Instruction:
        plan, cell, layouts = self._plan, self._plan.cell, self._plan.layouts
        arguments = Scratch(), plan.common_pilot, Result()
        estimate = launch("estimate_channel", [cell.antennas, symbols], COPY_THREADS, *arguments)
        heard = cell.antennas * cell.groups * layouts.sounded
        quiet = cell.antennas * (cell.fft_size - cell.subcarriers)
        work = Work(6 * heard + 4 * quiet, 16 * heard + 8 * quiet)
        return Instruction(
            [*self._transform(Scratch(), symbols), (estimate, work)],
            layouts.estimate.size,
            self._window_bytes + 8 * heard,
            layouts.spectrum_bytes,
        )

    def _zf(self, part: int, parts: int) -> Instruction:
        plan, cell = self._plan, self._plan.cell
        groups = part_groups(cell, plan.zf_parts, part)
        count, first = len(groups), groups.start
        launched = part_groups(cell, plan.zf_parts, part + parts - 1).stop - first
        estimates = [Source(pilot) for pilot in range(len(cell.pilot_symbols))]
        gram = self._gram.launch("form_gram", launched, Scratch(), first, *estimates)
        invert = launch("invert_gram", [launched], self._side**2, Scratch(), Result(), *estimates)
        weigh = self._weigh.launch("form_weights", launched, Scratch(), Result(), first, *estimates)
        tall, square = (8 * count * rows * cell.users for rows in (cell.antennas, cell.users))
        solved = count * (cell.beamformer != "MRC")
        steps = [
            (gram, Work(count * self._gram.flops // 2, tall + square // 2)),
            (invert, Work(solved * 4 * cell.users**3, square // 2 + square)),
            (weigh, Work(solved * self._weigh.flops, 2 * tall + square)),
        ]
        return Instruction(
            steps, count * plan.layouts.weights.size, 2 * tall, count * self._system.size
        )
