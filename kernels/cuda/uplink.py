"""From a spectrum to payloads: EqDemodul and Decode."""

import numpy as np

from megastation.kernels.cell import Link
from megastation.kernels.cuda.graph import CodeGraph
from megastation.kernels.cuda.layouts import SECTOR, Layout
from megastation.kernels.cuda.module import constants, structure
from megastation.kernels.cuda.plan import InstructionSteps, LeastWork, Plan, launch
from megastation.kernels.cuda.steps import Address, Result, Scratch, Source
from megastation.kernels.cuda.tiles import WARP, Tile, pieces
from megastation.kernels.interface import round_up, uplink_record
from megastation.kernels.reference import tracking
from megastation.kernels.reference.modulation import axis_levels
from megastation.kernels.verdict import LLR_SCALE, steepest_slope

LLR_CLIP = 63  # a check's strongest message can still overturn that
DEMAP_THREADS = 128
EDGE_OPERATIONS = 8  # min-sum: a subtraction, three minima, two signs, a choice and an addition


class Uplink:
    def __init__(self, plan: Plan) -> None:
        self._plan, cell = plan, plan.cell
        self._tile = Tile.plan(cell.groups, cell.users, cell.group_size, cell.antennas)
        self._sums = Layout(sums=(np.complex64, cell.users, cell.groups * self._tile.column_tiles))
        self._equalising = LeastWork(
            cell.groups * self._tile.flops, plan.weight_bytes + plan.grid_bytes
        )
        self.files: tuple[str, ...] = ("phase.cu",) if cell.uplink_user_pilots else ()
        self.sizes = {"TileSums": self._sums.size} if self.files or cell.uplink else {}
        if cell.uplink:
            self.files += ("demodulate.cu", "decode.cu")
            self.sizes["UplinkRecord"] = round_up(uplink_record(cell).itemsize, 4)

    def definitions(self) -> list[str]:
        cell, lines = self._plan.cell, [self._tile.declare("EqualiseTile")]
        if link := cell.uplink:
            groups = tracking.tracked_groups(cell, link)
            span = cell.uplink_user_pilots - 1
            values = {
                "PER_PILOT_SPAN": 1 / span if span > 0 else 0.0,
                "UPLINK_BITS": link.bits_per_point,
                "LLR_SCALE": LLR_SCALE,
                "LLR_CLIP": LLR_CLIP,
                "STEEPEST": steepest_slope(link),
                "DEMAP_THREADS": DEMAP_THREADS,
                "TRACKED_GROUPS": groups,
                "CONFIRMING": tracking.confirming(groups * cell.group_size),
                "SLOPE_REACH": len(tracking.slopes(cell)) // 2,
                "FIRST_PADDING": tracking.padding(cell, link).start,
                "PADDING": len(tracking.padding(cell, link)),
                "PADDING_AXIS": float(axis_levels(link.bits_per_point)[0]),
                "ITERATIONS": link.iterations,
                "EARLY_STOP": bool(link.early_stop),
            }
            lines += [*constants(values), CodeGraph(link.code).declare("UplinkCode")]
            rules = {n: float(v) for n, v in vars(tracking).items() if n.isupper()}
            lines.append(structure("Rules", rules))
            lines.append(f"#define TRACKED {int(cell.uplink_user_pilots > 0)}")
        return lines

    def instruction(
        self, opcode: str, symbol: int, part: int, count: int
    ) -> InstructionSteps | None:
        cell = self._plan.cell
        if opcode == "Decode" and cell.uplink:
            return self._decode(cell.uplink, count)
        if opcode == "EqDemodul" and cell.uplink and symbol in cell.uplink_data_symbols:
            return self._demodulate(cell.uplink, cell.symbols("U").index(symbol), count)
        if opcode == "EqDemodul" and symbol in cell.symbols("U")[: cell.uplink_user_pilots]:
            return self._measure_phase(count)
        return None

    def _measure_phase(self, symbols: int) -> InstructionSteps:
        plan, cell = self._plan, self._plan.cell
        arguments: list[Address] = [Source(0), plan.user_pilots, Scratch(), *plan.parts]
        equalise = self._tile.launch("equalise_pilots", cell.groups, *arguments, symbols=symbols)
        measure = launch("measure_phase", [cell.users, symbols], WARP, Scratch(), Result())
        steps = [(equalise, self._equalising), (measure, LeastWork(0, self._sums.size))]
        return InstructionSteps(steps, 4 * cell.users, self._equalising.bytes, self._sums.size)

    def _demodulate(self, link: Link, index: int, symbols: int) -> InstructionSteps:
        plan, cell = self._plan, self._plan.cell
        own: list[Address | int] = [Scratch(), Result()]
        if known := cell.uplink_user_pilots:
            first = 1 + plan.zf_parts
            own += [Source(first), Source(first + (known > 1)), index]
        arguments: list[Address] = [Source(0), Scratch(), *plan.parts]
        equalise = self._tile.launch("equalise_points", cell.groups, *arguments, symbols=symbols)
        demap = launch("demap_users", (cell.users, symbols), DEMAP_THREADS, *own, *plan.parts)
        written = cell.users * (link.code.sent_bits + 8 * cell.subcarriers * plan.keep_symbols)
        points = plan.layouts.points.size
        work = LeastWork(self._equalising.flops, self._equalising.bytes + points)
        steps = [(equalise, work), (demap, LeastWork(0, points + written))]
        moved = self._equalising.bytes + written
        return InstructionSteps(steps, plan.layouts.demodulated.size, moved, points)

    def _decode(self, link: Link, symbols: int) -> InstructionSteps:
        plan, cell, code = self._plan, self._plan.cell, link.code
        graph, pairs, size = CodeGraph(code), pieces(cell.users, 2), uplink_record(cell).itemsize
        arguments = Source(0), plan.scrambler, Scratch(), Result()
        decode = launch("decode_blocks", [pairs, symbols], code.z, *arguments)
        operations = EDGE_OPERATIONS * cell.users * link.iterations * graph.edges * code.z
        work = LeastWork(operations, cell.users * code.sent_bits + size)
        far_bytes = max(4 * pairs * graph.words.far * code.z, SECTOR)  # always a valid address
        return InstructionSteps([(decode, work)], size, work.bytes, far_bytes)
