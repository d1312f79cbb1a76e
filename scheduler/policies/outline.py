"""A program on one kind of device, reduced to what `auto`'s forecast needs."""

from megastation.native import table
from megastation.scheduler.board import Load
from megastation.scheduler.costs import Costs
from megastation.scheduler.policies.forecast import Leaf, Outline
from megastation.scheduler.program import Opcode, Span


def outline_of(costs: Costs, paced: bool) -> Outline:
    """If not `paced`, all symbols are there from the start."""
    program, leaves = costs.program, []
    ends: dict[int, float] = {}
    link = sms = 0.0  # when the roots are through with each
    shared: set[int] = set()
    for strand in program.strands:
        release = program.air_time[strand.symbol] if paced else 0.0
        # A placement moves whole symbols, so a leaf must have its symbol to itself.
        if not strand.export_mask and strand.inputs and not program.strands_of[strand.symbol][1:]:
            before = sum(costs.alone[strand.start : strand.meeting])
            after = sum(costs.alone[strand.meeting : strand.stop])
            leaves.append(Leaf(strand.symbol, release, before, after, *_load(costs, strand)))
            shared.update(strand.inputs)
            continue
        time = release
        for i in range(strand.start, strand.stop):
            time = max([time, *(ends[source] for source in program.sources[i])])
            if program.opcodes[i] == Opcode.LOAD:
                time = max(time, link)
                link = time + costs.crowded[i]
                time += costs.alone[i]
            else:
                sms = max(sms, time) + costs.crowded[i]
                time = max(time + costs.alone[i], sms)
            ends[i] = time
    outline = Outline(table(Leaf, len(leaves)), len(leaves), *_load(costs, program.whole))
    for position, leaf in enumerate(leaves):
        outline.leaves[position] = leaf
    outline.frame_seconds = program.frame_seconds
    outline.window = program.air_time[program.symbols[-1]] if paced else 0.0
    outline.weights_ready, outline.roots_loaded = max(ends.values(), default=0.0), link
    outline.weight_bytes = sum(costs.result_bytes[i] for i in shared)
    return outline


def _load(costs: Costs, span: Span) -> Load:
    resources: dict[str, int] = {Opcode.LOAD: 0, Opcode.STORE: 2}
    seconds = [0.0, 0.0, 0.0]
    for index in range(span.start, span.stop):
        seconds[resources.get(costs.program.opcodes[index], 1)] += costs.crowded[index]
    return Load(*seconds)
