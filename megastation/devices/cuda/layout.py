"""Where each operand lies in a frame slot on a GPU."""

from collections.abc import Iterable, Sequence
from itertools import chain

from megastation.devices.cuda.kernel_sets import gpu_kernels
from megastation.kernels.interface import round_up
from megastation.scheduler.batches import batches_of, batchings, stages_of
from megastation.scheduler.program import Opcode, Span
from megastation.traffic.frames import SAMPLES
from megastation.workloads.base import LoadSource, Workload

ALIGNMENT = 256


class SlotLayout:
    """Each instruction's offset, size and scratch in a slot.

    A Store has the offset and size of the operand that it moves.
    """

    def __init__(self, workload: Workload) -> None:
        self.workload, self.program = workload, workload.program
        self.kernels = gpu_kernels(workload)
        program, count = self.program, len(self.program)
        self.offsets, self.sizes, self.scratch = [0] * count, [0] * count, [0] * count
        self.loads: dict[int, LoadSource] = {}
        # Where in a Load's result the word lies that gives its bits per sample.
        self.format_offsets: dict[int, int] = {}
        self.stores: dict[int, int] = {}  # each one's offset in the frame's output
        self.slot_bytes = 0
        self.batches: list[Span] = []  # that a policy may ask for
        stages: Iterable[Sequence[int]] = zip(range(count))
        if self.kernels.batcher:
            self.batches = list(dict.fromkeys(chain(*batchings(program))))
            stages = chain(*(stages_of(program, s.start, s.stop) for s in batches_of(program)))
        for rows in stages:
            self._add_stage(rows)
        self.slot_bytes = round_up(self.slot_bytes, ALIGNMENT)

    def _add_stage(self, rows: Sequence[int]) -> None:
        """Lay like operands one after another, as in the output, so that a batch is contiguous."""
        program, kernels, opcode = self.program, self.kernels, self.program.opcodes[rows[0]]
        self.slot_bytes = round_up(self.slot_bytes, ALIGNMENT)
        for index in rows:
            if opcode == Opcode.STORE:
                source = program.sources[index][0]
                self.stores[index] = self.workload.stored[source].start
                self.offsets[index], self.sizes[index] = self.offsets[source], self.sizes[source]
            elif opcode == Opcode.LOAD:
                self.sizes[index] = self._add_load(index)
                self.offsets[index] = self._take(self.sizes[index])
            else:
                self.sizes[index] = kernels.result_bytes(*program.name(index))
                self.offsets[index] = self._take(self.sizes[index])
        self.slot_bytes = round_up(self.slot_bytes, ALIGNMENT)
        for index in rows if opcode not in (Opcode.LOAD, Opcode.STORE) else ():
            self.scratch[index] = self._take(kernels.scratch_bytes(*program.name(index)))

    def extent(self, rows: Sequence[int]) -> int:
        """The bytes from the first of these like operands to the end of the last."""
        return self.offsets[rows[-1]] + self.sizes[rows[-1]] - self.offsets[rows[0]]

    def _take(self, size: int) -> int:
        offset = self.slot_bytes
        self.slot_bytes += round_up(size)
        return offset

    def _add_load(self, index: int) -> int:
        load = self.workload.loads[index]
        self.loads[index] = load
        if (unpacker := self.kernels.unpacker) and load.array == SAMPLES:
            self.format_offsets[index] = unpacker.format_offset
            return unpacker.received_bytes
        return load.size
