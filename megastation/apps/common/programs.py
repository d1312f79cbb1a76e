"""Straight chains of blocks, which one pool runs in any order, one slot at a time."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from megastation.apps.common.engine import Engine
from megastation.kernels.interface import Fields
from megastation.workloads.pipeline import Field, Function, Pipeline


class Block(NamedTuple):
    """Its function takes the fields of the block before it, and the slot's `number`."""

    opcode: str
    function: Function | tuple[Function, Function]
    takes: Mapping[str, Field]
    gives: Mapping[str, Field]
    reports: bool = False  # its result is an output even if it is not the last


def program_of(blocks: Sequence[Block], seconds: float) -> Pipeline:
    """Its outputs have the names of their opcodes."""
    pipeline = Pipeline(seconds)
    slot = pipeline.load("slot", number=(np.int32, ()))
    operand = pipeline.load("input", **blocks[0].takes)
    for block in blocks:
        operand = pipeline.step(block.opcode, block.function, operand, slot, **block.gives)
        if block.reports or block is blocks[-1]:
            pipeline.store(block.opcode, operand)
    return pipeline


class Programs:
    """`pool` goes to the engine."""

    def __init__(self, **pool: Any) -> None:
        self.pool = pool
        self.pool_name: str | None = None  # once it has run a program
        self._engine: Engine | None = None
        self._planned: list[Pipeline] = []
        self._names: dict[Pipeline, str] = {}

    def plan(self, programs: Iterable[Pipeline]) -> None:
        """Compile and warm these, in place of all before. Any other costs a new engine."""
        self._planned = list(dict.fromkeys(programs))
        self._open(self._planned)

    def _open(self, programs: Sequence[Pipeline]) -> None:
        self.close()
        if programs:
            names = {program: str(number) for number, program in enumerate(programs)}
            named = {name: program for program, name in names.items()}
            self._engine, self._names = Engine(named, slots=1, **self.pool), names
            self.pool_name = self._engine.pool_name
            silence = programs[0].inputs["input"]
            self.run(programs[0], {f: np.zeros((), silence)[f] for f in silence.names or ()})

    def run(self, program: Pipeline, fields: Fields, slot: int = 0) -> dict[str, Fields]:
        if program not in self._names:
            self._open([*self._planned, program])
        assert self._engine is not None
        inputs = {"input": fields, "slot": {"number": slot}}
        return self._engine.process(inputs, self._names[program])

    def close(self) -> None:
        if self._engine:
            self._engine.close()
        self._engine, self._names = None, {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
