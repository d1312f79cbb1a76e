"""From payloads to samples: Encode, Modul, Precode and iFFT."""

from megastation.kernels.cell import Link
from megastation.kernels.cuda.graph import CodeGraph
from megastation.kernels.cuda.module import constants
from megastation.kernels.cuda.plan import (
    COPY_THREADS,
    InstructionSteps,
    LeastWork,
    Plan,
    copy_launch,
    launch,
)
from megastation.kernels.cuda.steps import Address, InTables, Result, Scratch, Source, Step
from megastation.kernels.cuda.tiles import WARP, Tile, pieces
from megastation.kernels.interface import downlink_record
from megastation.kernels.reference.headroom import first_group_at_risk, may_clip, spare_points
from megastation.kernels.reference.ofdm import LOUDEST_RMS


class Downlink:
    def __init__(self, plan: Plan) -> None:
        self._plan, cell = plan, plan.cell
        self._tile = Tile.plan(cell.groups, cell.antennas, cell.group_size, cell.users)
        self.files: tuple[str, ...] = ("encode.cu", "modulate.cu") if cell.downlink else ()
        self.files += ("pilots.cu",) if cell.downlink_user_pilots else ()
        self.files += ("precode.cu", "transmit.cu")
        self.files += ("back_off.cu",) if may_clip(cell) else ()
        self.sizes = {"DownlinkRecord": downlink_record(cell).itemsize}

    def definitions(self) -> list[str]:
        cell = self._plan.cell
        values = {"ZERO_PREFIX": cell.zero_prefix, "CYCLIC_PREFIX": cell.cyclic_prefix}
        values["CALIBRATES"] = bool(cell.reference)
        lines = [*constants(values), self._tile.declare("PrecodeTile")]
        if may_clip(cell):
            spare, limit = spare_points(cell), LOUDEST_RMS * cell.fft_size
            lines += constants({"LOUDEST_LEVEL": limit, "FIRST_AT_RISK": first_group_at_risk(cell)})
            lines += constants({"FIRST_SPARE": spare.first, "SPARE_WEIGHT": spare.weight})
        if link := cell.downlink:
            values = {
                "DOWNLINK_BITS": link.bits_per_point,
                "PILOT_SPACING": cell.downlink_pilot_spacing,
            }
            lines += [*constants(values), CodeGraph(link.code).declare("DownlinkCode")]
        return lines

    def instruction(
        self, opcode: str, symbol: int, part: int, count: int
    ) -> InstructionSteps | None:
        cell = self._plan.cell
        match opcode:
            case "Encode" if cell.downlink:
                return self._encode(cell.downlink, count)
            case "Modul" if cell.downlink and symbol in cell.downlink_data_symbols:
                return self._modulate(cell.downlink, count)
            case "Modul" if symbol in cell.symbols("D")[: cell.downlink_user_pilots]:
                return self._modulate(None, count)
            case "Precode":
                return self._precode(count)
            case "iFFT":
                return self._ifft(count)
        return None

    def _encode(self, link: Link, symbols: int) -> InstructionSteps:
        users, code = self._plan.cell.users, link.code
        arguments = Source(0), self._plan.scrambler, Result()
        step = launch("encode_blocks", [users, symbols], code.z, *arguments)
        size = users * code.sent_bits
        work = LeastWork(users * CodeGraph(code).edges * code.z, users * link.payload_bytes + size)
        return InstructionSteps([(step, work)], size, work.bytes)

    def _modulate(self, link: Link | None, symbols: int) -> InstructionSteps:
        plan, cell = self._plan, self._plan.cell
        grid = pieces(cell.subcarriers, COPY_THREADS), cell.users, symbols
        name, coded = ("modulate_data", [Source(0)]) if link else ("modulate_pilots", [])
        step = launch(name, grid, COPY_THREADS, *coded, plan.user_pilots, Result())
        size = plan.layouts.points.size
        work = LeastWork(0, size + (cell.users * link.code.sent_bits if link else 0))
        return InstructionSteps([(step, work)], size, work.bytes)

    def _precode(self, symbols: int) -> InstructionSteps:
        plan, groups = self._plan, self._plan.cell.groups
        gains = Source(1 + plan.zf_parts) if plan.cell.reference else InTables()
        arguments: list[Address] = [Source(0), Result(), gains, *plan.parts]
        step = self._tile.launch("precode_points", groups, *arguments, symbols=symbols)
        moved = plan.layouts.points.size + plan.weight_bytes + plan.grid_bytes
        steps: list[tuple[Step, LeastWork]] = [(step, LeastWork(groups * self._tile.flops, moved))]
        if not may_clip(plan.cell):
            return InstructionSteps(steps, plan.layouts.precoded.size, moved)
        antennas = plan.cell.antennas
        measure = launch("measure_antennas", [antennas], WARP, Scratch(), *plan.parts)
        scale = launch("back_off", [antennas, symbols], WARP, Scratch(), Result())
        read = plan.weight_bytes * (groups - first_group_at_risk(plan.cell)) // groups
        steps += [(measure, LeastWork(0, read)), (scale, LeastWork(0, 4 * antennas * symbols))]
        return InstructionSteps(steps, plan.layouts.precoded.size, moved, 4 * antennas)

    def _ifft(self, symbols: int) -> InstructionSteps:
        plan, cell, spectrum = self._plan, self._plan.cell, self._plan.layouts.spectrum_bytes
        antennas, size = cell.antennas, downlink_record(cell).itemsize
        both = Source(0), Scratch()
        place = copy_launch("place_subcarriers", antennas, cell.fft_size, *both, symbols=symbols)
        form = copy_launch("form_samples", antennas, cell.samples, *both, Result(), symbols=symbols)
        steps: list[tuple[Step, LeastWork]] = [
            (place, LeastWork(0, plan.grid_bytes + spectrum)),
            *plan.transforms(True, Scratch(), symbols),
            (form, LeastWork(0, spectrum + size)),
        ]
        return InstructionSteps(steps, size, plan.grid_bytes + size, spectrum)
