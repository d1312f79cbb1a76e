"""The capacity planner.

It rules a pool out if the load needs more than all of some resource. It accepts a pool only after
modelled runs in which no frame misses its deadline.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from megastation.api.experiment import Experiment, Progress
from megastation.devices.sim.conditions import MOST_GPUS
from megastation.devices.sim.usage import UNSHARED
from megastation.report.report import FORMAT, Report
from megastation.settings.policy_loader import load_policy
from megastation.settings.run import MOST_RUS, Settings
from megastation.tools.demand import HOST, Demand

DEADLINE = "deadline"
BEYOND_GPUS = (*UNSHARED, HOST)  # no further GPU relieves these
NONE_SMALLER = "no pool can be smaller"
FRAMES, SEEDS = 300, 2
NEARLY_FULL = 0.75
MORE_GPUS = 4  # it tries up to twice the GPUs that the shares ask for, plus this many


@dataclass(frozen=True)
class Trial:
    """Whether one pool holds one load: no frame late or dropped, and no resource overfilled."""

    holds: bool
    shares: dict[str, float]
    why: str  # if it does not hold
    assumptions: list[str]
    report: Report | None = None

    @property
    def busiest(self) -> str:
        return _busiest(self.shares)

    @property
    def is_hopeless(self) -> bool:
        """Whether a resource is overfilled that more GPUs would not relieve."""
        return self.busiest in BEYOND_GPUS and self.shares[self.busiest] >= 1


@dataclass(frozen=True)
class Plan:
    format: int
    clock: str
    feasible: bool
    devices: str | None  # as `--devices` takes it, with any spare
    gpus: int | None
    spare: bool
    rus: int
    binds: str  # what fails first with a GPU fewer, or with an RU more
    why: str
    shares: dict[str, float]  # of each resource, without the spare
    headroom: float | None  # of the busiest
    latency_ms: Mapping[str, Any] | None
    assumptions: list[str]
    notes: list[str]


def _try(settings: Settings, say: Callable[[str], None]) -> Trial:
    demand = Demand(settings)
    shares, frames = (
        demand.pool_shares(),
        demand.frames_to_last_change() + (settings.frames or FRAMES),
    )
    assumptions = _assumptions(settings, demand, frames)
    if why := _overfilled(shares):
        return Trial(False, shares, why, assumptions)
    say(f"Trying {frames:,} frames of {len(demand.host_rus)} RU(s) on {settings.devices}")
    for seed in range(settings.seed, settings.seed + SEEDS):
        run = Experiment(replace(settings, seed=seed, frames=frames))
        report = run.run(Progress())
        shares = shares | {HOST: demand.host_share(report)}
        if why := _overfilled(shares) or _missed(report, shares):
            return Trial(False, shares, why, assumptions, report)
    return Trial(True, shares, "", assumptions, report)


def _busiest(shares: Mapping[str, float]) -> str:
    """The resource with the largest share. An overfilled one that GPUs cannot relieve wins."""
    return max(shares, key=lambda name: (name in BEYOND_GPUS and shares[name] >= 1, shares[name]))


def _overfilled(shares: Mapping[str, float]) -> str:
    name = _busiest(shares)
    hopeless = ", which no number of GPUs relieves" * (name in BEYOND_GPUS)
    return f"the load is {shares[name]:.0%} of the {name}{hopeless}" if shares[name] >= 1 else ""


def _missed(report: Report, shares: Mapping[str, float]) -> str:
    if not (missed := report.frames.late + report.frames.dropped):
        return ""
    # Behind a busy host, frames look as if they waited for a device.
    is_host = _busiest(shares) == HOST and shares[HOST] > NEARLY_FULL
    cause = HOST if is_host else next(iter(report.blame))
    return f"{missed} of {report.frames.offered} frames miss the deadline; to blame: {cause}"


def _assumptions(settings: Settings, demand: Demand, frames: int) -> list[str]:
    lines = []
    for gpu in {gpu.name: gpu for gpu in demand.gpus}.values():
        kind = "extrapolated profile" if gpu.extrapolated else "profile"
        lines.append(f"the {kind} of the {gpu.name}" + f": {gpu.source}" * bool(gpu.source))
        lines.append(
            f"each {gpu.name} has a link of {gpu.links.gpu_gb_per_s:g} GB/s, "
            f"and all share {gpu.links.host_gb_per_s:g} GB/s from the host"
        )
    deadlines = sorted({round(1e3 * host_ru.unit.deadline, 6) for host_ru in demand.host_rus})
    timetable = f", past the last change of load at {1e3 * demand.last_change:,g} ms"
    return [
        *lines,
        *demand.notes,
        f"the policy is {load_policy(settings.policy).name}, with --host-time {settings.host_time}",
        f"no frame may miss its deadline of {' or '.join(f'{ms:g}' for ms in deadlines)} ms, in "
        f"{SEEDS} runs of {frames:,} frames" + timetable * bool(demand.last_change),
    ]


def _plan(
    devices: str, gpus: int, spare: bool, rus: int, holds: Trial, fails: Trial | None
) -> Plan:
    report = holds.report.to_dict() if holds.holds and holds.report else None
    tight = fails or holds
    # Queues grow long well before a resource is full.
    is_queueing = fails is None or tight.shares[tight.busiest] > NEARLY_FULL
    return Plan(
        format=FORMAT,
        clock="modelled",
        feasible=holds.holds,
        devices=devices if holds.holds else None,
        gpus=gpus if holds.holds else None,
        spare=spare,
        rus=rus,
        binds=tight.busiest if is_queueing else DEADLINE,
        why=fails.why if fails else NONE_SMALLER,
        shares=holds.shares,
        headroom=1 - holds.shares[holds.busiest] if holds.holds else None,
        latency_ms=report["latency_ms"] if report else None,
        assumptions=holds.assumptions,
        notes=[note for note in report["notes"] if note not in holds.assumptions] if report else [],
    )


def smallest_pool(settings: Settings, gpu: str, spare: bool, say: Callable[[str], None]) -> Plan:
    def on(count: int) -> Settings:
        return replace(settings, devices=f"sim:{gpu}x{count}")

    demand = Demand(on(1))
    if len(demand.gpus) != 1:
        raise ValueError(f"gpu is {gpu!r}; it must name one type, such as a100 or FILE.json")
    shared = [share for name, share in demand.pool_shares().items() if name not in UNSHARED]
    rus, least = len(demand.host_rus), max(math.floor(max(shared)) + 1, demand.least_gpus)
    most = min(2 * least + MORE_GPUS, MOST_GPUS - spare)
    fails = _try(on(least - 1), say) if demand.least_gpus < least <= most else None
    for count in range(min(least, most), most + 1):
        trial = _try(on(count), say)
        if trial.holds:
            return _plan(f"sim:{gpu}x{count + spare}", count + spare, spare, rus, trial, fails)
        if trial.is_hopeless:
            break
        fails = trial
    else:
        trial = replace(trial, why=f"even on {most} GPUs, {trial.why}")
    return _plan("", 0, spare, rus, trial, trial)


def most_rus(settings: Settings, spare: bool, say: Callable[[str], None]) -> Plan:
    """Find the most RUs that a pool holds; with `spare`, without the first GPU that it names."""
    devices = str(settings.devices)
    count = len(Demand(replace(settings, rus=1)).gpus)
    if spare:
        settings = replace(settings, devices=_without_first(devices))
    per_ru = max(Demand(replace(settings, rus=1)).pool_shares().values())
    holds, fails = 0, min(math.floor(1 / per_ru) + 1, MOST_RUS)
    trials = {fails: _try(replace(settings, rus=fails), say)}
    rus = fails - 1  # the shares' own limit is the likeliest answer
    while fails - holds > 1:
        trials[rus] = _try(replace(settings, rus=rus), say)
        holds, fails = (rus, fails) if trials[rus].holds else (holds, rus)
        rus = (holds + fails + 1) // 2
    return _plan(devices, count, spare, holds, trials[holds or fails], trials[fails])


def _without_first(devices: str) -> str:
    first, plus, rest = devices.partition(":")[2].partition("+")
    name, times, count = first.rpartition("x")
    if times and count.isdecimal() and int(count) > 1:
        return f"sim:{name}x{int(count) - 1}{plus}{rest}"
    if not rest:
        raise ValueError(f"{devices} has one GPU, so it has none to spare")
    return f"sim:{rest}"
