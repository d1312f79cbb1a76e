"""One run, from its settings to its report."""

import math
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from megastation.devices.base import PoolSpec
from megastation.devices.cpu import CpuSpec
from megastation.devices.cuda import CudaSpec
from megastation.devices.pools import SimSpec, parse_devices
from megastation.devices.sim import Background
from megastation.inputs.base import Input, check_memory
from megastation.inputs.choose import choose_input
from megastation.inputs.feeds import AirFeed
from megastation.inputs.rings import Fresh, Generated, Timetabled
from megastation.kernels.cell import Cell
from megastation.kernels.stages import resolve
from megastation.report.build import Conditions, build_report
from megastation.report.details import Details
from megastation.report.files import ResultFolder, earlier_results
from megastation.report.report import Report
from megastation.report.tally import RadioUnitTally, Tally
from megastation.report.trace import MOST_EVENTS, Trace
from megastation.runtime.choose_workload import workload_of
from megastation.runtime.loop import Runtime
from megastation.scheduler.messages import Complete, Drop
from megastation.settings.faults import plan_faults
from megastation.settings.policy_loader import load_policy
from megastation.settings.run import DEADLINE_FRAME_TIMES, MOST_SLOTS, Settings
from megastation.settings.scenario import Scenario, scenario_of
from megastation.traffic.drafts import check_new
from megastation.traffic.sources import implied_settings
from megastation.traffic.standards import AnyCell, AnyConfig, default_channel, load_any_cell
from megastation.workloads.cell import SAVED_OPERANDS, CellStation

SPARE_SLOTS = 2


class Progress:
    """Told how a run is going. This one says nothing."""

    def phase(self, name: str) -> None:
        """Something is being done that takes a while."""

    def running(self, run: "Experiment", frames: int | None) -> None:
        """The clock has started. `frames` is how many will be offered, if that is known."""

    def frame_ended(self, end: Complete | Drop) -> None:
        """One more has completed or been dropped."""


