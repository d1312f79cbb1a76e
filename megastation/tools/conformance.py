"""The conformance check: a policy is tried on the cases that policies get wrong."""

import copy
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from megastation.inputs.timetabled import Timetabled
from megastation.runtime.session import Session
from megastation.scheduler.errors import PolicyError
from megastation.scheduler.messages import Complete, Drop, DropReason, Release
from megastation.scheduler.policy import Policy
from megastation.settings.policy_loader import load_policy
from megastation.settings.scenario import RadioUnitSpec
from megastation.tools.random_pool import RandomSpec
from megastation.traffic.cells import load_cell
from megastation.workloads.cell import CellHostRu, CellWorkload

FRAMES = 12
SEEDS = 3
CELLS: dict[str, tuple[str, str, dict[str, object]]] = {
    "up": ("64x16", "up", {}),
    "down": ("64x16", "down", {}),
    "large": ("128x64", "both", {}),
    "tracked": ("8x2", "both", {"client_ul_pilot_syms": 2, "frame_schedule": ["BUUUGPDD"]}),
}


@dataclass(frozen=True)
class Case:
    name: str
    cells: tuple[str, ...]
    devices: tuple[str, ...]
    realtime: bool = False
    deadline: float = 4e-3
    faults: float = 0.0


CASES = (
    Case("one device", ("up",), ("large",)),
    Case("the downlink", ("down",), ("large",) * 3),
    Case("ZF in parts, on unlike GPUs", ("large",), ("large", "small")),
    Case("cpu devices", ("up", "down"), ("cpu",) * 2),
    Case("user pilots, and data before the pilot", ("tracked",), ("large",) * 2, realtime=True),
    Case("unlike RUs in overload", tuple(CELLS), ("small",) * 2, realtime=True, deadline=2e-3),
    Case("devices that come and go", ("up", "large"), ("large", "small", "large"), faults=0.02),
)


@dataclass(frozen=True)
class Verdict:
    case: str
    failure: str | None


class _Outcomes:
    def __init__(self) -> None:
        self.ends: list[Complete | Drop] = []

    def complete(self, done: Complete) -> None:
        self.ends.append(done)

    def drop(self, dropped: Drop) -> None:
        self.ends.append(dropped)

    def release(self, release: Release) -> None:
        """There is no input to give back."""


def check_policy(policy: str | Policy | type[Policy]) -> Iterator[Verdict]:
    """Yield a verdict for each case. Every run starts from a new copy of the policy."""
    pristine = load_policy(policy)
    for case in CASES:
        try:
            for seed in range(SEEDS):
                ends = _try(copy.deepcopy(pristine), case, seed)
                _judge(case, ends)
            repeated = _try(copy.deepcopy(pristine), case, SEEDS - 1)
            if repeated != ends:
                raise PolicyError("two runs of one seed differ; seed the policy's own randomness")
            yield Verdict(case.name, None)
        except PolicyError as error:
            yield Verdict(case.name, str(error))


def _try(policy: Policy, case: Case, seed: int) -> list[Complete | Drop]:
    host_rus = []
    for name in case.cells:
        size, direction, overrides = CELLS[name]
        workload = CellWorkload(load_cell(size, overrides, direction).cell)
        host_rus.append(CellHostRu(workload, 4, case.deadline, case.realtime))
    spec, outcomes = RandomSpec(case.devices, seed, case.faults), _Outcomes()
    source = Timetabled([RadioUnitSpec(CELLS[name][0]) for name in case.cells], FRAMES)
    source.prepare(host_rus, spec)
    session = Session[None](spec, host_rus, (), policy)
    session.warm_up([None] * len(host_rus))
    source.start(session.pool, case.realtime, burst=False)
    session.play(source, outcomes)
    return outcomes.ends


def _judge(case: Case, ends: list[Complete | Drop]) -> None:
    drops = Counter(end.reason for end in ends if isinstance(end, Drop))
    if drops[DropReason.REFUSED] and not case.realtime:
        raise PolicyError("it refused a frame that had no deadline to miss; see frame.realtime")
    if drops[DropReason.REFUSED] == len(ends):
        raise PolicyError("it refused every frame")
