"""How busy each device has been with our work, and the energy that it has taken."""

from dataclasses import dataclass
from typing import Literal

from megastation.scheduler.tables import Tables


@dataclass(frozen=True)
class Utilisation:
    """Shares are from 0 to 1, of the `seconds` since the pool started."""

    device: int
    seconds: float
    sms: float
    link_in: float | None  # a CPU has no links
    link_out: float | None
    energy_j: float | None = None
    energy_is: Literal["measured", "assumed"] | None = None


def share_of(busy: float, seconds: float) -> float:
    return min(busy / seconds, 1.0) if seconds > 0 else 0.0


def counted(tables: Tables, id: int, seconds: float, joules: float | None = None) -> Utilisation:
    """A real device's utilisation, from what its executor has counted.

    A CPU's workers are timed. A GPU's kernels overlap, so each counts as the share of the GPU that
    it took when it was profiled, and a link's bytes count at its nominal rate.
    """
    executor, device = tables.executors[id], tables.executors[id].device
    sms = moved_in = moved_out = 0.0
    for slot in {tables.units[ru].program: s for ru, s in enumerate(tables.first_slot)}.values():
        for row in range(tables.frames[slot].first, tables.frames[slot].stop):
            cost = executor.costs[tables.shared.instructions[row].cost]
            moved_in, moved_out = moved_in + cost.bytes_in, moved_out + cost.bytes_out
            if device.is_cpu:
                sms += cost.total_seconds / device.sms
            elif cost.sms:
                sms += cost.total_scales * min(cost.crowded, cost.alone * cost.sms / device.sms)
    link_in, link_out = (
        None if device.is_cpu else share_of(moved, seconds * device.link_bytes_per_second)
        for moved in (moved_in, moved_out)
    )
    shares = share_of(sms, seconds), link_in, link_out
    return Utilisation(id, seconds, *shares, joules, None if joules is None else "measured")
