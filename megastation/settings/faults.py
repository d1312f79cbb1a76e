"""Changes to the pool that the user asks for, such as `remove:1@300ms`."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

ACTIONS = ("remove", "drain", "hang", "add", "slow")
MOST_SPARES = 64
SLOWEST = 1e6
_NUMBER = r"\d+\.?\d*|\.\d+"
_FAULT = re.compile(
    rf"(?P<action>[a-z]+):(?P<device>\d{{1,9}})"
    rf"(?:[x\N{{MULTIPLICATION SIGN}}](?P<factor>{_NUMBER}))?"
    rf"(?:@(?P<time>{_NUMBER})(?P<unit>us|ms|s))?"
)
_SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1.0}


@dataclass(frozen=True)
class Fault:
    action: str
    device: int
    time: float = 0.0  # seconds from the first frame
    factor: float = 1.0

    def __str__(self) -> str:
        factor = f"x{self.factor:g}" if self.action == "slow" else ""
        return f"{self.action}:{self.device}{factor}@{1e3 * self.time:g}ms"


def parse_fault(text: str, timed: bool = True) -> Fault:
    parts = _FAULT.fullmatch("".join(str(text).lower().split()))
    if (
        parts is None
        or parts["action"] not in ACTIONS
        or bool(parts["time"]) != timed
        or bool(parts["factor"]) != (parts["action"] == "slow")
    ):
        at = "@300ms" if timed else ""
        examples = ", ".join(f"{action}:1{'x4' * (action == 'slow')}{at}" for action in ACTIONS)
        raise ValueError(f"the fault is {text!r}; it must be like one of {examples}")
    factor = float(parts["factor"] or 1)
    if not 1 <= factor <= SLOWEST:
        raise ValueError(f"the fault {text} needs a factor from 1 (full speed) to {SLOWEST:g}")
    time = float(parts["time"]) * _SECONDS[parts["unit"]] if timed else 0.0
    return Fault(parts["action"], int(parts["device"]), time, factor)


class FaultChecker:
    """Tracks each device's last fault, and refuses a fault that makes no sense after it."""

    def __init__(self, count: int, may_grow: bool = True) -> None:
        self.last_actions = ["add"] * count
        self._most = count + MOST_SPARES * may_grow

    def record(self, fault: Fault) -> None:
        known = self.last_actions
        if fault.action == "add" and fault.device == len(known) < self._most:
            known.append("remove")
        if fault.device >= len(known):
            grows = (
                f", and add:{len(known)} would bring the next" if len(known) < self._most else ""
            )
            raise ValueError(
                f"the fault {fault} names no device; the pool has 0 to {len(known) - 1}{grows}"
            )
        last = known[fault.device]
        if fault.action == "add" and last == "add":
            raise ValueError(f"the fault {fault} adds a device that is in the pool and well")
        if fault.action != "add" and last == "remove":
            raise ValueError(f"the fault {fault} names a device that has been removed")
        if fault.action != "slow" or last == "add":
            known[fault.device] = fault.action


def plan_faults(texts: Sequence[str], count: int) -> tuple[list[Fault], int]:
    """The faults in order of time, and how many devices they add beyond the pool's own."""
    faults, checker = (
        sorted(map(parse_fault, texts), key=lambda fault: fault.time),
        FaultChecker(count),
    )
    for fault in faults:
        checker.record(fault)
    return faults, len(checker.last_actions) - count
