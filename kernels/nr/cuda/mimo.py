"""The stages that go by symbol or by frequency: the modem, Estimate, Equalise and ZfPrecode.

Launches are sized for the most that a part can hold. Their `LeastWork` is that of the cell's own
grants.
"""

import math

from megastation.kernels.cuda.plan import (
    COPY_STRETCH,
    COPY_THREADS,
    InstructionSteps,
    LeastWork,
    launch,
)
from megastation.kernels.cuda.steps import (
    Address,
    InTables,
    Result,
    Scratch,
    Source,
    Step,
    Transform,
)
from megastation.kernels.cuda.tiles import WARP, pieces
from megastation.kernels.interface import round_up
from megastation.kernels.nr.bands import MARGIN, SUBBAND, WINDOW, cut_bands
from megastation.kernels.nr.cuda.definitions import CHUNK, THREADS, transform_size
from megastation.kernels.nr.grant import MOST_DMRS, PRB, overlap
from megastation.kernels.nr.interference import MOST_INTERFERERS
from megastation.kernels.nr.interpolation import DELAY_BINS, LONGEST_LOOK, MOST_LOOKS, NODE_STEP
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.samples import PREFIX_PIECES, WINDOW_ROWS
from megastation.kernels.nr.shared_channel import SharedChannel
from megastation.kernels.nr.slot import Op, SlotPlan

PRODUCT = 8  # flops in a complex multiply-add
MOTION_BYTES = 20
Steps = list[tuple[Step, LeastWork]]


def sources_by_part(plan: SlotPlan, opcode: str, part: int, wanted: Op) -> list[Source]:
    """An address for every part of `wanted`, as kernels take all. Unused ones get any address."""
    names = plan.sources[opcode, part]
    return [Source(names.index(n) if n in names else 0) for n in plan.sources if n[0] == wanted]


