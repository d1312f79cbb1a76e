"""What a run asks of its input."""

from collections.abc import Sequence
from typing import Any

from megastation.devices.base import Pool, PoolSpec
from megastation.devices.host import memory_bytes
from megastation.kernels.cell import Cell
from megastation.kernels.interface import Bytes
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.runtime.feed import Feed
from megastation.traffic.frames import Frame
from megastation.traffic.standards import AnyCell
from megastation.workloads.cell import CellStation


class Input:
    """Its methods are called in the order in which they stand here, all from one thread."""

    is_live = False  # its frames come whether or not there is room, so real time is the default
    frames: int | None = None  # of each RU, if that is known beforehand

    def prepare(self, stations: Sequence[CellStation], spec: PoolSpec) -> None:
        """Make or read what the run needs, before the pool opens."""

    def example(self, ru: int) -> Frame | None:
        """A frame on which the devices can be warmed and profiled."""
        return self.frame(ru, 0)

    def start(self, pool: Pool, realtime: bool, burst: bool) -> Feed:
        """The pool is warm, and its clock has just started."""
        raise NotImplementedError

    def frame(self, ru: int, number: int) -> Frame | None:
        """The input of a frame that was offered and has a slot; None if samples are not used."""
        return None

    def completed(self, ru: int, number: int, output: Bytes) -> str | None:
        """Return what was wrong with the frame's input, if anything, for `frames.csv`."""
        return None

    def release(self, ru: int, number: int) -> None:
        """Nothing reads the frame's input any more. Every offered frame comes to this, once."""

    def counters(self) -> dict[str, Any] | None:
        """For the report."""
        return None

    def harq(self) -> dict[str, int] | None:
        """For the report: what became of blocks that failed, where they are sent again."""
        return None

    def notes(self) -> list[str]:
        """For the report, too."""
        return []

    def close(self) -> None:
        """It is called even if the run fails."""


def frame_bytes(cell: AnyCell) -> int:
    """A frame's samples, in and out."""
    sent = len(cell.symbols("D")) if isinstance(cell, Cell) else SYMBOLS * cell.sends
    return (len(cell.received_symbols) + sent) * cell.antennas * cell.samples * 4


def check_memory(cells: Sequence[AnyCell], slots: Sequence[int], devices: int = 1) -> None:
    """Refuse at once a run whose slots and input alone would not fit in this machine."""
    needed = 0
    for cell, count in zip(cells, slots, strict=True):
        if isinstance(cell, Cell):  # the estimate, the weights and the precoder, as complex64
            matrices = 3 * 8 * cell.antennas * cell.users * cell.groups
        else:  # the grids
            matrices = 2 * frame_bytes(cell)
        outputs = frame_bytes(cell) if cell.direction != "up" else 0
        needed += count * (devices * matrices + outputs) + 2 * frame_bytes(cell)
    present = memory_bytes()
    if needed > present:
        raise ValueError(
            f"this run needs at least {needed / 1e9:.0f} GB and the machine has "
            f"{present / 1e9:.0f}; use fewer RUs or slots, or a sim pool"
        )
