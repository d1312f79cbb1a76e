"""Keeps completed frames' outputs while their slots go on to other frames."""

from collections.abc import Callable, Sequence

import numpy as np

from megastation.kernels.interface import Bytes
from megastation.workloads.base import Station

LARGEST_COPIED = 2**15  # bytes, which take a microsecond or two
SPARE_OUTPUTS = 4  # of each workload

Kept = bytes | Bytes


def as_rows(outputs: Sequence[Kept]) -> Bytes:
    """[frame][byte]. A lone output is not copied."""
    joined = outputs[0] if len(outputs) == 1 else b"".join(map(bytes, outputs))
    return np.frombuffer(joined, np.uint8).reshape(len(outputs), -1)


class OutputKeeper:
    """For the stations of one workload. Make it before the pool opens, as it allocates.

    `held` outputs may be kept for the whole run.
    """

    def __init__(self, station: Station, held: int) -> None:
        self.copies = station.workload.output_bytes <= LARGEST_COPIED
        count = 0 if self.copies else SPARE_OUTPUTS + held
        self._spares = [station.new_output() for _ in range(count)]

    def keep(self, station: Station, slot: int, wait: Callable[[], None]) -> Kept:
        """`wait` returns once every output that is not held has been given back."""
        output = station.outputs[slot]
        if self.copies:
            return output.tobytes()
        if not self._spares:
            wait()
        # The slot gets another buffer, so devices must look its output up for each frame. Where
        # they cannot, the runtime has to let a sink hold the slot until `give_back`.
        station.outputs[slot] = self._spares.pop()
        return output

    def give_back(self, output: Kept) -> None:
        """Any thread may call it."""
        if not isinstance(output, bytes):
            self._spares.append(output)
