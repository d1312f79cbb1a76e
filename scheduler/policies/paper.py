"""MegaStation's own policy: placement by the paper's Algorithm 1, and dispatch by LROC."""

from megastation.scheduler.board import Board, Instruction
from megastation.scheduler.placer import algorithm_1
from megastation.scheduler.policy import Placement, Policy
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
        algorithm_1()  # now, so that the first frame does not wait for the compiler

    def place(self, instruction: Instruction, board: Board) -> Placement:
        return Placement(board.devices[0], "frame", alpha=self.alpha)
