"""eCPRI over UDP for an NR cell whose grants change."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from megastation.devices.base import PoolSpec
from megastation.inputs.base import Receipt
from megastation.inputs.granted_unit import GrantedUnit, harq_of, unsounded_notes
from megastation.inputs.listener import Listener
from megastation.inputs.oran_live import OranLive, ReceivedSlot
from megastation.kernels.interface import Bytes
from megastation.runtime.feed import FreeSlots
from megastation.scheduler.scales import Scales
from megastation.settings.run import Settings
from megastation.traffic.frames import Frame
from megastation.traffic.nr.granted import example_slot
from megastation.traffic.nr.schedule import GrantedConfig
from megastation.traffic.nr.slots import Slot
from megastation.traffic.oran.cells import damage_of
from megastation.traffic.oran.rounds import GrantedPackets
from megastation.traffic.oran.slot_grid import SlotGrid
from megastation.workloads.cell import CellHostRu


class GrantedLive(OranLive):
    """Live slots with changing grants.

    A slot that has only a downlink brings no packets, so its time is set by an uplink slot near it.
    """

    def __init__(self, settings: Settings, config: GrantedConfig, listener: Listener) -> None:
        self._packets = GrantedPackets(config, settings.truth, int(settings.seed))
        self._has_mac, self._latest, self._ungranted = config.file is None, -1, 0
        super().__init__(settings, config, listener, self._packets.needed)

    def prepare(self, host_rus: Sequence[CellHostRu], spec: PoolSpec) -> None:
        super().prepare(host_rus, spec)
        packets = self._packets
        self._unit = GrantedUnit(
            host_rus[0], packets.file, lambda n: packets.grants(n)._replace(number=n), spec
        )

    def _new_example(self) -> Frame:
        return example_slot(self._config.cell)

    def _heard(self, grid: SlotGrid, *source: Any) -> Iterator[ReceivedSlot]:
        packets, heard, time = self._packets, grid.time.number, grid.ended
        has_uplink = bool(packets.grants(heard).up)
        self._ungranted += not has_uplink
        for number in packets.with_downlinks(heard, self._latest if self._queued else None):
            self._latest = number
            if number == heard and has_uplink:
                slot = self._pinning.pinned(partial(packets.made, number, grid))
                yield ReceivedSlot(number, slot, time, damage_of(grid), *source)
            else:
                time += self._config.cell.frame_seconds * (number > heard)
                yield ReceivedSlot(number, packets.made(number, None), time, None, *source)

    def next_time(self, free_slots: FreeSlots) -> float:
        """Except in an overload, a slot waits for the earlier ones whose results it needs."""
        if (time := super().next_time(free_slots)) == math.inf:
            return time
        return time if self._drops or self._unit.may_start(self._queue[0].number) else math.inf

    def scales(self, ru: int, number: int) -> Scales | None:
        return self._unit.offer(number)

    def frame(self, ru: int, number: int) -> Frame:
        slot = super().frame(ru, number)
        assert isinstance(slot, Slot)
        return self._unit.complete(number, slot)

    def completed(self, ru: int, number: int, output: Bytes) -> Receipt:
        self._unit.keep(number, output)
        assignment = self._unit.offered[number].assignment
        receipt = self._receipt(number, assignment)
        return receipt._replace(payload_bits=self._unit.workload.bits_of(assignment))

    def release(self, ru: int, number: int) -> None:
        super().release(ru, number)
        self._unit.release(number)

    def harq(self) -> dict[str, int] | None:
        return harq_of([self._unit])

    def notes(self) -> list[str]:
        notes = [*super().notes(), *unsounded_notes([self._unit])]
        if self._has_mac:
            notes.append(
                "the grants are those that `send` takes from this cell's MAC with the same seed; "
                "for other traffic, give --grants"
            )
        if self._ungranted:
            path = self._packets.file.path
            notes.append(f"{self._ungranted:,} slot(s) came for which {path} has no uplink grant")
        return notes
