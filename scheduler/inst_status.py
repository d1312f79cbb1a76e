"""InstStatusTable: the open frames, and how far each of their instructions has come.

An instruction passes through ISSUE (placed), EXEC (launched) and COMMIT together with its chain,
so the three timestamps are kept once per chain.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from itertools import count
from typing import TYPE_CHECKING

from megastation.scheduler.messages import Priority, RadioUnit
from megastation.scheduler.program import Span

if TYPE_CHECKING:
    from megastation.scheduler.gpu_stat import Booking, DeviceState
    from megastation.scheduler.policy import Placement

_NORMAL = int(Priority.NORMAL)


class Site:
    """One frame's operands on one device."""

    __slots__ = ("device", "incoming", "present", "promised", "wanted")

    def __init__(self, device: DeviceState) -> None:
        self.device = device
        self.wanted = 0  # read by chains placed here
        self.promised = 0  # present, or written by a chain or copy already launched here
        self.present = 0
        self.incoming: dict[int, Transfer] = {}  # launched copies, by operand


class Work:
    """A chain or a copy."""

    __slots__ = ("committed_at", "frame", "id", "seconds", "site", "void", "worker")

    id: int
    frame: Frame
    site: Site
    committed_at: float | None
    seconds: Sequence[float]  # of each instruction, once committed
    worker: int | None
    void: bool  # it is or may have read a copy whose source was lost, and is not to be trusted


class Transfer(Work):
    """A launched copy of one operand."""

    __slots__ = ("link_seconds", "operand", "source")

    def __init__(
        self, id: int, frame: Frame, site: Site, operand: int, source: DeviceState, seconds: float
    ) -> None:
        self.id, self.frame, self.site = id, frame, site
        self.operand, self.source, self.link_seconds = operand, source, seconds
        self.committed_at = self.worker = None
        self.seconds, self.void = (), False


class Chain(Work):
    """Consecutive instructions that are placed on one device."""

    __slots__ = (
        *("bookings", "demand", "heirs", "held_sms", "issued_at", "launched_at"),
        *("launched_because", "placement", "priority", "span", "stream"),
    )

    launched_at: float | None
    bookings: list[Booking] | None  # predicted only when a policy asks
    heirs: tuple[Chain, ...]  # launched behind it; they take their SMs when it ends

    def __init__(
        self, id: int, frame: Frame, site: Site, span: Span, issued_at: float, placement: Placement
    ) -> None:
        self.id, self.frame, self.site = id, frame, site
        self.span, self.issued_at, self.placement = span, issued_at, placement
        self.demand = site.device.costs[frame.ru].demands[span]
        self.committed_at = self.worker = self.launched_at = self.bookings = None
        self.seconds = self.heirs = ()
        self.stream = self.held_sms = 0
        self.priority, self.launched_because, self.void = _NORMAL, "", False


class Frame:
    __slots__ = (
        "arrival_of",
        "arrived",
        "asking",
        "chain_of",
        "committed",
        "deadline",
        "ended",
        "ever_launched",
        "flying",
        "history",
        "lag",
        "launched",
        "number",
        "offered_at",
        "overdue",
        "parked",
        "program",
        "recovering",
        "replayed",
        "ru",
        "sites",
        "slot",
        "stored_at",
        "unit",
        "unplaced",
        "waiting",
    )

    def __init__(self, ru: int, number: int, unit: RadioUnit, offered_at: float) -> None:
        self.ru, self.number, self.unit, self.program = ru, number, unit, unit.program
        self.slot = -1
        self.offered_at = self.stored_at = offered_at
        self.deadline = offered_at + unit.deadline
        self.lag = 0.0  # how much slower than air time its symbols have come
        self.arrived = 0  # a set of symbols; the other masks are sets of instructions
        self.arrival_of: dict[int, float] = {}
        self.unplaced = unit.program.mask
        self.launched = self.committed = self.ever_launched = 0
        self.chain_of: list[Chain | None] = [None] * len(unit.program)
        self.sites: dict[DeviceState, Site] = {}
        self.asking: list[Span] = []  # strands that have arrived and may not be wholly placed
        self.parked: dict[int, list[Chain]] = {}  # placed before their symbol arrived, by symbol
        self.waiting: list[Chain] = []  # arrived, but an input is not yet promised
        self.history: list[Chain | Transfer] = []  # what has committed
        self.flying = 0  # launches and copies that have not committed
        self.ended = False  # completed or dropped; it keeps its slot while anything is flying
        self.recovering = False  # a device was lost; what is flying must land before it goes on
        self.replayed = self.overdue = False

    def take_in(self, chains: list[Chain]) -> None:
        """Each waits for its inputs or, before that, is parked on its last missing symbol."""
        for chain in chains:
            if missing := chain.span.symbol_mask & ~self.arrived:
                self.parked.setdefault(missing.bit_length() - 1, []).append(chain)
            else:
                self.waiting.append(chain)

    def due(self, symbol: int) -> float:
        """When a symbol arrives if it keeps pace."""
        return self.offered_at + self.lag + self.program.air_time[symbol]

    def timestamps(self, index: int) -> tuple[float | None, float | None, float | None]:
        """When an instruction reached ISSUE, EXEC and COMMIT."""
        chain = self.chain_of[index]
        return (chain.issued_at, chain.launched_at, chain.committed_at) if chain else (None,) * 3


class InstStatusTable:
    def __init__(self, units: Sequence[RadioUnit]) -> None:
        self.frames: dict[tuple[int, int], Frame] = {}  # those that hold a slot, by RU and number
        self.flying: dict[int, Chain | Transfer] = {}  # launched and not committed, by id
        self.free_slots = [deque(range(unit.slots)) for unit in units]
        self.new_id = count(1).__next__

    def open(self, frame: Frame) -> None:
        frame.slot = self.free_slots[frame.ru].popleft()
        self.frames[frame.ru, frame.number] = frame

    def close(self, frame: Frame) -> None:
        del self.frames[frame.ru, frame.number]
        self.free_slots[frame.ru].append(frame.slot)
        # Breaking the cycles frees the frame at once, with no need for the garbage collector.
        frame.chain_of.clear()
        frame.sites.clear()
        frame.history = []
