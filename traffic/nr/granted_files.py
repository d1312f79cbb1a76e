"""Recorded slots whose grants come from a file, and the files that `generate` writes for them."""

import json
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.interface import Bytes
from megastation.kernels.nr.cell import SharedChannel
from megastation.kernels.nr.pilot_match import pilot_mismatch
from megastation.traffic.atomic_files import AtomicFiles
from megastation.traffic.file_array import AnyArray
from megastation.traffic.npy import GrowingArray, open_array
from megastation.traffic.nr.alignment import align
from megastation.traffic.nr.cut import Cut
from megastation.traffic.nr.files import DOWNLINK, IQ, UPLINK
from megastation.traffic.nr.grant_file import NAME, line_of
from megastation.traffic.nr.granted import Largest, assignment_for, granted_slot, seeded_blocks
from megastation.traffic.nr.grants import SlotGrants
from megastation.traffic.nr.recorded_users import ScheduledUsers
from megastation.traffic.nr.schedule import GrantedConfig
from megastation.traffic.nr.slots import Slot, join_blocks, padded, slot_iq, split_blocks
from megastation.traffic.radio.gaps import Gaps
from megastation.traffic.radio.iq_files import IqFile
from megastation.traffic.sample_frames import open_samples

PathName = str | os.PathLike[str]


def with_grants_and_truth(
    staged: AtomicFiles,
    folder: Path,
    config: GrantedConfig,
    slots: Iterable[tuple[SlotGrants, Slot]],
    sizes: tuple[Largest, Largest],
) -> Iterator[Slot]:
    """Yield the slots, while writing their config, grants and payloads."""
    cell, arrays = config.cell, {}
    keys = config.config | {"first_slot": config.first_generated % cell.carrier.slots}
    staged.file(folder / "config.json").write((json.dumps(keys, indent=2) + "\n").encode())
    lines = staged.file(folder / NAME)
    for index, (grants, slot) in enumerate(slots):
        lines.write(line_of(grants, is_first=not index))
        for name, channels, payload, size in (
            (UPLINK, slot.assignment.pusch, slot.uplink_payload, sizes[0]),
            (DOWNLINK, slot.assignment.pdsch, slot.downlink_payload, sizes[1]),
        ):
            if payload is not None:
                row = padded(
                    split_blocks(channels, payload), (max(size.users, 1), max(size.bytes, 1))
                )
                if name not in arrays:
                    arrays[name] = GrowingArray(staged.file(folder / name), row)
                arrays[name].append(row)
        yield slot


class GrantedRecording:
    """Recorded slots with a file of grants.

    A subclass sets `numbers` and `offset`, and reads the samples.

    The downlink's payloads are random, unless there is a file of them.
    """

    numbers: Sequence[int]  # its slots' numbers, which the run uses as frame numbers
    offset = 0  # added to those, it gives their numbers in the file of grants

    def __init__(
        self, config: GrantedConfig, truth: PathName | None, beside: Path | None, seed: int
    ) -> None:
        """`beside` is a folder whose payloads count if no `truth` is named."""
        assert config.file is not None
        self.cell, self.file, self._seed = config.cell, config.file, seed
        self.notes: list[str] = []
        self.counts: dict[str, Any] | None = None
        named = Path(truth) if truth and not Path(truth).is_dir() else None
        folder = Path(truth) if truth and not named else beside
        paths = {
            name: folder / name
            for name in (UPLINK, DOWNLINK)
            if folder and (folder / name).is_file()
        }
        if named or (folder and truth and self.cell.decodes):
            paths[UPLINK if self.cell.decodes else DOWNLINK] = named or Path(truth or "") / UPLINK
        self._tables: dict[str, tuple[Path, AnyArray]] = {
            name: (path, open_array(path)) for name, path in paths.items()
        }

    def _iq(self, number: int) -> NDArray[Any]:
        raise NotImplementedError

    def _row(self, number: int) -> int:
        """A slot's row in the files of payloads."""
        raise NotImplementedError

    def damage(self, number: int) -> str | None:
        return None

    def grants(self, number: int) -> SlotGrants:
        return self.file.slot(number + self.offset)

    def slot(self, number: int) -> Slot:
        cell, grants = self.cell, self.grants(number)
        assignment, up, down = assignment_for(cell, grants), None, None
        if cell.decodes:
            up = self._blocks(UPLINK, number, assignment.pusch)
        if cell.sends and (down := self._blocks(DOWNLINK, number, assignment.pdsch)) is None:
            seeded = seeded_blocks((self._seed, 0), grants.number, grants.down, assignment.pdsch)
            down = join_blocks(seeded)
        return granted_slot(assignment, grants.number, self._iq(number), down, up)

    def _blocks(self, name: str, number: int, channels: Sequence[SharedChannel]) -> Bytes | None:
        if name not in self._tables:
            return None
        if not channels:
            return join_blocks(())
        (path, table), row, size = self._tables[name], self._row(number), Largest.of(channels)
        least = row + 1, size.users, size.bytes
        if (
            table.dtype != np.uint8
            or len(table.shape) != 3
            or min(np.subtract(table.shape, least)) < 0
        ):
            raise ValueError(
                f"{path} is {table.dtype} {table.shape}; the grants of slot {number + self.offset} "
                f"need uint8 [slot, user, byte] of at least {least}"
            )
        rows = zip(table[row], channels, strict=False)
        return join_blocks([block[: channel.payload_bytes] for block, channel in rows])

    def check_pilots(self) -> None:
        """Refuse a recording whose first DM-RS does not fit its grants, if beams need it.

        Wrong beams would show in no figure, as a recording has no users who receive them.
        """
        first = next((number for number in self.numbers if self.grants(number).up), None)
        if self.cell.sends and first is not None:
            slot, grants = self.slot(first), [user.grant for user in self.grants(first).up]
            if mismatch := pilot_mismatch(self.cell, slot.iq, slot.number, grants):
                raise ValueError(
                    f"no beams can be formed from the input's first uplink, as {mismatch}"
                )


