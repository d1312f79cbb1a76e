"""The interface of a scheduling policy."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

from megastation.scheduler.board import Board, Device, FrameInfo, Instruction, Scope
from megastation.scheduler.launch_queue import Queue
from megastation.scheduler.rules import AtOnce, Lroc


@dataclass(slots=True)
class Placement:
    """An answer of `Policy.place` that says more than a bare device does."""

    device: Device
    scope: Scope = "instruction"  # or all that is unplaced of its "symbol", or of its "frame"
    delayed: bool = False  # LROC may over-commit this work at the lowest priority
    symbols: Mapping[int, Device] | None = None  # in frame scope: symbols that go elsewhere
    reason: str = ""  # for the trace
    join: float = 0.0  # in frame scope on a CPU: symbols share chains of up to this many seconds
    # In frame scope: place by Algorithm 1 with this, and ignore `device`.
    alpha: float | None = None
    batch: int = 0  # in frame scope on a GPU: use batches, if they pay where so many RUs share it


class Policy(ABC):
    """Decides where instructions run and, if it wishes, which frames run and when.

    Dependencies, copies, memory, deadlines and recovery are not its concern.
    """

    launching: Lroc | AtOnce = Lroc()  # what executors follow, unless `dispatch` is overridden
    splits_symbols = True  # whether one symbol's instructions may go to different devices

    @property
    def name(self) -> str:
        """What reports and errors call this policy."""
        return type(self).__name__

    def admit(self, frame: FrameInfo, board: Board) -> bool | Placement:
        """Whether to take a frame that has found a slot. One that is refused is dropped.

        Frames that come together are all admitted before any is placed. A `Placement` takes this
        one and places it at once, as if `place` had answered so for its first instruction.
        """
        return True

    @abstractmethod
    def place(self, instruction: Instruction, board: Board) -> Device | Placement | None:
        """Choose one of `board.devices`, or return None to be asked again later.

        It is asked when the frame is offered, once the instruction's sources are placed.
        """

    def dispatch(self, queue: Queue, board: Board) -> None:
        """Launch some of one device's queue. It is asked whenever that device or queue changes.

        Executors do this in compiled code. If it is overridden they wait for Python, which is slow.
        """
        self.launching.round(queue, board.now)
