"""What the decoder's kernel needs for one code: its batches, number ranges, tables and memory."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.checks import check_count
from megastation.kernels.code import LdpcCode
from megastation.kernels.cpu.call_table import WORKSPACE, Argument, Step, inside
from megastation.kernels.cpu.layers import Layers
from megastation.kernels.cpu.machine import LINE, Machine
from megastation.kernels.cpu.min_sum import BIT, WORD, DecoderArguments, MinSum
from megastation.kernels.cpu.native import load
from megastation.kernels.interface import Bytes, Place, aligned_bytes, round_up
from megastation.kernels.reference.bits import scrambler_mask
from megastation.kernels.verdict import is_short, most_doubt, total_may_decide


@dataclass(frozen=True)
class SoftBits:
    """The decoder's input: int8 [batch][bit][block in the batch], within +-`LLR_CLIP`."""

    batch: int
    batch_bytes: int

    @classmethod
    def plan(cls, machine: Machine, code: LdpcCode, blocks: int, bits: int) -> "SoftBits":
        """The fastest batch size for so many blocks, with room for `bits` in each."""

        def cost(batch: int) -> float:
            # Each row has a fixed cost, and long columns leave the first-level cache.
            vectors = -(-code.z * batch // machine.width)
            return -(-blocks // batch) * (vectors + 0.6) * (1 + vectors / 300)

        batch = min((b for b in (1, 2, 4, 8, 16) if b <= machine.lanes_for(blocks)), key=cost)
        return cls(batch, round_up(bits * batch) + LINE)

    def pack(self, counts: NDArray[Any]) -> Bytes:
        """Soft bits in the decoder's layout, from LLR counts as [block][bit]."""
        blocks, bits = counts.shape
        padded = np.pad(counts.astype(np.int8), [(0, -blocks % self.batch), (0, 0)])
        memory = aligned_bytes(len(padded) // self.batch * self.batch_bytes)
        self._view(memory, len(padded), bits)[...] = padded.reshape(-1, self.batch, bits)
        return memory

    def unpack(self, memory: Bytes, blocks: int, bits: int) -> NDArray[np.int8]:
        return self._view(memory, blocks, bits).reshape(-1, bits)[:blocks]

    def _view(self, memory: Bytes, blocks: int, bits: int) -> NDArray[np.int8]:
        batches = memory[: -(-blocks // self.batch) * self.batch_bytes].view(np.int8)
        used = batches.reshape(-1, self.batch_bytes)[:, : bits * self.batch]
        return used.reshape(-1, bits, self.batch).swapaxes(1, 2)


class Decoder:
    def __init__(
        self,
        machine: Machine,
        code: LdpcCode,
        soft: SoftBits,
        payload_bytes: int,
        *,
        iterations: int,
        early_stop: bool,
        scrambled: bool,
    ) -> None:
        check_count("iterations", iterations, 1, 255)
        self._address = load(MinSum(machine, code.whole_graph, soft.batch))
        layers = Layers(code, soft.batch, machine.width)
        mask = aligned_bytes(round_up(payload_bytes) + LINE)
        if scrambled:
            mask[:payload_bytes] = scrambler_mask(payload_bytes)
        self._arguments: dict[str, Argument] = {
            "zeros": aligned_bytes(layers.largest_degree * machine.width),
            "mask": mask,
            "starts": layers.starts,
            "reads": layers.reads,
            "writes": layers.writes,
            "sum_starts": layers.sum_starts,
            "sum_reads": layers.sum_reads,
            "batch_bytes": soft.batch_bytes,
            "payload_bytes": payload_bytes,
            "packed_pitch": mask.size,
            "rows": code.parity_rows,
            "column_bytes": layers.column_bytes,
            "vectors": layers.vectors,
            "has_fallback": total_may_decide(code),
            "most_doubt": round(BIT * most_doubt(code)) if is_short(code) else -1,
            "iterations": iterations,
            "early_stop": early_stop,
        }
        self.workspace_bytes = 0
        for name, size in (
            ("beliefs", layers.belief_bytes),
            ("messages", layers.edges * layers.vectors * machine.width),
            ("decisions", (code.info_bits + WORD) * soft.batch + LINE),
            ("packed", mask.size * soft.batch),
        ):
            self._arguments[name] = inside(WORKSPACE, self.workspace_bytes)
            self.workspace_bytes += round_up(size)

    def step(
        self, *, blocks: int, soft: Place, heard: Place, payload: Place, used: Place, decoded: Place
    ) -> Step:
        arguments = dict(
            self._arguments,
            blocks=blocks,
            soft=soft,
            heard=heard,
            payload=payload,
            used=used,
            decoded=decoded,
        )
        return self._address, *(arguments[name] for name in DecoderArguments._fields)
