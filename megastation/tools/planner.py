"""The capacity planner. Shares of each resource rule pools out, and modelled runs rule them in."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from megastation.api.experiment import Experiment, Progress
from megastation.devices.pools import SimSpec
from megastation.devices.sim import Links
from megastation.devices.sim.conditions import MOST_GPUS
from megastation.devices.sim.pool import PAPER_RUN_SECONDS
from megastation.devices.sim.usage import UNSHARED, usage
from megastation.report.report import FORMAT, Report
from megastation.settings.run import MOST_RUS, Settings

HOST_SCHEDULING = "host scheduling"
DEADLINE = "deadline"
FRAMES, SEEDS = 300, 2
NEARLY_FULL = 0.75
MORE_GPUS = 4  # that are tried, beyond twice what the shares ask for


@dataclass(frozen=True)
class Trial:
    """Whether one pool holds one load: no frame late or dropped, and no resource overfilled."""

    holds: bool
    shares: dict[str, float]
    why: str  # if it does not hold
    report: Report | None = None

    @property
    def busiest(self) -> str:
        return max(self.shares, key=self.shares.__getitem__)

    @property
    def limit(self) -> str:
        return self.busiest if self.shares[self.busiest] >= 1 else DEADLINE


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
    notes: list[str]


def _shares(settings: Settings) -> tuple[dict[str, float], Experiment]:
    experiment = Experiment(settings)
    spec = experiment.spec
    if not isinstance(spec, SimSpec):
        raise ValueError(
            f"devices is {settings.devices!r}; a plan needs a model, such as sim:a100x4"
        )
    links = Links.from_json(spec.links)
    gpus = [replace(gpu, links=links.over(gpu.links)) for gpu in spec.gpus]
    return usage(gpus, experiment.stations()), experiment


def _try(settings: Settings, say: Callable[[str], None]) -> Trial:
    shares, experiment = _shares(settings)
    trial = Trial(False, shares, "")
    if trial.limit != DEADLINE:
        return replace(trial, why=f"the load is {shares[trial.busiest]:.0%} of the {trial.busiest}")
    say(f"Trying {len(experiment.cells)} RU(s) on {settings.devices}")
    for seed in range(settings.seed, settings.seed + SEEDS):
        run = Experiment(replace(settings, seed=seed, frames=settings.frames or FRAMES))
        report = run.run(Progress())
        shares = shares | {HOST_SCHEDULING: _scheduling_share(run)}
        if missed := report.frames.late + report.frames.dropped:
            cause = next(iter(report.blame))
            why = f"{missed} of {report.frames.offered} frames miss the deadline; to blame: {cause}"
            return Trial(False, shares, why, report)
    return Trial(True, shares, "", report)


def _scheduling_share(run: Experiment) -> float:
    """A run takes all that waits, so at a fixed cost the host needs just one for each symbol."""
    if run.settings.host_time == "measured":
        return run.runtime.scheduler_seconds / run.runtime.pool.now()
    programs = [station.workload.program for station in run.runtime.stations]
    return PAPER_RUN_SECONDS * max(len(p.symbols) / p.frame_seconds for p in programs)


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
        why=fails.why if fails else "one GPU is enough",
        shares=holds.shares,
        headroom=1 - holds.shares[holds.busiest] if holds.holds else None,
        latency_ms=report["latency_ms"] if report else None,
        notes=report["notes"] if report else [],
    )


def smallest_pool(settings: Settings, gpu: str, spare: bool, say: Callable[[str], None]) -> Plan:
    def on(count: int) -> Settings:
        return replace(settings, devices=f"sim:{gpu}x{count}")

    shares, experiment = _shares(on(1))
    if experiment.spec.count != 1:
        raise ValueError(f"gpu is {gpu!r}; it must name one type, such as a100 or FILE.json")
    rus, least = len(experiment.cells), math.floor(max(shares.values())) + 1
    if overfilled := [name for name in UNSHARED if shares[name] >= 1]:
        name = overfilled[0]
        why = f"the load is {shares[name]:.0%} of the {name}, which no number of GPUs relieves"
        trial = Trial(False, {name: shares[name] for name in UNSHARED}, why)
        return _plan("", 0, spare, rus, trial, trial)
    most = min(2 * least + MORE_GPUS, MOST_GPUS - spare)
    fails = _try(on(least - 1), say) if 1 < least <= most else None
    for count in range(min(least, most), most + 1):
        trial = _try(on(count), say)
        if trial.holds:
            return _plan(f"sim:{gpu}x{count + spare}", count + spare, spare, rus, trial, fails)
        fails = trial
    trial = replace(trial, why=f"even on {most} GPUs, {trial.why}")
    return _plan("", 0, spare, rus, trial, trial)


def most_rus(settings: Settings, spare: bool, say: Callable[[str], None]) -> Plan:
    """With a `spare`, the pool must hold them without the first GPU that it names."""
    devices = str(settings.devices)
    count = _shares(replace(settings, rus=1))[1].spec.count
    if spare:
        settings = replace(settings, devices=_without_first(devices))
    per_ru = max(_shares(replace(settings, rus=1))[0].values())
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
