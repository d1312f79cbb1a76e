"""A frame slot on the GPU, as it is set up: its instructions' addresses, events and graphs."""

from collections.abc import Sequence
from itertools import pairwise

from megastation.devices.cuda.driver import EVENT_UNTIMED, IN_GRAPH, Driver
from megastation.devices.cuda.instructions import Instructions, Rows
from megastation.devices.cuda.pinned import Flags
from megastation.devices.cuda.records import Binding, Lane
from megastation.scheduler.batches import stages_of
from megastation.scheduler.program import Span, bits


class GpuSlot:
    def __init__(self, driver: Driver, instructions: Instructions, base: int) -> None:
        self._driver, self.instructions = driver, instructions
        layout = self.layout = instructions.layout
        self._program, indices = layout.program, range(len(layout.program))
        self.addresses = [base + offset for offset in layout.offsets]
        self.steps = {rows: instructions.bind(rows, base) for rows in instructions.steps}
        self.array_steps = {i: instructions.bind_arrays(i, base) for i in instructions.array_steps}
        self._last_of = {  # by row of a batch that others read, the row whose event they wait for
            i: batch.stop - 1
            for batch in layout.batches
            for i in range(batch.start, batch.stop)
            if batch.export_mask
        }
        read = {*(i for i in indices if self._program.readers[i]), *self._last_of.values()}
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

    def run(self, rows: Rows, lane: Lane) -> None:
        """Launch these instructions' kernels from Python, during set-up."""
        for step in self.steps.get(rows, ()):
            step.run(lane)
        if rows[0] in self.array_steps:
            self.array_steps[rows[0]](lane)

    def stages(self, span: Span, is_batch: bool) -> Sequence[Rows]:
        """The stages that a span's graph runs, which are all but its Loads."""
        start, stop = span.start, span.stop
        stages = stages_of(self._program, start, stop) if is_batch else zip(range(start, stop))
        return [rows for rows in stages if rows[0] not in self.layout.loads]

    def graphable(self) -> list[Span]:
        """The spans that get graphs: each strand, and its parts before and from its `meeting`.

        CuPy synchronises as it goes, so its instructions cannot be captured.
        """
        program, loads, spans = self._program, bits(self.layout.loads), []
        for strand in program.strands:
            cuts = [strand.start, strand.meeting, strand.stop] * (strand.meeting > strand.start)
            spans += [strand, *(program.span(*ends) for ends in pairwise(cuts))]
        with_cupy = bits(self.array_steps)
        return [span for span in spans if not (span.mask & with_cupy or span.export_mask & loads)]

    def capture(
        self, span: Span, is_batch: bool, lane: Lane, output: int, flags: Flags, flag: int
    ) -> tuple[int, int]:
        """Capture a span's `Graph.whole` and `Graph.bare`, which keep the lane's work area."""

        def whole() -> None:
            self._record(span, is_batch, lane, output)
            flags.raise_in_graph(lane.stream, flag)

        bare, driver = 0, self._driver
        if span.mask & self._program.store_mask:
            bare = driver.capture(lane.stream, lambda: self._record(span, is_batch, lane, None))
        return int(driver.capture(lane.stream, whole)), int(bare)

    def _record(self, span: Span, is_batch: bool, lane: Lane, output: int | None) -> None:
        """Enqueue what a graph is to hold. Without an `output`, its Stores are left out.

        Only batches read a batch's results, so one event at its end serves for them all.
        """
        driver, layout, awaited = self._driver, self.layout, set[int]()
        exported = bool(span.export_mask) << span.stop - 1 if is_batch else span.export_mask
        for rows in self.stages(span, is_batch):
            first, last = rows[0], rows[-1]
            inputs = (i for row in rows for i in self._program.sources[row] if i < span.start)
            for source in sorted({self._last_of[i] if is_batch else i for i in inputs} - awaited):
                self._await(source, lane.stream)
                awaited.add(source)
            self.run(rows, lane)
            if first in layout.stores and output is not None:
                target, size = output + layout.stores[first], layout.extent(rows)
                driver.cuMemcpyDtoHAsync(target, self.addresses[first], size, lane.stream)
            if exported >> last & 1:
                driver.cuEventRecordWithFlags(self._events[last], lane.stream, IN_GRAPH)

    def _await(self, operand: int, stream: int) -> None:
        self._driver.cuStreamWaitEvent(stream, self._events[operand], IN_GRAPH)
