"""Where in the arena a launch finds its frame's input and output."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.devices.cuda.arena import Arena
from megastation.devices.cuda.layout import SlotLayout
from megastation.kernels.interface import Bytes
from megastation.scheduler.messages import Launch
from megastation.traffic.frames import SAMPLES, Frame
from megastation.workloads.base import Inputs, Station


@dataclass(frozen=True)
class NarrowFrame(Frame):
    """A frame that also holds its samples as an 8-bit cell's kernels load them."""

    high_bytes: NDArray[np.int8] | None = None


def high_bytes(iq: NDArray[np.int16]) -> NDArray[np.int8]:
    return np.ascontiguousarray(iq, "<i2").view(np.int8)[..., 1::2]


def loaded_bytes(layout: SlotLayout, frame: Inputs, index: int) -> NDArray[Any]:
    """What the Load at `index` brings."""
    which, offset, size = layout.loads[index]
    array = frame.arrays[which]
    assert array is not None
    if which == SAMPLES and layout.kernels.narrow_iq:
        return high_bytes(array.reshape(-1)[offset : offset + size]).view(np.uint8)
    return array.reshape(-1).view(np.uint8)[offset : offset + size]


class Slot:
    """What is known of one slot's frame, so that its arrays are looked up only once."""

    __slots__ = ("frame", "inputs", "number", "output", "output_at")

    def __init__(self) -> None:
        self.number: int | None = None
        self.frame: Inputs | None = None
        self.inputs: Sequence[int | None] = ()  # the offset of each array that is in the arena
        self.output: Bytes | None = None
        self.output_at = 0


class HostFrames:
    """One RU's slots. Input that is not in the arena is copied there as its Load is launched."""

    def __init__(self, arena: Arena, station: Station, layout: SlotLayout) -> None:
        self._arena, self._station, self.layout = arena, station, layout
        self.slots = station.unit.slots
        self._slots = [Slot() for _ in range(self.slots)]
        self._staging: Sequence[dict[int, tuple[Bytes, int]]] = ()
        self.frames_seen = 0

    def output_at(self, slot: int) -> int:
        known, output = self._slots[slot], self._station.outputs[slot]
        if known.output is not output:
            known.output, known.output_at = output, self._offset(output)
        return known.output_at

    def input_at(self, command: Launch) -> int:
        known, index = self._slots[command.slot], command.start
        if known.number != command.frame:
            known.number = command.frame
            self.frames_seen += command.frame >= 0
        load = self.layout.loads.get(index)
        if load is None:
            return 0
        frame = self._station.inputs[command.slot]
        assert frame is not None
        if known.frame is not frame:
            known.frame, known.inputs = frame, self._locate(frame)
        start = known.inputs[load.array]
        if start is None:
            return self._stage(frame, command.slot, index)
        return start + load.offset

    def _locate(self, frame: Inputs) -> list[int | None]:
        arrays = list(frame.arrays)
        if self.layout.kernels.narrow_iq:
            arrays[SAMPLES] = frame.high_bytes if isinstance(frame, NarrowFrame) else None
        return [None if array is None else self._arena.offset_of(array) for array in arrays]

    def _stage(self, frame: Inputs, slot: int, index: int) -> int:
        if not self._staging:  # for all slots at once, which is while devices are being profiled
            self._staging = [{i: self._buffer(i) for i in self.layout.loads} for _ in self._slots]
        buffer, offset = self._staging[slot][index]
        buffer[...] = loaded_bytes(self.layout, frame, index)
        return offset

    def _buffer(self, index: int) -> tuple[Bytes, int]:
        buffer = self._arena.allocate(self.layout.sizes[index])
        return buffer, self._offset(buffer)

    def _offset(self, memory: Bytes) -> int:
        offset = self._arena.offset_of(memory)
        if offset is None:
            raise ValueError("a cuda pool's outputs must come from its own host_bytes")
        return offset
