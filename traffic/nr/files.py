"""A folder of NR slots: `config.json`, whose format number covers it all, and NumPy arrays."""

import json
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.interface import Bytes
from megastation.kernels.nr.assignment import assignment_of
from megastation.kernels.nr.cell import NrCell, SharedChannel
from megastation.kernels.nr.reference_signals import dmrs_sequence, dmrs_subcarriers
from megastation.kernels.nr.samples import to_subcarriers
from megastation.traffic.atomic_files import AtomicFiles
from megastation.traffic.file_array import AnyArray
from megastation.traffic.frames import Frame, LazyFrames
from megastation.traffic.npy import GrowingArray, open_array
from megastation.traffic.nr.alignment import align
from megastation.traffic.nr.config import NrConfig
from megastation.traffic.nr.slots import Slot, padded, slot_iq, split_blocks, with_swap
from megastation.traffic.radio.gaps import Gaps
from megastation.traffic.radio.iq_files import IqFile, swap_note
from megastation.traffic.sample_frames import is_swapped, open_samples

IQ, UPLINK, DOWNLINK = "iq.npy", "uplink_payload.npy", "downlink_payload.npy"


def write_slots(folder: Path, config: NrConfig, slots: Iterable[Frame]) -> None:
    with AtomicFiles(folder) as staged:
        samples = None
        for slot in with_truth(staged, folder, config, slots):
            samples = samples or GrowingArray(staged.file(folder / IQ), slot.iq)
            samples.append(slot.iq)
    # An earlier cell's payload file would pass as this one's truth.
    for name, is_written in (UPLINK, config.cell.decodes), (DOWNLINK, config.cell.sends):
        if not is_written:
            (folder / name).unlink(missing_ok=True)


def with_truth(
    staged: AtomicFiles, folder: Path, config: NrConfig, slots: Iterable[Frame]
) -> Iterator[Frame]:
    """Yield the slots, while writing their config and payloads."""
    cell, arrays = config.cell, {}
    staged.file(folder / "config.json").write((json.dumps(config.config, indent=2) + "\n").encode())
    for slot in slots:
        for name, channels, payload in (
            (UPLINK, cell.pusch, slot.uplink_payload),
            (DOWNLINK, cell.pdsch, slot.downlink_payload),
        ):
            if payload is not None:
                row = padded(split_blocks(channels, payload))
                if name not in arrays:
                    arrays[name] = GrowingArray(staged.file(folder / name), row)
                arrays[name].append(row)
        yield slot


def read_blocks(path: Path, channels: Sequence[SharedChannel], slots: int = 0) -> AnyArray:
    """A file of uint8 [slot][user][byte], with any count of slots unless `slots` is given."""
    blocks, size = open_array(path), max(channel.payload_bytes for channel in channels)
    wanted = slots or max([*blocks.shape[:1], 1]), len(channels), size
    if blocks.dtype != np.uint8 or blocks.shape != wanted:
        raise ValueError(
            f"{path} is {blocks.dtype} {blocks.shape}; this cell and input need "
            f"uint8 [slot, user, byte] as {wanted}"
        )
    return blocks


def joined_blocks(
    table: AnyArray | None, row: int, channels: Sequence[SharedChannel]
) -> Bytes | None:
    if table is None:
        return None
    return np.concatenate([b[: c.payload_bytes] for b, c in zip(table[row], channels, strict=True)])


class SlotFiles(LazyFrames[Slot]):
    """Each slot is read when it is asked for. `source` is a folder, or the samples' own file."""

    def __init__(
        self,
        source: str | os.PathLike[str],
        config: NrConfig,
        truth: str | os.PathLike[str] | None,
        datatype: str | None = None,
    ) -> None:
        cell, path = config.cell, Path(source)
        self._cell, self.first_slot, self._soft = (
            cell,
            config.first_slot,
            assignment_of(cell).soft_input(),
        )
        self._path = path / IQ if path.is_dir() else path
        self._samples = open_samples(self._path, datatype, cell.antennas)
        self._count, self._is_swapped = len(self._samples), False
        if isinstance(self._samples, IqFile):
            self._cut, self._count, self.notes = align(self._samples, cell, self.first_slot)
            self.first_slot, self.gaps = self._cut.first_slot, self._cut.gaps(self._count)
            self.notes += self.gaps.notes("slot")
        else:
            self.gaps = Gaps(self._count)
            self._is_swapped = self._shows_swap(self._read(0))
            self.notes = [swap_note(self._path)] * self._is_swapped
        folder = Path(truth) if truth and Path(truth).is_dir() else self._path.parent
        named = Path(truth) if truth and not Path(truth).is_dir() else None
        uplink, downlink = named or folder / UPLINK, folder / DOWNLINK
        has_truth = cell.decodes and (truth or (uplink.is_file() and self._path.name == IQ))
        self._uplink = self._blocks(uplink, cell.pusch) if has_truth else None
        if named and not cell.decodes:
            downlink = named
        self._downlink = self._blocks(downlink, cell.pdsch) if cell.sends else None

    def _shows_swap(self, iq: NDArray[np.int16]) -> bool:
        cell, grant = self._cell, max(self._cell.uplink, key=lambda grant: grant.prbs)
        symbol = grant.dmrs_symbols[0]
        places = dmrs_subcarriers(grant, grant.dmrs.port(grant.ports[0]).group)
        known = dmrs_sequence(grant, self.first_slot, symbol)
        row = iq[cell.received_symbols.index(symbol)]
        row = cell.packing.unpack(row) if cell.packing else row
        # Cover codes repeat after two pilots.
        return is_swapped(row, lambda iq: to_subcarriers(cell, iq)[:, places] / known, 2)

    def _blocks(self, path: Path, channels: Sequence[SharedChannel]) -> AnyArray:
        try:
            return read_blocks(path, channels, len(self))
        except ValueError as error:
            raise ValueError("; ".join([str(error), *self.notes[:1]])) from None

    def _read(self, index: int) -> NDArray[np.int16]:
        if isinstance(self._samples, IqFile):
            samples = self._cut.symbols(index)
        else:
            samples = self._samples[index]
        try:
            slot = (self.first_slot + index) % self._cell.carrier.slots
            return slot_iq(self._cell, samples, slot)[0]
        except ValueError as error:
            raise ValueError(f"in slot {index} of {self._path}, {error}") from None

    def __len__(self) -> int:
        return self._count

    def _frame(self, index: int) -> Slot:
        cell: NrCell = self._cell
        iq = self._read(index := range(len(self))[index])
        return Slot(
            with_swap(cell, iq) if self._is_swapped else iq,
            joined_blocks(self._downlink, index, cell.pdsch),
            joined_blocks(self._uplink, index, cell.pusch),
            assignment=assignment_of(cell),
            control=assignment_of(cell).control(self.first_slot + index),
            soft=self._soft,
        )
