"""A copy of one frame's rows of the scoreboard, for reports. It is quick to take."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.scheduler.program import Program
from megastation.scheduler.records import REASONS


class Copied(NamedTuple):
    operand: int
    device: int
    ended_at: float
    seconds: float


class Runner(NamedTuple):
    """A device on which some of the frame ran."""

    kind: str
    sms: int
    streams: int
    claims: Sequence[int]  # by instruction


class History(NamedTuple):
    ru: int
    frame: int
    program: Program
    start: float
    status: NDArray[np.void]  # a `records.Status` for each instruction
    copies: Sequence[Copied]
    devices: dict[int, Runner]
    own_reasons: Sequence[str]  # the reasons that the policy gave

    def reason(self, number: int) -> str:
        return REASONS[number] if number < 0 else self.own_reasons[number]
