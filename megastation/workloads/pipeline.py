"""A program of array functions, for work that is not a massive-MIMO cell.

    pipeline = Pipeline(seconds=0.5e-3)
    samples = pipeline.load("samples", iq=(np.complex64, (14, 2192)))
    grid = pipeline.step("Demodulate", demodulate, samples, grid=(np.complex64, (14, 1740)))
    pipeline.store("grid", grid)

Every operand is a set of named arrays, of fixed types and shapes.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from time import perf_counter
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from megastation.kernels.interface import BoundChain, Bytes, Call, Fields, round_up
from megastation.kernels.reference.arrays import Array, Record
from megastation.scheduler.program import Node, Opcode, ProgramBuilder
from megastation.workloads.base import LoadSource, ResultSizes, Workload

Field = tuple[DTypeLike, tuple[int, ...]]
Function = Callable[..., Fields]
"""A step. It takes each source's fields, which it must not change, and returns its own."""


def _record_type(fields: Mapping[str, Field]) -> np.dtype[np.void]:
    formats = [np.dtype((np.dtype(kind), tuple(shape))) for kind, shape in fields.values()]
    ends = np.cumsum([0, *(round_up(kind.itemsize) for kind in formats)]).tolist()
    if not ends[-1]:
        raise ValueError("an operand needs at least one field that is not empty")
    return np.dtype(
        {"names": list(fields), "formats": formats, "offsets": ends[:-1], "itemsize": ends[-1]}
    )


def _fields(memory: Array, layout: np.dtype[np.void]) -> Fields:
    record = Record(memory, layout)
    return {name: record[name] for name in layout.names or ()}


@dataclass(frozen=True, eq=False)
class Operand:
    node: Node
    layout: np.dtype[np.void]


class PipelineStep(NamedTuple):
    function: Function
    on_host: Function | None
    sources: tuple[np.dtype[np.void], ...]
    result: np.dtype[np.void]


class Pipeline:
    """Steps run in the order of their strand. A Load starts a strand, and so does `strand`."""

    def __init__(self, seconds: float) -> None:
        """`seconds` is a frame's time on the air."""
        self.seconds = seconds
        self.builder = ProgramBuilder()
        self.steps: list[
            PipelineStep
        ] = []  # an instruction's `part` is its place here, or in `inputs`
        self.inputs: dict[str, np.dtype[np.void]] = {}
        self.outputs: dict[str, Operand] = {}

    def strand(self) -> None:
        """Start a new strand, which may run beside earlier ones on another worker or device."""
        self.builder.strand(0)

    def load(self, name: str, /, **fields: Field) -> Operand:
        if name in self.inputs:
            raise ValueError(f"the pipeline already loads {name!r}")
        self.strand()
        node = self.builder.add(Opcode.LOAD, part=len(self.inputs))
        self.inputs[name] = _record_type(fields)
        return Operand(node, self.inputs[name])

    def step(
        self,
        opcode: str,
        function: Function | tuple[Function, Function],
        /,
        *sources: Operand,
        **fields: Field,
    ) -> Operand:
        """Add a step, whose result has these `fields`.

        `function` must pickle, and must use NumPy or CuPy as its arguments do. If it is a pair,
        CPUs run the second, a faster version. Several threads may call either at once.
        """
        portable, on_host = function if isinstance(function, tuple) else (function, None)
        node = self.builder.add(opcode, *(source.node for source in sources), part=len(self.steps))
        layout = _record_type(fields)
        self.steps.append(PipelineStep(portable, on_host, tuple(s.layout for s in sources), layout))
        return Operand(node, layout)

    def store(self, name: str, operand: Operand) -> None:
        if operand.node.opcode == Opcode.LOAD or operand in self.outputs.values():
            raise ValueError(f"{name!r} must be the result of a step, and be stored only once")
        self.builder.add(Opcode.STORE, operand.node)
        self.outputs[name] = operand


class StepKernels:
    """A pipeline's steps as kernels. They allocate, as the reference kernels do."""

    workspace_bytes = 0

    def __init__(self, steps: Sequence[PipelineStep]) -> None:
        self._steps = steps

    def portable(self) -> Self:
        """The same steps without their CPU versions, which need not pickle."""
        return type(self)([step._replace(on_host=None) for step in self._steps])

    def result_bytes(self, opcode: str, symbol: int, part: int) -> int:
        return self._steps[part].result.itemsize

    def run(
        self, opcode: str, symbol: int, part: int, sources: Sequence[Array], result: Array
    ) -> None:
        """One instruction, on flat uint8 arrays of NumPy or of CuPy."""
        step = self._steps[part]
        function = step.on_host or step.function
        Record(result, step.result).fill(function(*map(_fields, sources, step.sources)))

    def bind(self, calls: Sequence[Call]) -> BoundChain:
        def chain(_: Bytes, spaces: tuple[Bytes, ...], seconds: NDArray[np.float64]) -> None:
            for index, call in enumerate(calls):
                start, places = perf_counter(), (*call.sources, call.result)
                *sources, result = (spaces[at.space][at.offset :] for at in places)
                self.run(call.opcode, call.symbol, call.part, sources, result)
                seconds[index] = perf_counter() - start

        return chain


class PipelineInputs(NamedTuple):
    arrays: tuple[Bytes, ...]


class PipelineWorkload(Workload):
    warms_on_noise = False  # random bytes are no valid floats, sizes or indices

    def __init__(self, pipeline: Pipeline, kernels: ResultSizes) -> None:
        program, layouts = pipeline.builder.build(1, pipeline.seconds), [*pipeline.inputs.values()]
        loads = {
            index: LoadSource(part, 0, layouts[part].itemsize)
            for index, part in enumerate(program.part_of)
            if program.opcodes[index] == Opcode.LOAD
        }
        super().__init__(program, loads, kernels)
        self._inputs = dict(pipeline.inputs)
        places = {program.part_of[index]: place for index, place in self.stored.items()}
        self._outputs = {
            name: (places[operand.node.part], operand.layout)
            for name, operand in pipeline.outputs.items()
        }

    def zeros(self) -> PipelineInputs:
        return PipelineInputs(tuple(np.zeros(t.itemsize, np.uint8) for t in self._inputs.values()))

    def pack(self, inputs: Mapping[str, Mapping[str, Any]]) -> PipelineInputs:
        """Copy a frame's input to where its Loads find it."""
        arrays = self.zeros().arrays
        for memory, (name, layout) in zip(arrays, self._inputs.items(), strict=True):
            for field, view in _fields(memory, layout).items():
                if np.shape(given := inputs[name][field]) != view.shape:
                    raise ValueError(
                        f"{field} of {name} has the shape {np.shape(given)}; expected {view.shape}"
                    )
                view[...] = given
        return PipelineInputs(arrays)

    def unpack(self, output: Bytes) -> dict[str, Fields]:
        """A copy of each stored operand."""
        return {
            name: _fields(output[place].copy(), layout)
            for name, (place, layout) in self._outputs.items()
        }