class GrantedSamples(GrantedRecording):
    """`source` is a folder, or the samples' own file. A continuous one is searched for slots."""

    def __init__(
        self,
        source: Path,
        config: GrantedConfig,
        truth: PathName | None,
        datatype: str | None,
        seed: int,
    ) -> None:
        self._path = source / IQ if source.is_dir() else source
        super().__init__(config, truth, self._path.parent if self._path.name == IQ else None, seed)
        carrier, file, first = self.cell.carrier, self.file, config.first_slot
        self._samples = samples = open_samples(self._path, datatype, self.cell.antennas)
        count = (
            len(Cut(samples, carrier, first).whole_slots())
            if isinstance(samples, IqFile)
            else len(samples)
        )
        choices = [first, file.first // carrier.slots * carrier.slots + first]
        choices += [file.first] * ("first_slot" not in config.config)
        if isinstance(samples, IqFile):
            first = self._find_slots(samples, file.best_offset(range(count), choices))
        else:
            first = file.offset(range(count), choices, "set first_slot to that of its first")
            self.numbers = range(first, first + count)
        if first != config.first_slot and not self.notes:
            self.notes.append(f"{self._path} is taken to begin with slot {first} of {file.path}")
        self._span, count = self.numbers, len(self.numbers)  # with those that were not recorded
        self._gaps = self._cut.gaps(count) if isinstance(samples, IqFile) else Gaps(count)
        if len(self._gaps.recorded) < count:
            self.numbers = [first + index for index in self._gaps.recorded]
        self.notes += self._gaps.notes("slot")

    def damage(self, number: int) -> str | None:
        return self._gaps.damage(number - self._span[0])

    def _find_slots(self, stream: IqFile, likely: int) -> int:
        """Find the slots of a continuous recording, and return the number of the first."""
        file = self.file
        uplinks = {n: [user.grant for user in slot.up] for n, slot in file.slots.items() if slot.up}
        if not uplinks:
            raise ValueError(f"{file.path} has no uplink grants, by which to find the slots")
        users = ScheduledUsers(self.cell, uplinks, range(file.first, file.first + file.count))
        self._cut, count, self.notes = align(stream, self.cell, likely, users)
        first = self._cut.count(0)
        self.numbers = range(first, first + count)
        file.offset(self.numbers, [0], "; ".join(self.notes) or "set first_slot")
        return first

    def _row(self, number: int) -> int:
        """Payloads may be there for all the file's slots, of which a recording caught only some."""
        lengths = {len(table) for _, table in self._tables.values()}
        is_by_line = isinstance(self._samples, IqFile) and lengths == {self.file.count}
        is_by_line &= self.file.count > len(self._span) and self.file.first <= self._span[0]
        return number - (self.file.first if is_by_line else self._span[0])

    def _iq(self, number: int) -> NDArray[Any]:
        index, samples = number - self._span[0], self._samples
        own = self._cut.symbols(index) if isinstance(samples, IqFile) else samples[index]
        try:
            return slot_iq(self.cell, own, number % self.cell.carrier.slots)[0]
        except ValueError as error:
            raise ValueError(f"in slot {index} of {self._path}, {error}") from None
