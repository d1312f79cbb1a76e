"""Tells the workers where in the arena each slot's input and output lie."""

from collections.abc import Sequence

import numpy as np

from megastation.devices.cuda.arena import Arena
from megastation.devices.cuda.layout import SlotLayout
from megastation.devices.cuda.mailbox import Mailbox
from megastation.kernels.interface import Bytes
from megastation.scheduler.records import Shared
from megastation.scheduler.scales import used_bytes
from megastation.traffic.frames import SAMPLES, PackedFrame
from megastation.workloads.base import HostRu, Inputs, LoadSource


def loaded_bytes(frame: Inputs, load: LoadSource) -> Bytes:
    array = frame.arrays[load.array]
    assert array is not None
    return array.reshape(-1).view(np.uint8)[load.offset : load.offset + load.size]


class HostFrames:
    """One RU's slots. Input that is outside the arena is copied there as its symbols arrive."""

    def __init__(
        self,
        arena: Arena,
        mailbox: Mailbox,
        shared: Shared,
        host_ru: HostRu,
        layout: SlotLayout,
        first_slot: int,
    ) -> None:
        self._shared = shared
        self._arena, self._mailbox, self._host_ru, self.layout = arena, mailbox, host_ru, layout
        self.slots, self.first_slot = host_ru.unit.slots, first_slot
        # As last seen, so that each is looked up only once.
        self._frames: list[Inputs | None] = [None] * self.slots
        self._outputs: list[Bytes | None] = [None] * self.slots
        # By slot, the input arrays that must be copied.
        self._staged: list[set[int]] = [set() for _ in range(self.slots)]
        self._staging: dict[int, list[Bytes]] = {}  # by array and slot
        self._extents: dict[int, int] = {}
        self._loads_of: dict[int, list[int]] = {symbol: [] for symbol in layout.program.symbols}
        for index, (array, offset, size) in layout.loads.items():
            self._extents[array] = max(self._extents.get(array, 0), offset + size)
            self._loads_of[layout.program.symbol_of[index]].append(index)
        for slot in range(self.slots):
            self._point_to_output(slot)

    def stage(self, slot: int, symbols: Sequence[int]) -> None:
        frame = self._host_ru.inputs[slot]
        assert frame is not None
        if self._outputs[slot] is not self._host_ru.outputs[slot]:
            self._point_to_output(slot)
        if self._frames[slot] is not frame:
            self._point_to_input(slot, frame)
        if staged := self._staged[slot]:
            first = self._shared.frames[self.first_slot + slot].first
            for index in (i for symbol in symbols for i in self._loads_of.get(symbol, ())):
                array, offset, size = self.layout.loads[index]
                if array in staged:
                    size = used_bytes(self._shared.status[first + index].size, size)
                    load = LoadSource(array, offset, size)
                    self._staging[array][slot][offset : offset + size] = loaded_bytes(frame, load)

    def _is_loaded(self, slot: int, array: int) -> bool:
        status, first = self._shared.status, self._shared.frames[self.first_slot + slot].first
        loads = (each for each in self.layout.loads.items() if each[1].array == array)
        return any(used_bytes(status[first + index].size, load.size) for index, load in loads)

    def _point_to_output(self, slot: int) -> None:
        output = self._outputs[slot] = self._host_ru.outputs[slot]
        offset = self._arena.offset_of(output)
        if offset is None:
            raise ValueError("a cuda pool's outputs must come from its own host_bytes")
        self._mailbox.outputs[self.first_slot + slot] = offset

    def _point_to_input(self, slot: int, frame: Inputs) -> None:
        arrays, first = list(frame.arrays), (self.first_slot + slot) * self._mailbox.arrays
        bits = 16
        if self.layout.format_offsets and isinstance(frame, PackedFrame):
            arrays[SAMPLES], bits = frame.packed, frame.bits
        self._mailbox.sample_bits[self.first_slot + slot] = bits
        self._frames[slot] = frame
        self._staged[slot].clear()
        for which, extent in self._extents.items():
            offset = None if (array := arrays[which]) is None else self._arena.offset_of(array)
            if offset is None and self._is_loaded(slot, which):
                if which not in self._staging:  # for all slots, while devices are being profiled
                    self._staging[which] = [self._arena.allocate(extent) for _ in self._frames]
                self._staged[slot].add(which)
                offset = self._arena.offset_of(self._staging[which][slot])
            self._mailbox.inputs[first + which] = offset or 0
