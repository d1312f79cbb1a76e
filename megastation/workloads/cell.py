"""A cell as work: its program, its kernels, and where a frame's results lie on the host."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell
from megastation.kernels.interface import Bytes, Operands, downlink_record, round_up, uplink_record
from megastation.kernels.reference.pilots import sounding_users
from megastation.scheduler.instruction_unit import (
    CALIBRATION_LOAD,
    CHANNEL_LOAD,
    SERVED_LOAD,
    FrameShape,
    frame_program,
)
from megastation.scheduler.program import Opcode
from megastation.traffic.frames import CALIBRATION, CSI, PAYLOAD, SAMPLES, SENDERS, Frame
from megastation.workloads.base import HostRu, LoadSource, Workload
from megastation.workloads.nr import NrWorkload

SAVED_OPERANDS = {
    "channel": Opcode.PILOT_FFT,
    "symbols": Opcode.EQ_DEMODUL,
    "llr": Opcode.EQ_DEMODUL,
}
KERNEL_SETS = ("tuned", "reference", "tuned:16", "tuned:32", "tuned:64")  # with bytes per vector
USERS_PER_ZF_PART = 32
MOST_ZF_PARTS = 4


def zf_parts(cell: Cell) -> int:
    """How many parts ZF is cut into, by frequency.

    In a large cell, workers can then share it, and copies of the weights start early.
    """
    return max(1, min(cell.users // USERS_PER_ZF_PART, MOST_ZF_PARTS, cell.groups))


@dataclass(frozen=True)
class Results:
    """Views of one frame's output."""

    uplink: NDArray[np.void] | None  # an `uplink_record` for each data symbol
    downlink: NDArray[np.void] | None  # a `downlink_record` for each D symbol


class CellWorkload(Workload):
    """An Agora cell's frame.

    `kernels` builds the pool's kernels; without it, it is only modelled.
    """

    kernels: Operands | None
    has_batches = True

    def __init__(
        self,
        cell: Cell,
        kernels: Callable[[Cell, int, bool], Operands] | None = None,
        save: Collection[str] = (),
        knows_channel: bool = False,
    ) -> None:
        self.cell, self.save, self.zf_parts = cell, tuple(save), zf_parts(cell)
        program = frame_program(
            FrameShape(
                len(cell.schedule),
                cell.pilot_symbols,
                cell.symbols("U") if cell.uplink else (),
                cell.symbols("D") if cell.downlink else (),
                cell.uplink_user_pilots,
                cell.downlink_user_pilots,
                self.zf_parts,
                cell.frame_seconds,
                {SAVED_OPERANDS[name] for name in save},
                knows_channel,
                bool(cell.spatial_streams),
                bool(cell.reference),
            )
        )
        loads = {
            index: _load(cell, program.symbol_of[index], program.part_of[index])
            for index, opcode in enumerate(program.opcodes)
            if opcode == Opcode.LOAD
        }
        super().__init__(
            program, loads, kernels(cell, self.zf_parts, "symbols" in save) if kernels else None
        )
        self._by_opcode = {opcode: self.stored_by(opcode) for opcode in Opcode}
        sides = (cell.uplink, cell.uplink_data_symbols), (cell.downlink, cell.downlink_data_symbols)
        self.payload_bits = sum(
            8 * link.payload_bytes * cell.streams * len(data) for link, data in sides if link
        )
        self._uplink = uplink_record(cell) if cell.uplink else None
        self._downlink = downlink_record(cell) if cell.downlink else None

    def results(self, output: Bytes) -> Results:
        uplink, downlink = self._uplink, self._downlink
        return Results(
            None if uplink is None else self._records(output, Opcode.DECODE, uplink),
            None if downlink is None else self._records(output, Opcode.IFFT, downlink),
        )

    def _records(self, output: Bytes, opcode: Opcode, dtype: np.dtype[np.void]) -> NDArray[np.void]:
        places = self._by_opcode[opcode]
        stride = round_up(places[0].stop - places[0].start)
        return np.ndarray((len(places),), dtype, output.data, places[0].start, (stride,))

    def saved(self, name: str, output: Bytes) -> NDArray[Any]:
        """An operand that `save` names, as an array in the shape that the manual gives."""
        assert self.kernels is not None
        operands = [output[place] for place in self._by_opcode[SAVED_OPERANDS[name]]]
        if name == "channel":
            return self.kernels.channel(operands)
        read = self.kernels.symbols if name == "symbols" else self.kernels.llr
        return np.stack([read(operand) for operand in operands])

    def arrays(self, output: Bytes) -> dict[str, NDArray[Any]]:
        """This frame's row of each `.npy` result file, by the file's name."""
        results = self.results(output)
        arrays = {name: self.saved(name, output) for name in self.save}
        if results.uplink is not None:
            arrays["decoded"] = results.uplink["payload"]
        if results.downlink is not None:
            arrays["downlink"] = results.downlink["samples"]
        return arrays


def _load(cell: Cell, symbol: int, part: int) -> LoadSource:
    if part == CHANNEL_LOAD:
        size = 8 * cell.groups * cell.antennas  # for each user
        users = sounding_users(cell, symbol)
        return LoadSource(CSI, size * users.start, size * len(users))
    if part == SERVED_LOAD:
        return LoadSource(SENDERS, 0, cell.users)
    if part == CALIBRATION_LOAD:
        return LoadSource(CALIBRATION, 0, 8 * cell.subcarriers * cell.antennas)
    if cell.downlink and symbol in cell.downlink_data_symbols:
        size = cell.users * cell.downlink.payload_bytes
        return LoadSource(PAYLOAD, cell.downlink_data_symbols.index(symbol) * size, size)
    size = cell.antennas * cell.samples * 2 * np.dtype(np.int16).itemsize
    return LoadSource(SAMPLES, cell.received_symbols.index(symbol) * size, size)


class CellHostRu(HostRu):
    """A `HostRu` whose workload is an Agora or NR cell, so that its inputs are `Frame`s."""

    workload: CellWorkload | NrWorkload

    def frame(self, slot: int) -> Frame | None:
        frame = self.inputs[slot]
        assert frame is None or isinstance(frame, Frame)
        return frame