class Experiment:
    """Making one checks the settings, and does no heavy work."""

    def __init__(self, settings: Settings, fresh: bool = False) -> None:
        """With `fresh`, generated traffic never repeats, and EVM is against the true points."""
        self.settings = settings
        self._policy, self._scenario = load_policy(settings.policy), scenario_of(settings)
        for opcode, stage in (settings.stages or {}).items():
            resolve(opcode, stage)
        self.notes: list[str] = []
        self.spec = _pool_spec(self._scenario, settings, self.notes.append)
        modelled = isinstance(self.spec, SimSpec)
        self._computes = settings.compute or not modelled
        self._faults, self._spares = plan_faults(settings.fault_list, self.spec.count)
        self._out = None if settings.out is None else Path(settings.out)
        self._replaced = earlier_results(self._out, settings.overwrite) if self._out else []
        self._trace = _trace_path(settings)
        configs = _load_cells(self._scenario, settings, modelled, self.notes)
        self.cells = [config.cell for config in configs]
        self._input = choose_input(settings, self._scenario.rus, configs, self.spec)
        if fresh and not isinstance(self._input, Fresh):
            traffic = settings.frames, settings.snr, settings.channel, settings.seed
            self._input = Fresh(self._scenario.rus, *traffic)
        default = modelled or self._input.is_live
        self.realtime = default if settings.realtime is None else settings.realtime
        self._interrupted, self._has_exact_evm = False, fresh
        self.details: dict[str, Any] | None = None

    def run(self, progress: Progress, with_details: bool = False) -> Report:
        """`details` is filled in too if there is an `out` folder, or if `with_details`."""
        settings, input, spec = self.settings, self._input, self.spec
        with ExitStack() as stack:
            stack.callback(input.close)
            if self._computes:  # our threads fill the cores, and BLAS's idle ones would spin there
                stack.enter_context(threadpool_limits(1, "blas"))
            progress.phase("Preparing kernels" if self._computes else "Preparing the model")
            stations = self.stations()
            progress.phase("Preparing traffic")
            input.prepare(stations, spec)
            progress.phase("Warming the devices")
            pool = spec.open(stations, self._spares, settings.fallback is not None)
            runtime = self.runtime = Runtime(
                stations, stack.enter_context(closing(pool)), self._policy, settings.runs_python
            )
            runtime.hot_plug.to_come += self._faults
            rings = input.rings if isinstance(input, Generated) else [()] * len(stations)
            tally = self.tally = Tally(
                [*map(RadioUnitTally, stations, rings)], input, progress.frame_ended
            )
            runtime.on_release = tally.release
            absent = range(spec.count, spec.count + self._spares)
            runtime.warm_up(lambda ru, _: input.example(ru), absent)

            if self._out:
                for path in self._replaced:
                    path.unlink()
                tally.folder = ResultFolder(self._out, stations, tally.first_unended)
                stack.callback(tally.folder.close)
            if self._trace:
                tally.trace = stack.enter_context(closing(Trace(self._trace, pool.clock)))
                runtime.on_step = tally.trace.step
            tally.details = Details(pool.devices) if self._out or with_details else None
            progress.running(self, _frame_count(input, len(stations)))
            pool.start()
            feed = input.start(pool, self.realtime, settings.burst)
            if isinstance(feed, AirFeed) and pool.clock == "wall":
                feed.awaits = runtime.scheduler.awaits
            self._feed = tally.follow(feed)
            if self._interrupted:
                self._feed.stop()
            runtime.play(self._feed, input.frame, tally)
            if isinstance(input, Generated) and any(c.direction != "up" for c in self.cells):
                progress.phase("Checking the downlink at the users")
                tally.hear_downlinks(input)

            report = build_report(runtime, tally, self._conditions())
            if tally.details:
                self.details = tally.details.to_json(tally.counts.latency)
            if tally.folder and self.details:
                tally.folder.write_report(report, self.details)
            return report

    def stop(self, interrupted: bool = True) -> None:
        """Offer no further frame, so that the run drains. A signal handler may call it."""
        self._interrupted |= interrupted
        if hasattr(self, "_feed"):
            self._feed.stop()

    def stations(self) -> list[CellStation]:
        settings, spec, cells, timings = self.settings, self.spec, self.cells, []
        for cell, ru in zip(cells, self._scenario.rus, strict=True):
            deadline = ru.deadline or DEADLINE_FRAME_TIMES * cell.frame_seconds
            in_deadline = math.ceil(min(deadline / cell.frame_seconds - 1e-9, MOST_SLOTS))
            slots = 1 if settings.burst else int(settings.slots or in_deadline + SPARE_SLOTS)
            timings.append((min(slots, self._input.frames or slots), deadline))
        saved = ["symbols"] if self._has_exact_evm else settings.saved
        if self._computes:
            on_host = spec.count + self._spares if isinstance(spec, CpuSpec | SimSpec) else 0
            check_memory(cells, [slots for slots, _ in timings], on_host)
        workloads = {
            cell: workload_of(cell, spec if self._computes else None, settings, _saved(cell, saved))
            for cell in dict.fromkeys(cells)
        }
        return [
            CellStation(workloads[cell], slots, deadline, self.realtime, spec.host_bytes)
            for cell, (slots, deadline) in zip(cells, timings, strict=True)
        ]

    def _conditions(self) -> Conditions:
        generated = self._input if isinstance(self._input, Generated) else None
        missed = [
            f"the run ended before the fault {fault}" for fault in self.runtime.hot_plug.to_come
        ]
        channels = {
            os.fspath(generated.channel or default_channel(c)) for c in self.cells if generated
        }
        of_pool = self.runtime.pool.describe().get("notes", ())
        if self.tally.trace and self.tally.trace.is_full:
            self.notes.append(f"the trace stops after {MOST_EVENTS:,} events")
        return Conditions(
            policy=str(self._policy.name),
            realtime=self.realtime,
            burst=self.settings.burst,
            seed=int(self.settings.seed),
            snr_db=generated.snr_db if generated and math.isfinite(generated.snr_db) else None,
            channel=(channels.pop() if len(channels) == 1 else "mixed") if channels else None,
            notes=[*dict.fromkeys(self.notes), *self._input.notes(), *missed, *of_pool],
            packets=self._input.counters(),
            harq=self._input.harq(),
            interrupted=self._interrupted,
        )


