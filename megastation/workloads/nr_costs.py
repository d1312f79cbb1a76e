"""How the work and the bytes of each of a slot's instructions follow its grants."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from megastation.kernels.nr.assignment import Assignment, Placed, assignment_of
from megastation.kernels.nr.grant import PRB
from megastation.kernels.nr.slot import CONTROL, Name, Op, SlotPlan
from megastation.scheduler.program import Opcode, Program
from megastation.scheduler.records import ALL_BYTES, SKIPPED
from megastation.scheduler.scales import Scales

IDLE_SHARE = 0.05  # of a full slot's time, which a stage takes with nothing to do
START_BYTES = 1 << 17  # that a link could carry in the time that a transfer takes to start


class _Use:
    """The work and bytes that one slot's grants need, by opcode and part.

    A Load is keyed by the name of its array, and by the part that reads it.
    """

    def __init__(self, plan: SlotPlan, assignment: Assignment, may_combine: Sequence[bool]) -> None:
        self._plan = plan
        self.amounts = defaultdict[Name, float](float)  # of work; each opcode has its own unit
        self.sizes: dict[Name, int] = {}  # of the results that are needed
        if assignment.up:
            self._add_uplink(assignment, may_combine)
        if assignment.down:
            self._add_downlink(assignment)

    def _add_uplink(self, assignment: Assignment, may_combine: Sequence[bool]) -> None:
        plan, amounts, sizes = self._plan, self.amounts, self.sizes
        heard, weights = 0, [len(user.channel.grant.occasions) for user in assignment.up]
        for part, amount, size in self._by_frequency(assignment.up, weights):
            amounts[Op.EQUALISE, part] = amounts[Op.ESTIMATE, part] = amount
            sizes[Op.EQUALISE, part] = sizes["csi", part] = ALL_BYTES
            sizes[Op.ESTIMATE, part] = size
        users = zip(assignment.up, assignment.up_ends, may_combine, strict=True)
        for (channel, part, _, _), end, combines in users:
            grant, transport = channel.grant, channel.transport
            heard |= (1 << grant.symbols) - 1 << grant.first_symbol
            buffer = transport.blocks * transport.buffer_bits
            amounts[Op.DEMAP, part] += channel.points + transport.coded_bits / 4
            amounts[Op.COMBINE, part] += buffer
            amounts[Op.DECODE, part] += buffer if grant.rv else min(buffer, transport.coded_bits)
            sizes[Op.DEMAP, part] = ALL_BYTES
            sizes[Op.COMBINE, part], sizes[Op.DECODE, part] = end.soft, end.record
            if combines:
                sizes["soft", part] = end.soft
        for part, run in enumerate(plan.row_runs):  # its rows are the slot's symbols
            if heard >> run.start & (1 << len(run)) - 1:
                sizes[Op.FFT, part] = sizes["iq", part] = ALL_BYTES

    def _add_downlink(self, assignment: Assignment) -> None:
        plan, amounts, sizes = self._plan, self.amounts, self.sizes
        for part, amount, size in self._by_frequency(assignment.down, [1] * len(assignment.down)):
            amounts[Op.PRECODE, part], sizes["channel", part] = amount, size
        users = zip(assignment.down, assignment.down_ends, strict=True)
        for (channel, part, _, _), end in users:
            amounts[Op.ENCODE, part] += channel.transport.coded_bits
            sizes["payload", part], sizes[Op.ENCODE, part] = end.payload, 8 * end.elements
        for opcode, parts in (Op.PRECODE, plan.parts), (Op.IFFT, plan.symbol_runs):
            for part in range(len(parts)):  # those without users write zeros
                sizes[opcode, part] = ALL_BYTES

    def _by_frequency(
        self, users: Sequence[Placed], weights: Sequence[int]
    ) -> Iterator[tuple[int, int, int]]:
        """For each part of the carrier that has any of these users, yield three values.

        They are the part, the weighted sum of the users' layers and subcarriers in it, and the
        bytes of a channel that holds their rows.
        """
        row_bytes, spans = self._plan.channel_bytes(1), []
        for (channel, _, _, rows), weight in zip(users, weights, strict=True):
            first = PRB * channel.grant.first_prb
            spans.append((first, first + PRB * channel.grant.prbs, weight * len(rows), max(rows)))
        for part, own in enumerate(self._plan.parts):
            amount, last_row, low, high = 0, 0, own.start, own.stop
            for first, stop, weight, row in spans:
                if first < high and low < stop:  # `min` and `max` are slow
                    width = (stop if stop < high else high) - (first if first > low else low)
                    amount, last_row = amount + weight * width, row if row > last_row else last_row
            if amount:
                yield part, amount, row_bytes * (last_row + 1)


def _names(plan: SlotPlan, program: Program) -> list[Name]:
    """Each instruction's key in `_Use`. A Store has the key of what it moves."""
    names = list[Name](zip(program.opcodes, program.part_of, strict=True))
    for index, (opcode, part) in enumerate(names):
        if opcode == Opcode.STORE:
            names[index] = names[program.sources[index][0]]
        elif opcode == Opcode.LOAD and (opcode, part) != CONTROL:
            names[index] = plan.loads[part].array, program.part_of[program.readers[index][0]]
    return names


class SlotCosts:
    """Gives each slot's `Scales`, which are relative to what the devices were profiled on.

    That is the cell's own grants for kernels, and `room_bytes` for transfers.
    """

    def __init__(self, plan: SlotPlan, program: Program, room_bytes: Mapping[int, int]) -> None:
        own, names = assignment_of(plan.cell), _names(plan, program)
        usual = _Use(plan, own, [False] * len(own.up)).amounts
        self._plan, self._program, self._control = plan, program, names.index(CONTROL)
        weights = [
            (1 - IDLE_SHARE) / usual[name] if usual[name] and opcode != Opcode.STORE else 0.0
            for opcode, name in zip(program.opcodes, names, strict=True)
        ]
        self._strands = [  # each under the names of its kernels
            (
                {names[i] for i in indices if program.opcodes[i] != Opcode.LOAD},
                [(i, names[i], weights[i], room_bytes.get(i, 0)) for i in indices],
            )
            for indices in (range(strand.start, strand.stop) for strand in program.strands)
        ]

    def scales(self, assignment: Assignment, may_combine: Sequence[bool]) -> Scales:
        """A strand is skipped if the slot needs none of its results."""
        use, count = _Use(self._plan, assignment, may_combine), len(self._program)
        scales, sizes = [0.0] * count, [SKIPPED] * count
        needed = use.sizes.keys()
        for names, instructions in self._strands:
            if needed.isdisjoint(names):
                continue
            for index, name, weight, room in instructions:
                # A kernel with nothing to do runs all the same, if another of its strand must.
                size = sizes[index] = use.sizes.get(name, 0 if room else ALL_BYTES)
                if weight:
                    scales[index] = IDLE_SHARE + weight * use.amounts[name]
                elif size == ALL_BYTES or not room:
                    scales[index] = 1.0
                elif size:
                    scales[index] = (size + START_BYTES) / (room + START_BYTES)
        is_read = bool(use.sizes)
        scales[self._control], sizes[self._control] = is_read, is_read * self._plan.loads[0].size
        return Scales(self._program, scales, sizes)
