"""A file of samples as the input of a run, for either kind of cell."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell
from megastation.kernels.reference import ofdm, pilots
from megastation.kernels.reference.arrays import Array, power
from megastation.traffic.agora.calibration import RecordedCalibration
from megastation.traffic.file_array import AnyArray, viewed
from megastation.traffic.frames import Frame, LazyFrames, calibration_symbols, to_iq
from megastation.traffic.radio.array_files import is_array_file, read_array
from megastation.traffic.radio.gaps import Gaps
from megastation.traffic.radio.iq_files import IqFile, open_iq, stream_of, swap_note
from megastation.traffic.truth import Truth

# I and Q are taken as swapped if the channel is then this many times smoother than noise, and than
# it is unswapped
SURE_LIKENESS = 5


def open_samples(path: Path, datatype: str | None, antennas: int) -> IqFile | AnyArray:
    """A stream, or an array that is already cut into [frame][symbol][antenna][sample]."""
    if datatype or not is_array_file(path):
        stream = open_iq(path, datatype, channels=antennas)
    else:
        array = (stored := read_array(path)).array
        if (axes := array.ndim - (array.dtype.kind != "c")) > 2:
            frames = viewed(array, lambda one: one[None]) if axes == 3 else array
            if not len(frames):
                raise ValueError(f"{path} holds no samples")
            return frames
        stream = stream_of(path, stored, antennas)
    if stream.channels != antennas:
        raise ValueError(f"{path} has {stream.channels} antenna(s), and the cell has {antennas}")
    return stream


def is_swapped(iq: NDArray[np.int16], estimate: Callable[[Array], Array], lag: int) -> bool:
    """Whether the pilots show a smooth channel only when I and Q change places.

    `estimate` gives the channel [antenna][pilot], in which pilots `lag` apart are neighbours.
    """

    def likeness(channel: Array) -> float:
        alike = abs(np.vdot(channel[:, :-lag], channel[:, lag:]))
        return float(alike / (power(channel).sum() or 1))

    plain = estimate(iq)
    chance = max(likeness(plain), 1 / math.sqrt(plain.size))
    return likeness(estimate(np.ascontiguousarray(iq[..., ::-1]))) > SURE_LIKENESS * chance


class SampleFrames(LazyFrames[Frame]):
    """An Agora cell's frames. A stream must start at a frame and hold all its symbols."""

    def __init__(
        self,
        path: Path,
        cell: Cell,
        truth: str | os.PathLike[str] | None,
        seed: int,
        datatype: str | None = None,
    ) -> None:
        self._path, self._cell, self._truth = path, cell, Truth(cell, truth, seed)
        self._samples = open_samples(path, datatype, cell.antennas)
        self._length = len(cell.schedule) * cell.samples
        if not len(self):
            raise ValueError(
                f"{path} has {len(self._samples):,} samples, and a frame has {self._length:,}"
            )
        pilot, row = (
            pilots.common_pilot(cell.subcarriers),
            cell.received_symbols.index(cell.pilot_symbols[0]),
        )
        self._is_swapped = is_swapped(
            self._read(0)[row], lambda iq: ofdm.ofdm_demodulate(cell, iq) / pilot, cell.group_size
        )
        gaps = self._samples.gaps() if isinstance(self._samples, IqFile) else ()
        self.gaps = Gaps(len(self), gaps, lambda index: index * self._length)
        self.notes = [swap_note(path)] * self._is_swapped + self.gaps.notes("frame")
        self._calibration = None
        if cell.reference and len(self._symbols(0)) == len(cell.schedule):
            self._calibration = RecordedCalibration(cell, len(self), self._heard)
        elif cell.reference:
            self.notes.append(f"{path} has no C or L symbols, so the downlink is uncalibrated")

    def __len__(self) -> int:
        return len(self._samples) // (self._length if isinstance(self._samples, IqFile) else 1)

    def _symbols(self, index: int) -> NDArray[Any]:
        cell, samples = self._cell, self._samples
        if not isinstance(samples, IqFile):
            return np.asarray(samples[index])
        stream: NDArray[Any] = samples.read(index * self._length, self._length, complex)
        return stream.reshape(cell.antennas, -1, cell.samples).swapaxes(0, 1)

    def _read(self, index: int) -> NDArray[np.int16]:
        try:
            return to_iq(self._cell, self._symbols(index))[0]
        except ValueError as error:
            raise ValueError(f"in frame {index} of {self._path}, {error}") from None

    def _heard(self, index: int) -> NDArray[np.int16]:
        iq = calibration_symbols(self._cell, self._symbols(index))
        assert iq is not None
        return iq[..., ::-1] if self._is_swapped else iq

    def _frame(self, index: int) -> Frame:
        iq = self._read(index := range(len(self))[index])
        frame = self._truth.frame(iq[..., ::-1] if self._is_swapped else iq, index)
        if self._calibration:
            return replace(frame, calibration=self._calibration.gains(index))
        return frame
