"""What devices know of the work: a program, its kernels, and a frame's input and output."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

from megastation.kernels.interface import Bytes, aligned_bytes, round_up
from megastation.scheduler.messages import RadioUnit
from megastation.scheduler.program import Program


class Inputs(Protocol):
    """One frame's input."""

    @property
    def arrays(self) -> tuple[NDArray[Any] | None, ...]:
        """Contiguous and writable; None for one that its program does not load."""
        ...


class LoadSource(NamedTuple):
    """The bytes that a Load brings, from one of a frame's `arrays`."""

    array: int
    offset: int
    size: int


class ResultSizes(Protocol):
    def result_bytes(self, opcode: str, symbol: int, part: int) -> int: ...


class Workload:
    """A program, its kernels, and where its input and output lie on the host.

    Without `kernels` the work is only modelled. `loads` and `stored` are keyed by instruction.
    """

    warms_on_noise = True  # a user's stage may well refuse a channel of zeros
    has_batches = False  # whether its own GPU kernels take several symbols at once

    def __init__(
        self,
        program: Program,
        loads: Mapping[int, LoadSource],
        kernels: ResultSizes | None,
        fixed: Mapping[int, slice] | None = None,
    ) -> None:
        """`fixed` places some stored operands in the output; the others follow them."""
        self.program, self.loads, self.kernels = program, loads, kernels
        self.stored = dict(fixed or {})  # each stored operand's bytes in a frame's output
        ends = [place.stop for place in self.stored.values()] if kernels else []
        self.output_bytes = round_up(max(ends, default=0))
        operands = [program.sources[store][0] for store in program.stores]
        loose = [index for index in operands if kernels and index not in self.stored]
        for index in sorted(loose, key=program.opcodes.__getitem__):
            size = self.result_bytes(index)
            self.stored[index] = slice(self.output_bytes, self.output_bytes + size)
            self.output_bytes += round_up(size)

    def stored_by(self, opcode: str) -> list[slice]:
        return [place for i, place in self.stored.items() if self.program.opcodes[i] == opcode]

    def result_bytes(self, index: int) -> int:
        assert self.kernels is not None
        return self.kernels.result_bytes(*self.program.name(index))


class HostRu:
    """The host's side of one radio unit: its workload, and each slot's input and output."""

    def __init__(
        self,
        workload: Workload,
        slots: int,
        deadline: float,
        realtime: bool,
        allocate: Callable[[int], Bytes] = aligned_bytes,
    ) -> None:
        self._allocate = allocate
        self.workload = workload
        self.unit = RadioUnit(workload.program, slots, deadline, realtime)
        self.inputs: list[Inputs | None] = [None] * slots
        self.outputs = [self.new_output() for _ in range(slots)]

    def new_output(self) -> Bytes:
        """Allocate an output buffer. Between frames, it may be swapped for a slot's own."""
        return self._allocate(self.workload.output_bytes)

    def release(self, slot: int) -> None:
        self.inputs[slot] = None
