"""An input: where a run's frames come from, and when."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

from megastation.devices.base import Pool, PoolSpec
from megastation.devices.host import memory_bytes
from megastation.kernels.cell import Cell
from megastation.kernels.interface import Bytes
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.runtime.feed import Arrival, FreeSlots
from megastation.scheduler.messages import FrameOffered
from megastation.scheduler.scales import Scales
from megastation.settings.run import PathName
from megastation.traffic.frames import Frame
from megastation.traffic.standards import AnyCell, AnyGenerator, generator_of
from megastation.workloads.cell import CellHostRu


class Traffic(NamedTuple):
    """How frames are generated."""

    snr_db: float
    channel: PathName | None  # None for each cell's default
    seed: int
    impair: Mapping[str, object] | None = None
    gives_csi: bool = False  # whether the receiver is given the true channel

    def generator(self, cell: AnyCell, ru: int, continuous: bool = True) -> AnyGenerator:
        air = self.snr_db, self.channel, self.seed, ru
        return generator_of(
            cell, *air, impair=self.impair, continuous=continuous, gives_csi=self.gives_csi
        )


class Receipt(NamedTuple):
    """What an input knows of a frame that has completed."""

    # Equal for frames that have the same samples, or None if this one never recurs.
    identity: Hashable = None
    damage: str | None = None  # what was wrong with its samples, for `frames.csv`
    # Sends its downlink back, and is called off the scheduling thread.
    send: Callable[[Bytes], None] | None = None
    payload_bits: int | None = None  # only where they differ from frame to frame


class Input:
    """The base of all inputs.

    Its methods are first called in the order in which they stand here, all from one thread. From
    `start` on it is the runtime's `Feed`, whose methods are described there.
    """

    is_live = False  # its frames come whether or not there is room, so real time is the default
    frames: int | None = None  # of each RU, if that is known beforehand
    traffic: Traffic | None = None  # if it is generated, so that simulated users can hear us
    wants_feedback = False  # whether it needs each frame's verdicts before it offers the next
    numbers_are_shared = True  # frames of different RUs with one number come at about one time

    def __init__(self) -> None:
        self.origin = math.inf
        self.offered = 0
        self.unended: defaultdict[int, set[int]] = defaultdict(set)  # offered frames, by RU

    def of(self, ru: int) -> "Input":
        """The input that serves this RU, which differs from this one only in `Several`."""
        return self

    def prepare(self, host_rus: Sequence[CellHostRu], spec: PoolSpec) -> None:
        """Make or read what the run needs, before the pool opens."""

    def count(self) -> int | None:
        """The frames that all RUs will offer, if that is known."""
        return self.frames

    def cycle(self, ru: int) -> int:
        """The number of generated frames that the RU repeats; 0 if there are none."""
        return 0

    def example(self, ru: int) -> Frame | None:
        """A frame on which the devices can be warmed and profiled."""
        return None

    def start(self, pool: Pool, realtime: bool, burst: bool) -> None:
        """Begin to offer frames. The pool is warm, and its clock has just started."""
        raise NotImplementedError

    @property
    def has_ended(self) -> bool:
        raise NotImplementedError

    def next_time(self, free_slots: FreeSlots) -> float:
        raise NotImplementedError

    def take(self, now: float, free_slots: FreeSlots) -> list[Arrival]:
        arrivals = self._arrivals(now, free_slots)
        for arrival in arrivals:
            if isinstance(arrival, FrameOffered):
                self.unended[arrival.ru].add(arrival.frame)
                self.offered += 1
                arrival.scales = self.scales(arrival.ru, arrival.frame)
        return arrivals

    def scales(self, ru: int, number: int) -> Scales | None:
        """The costs of a frame that is being offered, if they differ from its RU's `example`."""
        return None

    def _arrivals(self, now: float, free_slots: FreeSlots) -> list[Arrival]:
        raise NotImplementedError

    def frame(self, ru: int, number: int) -> Frame | None:
        """The input of a frame that was offered and has a slot; None if samples are not used."""
        return None

    def completed(self, ru: int, number: int, output: Bytes) -> Receipt:
        """Say what is known of a completed frame. It runs on the scheduling thread, so be quick."""
        return Receipt()

    def dropped(self, ru: int, number: int) -> None:
        """Called in place of `completed`, for a frame that was dropped."""

    def feedback(
        self, ru: int, number: int, direction: str, results: Mapping[int, tuple[bool, float | None]]
    ) -> None:
        """Take each RNTI's verdict and SINR in a slot. The scheduling thread waits for this."""

    def first_to_come(self, ru: int) -> float:
        raise NotImplementedError

    def release(self, ru: int, number: int) -> None:
        """Called once for every offered frame, when nothing reads its samples any more."""

    def stop(self) -> None:
        raise NotImplementedError

    def counters(self) -> dict[str, Any] | None:
        """The report's `packets`. Any thread may ask while the run goes on."""
        return None

    def harq(self) -> dict[str, int] | None:
        """The report's `harq`: what became of failed blocks, if they are sent again."""
        return None

    def notes(self) -> list[str]:
        """What this input adds to the report's `notes`."""
        return []

    def close(self) -> None:
        """Free what the input holds. It is called even if the run fails."""


def frame_bytes(cell: AnyCell) -> int:
    """The bytes of a frame's 16-bit samples, received and sent."""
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
