"""A file of samples, or a folder of NR slots, as the input."""

from collections.abc import Sequence
from pathlib import Path

from megastation.inputs.timetabled import Recorded
from megastation.settings.run import Settings
from megastation.settings.scenario import RadioUnitSpec
from megastation.traffic.nr.config import NrConfig
from megastation.traffic.nr.files import SlotFiles
from megastation.traffic.sample_frames import SampleFrames
from megastation.traffic.standards import AnyConfig


class Sampled(Recorded):
    def __init__(
        self, settings: Settings, rus: Sequence[RadioUnitSpec], config: AnyConfig, path: Path
    ) -> None:
        truth, datatype = settings.truth, settings.datatype
        self._file = (
            SlotFiles(path, config, truth, datatype)
            if isinstance(config, NrConfig)
            else SampleFrames(path, config.cell, truth, settings.seed, datatype)
        )
        super().__init__(rus, settings.frames, self._file)

    def notes(self) -> list[str]:
        return self._file.notes + super().notes()
