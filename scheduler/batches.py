"""Batches: like strands that a GPU runs as one chain, with one launch for each of their stages.

A *family* is the pilots with ZF, or a run of strands that do the same to different symbols. A
device prepares its batches before it is profiled, so a family can be cut only at a few set places.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations, groupby, pairwise

from megastation.scheduler.program import Opcode, Program, Span

Stages = tuple[tuple[int, ...], ...]

# Where a family may be cut, as shares from its end, since the last batch sets a frame's latency.
CUTS = (0.1, 0.3, 0.6)
MOST_CUTS = 2  # of one family in one frame


def families(program: Program) -> list[list[Span]]:
    def likeness(strand: Span) -> object:
        if strand.symbol in program.pilot_symbols:
            return None
        return program.opcodes[strand.start : strand.stop], strand.inputs, not strand.export_mask

    return [list(strands) for _, strands in groupby(program.strands, likeness)]


def batches_of(program: Program, cuts: Sequence[float] = ()) -> list[Span]:
    """A frame's batches with these cuts.

    A family whose results others read stays whole, so that they have only one batch to wait for.
    """
    spans = []
    for strands in families(program):
        count, is_read = len(strands), any(strand.export_mask for strand in strands)
        inner = {count - max(round(share * count), 1) for share in cuts if not is_read}
        for first, stop in pairwise(sorted({0, *inner, count})):
            spans.append(program.span(strands[first].start, strands[stop - 1].stop))
    return spans


def batchings(program: Program) -> list[list[Span]]:
    """Every way to run a frame in batches, those with the fewest first."""
    choices = (cuts for count in range(MOST_CUTS + 1) for cuts in combinations(CUTS, count))
    return [batches_of(program, cuts) for cuts in choices]


@lru_cache(1024)
def stages_of(program: Program, start: int, stop: int) -> Stages:
    """A batch's instructions, grouped by launch and in the order of running, with Loads first."""
    stages: dict[tuple[str, int], list[int]] = {}
    for index in range(start, stop):
        opcode, _, part = program.name(index)
        stages.setdefault(
            (opcode, part if opcode in (Opcode.LOAD, Opcode.STORE) else 0), []
        ).append(index)
    order = sorted(stages, key=lambda kind: (kind[0] != Opcode.LOAD, stages[kind][-1]))
    return tuple(tuple(stages[kind]) for kind in order)


def least_launch_shares(program: Program) -> list[float]:
    """Each instruction's share of a launch, if every stage of a whole family is one launch."""
    shares = [1.0] * len(program)
    for batch in batches_of(program):
        for rows in stages_of(program, batch.start, batch.stop):
            for index in rows:
                shares[index] = 1 / len(rows)
    return shares
