"""A recording as a radio. Its clock counts the file's samples."""

import numpy as np
from numpy.typing import NDArray

from megastation.traffic.frames import quantised
from megastation.traffic.radio.impairments import frequency_offset
from megastation.traffic.radio.interface import Capture
from megastation.traffic.radio.iq_files import IqFile


class RecordedRadio:
    def __init__(self, file: IqFile, sample_rate: float) -> None:
        self._file, self._rate, self._hertz = file, sample_rate, 0.0

    def now(self) -> int:
        return 0

    def transmit(self, samples: NDArray[np.complex64], at: int) -> None:
        raise ValueError(f"{self._file.path} is a recording, which cannot transmit")

    def receive(self, count: int, at: int) -> Capture:
        """Read samples, scaled by a power of two if they would clip or be too faint for int16."""
        before = min(max(-at, 0), count)
        samples = np.pad(self._file.read(at + before, count - before), [(0, 0), (before, 0)])
        if self._hertz:
            samples = frequency_offset(samples, -self._hertz, self._rate, at)
        return Capture(quantised(samples)[0])

    def retune(self, hertz: float) -> None:
        self._hertz = hertz

    def faults(self) -> dict[str, int]:
        return {}

    def close(self) -> None:
        """The file is open only while it is read."""
