"""How the work of each of a slot's instructions follows its grants."""

from collections import defaultdict

from megastation.kernels.nr.assignment import Assignment
from megastation.kernels.nr.grant import PRB
from megastation.kernels.nr.slot import Name, Op
from megastation.scheduler.program import Program
from megastation.scheduler.scales import Scales

IDLE_SHARE = 0.05  # of a full slot's time, which a stage takes with nothing to do


def _amounts(assignment: Assignment) -> dict[Name, float]:
    """Each opcode has a unit of its own. Transforms and transfers do not depend on the grants."""
    plan, amounts = assignment.plan, defaultdict[Name, float](float)
    for users, opcode in (assignment.up, Op.EQUALISE), (assignment.down, Op.PRECODE):
        for channel, part, _, rows in users:
            grant, transport = channel.grant, channel.transport
            first, stop = PRB * grant.first_prb, PRB * (grant.first_prb + grant.prbs)
            pilots = len(grant.occasions) if opcode == Op.EQUALISE else 1
            for number, own in enumerate(plan.parts):
                if (width := min(stop, own.stop) - max(first, own.start)) > 0:
                    amounts[opcode, number] += width * len(rows) * pilots
            if opcode == Op.PRECODE:
                amounts[Op.ENCODE, part] += transport.coded_bits
                continue
            amounts[Op.DEMAP, part] += transport.points + transport.coded_bits / 4
            buffer = transport.blocks * transport.buffer_bits
            amounts[Op.COMBINE, part] += buffer
            amounts[Op.DECODE, part] += buffer if grant.rv else min(buffer, transport.coded_bits)
    for number in range(len(plan.parts)):
        amounts[Op.ESTIMATE, number] = amounts[Op.EQUALISE, number]
    return amounts


class SlotCosts:
    """For devices that were profiled on the grants in `profiled`."""

    def __init__(self, program: Program, profiled: Assignment) -> None:
        usual, names = _amounts(profiled), zip(program.opcodes, program.part_of, strict=True)
        self._program = program
        self._varying = [
            (index, name, (1 - IDLE_SHARE) / usual[name])
            for index, name in enumerate(names)
            if usual.get(name)
        ]

    def scales(self, assignment: Assignment) -> Scales:
        amounts, values = _amounts(assignment), [1.0] * len(self._program)
        for index, name, weight in self._varying:
            values[index] = IDLE_SHARE + weight * amounts[name]
        return Scales(self._program, values)
