"""The program of an NR slot. `kernels/nr/slot.py` says what each instruction reads and writes."""

from collections.abc import Collection

from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.slot import CONTROL, Name, Op, SlotPlan
from megastation.scheduler.program import Node, Opcode, Program, ProgramBuilder

SAVED_OPERANDS = {"channel": Op.ESTIMATE, "symbols": Op.DEMAP, "llr": Op.DEMAP}


def nr_program(
    plan: SlotPlan, also_stored: Collection[str] = (), only_sounds: bool = False
) -> Program:
    """Build the program. Each part of a stage has a strand, so that parts can run side by side.

    A stage in one part goes on in the strand that feeds it, so a small cell has few. A Load always
    starts its strand. One that `only_sounds` ends with Estimate.
    """
    builder = ProgramBuilder()
    nodes: dict[Name, Node] = {}
    stores = 0

    def add(name: Name) -> None:
        nonlocal stores
        sources = (nodes[source] for source in plan.sources.get(name, ()))
        nodes[name] = builder.add(name[0], *sources, part=name[1])
        if name in plan.stores or name[0] in also_stored:
            builder.add(Opcode.STORE, nodes[name], part=stores)
            stores += 1

    def follows_on(read: list[Name]) -> bool:
        """Whether the open strand writes all of `read`, apart from Loads and Encode."""
        latest = next(reversed(nodes.values()))
        others = (nodes[n] for n in read if n in nodes and n[0] not in (Op.LOAD, Op.ENCODE))
        return all(node.strand == latest.strand for node in others)

    def stage(*opcodes: Op) -> None:
        parts = [part for opcode, part in plan.sources if opcode == opcodes[0]]
        stands_apart = opcodes[0] == Op.PRECODE and not plan.capacity.is_fixed  # to be skipped
        for part in parts:
            names = [(opcode, part) for opcode in opcodes if (opcode, part) in plan.sources]
            read = [source for name in names for source in plan.sources[name]]
            loads = [name for name in read if name[0] == Op.LOAD and name not in nodes]
            earlier = [nodes[name] for name in read if name in nodes]
            if opcodes[0] == Op.FFT:
                builder.strand(plan.symbols_of(part)[-1])
            elif loads or len(parts) > 1 or stands_apart or not follows_on(read):
                builder.strand(max(node.symbol for node in earlier))
            for name in (*loads, *names):
                add(name)

    builder.strand(0)
    add(CONTROL)
    stage(Op.ENCODE)
    stage(Op.FFT)
    if Op.ESTIMATE in also_stored:
        stage(Op.ESTIMATE)
    if only_sounds:
        return builder.build(SYMBOLS, plan.cell.frame_seconds)
    stage(Op.EQUALISE)
    stage(Op.DEMAP, Op.COMBINE, Op.DECODE)
    stage(Op.PRECODE)
    stage(Op.IFFT)
    return builder.build(SYMBOLS, plan.cell.frame_seconds)
