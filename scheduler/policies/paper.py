"""MegaStation's own policy: placement by the paper's Algorithm 1, and dispatch by LROC."""

from collections.abc import Callable
from functools import cache

from megastation.native import native
from megastation.scheduler.board import Board, Instruction
from megastation.scheduler.policies.free_sms import place_by_free_sms
from megastation.scheduler.policy import Policy
from megastation.scheduler.records import Planner
from megastation.scheduler.rules import Lroc


class MegaStation(Policy):
    """`alpha` is the share of a GPU's SMs that must be free for it to take more work.

    The other options are `Lroc`'s: a switch for each step, and the urgency threshold.
    """

    name = "megastation"

    def __init__(
        self,
        alpha: float = 0.2,
        least_slack: bool = True,
        reorder: bool = True,
        over_commit: bool = True,
        coalesce: bool = True,
        urgency_ms: float = Lroc.urgency * 1e3,
    ) -> None:
        if not 0 <= alpha < 1:
            raise ValueError(f"alpha is {alpha}; it must be at least 0 and below 1")
        self.alpha = alpha
        self.launching = Lroc(least_slack, reorder, over_commit, coalesce, urgency_ms / 1e3)
        _algorithm()  # now, so that the first frame does not wait for the compiler

    def place(self, instruction: Instruction, board: Board) -> None:
        """The compiled algorithm writes the plan itself, which leaves nothing to answer."""
        frame, seconds = (
            instruction._frame,
            board.run_seconds(instruction, board.devices[0], "frame"),
        )
        _algorithm()(board._planner, frame.index, self.alpha, seconds)
        frame.unplaced = 0


@cache
def _algorithm() -> Callable[[Planner, int, float, float], None]:
    return native(place_by_free_sms)
