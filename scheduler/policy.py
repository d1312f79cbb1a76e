"""The interface of a scheduling policy."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from megastation.scheduler.lroc import Lroc

if TYPE_CHECKING:
    from megastation.scheduler.board import Board, Device, FrameInfo, Instruction, Scope
    from megastation.scheduler.inst_status import Chain
    from megastation.scheduler.launch_queue import Queue

AT_ONCE = "as early as it may"


class PolicyError(ValueError):
    """A policy raised, stalled, or gave an answer that cannot be followed."""


@dataclass(slots=True)
class Placement:
    """An answer of `Policy.place` that says more than a bare device does."""

    device: Device
    scope: Scope = "instruction"  # or all that is unplaced of its "symbol", or of its "frame"
    delayed: bool = False  # LROC may over-commit this work at the lowest priority
    symbols: Mapping[int, Device] | None = None  # in frame scope: symbols that go elsewhere
    reason: str = ""  # for the trace
    join: float = 0.0  # in frame scope on a CPU: symbols share chains of up to this many seconds


class Policy(ABC):
    """Decides where instructions run and, if it wishes, which frames run and when.

    Dependencies, copies, memory, deadlines and recovery are not its concern.
    """

    _lroc = Lroc()

    @property
    def name(self) -> str:
        """What reports and errors call this policy."""
        return type(self).__name__

    def admit(self, frame: FrameInfo, board: Board) -> bool:
        """Whether to take a frame that has found a slot. One that is refused is dropped."""
        return True

    @abstractmethod
    def place(self, instruction: Instruction, board: Board) -> Device | Placement | None:
        """Choose one of `board.devices`, or return None to be asked again later.

        It is asked once the instruction's symbol has arrived and its sources are placed.
        """

    def dispatch(self, queue: Queue, board: Board) -> None:
        """Launch some of one device's queue. It is asked whenever that device or queue changes."""
        self._lroc.round(queue, board.now)


class AtOnce(Policy, ABC):
    """Launches every chain whole and as early as it may, so its chains need not pass the queue."""

    @abstractmethod
    def priority(self, chain: Chain, now: float) -> int: ...

    def dispatch(self, queue: Queue, board: Board) -> None:
        """The same through the queue, which is used if a subclass overrides this."""
        for chain in queue:
            queue.launch(chain, priority=self.priority(chain._chain, board.now), reason=AT_ONCE)


def failure(policy: Policy, subject: object, error: Exception) -> PolicyError:
    if isinstance(error, PolicyError):
        return PolicyError(f"policy {policy.name} {error}")
    return PolicyError(f"policy {policy.name} raised {type(error).__name__} on {subject}: {error}")
