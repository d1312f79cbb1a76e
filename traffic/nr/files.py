"""A folder of NR slots: `config.json`, whose format number covers it all, and NumPy arrays."""

import json
import os
from collections.abc import Iterable, Sequence
from itertools import accumulate, count, takewhile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.interface import Bytes
from megastation.kernels.nr.cell import NrCell, SharedChannel
from megastation.kernels.nr.ofdm import slot_samples
from megastation.kernels.nr.slot import slot_control
from megastation.traffic.drafts import Drafts
from megastation.traffic.frames import Frame, LazyFrames, check_sample_type
from megastation.traffic.npy import GrowingArray, open_array
from megastation.traffic.nr.config import NrConfig
from megastation.traffic.nr.generator import no_soft_bits
from megastation.traffic.nr.slots import Slot, is_continuous, padded, slot_iq, split_blocks

IQ, UPLINK, DOWNLINK = "iq.npy", "uplink_payload.npy", "downlink_payload.npy"


def write_slots(folder: Path, config: NrConfig, slots: Iterable[Frame]) -> None:
    cell, arrays = config.cell, {}
    with Drafts(folder) as drafts:
        text = json.dumps(config.config, indent=2) + "\n"
        drafts.file(folder / "config.json").write(text.encode())
        for slot in slots:
            rows: dict[str, NDArray[Any]] = {IQ: slot.iq}
            if slot.uplink_payload is not None:
                rows[UPLINK] = padded(split_blocks(cell.pusch, slot.uplink_payload))
            if slot.downlink_payload is not None:
                rows[DOWNLINK] = padded(split_blocks(cell.pdsch, slot.downlink_payload))
            for name, row in rows.items():
                if name not in arrays:
                    arrays[name] = GrowingArray(drafts.file(folder / name), row)
                arrays[name].append(row)
    for name in {UPLINK, DOWNLINK} - set(arrays):  # an earlier cell's, which would pass as truth
        (folder / name).unlink(missing_ok=True)


class SlotFiles(LazyFrames[Slot]):
    """Each slot is read when it is asked for. `source` is a folder, or the samples' own file."""

    def __init__(
        self, source: str | os.PathLike[str], config: NrConfig, truth: str | os.PathLike[str] | None
    ) -> None:
        cell, path = config.cell, Path(source)
        self._cell, self._first, self._soft = cell, config.first_slot, no_soft_bits(cell)
        self._path = path / IQ if path.is_dir() else path
        self._slots = self._cut(open_array(self._path))
        self._read(0)
        folder = Path(truth) if truth and Path(truth).is_dir() else self._path.parent
        named = Path(truth) if truth and not Path(truth).is_dir() else None
        uplink, downlink = named or folder / UPLINK, folder / DOWNLINK
        has_truth = cell.decodes and (truth or (uplink.is_file() and self._path.name == IQ))
        self._uplink = self._blocks(uplink, cell.pusch) if has_truth else None
        if named and not cell.decodes:
            downlink = named
        self._downlink = self._blocks(downlink, cell.pdsch) if cell.sends else None

    def _cut(self, samples: NDArray[Any]) -> Sequence[NDArray[Any]] | NDArray[Any]:
        check_sample_type(samples)
        if not is_continuous(samples):
            slots = samples[None] if samples.ndim - (samples.dtype.kind != "c") < 4 else samples
            if not len(slots):
                raise ValueError(f"{self._path} holds no slot")
            return slots
        carrier = self._cell.carrier
        sizes = (slot_samples(carrier.numerology, carrier.fft_size, n) for n in count(self._first))
        ends = list(takewhile(lambda end: end <= samples.shape[1], accumulate(sizes)))
        return [samples[:, a:b] for a, b in zip([0, *ends], ends, strict=False)] or [samples]

    def _blocks(self, path: Path, channels: Sequence[SharedChannel]) -> NDArray[np.uint8]:
        blocks = open_array(path)
        wanted = len(self), len(channels), max(channel.payload_bytes for channel in channels)
        if blocks.dtype != np.uint8 or blocks.shape != wanted:
            raise ValueError(
                f"{path} is {blocks.dtype} {blocks.shape}; this cell and input need "
                f"uint8 [slot, user, byte] as {wanted}"
            )
        return blocks

    def _read(self, index: int) -> NDArray[np.int16]:
        try:
            slot = (self._first + index) % self._cell.carrier.slots
            return slot_iq(self._cell, self._slots[index], slot)[0]
        except ValueError as error:
            raise ValueError(f"in slot {index} of {self._path}, {error}") from None

    def __len__(self) -> int:
        return len(self._slots)

    def _frame(self, index: int) -> Slot:
        cell: NrCell = self._cell

        def joined(table: Bytes | None, channels: Sequence[SharedChannel]) -> Bytes | None:
            rows = () if table is None else zip(table[index], channels, strict=True)
            return np.concatenate([row[: c.payload_bytes] for row, c in rows]) if rows else None

        return Slot(
            self._read(index),
            joined(self._downlink, cell.pdsch),
            joined(self._uplink, cell.pusch),
            control=slot_control(cell, self._first + index),
            soft=self._soft,
        )
