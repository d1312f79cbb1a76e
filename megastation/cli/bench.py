"""`megastation bench`."""

import inspect
import sys
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from megastation.cli import options
from megastation.cli.conflicts import refuse
from megastation.cli.console import console, note, print_json, say, table
from megastation.cli.options import OUTPUT, POOL, TRAFFIC, Texts, flag, switch
from megastation.cli.progress import TerminalProgress
from megastation.devices.host import usable_cores
from megastation.devices.pools import parse_devices
from megastation.kernels.checks import check_count
from megastation.report.report import FORMAT
from megastation.settings.policy_loader import load_policy
from megastation.settings.run import HOST_TIMES, Settings
from megastation.tools.figures import pages
from megastation.tools.sweeps import paper as papers
from megastation.tools.sweeps import points as axes
from megastation.tools.sweeps.comparison import comparison_tables, matched
from megastation.tools.sweeps.folder import SweepFolder
from megastation.tools.sweeps.points import MOST_POINTS, Point
from megastation.tools.sweeps.suite import suite_points
from megastation.tools.sweeps.sweep import Sweep, conclusions
from megastation.tools.sweeps.table import DROPS_NOTE, TextTable, by_experiment, text_table
from megastation.tools.sweeps.vary import Axis, parse_axes, varied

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
ERRORS = 200
_LISTS = {"cell": "mimo"} | {
    name: name for name in ("rus", "policy", "devices", "direction", "snr")
}
_SET_BY_EXPERIMENTS = ("mimo", "rus", "direction", "snr", "scenario", "input")


@options.with_run_flags(without=("metrics",))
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
    vary: Annotated[
        Texts, flag(SWEEP, "NAME=A,B", "Any config key, stage or flag of run.", True, "--vary")
    ] = None,
    errors: Annotated[
        int | None,
        flag(SWEEP, "N", "Measure error rates, up to so many wrong blocks.", str(ERRORS)),
    ] = None,
    seeds: Annotated[int, flag(SWEEP, "N", "Seeds from --seed on; several give intervals.")] = 1,
    suite: Annotated[
        bool, switch(SWEEP, "--suite", "Score --policy and the built-in ones on hard scenarios.")
    ] = False,
    draws: Annotated[
        int | None, flag(SWEEP, "N", "Random scenarios, in place of the suite's own.")
    ] = None,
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
    host_time: Annotated[
        str | None,
        flag(POOL, "|".join(HOST_TIMES), "On sim, the host's cost.", "own; paper with --paper"),
    ] = None,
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
    """Sweep any setting, score policies, or run the paper's tests. Exits 1 if a point fails."""
    flags = flags | locals()
    if compare is not None:
        usual = {name: each.default for name, each in inspect.signature(bench).parameters.items()}
        given = {name: flags[name] for name in usual if flags[name] not in (usual[name], [])}
        refuse(
            given, sorted(usual.keys() - {"compare", "json"}), "with --compare, which only prints"
        )
        _compare(*compare, json)
        return
    for name in ("seeds", "errors", "jobs", "draws"):
        if flags[name] is not None:
            check_count(name, flags[name], 1, MOST_POINTS * (10**4 if name == "errors" else 1))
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
    flags, others = _with_lists(flags, parse_axes(flags["vary"]))
    settings = options.settings_of({name: v for name, v in flags.items() if name not in _AXES})
    base = {
        name: v for name, v in vars(settings).items() if v != getattr(Settings, name) and v != {}
    }
    named = flags["policy"] or (papers.POLICIES if flags["paper"] else [])
    policies = axes.policies([*named, *["all"] * flags["suite"]])
    pools = axes.split(flags["devices"], continues=r"\d")
    seeds = range(flags["seed"], flags["seed"] + flags["seeds"])
    Settings(seed=flags["seed"])
    for name in policies:
        options.quietly(load_policy, name)
    for pool in pools if flags["cluster"] is None else ():
        parse_devices(pool)
    _refuse_conflicts(flags, pools)
    if flags["paper"]:
        base |= {"host_time": flags["host_time"] or "paper"}
        return papers.paper_points(base, next(iter(pools), None), policies, seeds, flags["full"])
    base.setdefault("frames", FRAMES)
    if flags["suite"]:
        return varied(suite_points(base, policies, seeds, flags["draws"]), others), []

    levels, errors = axes.decibels(flags["snr"]), flags["errors"]
    if errors or len(levels) > 1 or any(axis.changes_only_the_signal for axis in others):
        # One frame at a time, so that a point stops at the same frame on every pool.
        base, errors = base | {"compute": True, "realtime": False, "slots": 1}, errors or ERRORS
    grid: dict[str, Sequence[Any]] = {
        "cell": axes.split(flags["mimo"]),
        "direction": axes.split([flags["direction"] or ""]),
        "rus": axes.counts("rus", flags["rus"]),
        "devices": pools,
        "snr": levels,
        "policy": policies,
        "seed": seeds,
    }
    points = axes.grid(base, grid, errors)
    return varied(points, others) if others else points, []


