"""Generated NR users who send a block again until it is decoded."""

from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.devices.base import PoolSpec
from megastation.inputs.rings import Fresh
from megastation.kernels.interface import Bytes
from megastation.traffic.frames import Frame
from megastation.traffic.nr.generator import SlotGenerator
from megastation.traffic.nr.slots import Slot, split_blocks
from megastation.workloads.cell import CellStation
from megastation.workloads.nr import NrWorkload

VERSIONS = (0, 2, 3, 1)  # the usual order; a block is given up after the last


class Failure(NamedTuple):
    block: Bytes
    soft: NDArray[np.int8]
    transmissions: int


class Retransmitting(Fresh):
    """A block that fails goes again in the next slot to start, with its soft bits as input."""

    def prepare(self, stations: Sequence[CellStation], spec: PoolSpec) -> None:
        super().prepare(stations, spec)
        self._workloads = [station.workload for station in stations]
        self._failures = [[deque[Failure]() for _ in range(w.cell.users)] for w in self._workloads]
        self._flying: dict[tuple[int, int], tuple[Slot, list[Failure | None]]] = {}
        self._counts = Counter(retransmissions=0, recovered=0, abandoned=0)

    def example(self, ru: int) -> Frame:
        return super().frame(ru, 0)

    def frame(self, ru: int, number: int) -> Frame:
        generator, workload = self._generators[ru], self._workloads[ru]
        if not (isinstance(workload, NrWorkload) and workload.plan.input_bytes["soft"]):
            return super().frame(ru, number)
        assert isinstance(generator, SlotGenerator)
        due = [queue.popleft() if queue else None for queue in self._failures[ru]]
        slot = generator.frame(number, [f and (f.block, VERSIONS[f.transmissions]) for f in due])
        if any(due):
            soft = np.zeros(workload.plan.input_bytes["soft"], np.int8)
            for failure, start in zip(due, workload.plan.soft_starts, strict=False):
                if failure:
                    soft[start : start + len(failure.soft)] = failure.soft
            slot = replace(slot, soft=soft)
        self._flying[ru, number] = slot, due
        return slot

    def completed(self, ru: int, number: int, output: Bytes) -> None:
        workload = self._workloads[ru]
        if (ru, number) not in self._flying or not isinstance(workload, NrWorkload):
            return
        (slot, due), results = self._flying.pop((ru, number)), workload.plan.results(output)
        assert slot.uplink_payload is not None and results.soft is not None
        blocks = split_blocks(workload.cell.pusch, slot.uplink_payload)
        for user, (start, stop) in enumerate(pairwise(workload.plan.soft_starts)):
            sent = earlier.transmissions + 1 if (earlier := due[user]) else 1
            self._counts["retransmissions"] += sent > 1
            if results.uplink[user]["decoded"]:
                self._counts["recovered"] += sent > 1
            elif sent == len(VERSIONS):
                self._counts["abandoned"] += 1
            else:
                soft = results.soft[start:stop].copy()
                self._failures[ru][user].append(Failure(blocks[user], soft, sent))

    def release(self, ru: int, number: int) -> None:
        """What a dropped slot was to send again goes back to wait."""
        _, due = self._flying.pop((ru, number), (None, ()))
        for queue, failure in zip(self._failures[ru], due, strict=False):
            if failure:
                queue.appendleft(failure)

    def harq(self) -> dict[str, int]:
        waiting = sum(len(queue) for users in self._failures for queue in users)
        return {**self._counts, "waiting": waiting}
