"""The CUDA kernels of an NR cell, as data: a module, its tables and each instruction's steps."""

from collections.abc import Callable
from functools import cached_property

from megastation.kernels.cuda.module import Module, assemble, constants, pointer_list
from megastation.kernels.cuda.plan import Instructions, InstructionSteps
from megastation.kernels.nr.cuda.definitions import (
    GRAPHS,
    LIFTING,
    cell_constants,
    cell_tables,
    structs,
)
from megastation.kernels.nr.cuda.mimo import Mimo
from megastation.kernels.nr.cuda.users import ByUser, graphs_of
from megastation.kernels.nr.demapped import Demapped
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.records import VERDICT
from megastation.kernels.nr.slot import Op, SlotPlan

# If the decoder's scratch were restricted, its far messages would be kept in registers.
_DECODER = """extern "C" __global__ void __launch_bounds__(Graph{0}::Z, 1)
    decode_{0}(const char* tables, const Control* control, int part, Decoding* scratch) {{
  decode_blocks<Graph{0}, {0}>(tables, control, part, scratch);
}}"""
_ENCODER = """extern "C" __global__ void __launch_bounds__(Graph{0}::Z, 1)
    encode_{0}(const char* tables, const Control* control, int part,
               const unsigned char* payloads, Sending* scratch) {{
  encode_blocks<Graph{0}, {0}>(tables, control, part, payloads, scratch);
}}"""
_SOUNDING = "windows", "despread", "delays", "filters", "interference", "doppler", "estimate"


class CudaNrKernels(Instructions):
    """Sources, results, scratch and tables must start on 256-byte boundaries.

    No kernel uses dynamic shared memory or more than 48 KB of static, so none needs an opt-in.
    """

    def __init__(self, plan: SlotPlan, keep_symbols: bool = False) -> None:
        self.plan, self.cell, self.keep_symbols = plan, plan.cell, keep_symbols
        demapped = Demapped(plan, keep_symbols)
        self.symbols, self.llr = demapped.symbols, demapped.llr
        mimo, users = Mimo(plan), ByUser(plan, demapped)
        stages: dict[str, Callable[[int], InstructionSteps]] = {
            Op.FFT: mimo.fft,
            Op.ESTIMATE: mimo.estimate,
            Op.EQUALISE: mimo.equalise,
            Op.DEMAP: users.demap,
            Op.COMBINE: users.combine,
            Op.DECODE: users.decode,
            Op.ENCODE: users.encode,
            Op.PRECODE: mimo.precode,
            Op.IFFT: mimo.ifft,
        }
        self._all = {(opcode, part): stages[opcode](part) for opcode, part in plan.sources}
        self._sizes = mimo.sizes | users.sizes | {"UserRecord": VERDICT.itemsize}
        self.tables, self._offsets = cell_tables(plan)

    @cached_property
    def module(self) -> Module:
        plan, cell, most = self.plan, self.cell, self.plan.capacity
        up, down = graphs_of(most.up) * cell.decodes, graphs_of(most.down)
        definitions = [
            *constants(cell_constants(plan, self.keep_symbols) | self._offsets),
            *pointer_list("SPECTRUM", "Spectrum", SYMBOLS),
            *pointer_list("PART", "Equalised", len(plan.parts)),
            *pointer_list("GRID", "float2", len(most.down.parts)),
            *pointer_list("BEAMS", "Beams", len(plan.parts)),
            *structs(plan),
            LIFTING,
            *(GRAPHS[graph].declare(f"Graph{graph}") for graph in sorted({*up, *down})),
        ]
        files, sized = [*_SOUNDING] * most.sounds, ["Sounding"]
        if cell.packing:
            definitions += constants({"MANTISSA_BITS": cell.packing.width})
            files.append("decompress")
        if cell.decodes:
            files += ["equalise", "tracking", "demap", "recover", *["combine"] * cell.harq]
            files += ["unspread"] * most.may_spread
            sized += ["Equalised", "Demapping", "Decoding", "UserRecord"]
        if cell.sends:
            files, sized = [*files, "send", "beams"], [*sized, "Sending", "Beams"]
        ending = [
            *map(_DECODER.format, up),
            *map(_ENCODER.format, down),
            *(f"static_assert(sizeof({name}) == {self._sizes[name]});" for name in sized),
        ]
        return assemble(definitions, [f"{name}.cu" for name in files], ending, __package__)

    def _instruction(self, opcode: str, symbol: int, part: int) -> InstructionSteps:
        self.plan.sources_of(opcode, part)
        return self._all[opcode, part]
