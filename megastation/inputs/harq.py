"""Generated NR users who send a block again until it is decoded."""

from collections import Counter, deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.devices.base import PoolSpec
from megastation.inputs.base import Receipt
from megastation.inputs.timetabled import Fresh
from megastation.kernels.interface import Bytes
from megastation.traffic.frames import Frame
from megastation.traffic.nr.generator import SlotGenerator
from megastation.traffic.nr.slots import Slot, split_blocks
from megastation.workloads.cell import CellHostRu
from megastation.workloads.nr import NrWorkload

VERSIONS = (0, 2, 3, 1)  # the usual order; a block is given up after the last


class Failure(NamedTuple):
    block: Bytes
    soft: NDArray[np.int8]
    transmissions: int


class Retransmitting(Fresh):
    """A block that fails goes again in the next slot to be drawn, with its soft bits as input."""

    continuous = True  # a retransmission meets the channel as it has moved on since

    def prepare(self, host_rus: Sequence[CellHostRu], spec: PoolSpec) -> None:
        self._workloads = {
            ru: workload
            for ru, workload in enumerate(host_ru.workload for host_ru in host_rus)
            if isinstance(workload, NrWorkload) and workload.plan.input_bytes["soft"]
        }
        self._failures = {
            ru: [deque[Failure]() for _ in range(workload.cell.users)]
            for ru, workload in self._workloads.items()
        }
        self._due: dict[tuple[int, int], list[Failure | None]] = {}  # by RU and slot, then user
        self._in_flight: dict[tuple[int, int], Frame | None] = {}
        self._counts = Counter(retransmissions=0, recovered=0, abandoned=0)
        super().prepare(host_rus, spec)

    def _order(self, ru: int, number: int) -> Callable[[], Frame]:
        if ru not in self._workloads:
            return super()._order(ru, number)
        due = [queue.popleft() if queue else None for queue in self._failures[ru]]
        self._due[ru, number] = due
        return partial(self._draw, ru, number, due)

    def _draw(self, ru: int, number: int, due: Sequence[Failure | None]) -> Slot:
        generator = self._generators[ru]
        assert isinstance(generator, SlotGenerator)
        slot = generator.frame(number, [f and (f.block, VERSIONS[f.transmissions]) for f in due])
        if not any(due):
            return slot
        return replace(slot, soft=slot.assignment.soft_input([f.soft if f else None for f in due]))

    def frame(self, ru: int, number: int) -> Frame | None:
        slot = self._in_flight[ru, number] = super().frame(ru, number)
        return slot

    def completed(self, ru: int, number: int, output: Bytes) -> Receipt:
        if ru not in self._workloads:
            return Receipt()
        workload, due = self._workloads[ru], self._due.pop((ru, number))
        slot, results = self._in_flight[ru, number], workload.assignment.results(output)
        assert slot and slot.uplink_payload is not None
        for user, soft in enumerate(results.soft):
            sent = earlier.transmissions + 1 if (earlier := due[user]) else 1
            self._counts["retransmissions"] += sent > 1
            if results.uplink[user]["decoded"]:
                self._counts["recovered"] += sent > 1
            elif sent == len(VERSIONS):
                self._counts["abandoned"] += 1
            else:
                block = split_blocks(workload.cell.pusch, slot.uplink_payload)[user]
                self._failures[ru][user].append(Failure(block, soft.copy(), sent))
        return Receipt()

    def release(self, ru: int, number: int) -> None:
        """What a dropped slot was to send again goes back to wait."""
        self._in_flight.pop((ru, number), None)
        for user, failure in enumerate(self._due.pop((ru, number), ())):
            if failure:
                self._failures[ru][user].appendleft(failure)

    def harq(self) -> dict[str, int]:
        queued = sum(len(queue) for users in self._failures.values() for queue in users)
        drawn = sum(failure is not None for due in self._due.values() for failure in due)
        return {**self._counts, "waiting": queued + drawn}
