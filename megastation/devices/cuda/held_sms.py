"""How many SMs a background load holds at each time. The worker and the pool both use this."""

import math
from collections.abc import Sequence

from megastation.devices.sim.conditions import Background


def held_at(loads: Sequence[Background], time: float) -> int:
    return sum(load.sms for load in loads if load.start <= time < load.end)


def next_change(loads: Sequence[Background], time: float) -> float:
    edges = (edge for load in loads for edge in (load.start, load.end))
    return min((edge for edge in edges if edge > time), default=math.inf)