def _trace_path(settings: Settings) -> Path | None:
    if settings.trace is None:
        return None
    path = Path(settings.trace)
    if path.is_dir() or not (path.parent.is_dir() or path.parent == Path(settings.out or path)):
        raise ValueError(f"trace is {path}; it must name a file in a folder that exists")
    check_new(path, settings.overwrite)
    return path


def _frame_count(input: Input, rus: int) -> int | None:
    if isinstance(input, Timetabled):
        counts = [timetable.count() for timetable in input.timetables]
        return None if None in counts else sum(filter(None, counts))
    return None if input.frames is None else input.frames * rus


def _pool_spec(scenario: Scenario, settings: Settings, note: Callable[[str], None]) -> PoolSpec:
    spec = parse_devices(scenario.devices, settings.threads, note)
    if settings.pin:
        if not (isinstance(spec, CpuSpec) and hasattr(os, "sched_setaffinity")):
            raise ValueError("pin needs a cpu pool, on Linux")
        spec = replace(spec, pinned=True)
    if not isinstance(spec, SimSpec):
        if scenario.links or (scenario.background and not isinstance(spec, CudaSpec)):
            raise ValueError("a scenario's links need a sim pool, and its background sim or cuda")
        if scenario.background and isinstance(spec, CudaSpec):
            spec.background = [Background.from_json(load) for load in scenario.background]
        if settings.fallback and settings.saved and not isinstance(spec, CpuSpec):
            raise ValueError("save cannot be used with a fallback from GPUs, whose operands differ")
        return spec
    for name in ("input", "save", "stages"):
        if getattr(settings, name) and not settings.compute:
            raise ValueError(f"{name} needs real samples; with a sim pool, add --compute")
    if not settings.compute and (settings.snr, settings.channel) != (None, None):
        note("snr and channel have no effect on a model without --compute")
    return replace(
        spec,
        seed=int(settings.seed),
        host_time=settings.host_time,
        links=scenario.links,
        background=scenario.background,
    )


def _load_cells(
    scenario: Scenario, settings: Settings, modelled: bool, notes: list[str]
) -> list[AnyConfig]:
    implied = implied_settings(settings.input, settings.truth)
    configs = {
        id(ru): load_any_cell(ru.cell, ru.overrides, ru.direction, implied)
        for ru in {id(ru): ru for ru in scenario.rus}.values()
    }
    cells = [configs[id(ru)].cell for ru in scenario.rus]
    notes += [note for config in configs.values() for note in config.notes]
    if modelled:
        notes += [_modelled_note(cell) for cell in cells]
    for name in settings.saved:
        if name != "channel" and all(cell.direction == "down" for cell in cells):
            raise ValueError(f"there are no {name} to save, as the cell has no uplink data")
    return [configs[id(ru)] for ru in scenario.rus]


def _modelled_note(cell: AnyCell) -> str:
    if not isinstance(cell, Cell):
        return (
            f"modelled with 16-bit IQ and all {cell.iterations} LDPC iteration(s); the costs of "
            "NR's opcodes are counted from their arithmetic, and were not fitted to any measurement"
        )
    decoding = f" and at most {cell.uplink.iterations} LDPC iteration(s)" if cell.uplink else ""
    return f"modelled with {cell.iq_bits}-bit IQ{decoding}"


def _saved(cell: AnyCell, names: Sequence[str]) -> list[str]:
    return [
        name
        for name in SAVED_OPERANDS
        if name in names and (cell.direction != "down" or name == "channel")
    ]
