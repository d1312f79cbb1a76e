"""What the link asks of a radio. Times are counts of samples on that radio's own clock."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray


class Capture(NamedTuple):
    iq: NDArray[np.int16]  # [channel][sample][I, Q]
    lost: Sequence[range] = ()  # samples that never came, which are zeros in `iq`


class Radio(Protocol):
    def now(self) -> int:
        """The earliest time for which a command is sure to arrive soon enough."""
        ...

    def transmit(self, samples: NDArray[np.complex64], at: int) -> None:
        """Send [channel][sample], of full scale 1. It does not wait for the time to come."""
        ...

    def receive(self, count: int, at: int) -> Capture:
        """Wait for `count` samples from the time `at`. Only a recording's end gives fewer."""
        ...

    def retune(self, hertz: float) -> None:
        """Put the oscillator this far above the nominal frequency."""
        ...

    def faults(self) -> dict[str, int]:
        """Counts of overflows and the like, by name."""
        ...

    def close(self) -> None: ...
