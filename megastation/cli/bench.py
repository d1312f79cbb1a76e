"""`megastation bench`."""

import json as json_module
import sys
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from megastation.cli import options
from megastation.cli.console import console, figure, note, print_json, say, table
from megastation.cli.options import OUTPUT, TRAFFIC, Texts, flag, switch
from megastation.cli.progress import TerminalProgress
from megastation.devices.host import usable_cores
from megastation.devices.pools import parse_devices
from megastation.kernels.checks import check_count
from megastation.report.report import FORMAT
from megastation.settings.policy_loader import load_policy
from megastation.settings.run import Settings
from megastation.tools.figures import pages
from megastation.tools.sweeps import points as axes
from megastation.tools.sweeps.folder import SweepFolder, read_runs
from megastation.tools.sweeps.paper import paper_points
from megastation.tools.sweeps.points import MOST_POINTS, Point
from megastation.tools.sweeps.sweep import Sweep
from megastation.tools.sweeps.table import (
    DROPS_NOTE,
    FIGURES,
    by_experiment,
    summary,
    text_table,
    varying,
)

SWEEP = "Sweep"
FRAMES = 200
_AXES = (
    "rus",
    "policy",
    "devices",
    "direction",
    "snr",
    "seed",
    "out",
    "overwrite",
    "save",
    "trace",
)
_COMPARED = ("on_time", "mean_ms", "p99_ms", "frames_per_s")


@options.with_run_flags()
def bench(
    mimo: Annotated[Texts, flag(SWEEP, "CELL,...", "Sizes or configs.", "64x16", "--mimo")] = None,
    rus: Annotated[str | None, flag(SWEEP, "N,...", "Counts of radio units.", "1")] = None,
    policy: Annotated[
        Texts, flag(SWEEP, "NAME,...", "Policies, or all.", "auto", "--policy")
    ] = None,
    devices: Annotated[Texts, flag(SWEEP, "POOL,...", "Pools.", "auto", "--devices")] = None,
    direction: Annotated[str | None, flag(SWEEP, "up,down,both", "Directions.")] = None,
    snr: Annotated[
        str | None, flag(SWEEP, "DB|0:30:2", "Several give error-rate curves.", "25")
    ] = None,
    errors: Annotated[int, flag(SWEEP, "N", "Wrong blocks that end an error-rate point.")] = 200,
    seeds: Annotated[int, flag(SWEEP, "N", "Seeds from --seed on; several give intervals.")] = 1,
    paper: Annotated[
        bool, switch(SWEEP, "--paper", "The paper's experiments, with all policies.")
    ] = False,
    full: Annotated[bool, switch(SWEEP, "--full", "Make those long enough for P99.99.")] = False,
    jobs: Annotated[
        int | None, flag(SWEEP, "N", "Processes for modelled points.", "the cores")
    ] = None,
    cluster: Annotated[str | None, flag(SWEEP, "ADDRESS", "Use this Dask scheduler.")] = None,
    compare: Annotated[
        tuple[Path, Path] | None, flag(SWEEP, "DIR DIR", "Compare two sweeps, and run nothing.")
    ] = None,
    frames: Annotated[int | None, flag(TRAFFIC, "N", "Frames per RU.", str(FRAMES))] = None,
    out: Annotated[
        Path | None, flag(OUTPUT, "DIR", "Write results here, or go on with them.")
    ] = None,
    save: Annotated[
        str | None, flag(OUTPUT, "channel,symbols,llr", "Write these for each point.")
    ] = None,
    trace: Annotated[
        Path | None, flag(OUTPUT, "FILE", "A trace of each point, as FILE-KEY.")
    ] = None,
    json: options.Json = False,
    **flags: Any,
) -> None:
    """Sweep sizes, RUs, policies, pools, directions, SNRs and seeds. Exits 1 if a point fails."""
    flags = flags | locals()
    if compare is not None:
        _compare(*compare, json)
        return
    for name, value in (("seeds", seeds), ("errors", errors), ("jobs", jobs or 1)):
        check_count(name, value, 1, MOST_POINTS * 10**4 if name == "errors" else MOST_POINTS)
    points, notes = _points(flags)
    points = [_with_outputs(point, out, save, trace) for point in points]
    folder = SweepFolder(out, points, flags["overwrite"]) if out else None
    with folder.outputs if folder else nullcontext():
        sweep = Sweep(points, folder)
        _run(sweep, len(points), jobs or usable_cores(), cluster, is_kept=folder is not None)
        document = sweep.document(["megastation", *sys.argv[1:]], notes)
        if not document["runs"]:
            raise ValueError(f"every point failed: {document['failures'][0]['error']}")
        if folder and (
            text := pages.write_sweep(folder.write(document), document, sweep.details())
        ):
            document["notes"].append(text)
    for text in document["notes"]:
        note(text)
    (print_json if json else _print_tables)(document)
    if document["failures"]:
        raise typer.Exit(options.CHECK_FAILED)


