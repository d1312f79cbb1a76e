"""A program on one kind of device, reduced to what `auto`'s forecast needs."""

from megastation.native import table
from megastation.scheduler.costs import Costs
from megastation.scheduler.policies.forecast import (
    COMPUTE,
    INBOUND,
    OUTBOUND,
    Leaf,
    Outline,
    ProfiledInstruction,
)
from megastation.scheduler.program import Opcode
from megastation.scheduler.records import NONE

RESOURCES: dict[str, int] = {Opcode.LOAD: INBOUND, Opcode.STORE: OUTBOUND}


def outline_of(costs: Costs, paced: bool) -> Outline:
    """Build an outline, which has no times until `timing.time_outline` fills them in.

    If not `paced`, all symbols come at once.
    """
    program = costs.program
    # A placement moves whole symbols, so a leaf must have its symbol to itself.
    leaves = [
        strand
        for strand in program.strands
        if not strand.export_mask and strand.inputs and not program.strands_of[strand.symbol][1:]
    ]
    outline = Outline(
        table(Leaf, len(leaves)),
        len(leaves),
        table(ProfiledInstruction, len(program)),
        len(program),
    )
    outline.sources, edge = table(int, sum(map(len, program.sources))), 0
    for index, strand in enumerate(program.strand_of):
        step = outline.steps[index]
        step.alone, step.crowded, step.sms = (
            costs.alone[index],
            costs.crowded[index],
            costs.sms[index],
        )
        step.resource = RESOURCES.get(program.opcodes[index], COMPUTE)
        step.release = program.air_time[strand.symbol] if paced else 0.0
        step.leaf = leaves.index(strand) if strand in leaves else NONE
        step.needs_weights, step.first_source = index >= strand.meeting, edge
        for source in program.sources[index]:
            outline.sources[edge], edge = source, edge + 1
        step.source_stop = edge
        if step.leaf != NONE:
            leaf = outline.leaves[step.leaf]
            leaf.symbol, leaf.release = strand.symbol, step.release
    outline.frame_seconds = program.frame_seconds
    outline.window = program.air_time[program.symbols[-1]] if paced else 0.0
    shared = {index for strand in leaves for index in strand.inputs}
    outline.weight_bytes = sum(costs.result_bytes[index] for index in shared)
    return outline