def _with_lists(flags: Mapping[str, Any], given: list[Axis]) -> tuple[dict[str, Any], list[Axis]]:
    """Move each `--vary` axis that has a flag of its own into that flag. Return the others too."""
    merged = dict(flags)
    for axis in given:
        if axis.field == "seed":
            raise ValueError("--vary does not take seeds; --seeds N runs N, and gives intervals")
        if name := _LISTS.get(axis.field):
            if merged[name]:
                raise ValueError(f"--vary {axis.name} cannot be used with --{name}")
            listed = ",".join(axis.values)
            merged[name] = [listed] if name in ("mimo", "policy", "devices") else listed
    return merged, [axis for axis in given if axis.field not in _LISTS]


def _refuse_conflicts(flags: Mapping[str, Any], pools: Sequence[str]) -> None:
    if flags["full"] and not flags["paper"]:
        raise ValueError("--full needs --paper; for any other sweep, set --frames")
    if flags["draws"] and not flags["suite"]:
        raise ValueError("--draws needs --suite")
    if flags["paper"] and (flags["suite"] or flags["vary"]):
        raise ValueError("--paper has its own experiments, so it takes neither --suite nor --vary")
    for experiment, most_pools in (("paper", 1), ("suite", 0)):
        taken = [name for name in _SET_BY_EXPERIMENTS if flags[name]]
        if flags[experiment] and (taken := taken + ["pools"] * (len(pools) > most_pools)):
            raise ValueError(f"--{experiment} chooses its own {taken[0]}; leave that out")


def _with_outputs(point: Point, out: Path | None, save: str | None, trace: Path | None) -> Point:
    """Give a point its own output files, named by its key so that they replace no other's."""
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


def _show(shown: TextTable) -> None:
    console(wide=True).print(shown.title, style="bold")
    grid = table(*shown.headings, lead=False)
    for row in shown.rows:
        grid.add_row(*row)
    console(wide=True).print(grid, "")


def _print_tables(document: Mapping[str, Any]) -> None:
    for runs in by_experiment(document["runs"]).values():
        _show(text_table(runs))
    if any(row["dropped"] for row in document["summary"]):
        console(wide=True).print(DROPS_NOTE)
    for each in conclusions(document):
        _show(each)
    if failures := document["failures"]:
        console(wide=True).print(f"{len(failures)} point(s) failed.")


def _compare(first: Path, second: Path, json: bool) -> None:
    pairs, alone = matched(first, second)
    if json:
        rows = [{"point": a["point"], "first": a, "second": b} for a, b in pairs]
        print_json({"format": FORMAT, "compared": rows, "unmatched": alone})
        return
    for each in comparison_tables(pairs, first, second):
        _show(each)
    if alone:
        print(f"{alone} point(s) are in only one of them.")
