"""A Sounder HDF5 recording as the input."""

from collections.abc import Sequence
from functools import lru_cache

from megastation.devices.base import PoolSpec
from megastation.inputs.feeds import Timetable
from megastation.inputs.rings import Recorded
from megastation.kernels.cell import Cell
from megastation.kernels.interface import Bytes
from megastation.settings.run import PathName, Settings
from megastation.settings.scenario import RadioUnitSpec
from megastation.traffic.frames import Frame
from megastation.traffic.radio.sounder import SounderFile
from megastation.traffic.radio.sounder_frames import SounderFrames
from megastation.workloads.cell import CellStation


class Sounded(Recorded):
    """Frames keep the numbers that they have in the file."""

    def __init__(
        self, settings: Settings, rus: Sequence[RadioUnitSpec], cell: Cell, path: PathName
    ) -> None:
        file = SounderFile(path)
        try:
            self._frames = SounderFrames(file, cell, settings.frames, settings.truth, settings.seed)
        except BaseException:
            file.close()
            raise
        super().__init__(rus, None, self._frames)
        self._index = {number: index for index, number in enumerate(self._frames.numbers)}
        self._read = lru_cache(1)(lambda index: self.rings[0][index])  # RUs ask for it in turn

    def prepare(self, stations: Sequence[CellStation], spec: PoolSpec) -> None:
        super().prepare(stations, spec)
        numbers = self._frames.numbers
        self.timetables = [
            Timetable(table.program, numbers, table.offset, table.load) for table in self.timetables
        ]

    def example(self, ru: int) -> Frame:
        return self._read(0)

    def frame(self, ru: int, number: int) -> Frame:
        return self._read(self._index[number])

    def completed(self, ru: int, number: int, output: Bytes) -> str | None:
        return "antennas with lost symbols" if number in self._frames.incomplete else None

    def notes(self) -> list[str]:
        return self._frames.notes()

    def close(self) -> None:
        self._frames.file.close()
