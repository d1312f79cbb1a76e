"""A result of Demap as compiled kernels lay it out, and as the host reads it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.interface import Bytes, round_up
from megastation.kernels.nr.assignment import Assignment
from megastation.kernels.nr.records import MEASURED, sizes_of
from megastation.kernels.nr.slot import SlotPlan
from megastation.kernels.verdict import LLR_SCALE


class Demapped:
    """The layout: a `MEASURED` for each user of the slot; the part's LLRs, as int8
    [bit of a point][point] and then those of UCI; and with `keeps`, its points as complex64.
    """

    def __init__(self, plan: SlotPlan, keeps: bool) -> None:
        self._parts, self.keeps = plan.capacity.up.parts, keeps
        self.planes = round_up(plan.capacity.up.users * MEASURED.itemsize)

    def kept(self, part: int) -> int:
        return self.planes + self._parts[part].llrs

    def size(self, part: int) -> int:
        return self.kept(part) + 8 * self._parts[part].points * self.keeps

    def symbols(
        self, assignment: Assignment, demapped: Sequence[Bytes]
    ) -> list[NDArray[np.complex64]]:
        if not self.keeps:
            raise ValueError("equalised symbols are kept only with keep_symbols=True")
        return [
            demapped[part][self.kept(part) + 8 * at.points :][: 8 * channel.points]
            .view(np.complex64)
            .copy()
            for channel, part, at, _ in assignment.up
        ]

    def llr(self, assignment: Assignment, demapped: Sequence[Bytes]) -> list[NDArray[np.float32]]:
        users: list[NDArray[Any]] = []
        for channel, part, at, _ in assignment.up:
            own = sizes_of(channel)
            planes = (
                demapped[part][self.planes + at.llrs :][: channel.grant.bits_per_point * own.points]
                .view(np.int8)
                .reshape(-1, own.points)
            )
            users.append(planes[:, : channel.transport.points].T.ravel() / np.float32(LLR_SCALE))
        return users
