"""What `generate` writes for an NR cell whose grants change."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from megastation.api.baseband import Baseband
from megastation.inputs.base import Traffic
from megastation.inputs.granted import generator_for
from megastation.traffic.atomic_files import AtomicFiles
from megastation.traffic.frames import Frame
from megastation.traffic.fronthaul.pcap import truth_folder
from megastation.traffic.npy import GrowingArray
from megastation.traffic.nr.files import IQ
from megastation.traffic.nr.granted_files import with_grants_and_truth
from megastation.traffic.nr.grants import SlotGrants
from megastation.traffic.nr.mac import Mac
from megastation.traffic.nr.schedule import GrantedConfig
from megastation.traffic.nr.slots import Slot, split_blocks
from megastation.traffic.oran.played import write_capture


class GrantedTraffic:
    """Generates and writes the slots.

    The MAC gets its uplink verdicts from a `Baseband` on the CPU, and assumes that the downlink
    decodes. A capture's downlink is precoded from the true channel.
    """

    def __init__(self, config: GrantedConfig, traffic: Traffic) -> None:
        self._config, self._snr_db, cell, seed = config, traffic.snr_db, config.cell, traffic.seed
        self._schedule = config.file or Mac(config.own or config, cell, seed)
        self._generator = generator_for(traffic, cell, self._schedule)
        self._grants = SlotGrants(0)  # of the slot that is being written

    def write(
        self,
        outputs: AtomicFiles,
        out: Path,
        is_capture: bool,
        count: int,
        advance: Callable[[], None],
    ) -> None:
        config, schedule = self._config, self._schedule
        folder, rooms = (
            truth_folder(out) if is_capture else out,
            (schedule.up_room, schedule.down_room),
        )
        with Baseband(config.config, devices="cpu") as self._baseband:
            slots = with_grants_and_truth(
                outputs, folder, config, self._slots(count, advance), rooms
            )
            if is_capture:
                first = config.first_generated % config.cell.carrier.slots
                precode = self._precode if config.cell.sends else None
                write_capture(outputs.file(out), replace(config, first_slot=first), slots, precode)
                return
            samples = None
            for slot in slots:
                samples = samples or GrowingArray(outputs.file(folder / IQ), slot.iq)
                samples.append(slot.iq)

    def _slots(self, count: int, advance: Callable[[], None]) -> Iterator[tuple[SlotGrants, Slot]]:
        schedule, first = self._schedule, self._config.first_generated
        for number in range(first, first + count):
            grants = (
                schedule.slot(number) if isinstance(schedule, Mac) else schedule.repeating(number)
            )
            self._grants, slot = grants, self._generator.slot(grants)
            if isinstance(schedule, Mac):
                uplink = (grants.keys or {}).get("uplink")
                blocks = (
                    self._baseband.uplink(slot.iq, slot=number, grants=uplink) if uplink else ()
                )
                heard = {block.rnti: (block.crc_ok, block.sinr_db) for block in blocks}
                schedule.assume(grants, self._snr_db, heard)
            yield grants, slot
            advance()

    def _precode(self, slot: Frame, _: int) -> Any:
        assert isinstance(slot, Slot) and slot.listeners and slot.downlink_payload is not None
        keys = self._grants.keys or {}
        return self._baseband.downlink(
            split_blocks(slot.assignment.pdsch, slot.downlink_payload),
            slot=self._grants.number,
            grants=keys.get("grants") or keys["downlink"],
            channel=slot.listeners.at(0),
        )
