"""A Sounder HDF5 recording as the input."""

from collections.abc import Sequence

from megastation.inputs.base import Receipt
from megastation.inputs.timetabled import Recorded
from megastation.kernels.cell import Cell
from megastation.kernels.interface import Bytes
from megastation.settings.run import PathName, Settings
from megastation.settings.scenario import RadioUnitSpec
from megastation.traffic.radio.sounder import SounderFile
from megastation.traffic.radio.sounder_frames import SounderFrames


class SounderInput(Recorded):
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
        self._numbers = self._frames.numbers
        self._entries = {number: entry for entry, number in enumerate(self._numbers)}

    def _entry(self, ru: int, number: int) -> int:
        return self._entries[number]

    def completed(self, ru: int, number: int, output: Bytes) -> Receipt:
        damage = "antennas with lost symbols" if number in self._frames.incomplete else None
        return Receipt(super().completed(ru, number, output).identity, damage)

    def notes(self) -> list[str]:
        return self._frames.notes()

    def close(self) -> None:
        super().close()
        self._frames.file.close()
