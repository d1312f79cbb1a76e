"""Where a step finds its arguments among a call's operands."""

from typing import Any

from megastation.kernels.cpu.call_table import Step, inside
from megastation.kernels.interface import Call, Place
from megastation.kernels.nr.slot import Op, SlotPlan


def control_field(plan: SlotPlan, call: Call, name: str, index: int = 0) -> Place:
    fields: Any = plan.control.fields
    kind, offset = fields[name]
    return inside(call.sources[0], offset + index * kind.base.itemsize)


def parts_of(plan: SlotPlan, call: Call, opcode: Op) -> Step:
    """Each part's operand, or 0 for one that the call has no use for."""
    sources = dict(zip(plan.sources[call.opcode, call.part], call.sources, strict=True))
    return tuple(sources.get(name, 0) for name in plan.sources if name[0] == opcode)
