"""The slots in a continuous NR recording, for a `Baseband`."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from megastation.settings.run import CellSource
from megastation.traffic.nr.alignment import Alignment, align
from megastation.traffic.nr.config import load_nr_cell
from megastation.traffic.radio.array_files import Stored
from megastation.traffic.radio.iq_files import stream_of


class FoundSlots:
    """Iterating gives each slot's number, and its samples as complex [symbol][antenna][sample]."""

    def __init__(self, alignment: Alignment) -> None:
        self._cut, self._count = alignment.cut, alignment.slots
        self.notes = alignment.notes  # what was found, where it is not what the cell says
        self.start = round(self._cut.start)  # the first slot's first sample
        self.first_slot = self._cut.first_slot

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[tuple[int, NDArray[Any]]]:
        return ((self._cut.number(index), self._cut.symbols(index)) for index in range(len(self)))


def find_slots(
    cell: CellSource, samples: ArrayLike, set: Mapping[str, object] | None = None
) -> FoundSlots:
    """Find timing, slot numbers and symbol phase in [antenna][sample], as `run` does in a file."""
    config = load_nr_cell(cell, set)
    antennas = config.cell.antennas
    stream = stream_of(Path("the recording"), Stored(np.asarray(samples)), antennas)
    if stream.channels != antennas:
        raise ValueError(f"the recording has {stream.channels} antenna(s), and the cell {antennas}")
    return FoundSlots(align(stream, config.cell, config.first_slot))
