"""The hot-remove experiment: what happens to throughput and to each frame as the pool changes."""

import math
from collections import Counter
from dataclasses import dataclass, replace
from itertools import pairwise

from megastation.devices.cpu import CpuSpec
from megastation.devices.pools import SimSpec, parse_devices
from megastation.kernels.checks import check_count
from megastation.report.report import Report
from megastation.scheduler.messages import Complete, Drop
from megastation.settings.run import Settings, check_milliseconds
from megastation.settings.scenario import scenario_of

PAPER_CELL, PAPER_RUS, PAPER_POOL = "paper:128x64", 3, "sim:a100x5"
CPU_CELL = "32x8"  # small enough for a CPU to complete many frames in each sample
TICKS_PER_SAMPLE = 10
MOST_TICKS = 1_000_000
SETTLED_WITHIN = 0.1  # of the new throughput


@dataclass(frozen=True)
class Sample:
    time_ms: float
    frames_per_s: float
    devices: int


@dataclass(frozen=True)
class Phase:
    """The stretch of a run from one change of the pool to the next."""

    from_ms: float
    devices: int
    frames_per_s: float | None  # over its second half
    recovery_ms: float | None  # until a sample that starts then is within 10% of that
    dropped: int
    late: int


@dataclass(frozen=True)
class Resilience:
    clock: str
    sample_ms: float
    unaccounted: int  # frames that were offered and did not end exactly once
    wrong_blocks: int | None
    phases: list[Phase]
    samples: list[Sample]

    @property
    def passed(self) -> bool:
        return not (self.unaccounted or self.wrong_blocks)


def paper_experiment(settings: Settings, period_ms: float, least: int) -> Settings:
    """Fill in what the user has not set: devices leave one by one, and then come back."""
    check_milliseconds("period", period_ms)
    check_count("least", least, 0)
    if settings.scenario is None:
        settings = replace(settings, devices=settings.devices or PAPER_POOL)
    spec = parse_devices(scenario_of(settings).devices, settings.threads)
    if settings.scenario is None and settings.input is None:
        cell = settings.cell or (CPU_CELL if isinstance(spec, CpuSpec) else PAPER_CELL)
        settings = replace(settings, cell=cell, rus=settings.rus or PAPER_RUS)
    if settings.fault_list:
        return settings
    fewest = min(least, max(spec.count - 1, 0 if settings.fallback else 1))
    if fewest == spec.count:
        example = "sim:a100x5" if isinstance(spec, SimSpec) else "cpu:3 or cuda:0,0"
        raise ValueError(
            f"one device cannot lose any; use a pool such as {example}, or --fallback cpu"
        )
    leaving = range(fewest, spec.count)
    changes = [*(f"remove:{id}" for id in reversed(leaving)), *(f"add:{id}" for id in leaving)]
    times = (f"{n * period_ms:f}ms" for n in range(1, len(changes) + 1))
    return replace(settings, faults=[*map("@".join, zip(changes, times, strict=True))])


class Recorder:
    """Counts frames as they end, in ticks of a tenth of a sample."""

    def __init__(self, sample_ms: float) -> None:
        self._tick = check_milliseconds("sample", sample_ms) / TICKS_PER_SAMPLE
        self._completed: Counter[int] = Counter()
        self._late: Counter[int] = Counter()
        self._dropped: Counter[int] = Counter()
        self._ends = 0

    def add(self, end: Complete | Drop, origin: float) -> None:
        self._ends += 1
        if (
            end.offered_at if isinstance(end, Drop) else end.time
        ) - origin > MOST_TICKS * self._tick:
            raise ValueError(
                f"the run is over {MOST_TICKS // TICKS_PER_SAMPLE:,} samples long; raise --sample"
            )
        if isinstance(end, Drop):
            self._dropped[int((end.offered_at - origin) / self._tick + 1e-6)] += 1
            return
        tick = int((end.time - origin) / self._tick)
        self._completed[tick] += 1
        self._late[tick] += end.late

    def result(self, report: Report, devices: int, offered: int) -> Resilience:
        """`devices` were there at the start, and the feed gave `offered` frames."""
        tick_ms, end = 1e3 * self._tick, max([*self._completed, *self._dropped], default=0) + 1
        counts = {0: devices}
        for change in report.pool_changes:
            counts[min(max(int(change.time_ms / tick_ms), 0), end - 1)] = len(change.devices)
        samples = [
            Sample(
                round(start * tick_ms, 9),
                self._rate(start, start + TICKS_PER_SAMPLE),
                next(count for tick, count in reversed(counts.items()) if tick <= start),
            )
            for start in range(0, end - TICKS_PER_SAMPLE + 1, TICKS_PER_SAMPLE)
        ]
        phases = [
            self._phase(start, stop, counts[start]) for start, stop in pairwise([*counts, end])
        ]
        wrong = report.failed_blocks if report.block_errors is None else report.block_errors
        unaccounted = abs(offered - self._ends)
        return Resilience(
            report.clock, TICKS_PER_SAMPLE * tick_ms, unaccounted, wrong, phases, samples
        )

    def _rate(self, start: int, stop: int) -> float:
        total = sum(self._completed.get(tick, 0) for tick in range(start, stop))
        return round(total / ((stop - start) * self._tick), 6)

    def _phase(self, start: int, stop: int, devices: int) -> Phase:
        tick_ms, level, recovery = 1e3 * self._tick, None, None
        if stop - start >= 2 * TICKS_PER_SAMPLE:
            level = self._rate((start + stop) // 2, stop)
            for first in range(start, stop - TICKS_PER_SAMPLE + 1):
                if math.isclose(
                    self._rate(first, first + TICKS_PER_SAMPLE), level, rel_tol=SETTLED_WITHIN
                ):
                    recovery = round((first - start) * tick_ms, 9)
                    break
        dropped, late = (
            sum(c.get(t, 0) for t in range(start, stop)) for c in (self._dropped, self._late)
        )
        return Phase(round(start * tick_ms, 9), devices, level, recovery, dropped, late)
