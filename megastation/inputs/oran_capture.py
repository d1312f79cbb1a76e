"""A capture of O-RAN's fronthaul as an NR cell's input."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from megastation.inputs.base import Receipt
from megastation.inputs.timetabled import Recorded
from megastation.kernels.interface import Bytes
from megastation.settings.run import Settings
from megastation.settings.scenario import RadioUnitSpec
from megastation.traffic.fronthaul.pcap import truth_folder
from megastation.traffic.nr.config import NrConfig
from megastation.traffic.oran.cells import CapturedSlots, count_notes
from megastation.traffic.oran.truth import SlotTruth


class OranCaptured(Recorded):
    """A frame's number is its slot's `time.number`, so slots that TDD leaves out leave gaps."""

    def __init__(
        self, settings: Settings, rus: Sequence[RadioUnitSpec], config: NrConfig, path: Path
    ) -> None:
        beside = truth_folder(path)
        source = settings.truth or (beside if beside.is_dir() else None)
        truth = SlotTruth(config, source, settings.seed)
        self.slots = CapturedSlots(path, config, truth, settings.frames)
        super().__init__(rus, None, self.slots)
        self._numbers = [time.number for time in self.slots.times]
        self._entries = {number: entry for entry, number in enumerate(self._numbers)}
        first = self.slots.times[0]
        self._notes = [f"the first slot in {path} is slot {first.slot} of frame {first.frame}"]
        if (asked := settings.frames or 0) > len(self.slots):
            self._notes.append(f"{path} holds fewer than the {asked:,} slots asked for")

    def _entry(self, ru: int, number: int) -> int:
        return self._entries[number]

    def completed(self, ru: int, number: int, output: Bytes) -> Receipt:
        identity = super().completed(ru, number, output).identity
        return Receipt(identity, self.slots.damage[self._entries[number]])

    def counters(self) -> dict[str, Any]:
        return self.slots.counts

    def notes(self) -> list[str]:
        return [*self._notes, *self.slots.notes, *count_notes(self.slots.counts)]
