"""Where each operand lies in a frame slot on a GPU."""

from megastation.devices.cuda.kernel_sets import gpu_kernels
from megastation.kernels.interface import round_up
from megastation.scheduler.program import Opcode
from megastation.traffic.frames import SAMPLES
from megastation.workloads.base import Load, Workload

ALIGNMENT = 256


class SlotLayout:
    """By instruction. A Store has the offset and size of the operand that it moves."""

    def __init__(self, workload: Workload) -> None:
        self.workload, self.program = workload, workload.program
        self.kernels = gpu_kernels(workload)
        self.offsets: list[int] = []
        self.sizes: list[int] = []
        self.scratch: list[int] = []
        self.loads: dict[int, Load] = {}
        self.format_offsets: dict[int, int] = {}  # in a Load's result, of its samples' bits
        self.stores: dict[int, int] = {}  # each one's offset in the frame's output
        self.slot_bytes = 0
        for index, opcode in enumerate(self.program.opcodes):
            if opcode == Opcode.STORE:
                source = self.program.sources[index][0]
                self.stores[index] = workload.stored[source].start
                offset, size, scratch = self.offsets[source], self.sizes[source], 0
            elif opcode == Opcode.LOAD:
                size = self._add_load(index)
                offset, scratch = self._take(size), 0
            else:
                size = self.kernels.result_bytes(*self.program.name(index))
                offset = self._take(size)
                scratch = self._take(self.kernels.scratch_bytes(*self.program.name(index)))
            self.offsets.append(offset)
            self.sizes.append(size)
            self.scratch.append(scratch)

    def _take(self, size: int) -> int:
        offset = self.slot_bytes
        self.slot_bytes += round_up(size, ALIGNMENT)
        return offset

    def _add_load(self, index: int) -> int:
        if self.program.strand_of[index].start != index:
            raise ValueError(f"on a GPU a Load must start its strand; instruction {index} does not")
        load = self.workload.loads[index]
        self.loads[index] = load
        if (unpacker := self.kernels.unpacker) and load.array == SAMPLES:
            self.format_offsets[index] = unpacker.format_offset
            return unpacker.received_bytes
        return load.size
