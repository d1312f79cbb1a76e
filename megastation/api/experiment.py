"""One run, from its settings to its report."""

import math
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from megastation.api.files_read import files_read
from megastation.devices.base import PoolOptions, PoolSpec
from megastation.devices.pools import parse_devices
from megastation.inputs.base import check_memory
from megastation.inputs.choose import choose_input
from megastation.kernels.cell import Cell
from megastation.kernels.stages import NR_STAGE_OPCODES, STAGE_OPCODES, resolve
from megastation.report.build import Conditions, build_report
from megastation.report.causes import likely_cause
from megastation.report.details import Details
from megastation.report.files import claim_results
from megastation.report.report import Report
from megastation.report.tally import Tally
from megastation.report.trace import MOST_EVENTS, Trace
from megastation.runtime.choose_workload import workload_of
from megastation.runtime.session import Session
from megastation.scheduler.messages import Complete, Drop
from megastation.settings.faults import plan_faults
from megastation.settings.policy_loader import load_policy
from megastation.settings.run import DEADLINE_FRAME_TIMES, MOST_SLOTS, Settings
from megastation.settings.scenario import Scenario, scenario_of
from megastation.traffic import impairments
from megastation.traffic.nr.config import NrConfig
from megastation.traffic.nr.schedule import with_grants
from megastation.traffic.oran.cells import as_received
from megastation.traffic.outputs import Outputs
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
        """One more has completed or been dropped. On the wall clock, another thread says so."""


class Experiment:
    """Making one checks the settings, and does no heavy work."""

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
        configs = _load_cells(self._scenario, settings, modelled, self.notes)
        self._first_config = configs[0]  # with an input, all RUs have it
        self.cells = [config.cell for config in configs]
        self._input = choose_input(settings, self._scenario.rus, configs, self.spec, fresh)
        default = modelled or self._input.is_live
        self.realtime = default if settings.realtime is None else settings.realtime
        self._fresh, self._interrupted, self._is_playing = fresh, False, False
        self.details: dict[str, Any] | None = None

    def run(self, progress: Progress, with_details: bool = False) -> Report:
        """`details` is filled in too if there is an `out` folder, or if `with_details`."""
        settings, input, spec = self.settings, self._input, self.spec
        with ExitStack() as stack:
            stack.callback(input.close)
            stack.enter_context(self.outputs)
            if self._computes:  # our threads fill the cores, and BLAS's idle ones would spin there
                stack.enter_context(threadpool_limits(1, "blas"))
            progress.phase("Preparing kernels" if self._computes else "Preparing the model")
            stations = self.stations()
            progress.phase("Preparing traffic")
            input.prepare(stations, spec)
            tally = self.tally = Tally(
                stations,
                input,
                progress.frame_ended,
                tells_at_once=spec.clock == "modelled",
                checks_at_once=self._fresh or input.wants_feedback,
            )
            stack.callback(tally.close)
            progress.phase("Warming the devices")
            session = self.session = Session[None](
                spec,
                stations,
                (),
                self._policy,
                spares=self._spares,
                fallback=settings.fallback is not None,
                runs_python=settings.runs_python,
            )
            stack.callback(session.close)
            session.add_faults(self._faults)
            examples = {s.workload: ru for ru, s in reversed(list(enumerate(stations)))}
            frames = {workload: input.example(ru) for workload, ru in examples.items()}
            session.warm_up([frames[station.workload] for station in stations])

            if self._out:
                tally.write_to(self.outputs.growing(self._out))
            if self._trace:
                trace = Trace(self.outputs.growing(self._trace), spec.clock)
                tally.trace = stack.enter_context(closing(trace))
            tally.details = Details(session.pool.devices) if self._out or with_details else None
            progress.running(self, input.count())
            self._play(session, tally)
            if any(ru.downlink for ru in tally.rus):
                progress.phase("Checking the downlink at the users")
                tally.hear_downlinks()

            report = build_report(session, tally, self._conditions())
            if tally.details:
                self.details = tally.details.to_json(tally.counts.latency)
            if tally.folder and self.details:
                tally.folder.write_report(report, self.details)
            return report

    def _play(self, session: Session[None], tally: Tally) -> None:
        input, pool = self._input, session.pool
        pool.start()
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

    def stations(self) -> list[CellStation]:
        settings, spec, cells, timings = self.settings, self.spec, self.cells, []
        for cell, ru in zip(cells, self._scenario.rus, strict=True):
            deadline = ru.deadline or DEADLINE_FRAME_TIMES * cell.frame_seconds
            in_deadline = math.ceil(min(deadline / cell.frame_seconds - 1e-9, MOST_SLOTS))
            slots = 1 if settings.burst else int(settings.slots or in_deadline + SPARE_SLOTS)
            timings.append((min(slots, self._input.frames or slots), deadline))
        saved = ["symbols"] if self._fresh else settings.saved
        if self._computes:
            on_host = spec.count + self._spares if spec.computes_on_host else 0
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
        generated = self._input.traffic
        missed = [
            f"the run ended before the fault {fault}"
            for fault in self.session.statistics().faults_to_come
        ]
        channels = {
            os.fspath(generated.channel or default_channel(c)) for c in self.cells if generated
        }
        of_pool = self.session.pool.describe().get("notes", ())
        if self.tally.trace and self.tally.trace.is_full:
            self.notes.append(f"the trace stops after {MOST_EVENTS:,} events")
        if self.tally.excerpt:
            users = self.tally.rus[0].uplink.totals.reports()
            self.notes += filter(
                None, [likely_cause(self._first_config, self.tally.excerpt, users)]
            )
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
    for name in ("input", "save", "stages"):
        if getattr(settings, name) and not settings.compute:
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
    implied = implied_settings(settings.input, settings.truth)
    configs = {
        id(ru): load_any_cell(ru.cell, ru.overrides, ru.direction, implied)
        for ru in {id(ru): ru for ru in scenario.rus}.values()
    }
    for key, config in configs.items():
        if isinstance(config, NrConfig) and not settings.datatype:
            config = as_received(config, settings.input)
        configs[key] = with_grants(config, settings.grants, settings.input)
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
