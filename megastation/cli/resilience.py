"""`megastation resilience`."""

import json as json_module
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated, Any

import typer

from megastation.api.experiment import Experiment
from megastation.cli import options
from megastation.cli.console import console, figure, print_json, table
from megastation.cli.progress import TerminalProgress, run_in_terminal, write_page
from megastation.cli.summary import print_summary
from megastation.scheduler.messages import Complete, Drop
from megastation.settings.faults import parse_fault
from megastation.settings.run import MOST_FRAMES
from megastation.settings.scenario import scenario_of
from megastation.tools.resilience import Recorder, Resilience, paper_experiment
from megastation.traffic.atomic_files import write_text

EXPERIMENT = "Experiment"
BARS = " \u2581\u2582\u2583\u2584\u2585\u2586\u2587\u2588"
CHART_COLUMNS = 66


class _Recording(TerminalProgress):
    """Shows progress, records each frame, and ends the run `until` seconds after the first."""

    def __init__(self, experiment: Experiment, recorder: Recorder, until: float) -> None:
        super().__init__()
        self._experiment, self._recorder, self._until = experiment, recorder, until

    def running(self, run: Experiment, frames: int | None) -> None:
        super().running(run, None if run.settings.frames == MOST_FRAMES else frames)

    def frame_ended(self, end: Complete | Drop) -> None:
        super().frame_ended(end)
        run = self._experiment
        self._recorder.add(end, run.tally.origin)
        if run.session.pool.now() - run.tally.origin >= self._until:
            run.stop(interrupted=False)


@options.with_run_flags(without=("burst", "save"))
def resilience(
    cell: Annotated[
        str | None, typer.Argument(help=options.CELL_HELP, show_default="paper:128x64; 32x8 on cpu")
    ] = None,
    period: Annotated[float, options.flag(EXPERIMENT, "MS", "Between changes of the pool.")] = 300,
    least: Annotated[int, options.flag(EXPERIMENT, "N", "The fewest devices left.")] = 2,
    sample: Annotated[float, options.flag(EXPERIMENT, "MS", "Of each throughput sample.")] = 10,
    rus: Annotated[int | None, options.flag(options.TRAFFIC, "N", "Radio units.", "3")] = None,
    frames: Annotated[
        int | None,
        options.flag(options.TRAFFIC, "N", "Frames per RU.", "a period past the last fault"),
    ] = None,
    devices: Annotated[
        str | None, options.flag(options.POOL, "POOL", "As for run.", "sim:a100x5")
    ] = None,
    json: options.Json = False,
    **flags: Any,
) -> None:
    """Pull devices under load and put them back. Exits 1 if a frame is missing or wrong."""
    settings = paper_experiment(options.settings_of(flags | locals()), period, least)
    recorder, until = Recorder(sample), float("inf")
    if frames is None and not scenario_of(settings).has_inputs:
        until = max(parse_fault(fault).time for fault in settings.fault_list) + period / 1e3
        settings = replace(settings, frames=MOST_FRAMES)
    experiment = options.experiment_of(settings)
    with experiment.outputs as outputs:
        report = run_in_terminal(experiment, _Recording(experiment, recorder, until))
        result = recorder.result(report, experiment.spec.count, experiment.tally.offered)
        document = report.to_dict() | {"resilience": asdict(result)}
        if settings.out is not None:
            path = outputs.folder(Path(settings.out)) / "report.json"
            write_text(path, json_module.dumps(document, indent=2) + "\n")
        write_page(experiment, document)
    if json:
        print_json(document)
    else:
        print_summary(report)
        _print(result, report.realtime)
    if not result.passed:
        raise typer.Exit(options.CHECK_FAILED)


def _chart(values: list[float]) -> str:
    """Each column shows the least of its samples, so that a dip is not averaged away."""
    step, top = -(-len(values) // CHART_COLUMNS), max(values) or 1
    columns = (min(values[i : i + step]) for i in range(0, len(values), step))
    return "".join(BARS[round(value / top * (len(BARS) - 1))] for value in columns)


def _print(result: Resilience, realtime: bool) -> None:
    out = console()
    caption = "All figures are modelled." if result.clock == "modelled" else None
    if result.samples and out.encoding.startswith("utf"):
        out.print(f"\nThroughput  {_chart([sample.frames_per_s for sample in result.samples])}")
        out.print(f"Devices     {_chart([sample.devices for sample in result.samples])}")
    phases = table(
        "from ms", "devices", "frames/s", "recovery ms", "dropped", "late", caption=caption
    )
    for phase in result.phases:
        counts = figure(phase.from_ms, 0), phase.devices, figure(phase.frames_per_s, 0)
        outcome = figure(phase.recovery_ms, 0), phase.dropped, phase.late if realtime else "-"
        phases.add_row(*map(str, (*counts, *outcome)))
    out.print(phases)
    wrong = (
        "no samples were used"
        if result.wrong_blocks is None
        else f"{result.wrong_blocks} blocks wrong"
    )
    out.print(f"\n{result.unaccounted} frames unaccounted for; {wrong}.")
