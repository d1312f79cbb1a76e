"""A frame slot on the GPU, as it is set up: its instructions' addresses, events and graphs."""

from itertools import pairwise

from megastation.devices.cuda.calls import Binding, Lane
from megastation.devices.cuda.driver import EVENT_UNTIMED, IN_GRAPH, Driver
from megastation.devices.cuda.instructions import Instructions
from megastation.devices.cuda.pinned import Flags
from megastation.scheduler.program import Span, bits


class GpuSlot:
    def __init__(self, driver: Driver, instructions: Instructions, base: int) -> None:
        self._driver, self.instructions = driver, instructions
        layout = self.layout = instructions.layout
        self._program, indices = layout.program, range(len(layout.program))
        self.addresses = [base + offset for offset in layout.offsets]
        self.steps = [instructions.bind(i, base) for i in indices]
        self.array_steps = {i: instructions.bind_arrays(i, base) for i in instructions.array_steps}
        read = [i for i in indices if self._program.readers[i]]
        self._events = {i: int(driver.cuEventCreate(EVENT_UNTIMED)) for i in read}

    def describe(self, index: int, binding: Binding, stream: int) -> None:
        layout = self.layout
        binding.address, binding.size = self.addresses[index], layout.sizes[index]
        if load := layout.loads.get(index):
            binding.array, binding.offset, binding.loaded = load
        if index in layout.format_offsets and (unpacker := layout.kernels.unpacker):
            binding.format = binding.address + layout.format_offsets[index]
            binding.bits = unpacker.cell.iq_bits  # the likeliest, so that no frame need say it
            self._driver.cuStreamWriteValue32(stream, binding.format, binding.bits, 0)
        binding.offset = layout.stores.get(index, binding.offset)
        binding.event, binding.needs_cupy = self._events.get(index, 0), index in self.array_steps

    def run(self, index: int, lane: Lane) -> None:
        """An instruction's kernels, from Python."""
        for step in self.steps[index]:
            step.run(lane)
        if index in self.array_steps:
            self.array_steps[index](lane)

    def graphable(self) -> list[Span]:
        """Each strand, and the two chains that it is cut into while the weights are not there.

        CuPy synchronises as it goes, so its instructions cannot be captured.
        """
        program, loads, spans = self._program, bits(self.layout.loads), []
        for strand in program.strands:
            cuts = [strand.start, strand.meeting, strand.stop] * (strand.meeting > strand.start)
            spans += [strand, *(program.span(*ends) for ends in pairwise(cuts))]
        with_cupy = bits(self.array_steps)
        return [span for span in spans if not (span.mask & with_cupy or span.export_mask & loads)]

    def capture(
        self, span: Span, lane: Lane, output: int, flags: Flags, flag: int
    ) -> tuple[int, int]:
        """Its whole and its bare graph. The lane's work area is theirs from now on."""

        def whole() -> None:
            self._record(span, lane, output)
            flags.raise_in_graph(lane.stream, flag)

        bare = 0
        if span.mask & self._program.store_mask:
            bare = self._driver.capture(lane.stream, lambda: self._record(span, lane, None))
        return int(self._driver.capture(lane.stream, whole)), int(bare)

    def _record(self, span: Span, lane: Lane, output: int | None) -> None:
        driver, layout, unwritten = self._driver, self.layout, set(span.inputs)
        for index in range(span.start, span.stop):
            for source in sorted(unwritten.intersection(self._program.sources[index])):
                self._await(source, lane.stream)
                unwritten.remove(source)
            self.run(index, lane)
            if index in layout.stores and output is not None:
                target, size = output + layout.stores[index], layout.sizes[index]
                driver.cuMemcpyDtoHAsync(target, self.addresses[index], size, lane.stream)
            if span.export_mask >> index & 1:
                driver.cuEventRecordWithFlags(self._events[index], lane.stream, IN_GRAPH)

    def _await(self, operand: int, stream: int) -> None:
        self._driver.cuStreamWaitEvent(stream, self._events[operand], IN_GRAPH)
