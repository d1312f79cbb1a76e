"""The CUDA kernels of an NR cell, as data: a module, its tables and each instruction's steps."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cuda.graph import Graph
from megastation.kernels.cuda.module import Module, assemble, constants, pointer_list
from megastation.kernels.cuda.plan import (
    COPY_EACH,
    COPY_STRETCH,
    COPY_THREADS,
    Instruction,
    Instructions,
)
from megastation.kernels.cuda.uplink import LLR_CLIP as DECODER_CLIP
from megastation.kernels.interface import Bytes
from megastation.kernels.nr.cuda.mimo import Mimo
from megastation.kernels.nr.cuda.records import Tables, declarations
from megastation.kernels.nr.cuda.users import Receivers, Senders, code_name, code_of
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.receive import ERROR_MARGIN
from megastation.kernels.nr.slot import LLR_CLIP, SOFT_CLIP, Name, Op, SlotPlan
from megastation.kernels.verdict import LLR_SCALE

# If the decoder's scratch were restricted, its far messages would be kept in registers.
_DECODER = """extern "C" __global__ void __launch_bounds__({z}, 1)
    decode_{name}(const Receiver* users, const int* chosen, const Control* control,
                  char* scratch) {{
  decode_users<Code_{name}>(users, chosen, control, scratch);
}}"""
_ENCODER = """extern "C" __global__ void __launch_bounds__({z})
    encode_{name}(const char* tables, const Sender* users, const int* chosen,
                  const unsigned char* payloads, char* scratch) {{
  encode_users<Code_{name}>(tables, users, chosen, payloads, scratch);
}}"""


class CudaNrKernels(Instructions):
    """Sources, results, scratch and tables must start on 256-byte boundaries.

    No kernel uses dynamic shared memory or more than 48 KB of static, so none needs an opt-in.
    """

    narrow_iq = False

    def __init__(self, plan: SlotPlan, keep_symbols: bool = False) -> None:
        self.plan, self.cell, self.keep_symbols = plan, plan.cell, keep_symbols
        store = Tables()
        mimo = self._mimo = Mimo(plan, store)
        self._constants = mimo.constants()
        self._receivers = [
            Receivers(plan, store, mimo, part, keep_symbols)
            for part in range(len(plan.uplink_users))
        ]
        senders = [Senders(plan, store, part) for part in range(len(plan.downlink_users))]
        feeds = [feed for part in senders for feed in part.feeds]

        def build(opcode: str, part: int) -> Instruction:
            match opcode:
                case Op.FFT:
                    return mimo.fft(part)
                case Op.ESTIMATE:
                    return mimo.estimate()
                case Op.EQUALISE:
                    return mimo.equalise(part)
                case Op.DEMAP:
                    return self._receivers[part].demap()
                case Op.COMBINE:
                    return self._receivers[part].combine()
                case Op.DECODE:
                    return self._receivers[part].decode()
                case Op.ENCODE:
                    return senders[part].encode()
                case Op.PRECODE:
                    return mimo.precode(part, feeds)
            return mimo.ifft(part)

        self._all: dict[Name, Instruction] = {name: build(*name) for name in plan.sources}
        self.tables = bytes(store.content)

    @cached_property
    def module(self) -> Module:
        plan, cell = self.plan, self.cell
        values = self._constants | {
            "USERS": cell.users,
            "UPLINK_PARTS": len(plan.uplink_bands),
            "COPY_THREADS": COPY_THREADS,
            "COPY_EACH": COPY_EACH,
            "COPY_STRETCH": COPY_STRETCH,
            "KEEP_SYMBOLS": bool(self.keep_symbols),
            "HARQ": bool(cell.harq),
            "ITERATIONS": cell.iterations,
            "EARLY_STOP": bool(cell.early_stop),
            "ERROR_MARGIN": ERROR_MARGIN,
            "LLR_SCALE": LLR_SCALE,
            "LLR_CLIP": LLR_CLIP,
            "SOFT_CLIP": SOFT_CLIP,
            "DECODER_CLIP": DECODER_CLIP,
        }
        up, down = (
            dict.fromkeys(code_of(channel.transport) for channel in channels)
            for channels in (cell.pusch if cell.decodes else (), cell.pdsch)
        )
        definitions = [
            *constants(values),
            "using IqPart = short;",
            *pointer_list("SPECTRUM", "Spectrum", SYMBOLS),
            *pointer_list("PART", "Equalised", len(plan.uplink_bands)),
            *pointer_list("GRID", "float2", len(plan.downlink_users)),
            *pointer_list("BEAMS", "Beams", len(plan.downlink_bands)),
            *declarations(),
            *(Graph(code).declare(f"Code_{code_name(code)}") for code in up | down),
        ]
        files = ["receive.cu", "interpolate.cu"]
        files += ["equalise.cu", "demap.cu", "recover.cu"] if cell.decodes else []
        files += ["combine.cu"] if cell.decodes and cell.harq else []
        files += ["send.cu", "beams.cu"] if cell.sends else []
        ending = [
            *(_DECODER.format(name=code_name(code), z=code.z) for code in up),
            *(_ENCODER.format(name=code_name(code), z=code.z) for code in down),
            *(f"static_assert(sizeof({n}) == {size});" for n, size in self._mimo.sizes().items()),
        ]
        return assemble(definitions, files, ending, __package__)

    def channel(self, estimate: Bytes) -> NDArray[np.complex64]:
        values = estimate[: self.result_bytes(Op.ESTIMATE, 0, 0)].view(np.complex64)
        return values.reshape(self.cell.antennas, self.cell.layers, -1).copy()

    def symbols(self, demapped: Sequence[Bytes]) -> list[NDArray[np.complex64]]:
        if not self.keep_symbols:
            raise ValueError("equalised symbols are kept only with keep_symbols=True")
        parts = zip(self._receivers, demapped, strict=True)
        return [points for part, memory in parts for points in part.symbols(memory)]

    def llr(self, demapped: Sequence[Bytes]) -> list[NDArray[np.float32]]:
        parts = zip(self._receivers, demapped, strict=True)
        return [llr for part, memory in parts for llr in part.llr(memory)]

    def _instruction(self, opcode: str, symbol: int, part: int) -> Instruction:
        self.plan.sources_of(opcode, part)
        return self._all[opcode, part]