def _points(flags: Mapping[str, Any]) -> tuple[list[Point], list[str]]:
    settings = options.settings_of({name: v for name, v in flags.items() if name not in _AXES})
    base = {
        name: v for name, v in vars(settings).items() if v != getattr(Settings, name) and v != {}
    }
    policies = axes.policies(flags["policy"] or (["all"] if flags["paper"] else None))
    pools = axes.split(flags["devices"], continues=r"\d")
    seeds = range(flags["seed"], flags["seed"] + flags["seeds"])
    Settings(seed=flags["seed"])
    for name in policies:
        options.quietly(load_policy, name)
    for pool in pools if flags["cluster"] is None else ():
        parse_devices(pool)
    if flags["paper"]:
        taken = [n for n in ("mimo", "rus", "direction", "snr", "scenario", "input") if flags[n]]
        if taken or len(pools) > 1:
            raise ValueError(f"--paper chooses its own {(taken or ['pools'])[0]}; leave that out")
        return paper_points(base, pools[0] if pools else None, policies, seeds, flags["full"])
    if flags["full"]:
        raise ValueError("--full needs --paper; for any other sweep, set --frames")

    levels = axes.decibels(flags["snr"])
    is_curve = len(levels) > 1
    base.setdefault("frames", FRAMES)
    if is_curve:  # one frame at a time, so that a point stops at the same frame on every pool
        base |= {"compute": True, "realtime": False, "slots": 1}
    grid: dict[str, Sequence[Any]] = {
        "cell": axes.split(flags["mimo"]),
        "direction": axes.split([flags["direction"] or ""]),
        "rus": axes.counts("rus", flags["rus"]),
        "devices": pools,
        "snr": levels,
        "policy": policies,
        "seed": seeds,
    }
    return axes.grid(base, grid, flags["errors"] if is_curve else None), []


def _with_outputs(point: Point, out: Path | None, save: str | None, trace: Path | None) -> Point:
    """Each point's own files are named by its key, so they replace only those of the same run."""
    own: dict[str, object] = {}
    if save:
        own |= {"save": save, "out": out and str(out / "runs" / point.key())}
        Settings(save=save, out=out)
    if trace:
        own["trace"] = str(trace.with_stem(f"{trace.stem}-{point.key()}"))
    return replace(point, settings={**point.settings, **own, "overwrite": True}) if own else point


def _run(sweep: Sweep, total: int, jobs: int, cluster: str | None, is_kept: bool) -> None:
    if done := total - len(sweep.to_run):
        say(f"Going on: {done} of {total} points are done.")
    with TerminalProgress() as progress:

        def tell(point: Point, error: str | None) -> None:
            if error:
                say(f"FAILED {point}: {error}")
            progress.advance()

        progress.count("Sweeping", len(sweep.to_run), "points")
        try:
            sweep.run(jobs, cluster, tell)
        except KeyboardInterrupt:
            if is_kept:
                say("Interrupted. The same command, without --overwrite, goes on from here.")
            raise


def _show(title: str, headings: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    console(wide=True).print(title, style="bold")
    grid = table(*headings, lead=False)
    for row in rows:
        grid.add_row(*row)
    console(wide=True).print(grid, "")


def _print_tables(document: Mapping[str, Any]) -> None:
    for runs in by_experiment(document["runs"]).values():
        _show(*text_table(runs))
    if any(row["dropped"] for row in document["summary"]):
        console(wide=True).print(DROPS_NOTE)
    if failures := document["failures"]:
        console(wide=True).print(f"{len(failures)} point(s) failed.")


def _compare(first: Path, second: Path, json: bool) -> None:
    before, after = (
        {json_module.dumps(r["point"]): r for r in summary(read_runs(f))} for f in (first, second)
    )
    if not before.keys() & after.keys():  # then the same load on another pool is what is meant
        before, after = (
            {json_module.dumps(r["point"] | {"devices": None}): r for r in rows.values()}
            for rows in (before, after)
        )
    pairs = [(row, after[key]) for key, row in before.items() if key in after]
    if not pairs:
        raise ValueError(f"{first} and {second} have no point in common")
    alone = len(before) + len(after) - 2 * len(pairs)
    if json:
        rows = [{"point": a["point"], "first": a, "second": b} for a, b in pairs]
        print_json({"format": FORMAT, "compared": rows, "unmatched": alone})
        return
    names = varying([a["point"] for a, _ in pairs]) or ["policy"]
    cells = [
        [*(str(a["point"].get(n, "")) for n in names), *(_change(a[n], b[n]) for n in _COMPARED)]
        for a, b in pairs
    ]
    clocks = ("modelled" if row["clock"] == "modelled" else "measured" for row in pairs[0])
    title = f"From {first} ({next(clocks)}) to {second} ({next(clocks)})"
    _show(title, [*names, *(FIGURES[name] for name in _COMPARED)], cells)
    if alone:
        print(f"{alone} point(s) are in only one of them.")


def _change(before: float | None, after: float | None) -> str:
    digits = 0 if (before or 0) >= 100 else 3
    change = f" ({after / before - 1:+.1%})" if before and after is not None else ""
    return f"{figure(before, digits)} > {figure(after, digits)}{change}"
