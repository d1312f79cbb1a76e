"""A capture's uplink, with each slot's grants from a file."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.traffic.fronthaul.pcap import truth_folder
from megastation.traffic.nr.granted_files import GrantedRecording
from megastation.traffic.nr.schedule import GrantedConfig
from megastation.traffic.oran.capture import OranCapture
from megastation.traffic.oran.cells import count_notes, damage_of, grid_input, link_of, needed_prbs
from megastation.traffic.oran.options import Options
from megastation.traffic.oran.slot_grid import SlotGrid
from megastation.traffic.oran.survey import SUBFRAMES


class GrantedCapture(GrantedRecording):
    """A capture's slots, which are quickest to read in order.

    A folder's payloads go by the slots' numbers, and a file's by the order of the slots that came.
    """

    def __init__(
        self, path: Path, config: GrantedConfig, truth: str | os.PathLike[str] | None, seed: int
    ) -> None:
        super().__init__(config, truth, truth_folder(path), seed)
        self._capture, self._link = OranCapture(path, Options.of(config.config)), link_of(config)
        self._first_slot, self._is_by_number = config.first_slot, not truth or Path(truth).is_dir()
        found = {grid.time.number: grid.is_cut for grid in self._capture.slots(self._link)}
        if not found:
            raise ValueError(f"{path} holds no uplink slot of this cell: {self._capture.counts}")
        self.numbers = [number for number, is_cut in found.items() if not is_cut] or list(found)
        self._rows = {number: row for row, number in enumerate(self.numbers)}
        frame, slot = divmod(self.numbers[0], self.cell.carrier.slots)
        hint = f"the first in {path} is slot {slot} of frame {frame}"
        self.offset = self.file.offset(self.numbers, self._offsets(frame), hint)
        self.counts, self._damage = dict(self._capture.counts), dict[int, str | None]()
        self.notes = [
            f"the first slot in {path} is slot {slot} of frame {frame}, which is taken for slot "
            f"{self.numbers[0] + self.offset} of {self.file.path}",
            *self._capture.notes,
            *count_notes(self.counts),
        ]
        if cut := len(found) - len(self.numbers):
            self.notes.append(f"{path} holds only a part of {cut} slot(s), which are left out")
        within = range(self.numbers[0], self.numbers[-1])
        if absent := sum(bool(self.grants(n).up) and n not in found for n in self._granted(within)):
            self.notes.append(f"{absent:,} slot(s) with uplink grants are not in {path}")
        self._reading: Iterator[SlotGrid] = iter(())
        self._last = self.numbers[-1]

    def _granted(self, within: range) -> Iterator[int]:
        return (
            number - self.offset for number in self.file.slots if number - self.offset in within
        )

    def grids(self) -> Iterator[SlotGrid]:
        return (grid for grid in self._capture.slots(self._link) if grid.time.number in self._rows)

    def _offsets(self, frame: int) -> Sequence[int]:
        """Offsets that may lead from the packets' slot numbers to the file's.

        Packets count frames modulo 256. Lines without a frame may count from the capture's first.
        """
        slots, cycle = self.cell.carrier.slots, SUBFRAMES << self.cell.carrier.numerology
        turns = range(self.file.first // cycle - 1, max(self.file.slots) // cycle + 1)
        absolute = [turn * cycle for turn in turns[:64]]
        if self.file.has_frames:
            return absolute
        return [-frame * slots, *absolute, (self.file.first // slots - frame) * slots]

    def _row(self, number: int) -> int:
        return number - self._first_slot if self._is_by_number else self._rows[number]

    def _iq(self, number: int) -> NDArray[Any]:
        if number <= self._last:
            self._reading = self._capture.slots(self._link)
        self._last = number
        grid = next((grid for grid in self._reading if grid.time.number == number), None)
        if grid is None:
            raise ValueError(f"{self._capture.path} changed while it was being read")
        grants = [user.grant for user in self.grants(number).up]
        needed, before = needed_prbs(self.cell, grants), grid.missing
        grid.missing = [
            bits | needed[place % SYMBOLS] & ~covered
            for place, (bits, covered) in enumerate(zip(before, grid.covered, strict=True))
        ]
        if number not in self._damage and self.counts is not None:
            for old, new in zip(before, grid.missing, strict=True):
                self.counts["missing"] += bool(new) - bool(old)
                self.counts["missing_prbs"] += new.bit_count() - old.bit_count()
        self._damage[number] = damage_of(grid)
        return grid_input(self.cell, grid, needed, grants)

    def damage(self, number: int) -> str | None:
        return self._damage[number]
