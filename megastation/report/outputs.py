"""Keeps completed frames' outputs while their slots go on to other frames."""

from collections.abc import Callable, Sequence

import numpy as np

from megastation.kernels.interface import Bytes
from megastation.workloads.base import HostRu

LARGEST_COPIED = 2**15  # bytes, which take a microsecond or two
SPARE_OUTPUTS = 4  # of each workload

Kept = bytes | Bytes


def as_rows(outputs: Sequence[Kept]) -> Bytes:
    """Outputs as one array of [frame][byte]. A lone output is not copied."""
    joined = outputs[0] if len(outputs) == 1 else b"".join(map(bytes, outputs))
    return np.frombuffer(joined, np.uint8).reshape(len(outputs), -1)


class OutputKeeper:
    """Keeps the outputs of the RUs that share one workload.

    A small output is copied. A large one is taken out of its slot, which gets a spare buffer.
    `held` outputs may be kept for the whole run. Make this before the pool opens, as it allocates.
    """

    def __init__(self, host_ru: HostRu, held: int) -> None:
        self.copies = host_ru.workload.output_bytes <= LARGEST_COPIED
        count = 0 if self.copies else SPARE_OUTPUTS + held
        self._spares = [host_ru.new_output() for _ in range(count)]

    def keep(self, host_ru: HostRu, slot: int, wait: Callable[[], None]) -> Kept:
        """Take a slot's output.

        With no spare buffer, `wait` must block until some are given back.
        """
        output = host_ru.outputs[slot]
        if self.copies:
            return output.tobytes()
        if not self._spares:
            wait()
        # The slot gets another buffer, so devices must look its output up for each frame. Where
        # they cannot, the runtime has to let a sink hold the slot until `give_back`.
        host_ru.outputs[slot] = self._spares.pop()
        return output

    def give_back(self, output: Kept) -> None:
        """Return a kept output's buffer to the spares. Any thread may call it."""
        if not isinstance(output, bytes):
            self._spares.append(output)