class Mimo:
    def __init__(self, plan: SlotPlan) -> None:
        self._plan, self._cell, self._size = plan, plan.cell, transform_size(plan)
        most, antennas = plan.capacity, plan.cell.antennas
        width, users, rows = most.width, max(most.up.users, 1), max(most.up.rows, 1)
        self._spectrum_bytes = 8 * antennas * self._size
        self._threads = PRB * (max(most.up.rows, most.down.rows) + SYMBOLS)
        by_antenna = most.pilot_rows * 4 * (width + MARGIN) + most.occasions * rows * width
        noise = round_up(antennas * (8 * MOST_INTERFERERS + 4) + 4, 8) * (width // SUBBAND)
        floats = (
            MOST_DMRS * (2 * width + 1)
            + 2 * most.lists.pieces
            + most.lists.pairs * (2 * DELAY_BINS + 9)
            + 1
        )
        self.sizes = {
            "Sounding": round_up(
                8 * antennas * by_antenna + noise + 4 * floats + MOTION_BYTES * users, 8
            ),
            "Equalised": round_up(12 * rows * SYMBOLS * width + MOTION_BYTES * users, 8),
            "Beams": SYMBOLS * antennas * (8 * width + 4),
        }

    def _spectra(self, opcode: str, part: int) -> list[Address]:
        found = {
            symbol: Source(index, row * self._spectrum_bytes)
            for index, (name, source) in enumerate(self._plan.sources[opcode, part])
            if name == Op.FFT
            for row, symbol in enumerate(self._plan.symbols_of(source))
        }
        return [found.get(symbol, Source(0)) for symbol in range(SYMBOLS)]

    def _sound(self, opcode: str, part: int, follows: bool) -> Steps:
        """The steps of `estimation.sound`. Its second pass seldom has anything to do."""
        most, antennas, head = (
            self._plan.capacity,
            self._cell.antennas,
            (InTables(), Source(0), part),
        )
        elements = most.pilot_rows * antennas * len(self._plan.parts[part])
        grid = pieces(most.width + 2 * MARGIN, THREADS["DESPREAD"]), pieces(antennas, CHUNK)
        despread = launch(
            "despread", grid, THREADS["DESPREAD"], *head, Scratch(), *self._spectra(opcode, part)
        )
        steps: Steps = [(despread, LeastWork(PRODUCT * elements, 24 * elements))]
        looks = most.lists.pairs * MOST_LOOKS * LONGEST_LOOK // 2 * DELAY_BINS
        filters = most.lists.pieces * (WINDOW // 2) * (WINDOW**2 // 4 + 4 * NODE_STEP * antennas)
        for again in 0, 1:
            passes = (
                (
                    launch(
                        "model_pairs", [most.lists.pairs], THREADS["DELAY"], *head, again, Scratch()
                    ),
                    looks,
                ),
                (
                    launch(
                        "filter_pieces", [most.lists.pieces], THREADS["FILTER"], *head, Scratch()
                    ),
                    filters,
                ),
                (
                    launch(
                        "fit_noise",
                        [most.width // SUBBAND],
                        THREADS["NOISE"],
                        *head,
                        again,
                        Scratch(),
                    ),
                    5 * elements,
                ),
            )
            steps += [
                (step, LeastWork(0, 0) if again else LeastWork(PRODUCT * n, 8 * elements))
                for step, n in passes
            ]
        follow = launch(
            "follow_users", [most.up.users], THREADS["MOTION"], *head, int(follows), Scratch()
        )
        return [*steps, (follow, LeastWork(PRODUCT * elements // PRB, 8 * elements // PRB))]

    def _solving(self, channels: tuple[SharedChannel, ...], part: int) -> LeastWork:
        """The work of equalising or precoding: each symbol's samples and points are moved once."""
        antennas, flops, moved = self._cell.antennas, 0, 0
        for subcarriers, layers in cut_bands([channel.grant for channel in channels]):
            count, width = len(layers), len(overlap(subcarriers, self._plan.parts[part]))
            flops += PRODUCT * width * count * (antennas + count) * (count + SYMBOLS)
            moved += 8 * width * SYMBOLS * (antennas + count)
        return LeastWork(flops, moved)

    def _instruction(self, steps: Steps, size: int) -> InstructionSteps:
        scratch = self.sizes["Sounding"] * self._plan.capacity.sounds
        return InstructionSteps(steps, size, sum(work.bytes for _, work in steps), scratch)

    def _prbs(self, part: int) -> int:
        return len(self._plan.parts[part]) // PRB

    def estimate(self, part: int) -> InstructionSteps:
        rows, arguments = (
            self._plan.capacity.up.rows,
            (InTables(), Source(0), part, Scratch(), Result()),
        )
        save, size = (
            launch("save_channel", (self._prbs(part), rows), PRB * CHUNK, *arguments),
            self._plan.channel_bytes(rows),
        )
        return self._instruction(
            [*self._sound(Op.ESTIMATE, part, False), (save, LeastWork(0, size))], size
        )

    def equalise(self, part: int) -> InstructionSteps:
        follows = self._cell.interpolate_time and self._plan.capacity.occasions > 1
        arguments = (
            InTables(),
            Source(0),
            part,
            Scratch(),
            Result(),
            *self._spectra(Op.EQUALISE, part),
        )
        step = launch(
            "equalise", (self._prbs(part), SYMBOLS if follows else 1), self._threads, *arguments
        )
        steps = [
            *self._sound(Op.EQUALISE, part, follows),
            (step, self._solving(self._cell.pusch, part)),
        ]
        return self._instruction(steps, self.sizes["Equalised"])

    def precode(self, part: int) -> InstructionSteps:
        is_given, width = self._cell.beams_from == "channel", len(self._plan.parts[part])
        arguments = InTables(), Source(0), part, Source(1) if is_given else Scratch(), Result()
        grids = sources_by_part(self._plan, Op.PRECODE, part, Op.ENCODE)
        step = launch("precode", [self._prbs(part)], self._threads, *arguments, *grids)
        measure = launch(
            "measure_beams", (self._cell.antennas, SYMBOLS), WARP, Source(0), width, Result()
        )
        steps = [] if is_given else self._sound(Op.PRECODE, part, False)
        steps += [
            (step, self._solving(self._cell.pdsch, part)),
            (measure, LeastWork(0, 8 * self._cell.antennas * width)),
        ]
        return self._instruction(steps, self.sizes["Beams"])

    def _copy(self, name: str, length: int, symbols: int, *arguments: Address | int) -> Step:
        grid = pieces(length, COPY_STRETCH), self._cell.antennas, symbols
        return launch(name, grid, COPY_THREADS, *arguments)

    def _transform(self, symbols: int, inverse: bool, data: Address) -> Steps:
        """The cuFFT step, whose flops count as 5 N log2 N. A grid needs none."""
        rows, size = symbols * self._cell.antennas, self._size
        work = LeastWork(round(5 * rows * size * math.log2(size)), 16 * rows * size)
        return [] if self._cell.input == "grid" else [(Transform(size, rows, inverse, data), work)]

    def fft(self, part: int) -> InstructionSteps:
        symbols, steps = len(self._plan.row_runs[part]), Steps()
        size, rows = symbols * self._spectrum_bytes, symbols * self._cell.antennas
        if self._cell.packing:
            moved = size + rows * self._cell.row_bytes
            unpack = self._copy("decompress", self._size, symbols, Source(0), Result())
            return InstructionSteps([(unpack, LeastWork(0, moved))], size, moved)
        if self._cell.input == "samples":
            threads, read = (
                round_up(WINDOW_ROWS * PREFIX_PIECES, WARP),
                8 * WINDOW_ROWS * self._cell.carrier.prefix,
            )
            steps.append(
                (
                    launch("find_window", [1], threads, Source(0), rows, Scratch()),
                    LeastWork(read, read),
                )
            )
        convert = self._copy("convert_windows", self._size, symbols, Source(0), Scratch(), Result())
        steps += [
            (convert, LeastWork(0, size * 3 // 2)),
            *self._transform(symbols, False, Result()),
        ]
        return InstructionSteps(steps, size, size * 3 // 2, 4)

    def ifft(self, part: int) -> InstructionSteps:
        plan, symbols = self._plan, self._plan.symbol_runs[part]
        count, parts = len(symbols), map(Source, range(len(plan.parts)))
        size, spectra = count * plan.symbol_bytes, count * self._spectrum_bytes
        place = self._copy(
            "place_beams", self._size, count, InTables(), symbols.start, Scratch(), *parts
        )
        form = self._copy("form_symbols", self._cell.samples, count, Scratch(), Result())
        read = 8 * count * self._cell.antennas * self._cell.carrier.subcarriers
        steps = [
            (place, LeastWork(0, read + spectra)),
            *self._transform(count, True, Scratch()),
            (form, LeastWork(0, spectra + size)),
        ]
        return InstructionSteps(steps, size, read + size, spectra)
