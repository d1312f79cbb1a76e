"""A file of samples, or a folder of NR slots, as the input."""

from bisect import bisect_left
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from megastation.inputs.base import Receipt
from megastation.inputs.timetabled import Recorded
from megastation.kernels.interface import Bytes
from megastation.settings.run import Settings
from megastation.settings.scenario import RadioUnitSpec
from megastation.traffic.frames import Frame, LazyFrames
from megastation.traffic.nr.config import NrConfig
from megastation.traffic.nr.files import SlotFiles
from megastation.traffic.sample_frames import SampleFrames
from megastation.traffic.standards import AnyConfig


class _Chosen(LazyFrames[Frame]):
    def __init__(self, frames: Sequence[Frame], indices: Sequence[int]) -> None:
        self._frames, self._indices = frames, indices

    def __len__(self) -> int:
        return len(self._indices)

    def _frame(self, index: int) -> Frame:
        return self._frames[self._indices[index]]


class _Rounds(Sequence[int]):
    """The first `count` numbers of frames that come again every `period`."""

    def __init__(self, numbers: Sequence[int], period: int, count: int) -> None:
        self._numbers, self._period, self._count = numbers, period, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        if isinstance(places := range(self._count)[index], range):
            return [self[place] for place in places]
        rounds, entry = divmod(places, len(self._numbers))
        return rounds * self._period + self._numbers[entry]


class Sampled(Recorded):
    """Frames that were not recorded are left out, and the others keep their numbers."""

    def __init__(
        self, settings: Settings, rus: Sequence[RadioUnitSpec], config: AnyConfig, path: Path
    ) -> None:
        truth, datatype = settings.truth, settings.datatype
        self._file = (
            SlotFiles(path, config, truth, datatype)
            if isinstance(config, NrConfig)
            else SampleFrames(path, config.cell, truth, settings.seed, datatype)
        )
        recorded = self._file.gaps.recorded
        super().__init__(rus, settings.frames, _Chosen(self._file, recorded))
        if len(recorded) < len(self._file):
            self._numbers = _Rounds(recorded, len(self._file), self.frames)

    def _entry(self, ru: int, number: int) -> int:
        return bisect_left(self._file.gaps.recorded, number % len(self._file))

    def completed(self, ru: int, number: int, output: Bytes) -> Receipt:
        damage = self._file.gaps.damage(number % len(self._file))
        return Receipt(super().completed(ru, number, output).identity, damage)

    def notes(self) -> list[str]:
        return self._file.notes + super().notes()
