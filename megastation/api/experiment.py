"""One run, from its settings to its report."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from threadpoolctl import threadpool_limits

from megastation.api.files_read import files_read
from megastation.devices.base import PoolOptions, PoolSpec
from megastation.devices.pools import parse_devices
from megastation.inputs.base import Input, check_memory
from megastation.inputs.choose import choose_input
from megastation.inputs.timetabled import Timetabled
from megastation.kernels.cell import Cell
from megastation.kernels.stages import NR_STAGE_OPCODES, STAGE_OPCODES, resolve
from megastation.report.build import Conditions, build_report
from megastation.report.causes import likely_cause
from megastation.report.details import Details
from megastation.report.files import claim_results
from megastation.report.report import Report
from megastation.report.status import Status, status_of
from megastation.report.tally import Tally
from megastation.report.trace import MOST_EVENTS, Trace
from megastation.runtime.choose_workload import workload_of
from megastation.runtime.session import Session
from megastation.scheduler.messages import Complete, Drop
from megastation.settings.faults import plan_faults
from megastation.settings.policy_loader import load_policy
from megastation.settings.run import DEADLINE_FRAME_TIMES, MOST_SLOTS, Settings, metrics_address
from megastation.settings.scenario import RadioUnitSpec, Scenario, scenario_of
from megastation.traffic import impairments
from megastation.traffic.nr.config import NrConfig
from megastation.traffic.nr.schedule import with_grants
from megastation.traffic.oran.cells import as_received
from megastation.traffic.outputs import Outputs
from megastation.traffic.sources import implied_settings
from megastation.traffic.standards import AnyCell, AnyConfig, default_channel, load_any_cell
from megastation.workloads.cell import SAVED_OPERANDS, CellHostRu

if TYPE_CHECKING:
    from megastation.report.metrics import MetricsServer

SPARE_SLOTS = 2


class Progress:
    """Callbacks that follow a run. This base class does nothing."""

    def phase(self, name: str) -> None:
        """A slow step of setting up or finishing has begun."""

    def running(self, run: "Experiment", frames: int | None) -> None:
        """The clock has started. `frames` is how many will be offered, if that is known."""

    def watch(self, run: "Experiment", status: Callable[[], Status]) -> AbstractContextManager[Any]:
        """A context that is entered while frames may come. `status` needs the wall clock."""
        return nullcontext()

    def frame_ended(self, end: Complete | Drop) -> None:
        """A frame has completed or been dropped. On the wall clock, another thread calls this."""


class Experiment:
    """One run. The constructor checks the settings, and `run` does the heavy work."""

    def __init__(self, settings: Settings, fresh: bool = False) -> None:
        """With `fresh`, generated traffic never repeats, and EVM is against the true points."""
        self.settings = settings
        self._policy, self._scenario = load_policy(settings.policy), scenario_of(settings)
        for opcode, stage in (settings.stages or {}).items():
            resolve(opcode, stage, STAGE_OPCODES + NR_STAGE_OPCODES)
        self.notes: list[str] = []
        self.spec = _pool_spec(self._scenario, settings, self.notes.append)
        modelled = self.spec.clock == "modelled"
        self._computes = settings.compute or not modelled
        self._faults, self._spares = plan_faults(self._scenario.faults, self.spec.count)
        self._out = None if settings.out is None else Path(settings.out)
        self._trace = None if settings.trace is None else Path(settings.trace)
        self.outputs = Outputs(
            settings.overwrite, files_read(settings) if self._out or self._trace else ()
        )
        if self._out:
            claim_results(self.outputs, self._out)
        if self._trace:
            self.outputs.claim_file("trace", self._trace)
        configs = self._configs = _load_cells(self._scenario, settings, modelled, self.notes)
        self.cells = [config.cell for config in configs]
        self._input = choose_input(settings, self._scenario.rus, configs, self.spec, fresh)
        self.is_live = self._input.is_live
        self.notes += _without_effect(settings, self._scenario, self._input)
        default = modelled or self.is_live
        self.realtime = default if settings.realtime is None else settings.realtime
        self._fresh, self._interrupted, self._is_playing = fresh, False, False
        self.details: dict[str, Any] | None = None

    def run(self, progress: Progress, with_details: bool = False) -> Report:
        """Run it. `self.details` is filled in too, with an `out` folder or `with_details`."""
        settings, input, spec = self.settings, self._input, self.spec
        with ExitStack() as stack:
            stack.callback(input.close)
            stack.enter_context(self.outputs)
            metrics = _serve_metrics(settings, stack)
            if self._computes:  # our threads fill the cores, and BLAS's idle ones would spin there
                stack.enter_context(threadpool_limits(1, "blas"))
            progress.phase("Preparing kernels" if self._computes else "Preparing the model")
            host_rus = self.host_rus()
            progress.phase("Preparing traffic")
            input.prepare(host_rus, spec)
            tally = self.tally = Tally(
                host_rus,
                input,
                progress.frame_ended,
                tells_at_once=spec.clock == "modelled",
                checks_at_once=self._fresh or input.wants_feedback,
            )
            stack.callback(tally.close)
            progress.phase("Warming the devices")
            session = self.session = Session[None](
                spec,
                host_rus,
                (),
                self._policy,
                spares=self._spares,
                fallback=settings.fallback is not None,
                runs_python=settings.runs_python,
            )
            stack.callback(session.close)
            session.add_faults(self._faults)
            examples = {s.workload: ru for ru, s in reversed(list(enumerate(host_rus)))}
            frames = {workload: input.example(ru) for workload, ru in examples.items()}
            session.warm_up([frames[host_ru.workload] for host_ru in host_rus])

            if self._out:
                tally.write_to(self.outputs.growing(self._out))
            if self._trace:
                trace = Trace(self.outputs.growing(self._trace), spec.clock)
                tally.trace = stack.enter_context(closing(trace))
            tally.details = Details(session.pool.devices) if self._out or with_details else None
            progress.running(self, input.count())
            self._play(session, tally, progress, metrics)
            if any(ru.downlink for ru in tally.rus):
                progress.phase("Checking the downlink at the users")
                tally.hear_downlinks()

            inputs = [ru.source.input for ru in self._scenario.rus]
            names = [None if self._fresh or name is None else os.fspath(name) for name in inputs]
            report = build_report(session, tally, names, self._conditions())
            if tally.details:
                self.details = tally.details.to_json(tally.counts.latency)
            if tally.folder and self.details:
                tally.folder.write_report(report, self.details)
            return report

    def _play(
        self,
        session: Session[None],
        tally: Tally,
        progress: Progress,
        metrics: "MetricsServer | None",
    ) -> None:
        input, pool = self._input, session.pool
        pool.start()
        status = partial(status_of, session, tally)
        with metrics.showing(status) if metrics else nullcontext(), progress.watch(self, status):
            input.start(pool, self.realtime, self.settings.burst)
            self._is_playing = True
            if self._interrupted:
                input.stop()
            session.play(input, tally)
            tally.finish()

    def stop(self, interrupted: bool = True) -> None:
        """Offer no further frame, so that the run drains. A signal handler may call it."""
        self._interrupted |= interrupted
        if self._is_playing:
            self._input.stop()

    def host_rus(self) -> list[CellHostRu]:
        settings, spec, cells, timings = self.settings, self.spec, self.cells, []
        for index, (cell, ru) in enumerate(zip(cells, self._scenario.rus, strict=True)):
            # Beside live RUs, frames that can wait do so, and only one at a time competes.
            input = self._input.of(index)
            waits = self.is_live and not input.is_live and settings.realtime is None
            deadline = ru.deadline or DEADLINE_FRAME_TIMES * cell.frame_seconds
            in_deadline = math.ceil(min(deadline / cell.frame_seconds - 1e-9, MOST_SLOTS))
            usual = 1 if settings.burst or waits else in_deadline + SPARE_SLOTS
            slots = int(settings.slots or usual)
            timings.append(
                (min(slots, input.frames or slots), deadline, self.realtime and not waits)
            )
        saved = ["symbols"] if self._fresh else settings.saved
        if self._computes:
            on_host = spec.count + self._spares if spec.computes_on_host else 0
            check_memory(cells, [slots for slots, _, _ in timings], on_host)
        workloads = {
            cell: workload_of(cell, spec if self._computes else None, settings, _saved(cell, saved))
            for cell in dict.fromkeys(cells)
        }
        return [
            CellHostRu(workloads[cell], *timing, spec.host_bytes)
            for cell, timing in zip(cells, timings, strict=True)
        ]

    def _conditions(self) -> Conditions:
        generated = self._input.traffic
        missed = [
            f"the run ended before the fault {fault}"
            for fault in self.session.statistics().faults_to_come
        ]
        channels = {
            os.fspath(own.channel or default_channel(cell))
            for ru, cell in enumerate(self.cells)
            if (own := self._input.of(ru).traffic)
        }
        of_pool = self.session.pool.describe().get("notes", ())
        if self.tally.trace and self.tally.trace.is_full:
            self.notes.append(f"the trace stops after {MOST_EVENTS:,} events")
        for ru, excerpt in sorted(self.tally.excerpts.items()):
            users = self.tally.rus[ru].uplink.totals.reports()
            if cause := likely_cause(self._configs[ru], excerpt, users):
                self.notes.append(cause if self._input.numbers_are_shared else f"RU {ru}: {cause}")
        return Conditions(
            policy=str(self._policy.name),
            realtime=self.realtime,
            burst=self.settings.burst,
            seed=int(self.settings.seed),
            snr_db=generated.snr_db if generated and math.isfinite(generated.snr_db) else None,
            channel=(channels.pop() if len(channels) == 1 else "mixed") if channels else None,
            impair=_impairments(generated.impair) if generated and generated.impair else None,
            csi=self.settings.csi,
            notes=[
                *dict.fromkeys(self.notes),
                *self._input.notes(),
                *self.tally.notes(),
                *missed,
                *of_pool,
            ],
            packets=self._input.counters(),
            harq=self._input.harq(),
            interrupted=self._interrupted,
        )


def _serve_metrics(settings: Settings, stack: ExitStack) -> "MetricsServer | None":
    if settings.metrics is None:
        return None
    from megastation.report.metrics import MetricsServer  # here, as few runs need its imports

    return stack.enter_context(closing(MetricsServer(*metrics_address(settings.metrics))))


def _without_effect(settings: Settings, scenario: Scenario, input: Input) -> Iterator[str]:
    if settings.idle_exit is not None and not input.is_live:
        yield "idle_exit has no effect without a live input"
    for index, ru in enumerate(scenario.rus):
        if ru.load.steps and not isinstance(input.of(index), Timetabled):
            yield f"RU {index}: load has no effect on these packets, whose frames are all offered"
        if ru.offset and input.of(index).is_live:
            yield f"RU {index}: offset_ms has no effect on live packets"


def _impairments(impair: object) -> dict[str, str]:
    return {key: ",".join(values) for key, values in impairments.checked(impair).items()}


def _pool_spec(scenario: Scenario, settings: Settings, note: Callable[[str], None]) -> PoolSpec:
    options = PoolOptions(
        int(settings.seed), settings.host_time, settings.pin, scenario.links, scenario.background
    )
    spec = parse_devices(scenario.devices, settings.threads, note).with_options(options)
    if settings.fallback and settings.saved and not spec.computes_on_host:
        raise ValueError("save cannot be used with a fallback from GPUs, whose operands differ")
    if spec.clock == "wall":
        return spec
    if settings.metrics is not None:
        raise ValueError("metrics watch a run on the wall clock, and a sim pool keeps its own time")
    used = {"input": scenario.has_inputs, "save": settings.save, "stages": settings.stages}
    for name, is_used in used.items():
        if is_used and not settings.compute:
            raise ValueError(f"{name} needs real samples; with a sim pool, add --compute")
    if not settings.compute and (settings.snr, settings.channel) != (None, None):
        note("snr and channel have no effect on a model without --compute")
    if not settings.compute and settings.csi == "perfect":
        raise ValueError("csi perfect needs real samples; with a sim pool, add --compute")
    if not settings.compute and settings.impair:
        note("impair has no effect on a model without --compute")
    return spec


def _load_cells(
    scenario: Scenario, settings: Settings, modelled: bool, notes: list[str]
) -> list[AnyConfig]:
    configs = {key: _load_cell(ru) for key, ru in {id(ru): ru for ru in scenario.rus}.items()}
    cells = [configs[id(ru)].cell for ru in scenario.rus]
    notes += [note for config in configs.values() for note in config.notes]
    if modelled:
        notes += _modelled_notes(cells)
    for name in settings.saved:
        if name != "channel" and all(cell.direction == "down" for cell in cells):
            raise ValueError(f"there are no {name} to save, as the cell has no uplink data")
    return [configs[id(ru)] for ru in scenario.rus]


def _load_cell(ru: RadioUnitSpec) -> AnyConfig:
    input, truth, datatype, grants, _ = ru.source
    config = load_any_cell(ru.cell, ru.overrides, ru.direction, implied_settings(input, truth))
    if isinstance(config, NrConfig) and not datatype:
        config = as_received(config, input)
    return with_grants(config, grants, input, truth)


def _modelled_notes(cells: list[AnyCell]) -> list[str]:
    """One for each set of assumptions. If there are several, each names its RUs."""
    rus: dict[str, list[str]] = {}
    for ru, cell in enumerate(cells):
        rus.setdefault(_modelled_note(cell), []).append(str(ru))
    if len(rus) == 1:
        return list(rus)
    return [f"RU {', '.join(numbers)}: {note}" for note, numbers in rus.items()]


def _modelled_note(cell: AnyCell) -> str:
    if not isinstance(cell, Cell):
        form = cell.compression if cell.packing else "16-bit"
        return (
            f"modelled with {form} IQ and all {cell.iterations} LDPC iteration(s); the costs of "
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
