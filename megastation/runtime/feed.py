"""What the runtime asks of whatever offers it frames."""

from collections.abc import Callable
from typing import Protocol

from megastation.scheduler.messages import FrameOffered, SymbolsArrived
from megastation.workloads.base import Inputs

Arrival = FrameOffered | SymbolsArrived
FreeSlots = Callable[[int], int]


class Feed(Protocol):
    @property
    def origin(self) -> float:
        """The time of the first frame, from which faults count; infinite until it is known."""
        ...

    @property
    def has_ended(self) -> bool: ...

    def next_time(self, free_slots: FreeSlots) -> float:
        """When `take` next has something; infinite while it waits for a slot or for packets."""
        ...

    def take(self, now: float, free_slots: FreeSlots) -> list[Arrival]: ...

    def first_to_come(self, ru: int) -> float:
        """No frame of this RU with a lower number will be offered from now on."""
        ...

    def stop(self) -> None:
        """Offer no further frame, but finish those begun. A signal handler may call it."""
        ...


class FrameSource(Feed, Protocol):
    """A feed that also has its frames' input. `inputs.base.Input` is one."""

    def frame(self, ru: int, number: int) -> Inputs | None:
        """The input of a frame that was offered and has a slot; None if samples are not used."""
        ...
