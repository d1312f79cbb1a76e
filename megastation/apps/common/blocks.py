"""Pipelines that are straight chains of blocks, and take one slot at a time."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from megastation.kernels.interface import Fields
from megastation.workloads.pipeline import Field, Function, Pipeline


class Block(NamedTuple):
    """One step. Its function takes the previous block's fields, and the slot's `number`."""

    opcode: str
    function: Function | tuple[Function, Function]
    takes: Mapping[str, Field]
    gives: Mapping[str, Field]
    reports: bool = False  # its result is an output even if it is not the last


def program_of(blocks: Sequence[Block], seconds: float) -> Pipeline:
    """The blocks as a pipeline, whose outputs are named after their opcodes."""
    pipeline = Pipeline(seconds)
    slot = pipeline.load("slot", number=(np.int32, ()))
    operand = pipeline.load("input", **blocks[0].takes)
    for block in blocks:
        operand = pipeline.step(block.opcode, block.function, operand, slot, **block.gives)
        if block.reports or block is blocks[-1]:
            pipeline.store(block.opcode, operand)
    return pipeline


def inputs_of(fields: Fields, slot: int = 0) -> dict[str, Mapping[str, Any]]:
    """The inputs for one frame of a pipeline that `program_of` made."""
    return {"input": fields, "slot": {"number": slot}}
