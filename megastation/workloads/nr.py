"""An NR cell as work: its program, its kernels, and where a slot's results lie on the host."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.interface import Bytes
from megastation.kernels.nr.assignment import Assignment, assignment_of
from megastation.kernels.nr.cell import NrCell
from megastation.kernels.nr.slot import Op, SlotPlan
from megastation.scheduler.program import Opcode
from megastation.scheduler.scales import Scales
from megastation.traffic.nr.granted import Largest
from megastation.traffic.nr.slots import INPUT_ARRAYS, Slot, padded
from megastation.workloads.base import LoadSource, ResultSizes, Workload
from megastation.workloads.nr_costs import SlotCosts
from megastation.workloads.nr_program import SAVED_OPERANDS, nr_program


class SlotKernels(ResultSizes, Protocol):
    """What the host reads through a slot's kernels, whatever their device."""

    def symbols(
        self, assignment: Assignment, demapped: Sequence[Bytes]
    ) -> list[NDArray[np.complex64]]: ...

    def llr(
        self, assignment: Assignment, demapped: Sequence[Bytes]
    ) -> list[NDArray[np.float32]]: ...


SlotKernelFactory = Callable[[SlotPlan, bool], SlotKernels]
"""Builds the kernels, given a plan and `keep_symbols`."""


class NrWorkload(Workload):
    kernels: SlotKernels | None
    warms_on_noise = False  # zeros are a valid control input, of an empty slot, and noise is not

    def __init__(
        self,
        cell: NrCell,
        kernels: SlotKernelFactory | None = None,
        save: Collection[str] = (),
        only_sounds: bool = False,
        knows_channel: bool = False,
    ) -> None:
        self.cell, self.save = cell, tuple(save)
        self.assignment = assignment_of(cell)  # of the cell's own grants
        plan = self.plan = (
            SlotPlan(cell, knows_channel=True) if knows_channel else self.assignment.plan
        )
        is_sounded = cell.direction == "both" and cell.beams_from == "channel"  # for later beams
        stored = {SAVED_OPERANDS[name] for name in (*save, *["channel"] * is_sounded)}
        program = nr_program(plan, stored, only_sounds)
        loads, fixed = {}, {}
        for index, name in enumerate(zip(program.opcodes, program.part_of, strict=True)):
            if name[0] == Opcode.LOAD:
                array, offset, size = plan.loads[name[1]]
                loads[index] = LoadSource(INPUT_ARRAYS.index(array), offset, size)
            elif piece := plan.stores.get(name):
                fixed[index] = slice(piece.offset, piece.offset + piece.size)
        super().__init__(
            program, loads, kernels(plan, "symbols" in save) if kernels else None, fixed
        )
        self.payload_bits = self.bits_of(self.assignment)
        self.room = Largest()  # the most that a result row must hold, if grants change
        # By instruction, the most bytes that each Load and Store may move.
        self.room_bytes = {index: load.size for index, load in loads.items()}
        for index in program.stores:
            opcode, _, part = program.name(program.sources[index][0])
            if piece := plan.stores.get((opcode, part)):
                self.room_bytes[index] = piece.size
            elif opcode == Op.ESTIMATE and cell.most_layers:
                self.room_bytes[index] = plan.channel_bytes(plan.capacity.up.rows)
        self._costs = SlotCosts(plan, program, self.room_bytes) if cell.most_layers else None

    def bits_of(self, assignment: Assignment) -> int:
        channels = (*(assignment.pusch if self.cell.decodes else ()), *assignment.pdsch)
        return sum(channel.transport.size for channel in channels)

    def scales(self, assignment: Assignment, may_combine: Sequence[bool]) -> Scales | None:
        """A slot's costs, or None if the cell's grants never change.

        `may_combine` says, by uplink user, whether its HARQ buffer may be read.
        """
        return self._costs.scales(assignment, may_combine) if self._costs else None

    def scales_of(self, slot: Slot) -> Scales | None:
        own = slot.assignment
        return self._costs.scales(own, own.combines(slot.control)) if self._costs else None

    def saved(self, name: str, output: Bytes, assignment: Assignment) -> list[NDArray[Any]]:
        """An operand that `save` names, as an array for each user."""
        assert self.kernels is not None
        operands = [output[place] for place in self.stored_by(SAVED_OPERANDS[name])]
        if name == "channel":
            return assignment.channels(operands)
        read = self.kernels.symbols if name == "symbols" else self.kernels.llr
        return read(assignment, operands)

    def arrays(self, output: Bytes, slot: object = None) -> dict[str, NDArray[Any]]:
        """This slot's row of each `.npy` result file. It counts as one data symbol."""
        if self.cell.most_layers:
            own = slot.assignment if isinstance(slot, Slot) else Assignment(self.plan, (), ())
            return self._padded_arrays(output, own)
        results, arrays = self.assignment.results(output), {}
        for name in self.save:
            rows = self.saved(name, output, self.assignment)
            arrays[name] = np.concatenate(rows, axis=1) if name == "channel" else padded(rows)[None]
        if results.uplink:
            arrays["decoded"] = padded([record["payload"] for record in results.uplink])[None]
            arrays["crc_ok"] = np.array([record["decoded"] for record in results.uplink])
        if results.downlink is not None:
            arrays["downlink"] = results.downlink
        return arrays

    def _padded_arrays(self, output: Bytes, assignment: Assignment) -> dict[str, NDArray[Any]]:
        """`arrays` for changing grants. Users are in the grants' order, and the rest is zeros."""
        cell, room, results = self.cell, self.room, assignment.results(output)
        arrays: dict[str, NDArray[Any]] = {}
        for name in self.save:
            rows = self.saved(name, output, assignment)
            if name == "channel":
                shape = cell.antennas, room.layers, cell.carrier.subcarriers
                arrays[name] = np.zeros(shape, np.complex64)
                if rows:
                    arrays[name][:, : sum(row.shape[1] for row in rows)] = np.hstack(rows)
            else:
                size, kind = (
                    (room.bits, np.float32) if name == "llr" else (room.points, np.complex64)
                )
                arrays[name] = padded(rows, (room.users, size), kind)[None]
        if cell.decodes:
            blocks = [record["payload"] for record in results.uplink]
            arrays["decoded"] = padded(blocks, (room.users, room.bytes))[None]
            for name, values, dtype in (
                ("crc_ok", [record["decoded"] for record in results.uplink], np.bool_),
                ("rnti", [channel.grant.rnti for channel in assignment.pusch], np.uint16),
                ("block_bytes", list(map(len, blocks)), np.int32),
            ):
                arrays[name] = padded([np.array(values, dtype)], (1, room.users), dtype)[0]
        if results.downlink is not None:
            arrays["downlink"] = results.downlink
        return arrays
