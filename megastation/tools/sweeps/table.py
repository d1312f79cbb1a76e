"""A sweep's runs as rows: one for each run, and one for each set of seeds."""

import json
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from megastation.tools.sweeps.points import ERROR_RATES
from megastation.tools.sweeps.statistics import mean_and_margin, rate

Run = Mapping[str, Any]
Row = Mapping[str, Any]


class Figure(NamedTuple):
    heading: str
    form: str
    most: float = math.inf  # the largest value that it can have


class TextTable(NamedTuple):
    """A table of text, for the terminal or a page."""

    title: str
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


FIGURES = {
    "on_time": Figure("on time", ".1%", 1),
    "mean_ms": Figure("mean ms", ".3f"),
    "p99_ms": Figure("p99 ms", ".3f"),
    "p9999_ms": Figure("p99.99 ms", ".3f"),
    "frames_per_s": Figure("frames/s", ",.0f"),
    "on_time_per_s": Figure("on time/s", ",.0f"),
    "energy_j": Figure("energy J", ".1f"),
    "scheduler_us": Figure("policy us", ".1f"),
    "lower_bound_ms": Figure("bound ms", ".3f"),
    "ber": Figure("BER", ".1e", 1),
    "bler": Figure("BLER", ".1e", 1),
    "evm_db": Figure("EVM dB", ".1f"),
}
RATES = ("ber", "bler", "evm_db")
LATENCIES = ("mean_ms", "p99_ms", "p9999_ms")
MOST_DROPPED = 0.01  # of the frames; with more, the survivors' P99 says nothing
DROPS_NOTE = (
    "* Frames were dropped, so this latency is of the survivors, and compares with no other."
)
_OF_A_SCENARIO = ("mimo", "direction", "rus")
_IN_TABLES = [name for name in FIGURES if name not in ("on_time_per_s", "ber", "evm_db")]
_WITHOUT_INTERVAL = ("scheduler_us", "lower_bound_ms")


def figure_prefix(experiment: str) -> str:
    return re.sub(r"\W+", "-", experiment).lower()


def identity(run: Run) -> dict[str, Any]:
    """The values that tell a run's point from others, apart from the seed."""
    point, settings = run["point"], run["point"]["settings"]
    cell, scenario = settings.get("cell"), settings.get("scenario")
    is_named = isinstance(cell, str) and not re.fullmatch(r"\d+x\d+", cell.strip().lower())
    return {
        "experiment": point["experiment"],
        **({"scenario": Path(scenario).stem} if isinstance(scenario, str) else {}),
        "mimo": cell if is_named else run["mimo"],
        "direction": run["direction"],
        "rus": run["rus"],
        "devices": settings.get("devices") or run["pool"]["name"],
        "snr_db": run["snr_db"],
        **point["labels"],
        "policy": settings.get("policy", "auto"),
    }


def policy_names(runs: Iterable[Run]) -> dict[str, str]:
    """From what `--policy` was given to a name for readers: the policy's own, with its options."""
    names = {}
    for run in runs:
        given = run["point"]["settings"].get("policy", "auto")
        options = re.search(r":(\w+=.*)", given)
        words = re.sub(r"=on\b", "", options[1]) if options else ""
        words = re.sub("[=_]", " ", words).replace(",", ", ")
        names[given] = run["policy"] + f" ({words})" * bool(words)
    uses = Counter(names.values())
    return {given: name if uses[name] == 1 else given for given, name in names.items()}


def figures(run: Run) -> dict[str, Any]:
    """A run's figures.

    An error-rate run has only rates, since its times include the generator's.
    """
    if run["point"]["experiment"] == ERROR_RATES:
        rates = run["error_rates"] or {}
        return dict.fromkeys(FIGURES) | {name: each["value"] for name, each in rates.items()}
    frames, latency, bound = run["frames"], run["latency_ms"], run["lower_bound"]
    on_time = frames["completed"] - frames["late"]
    joules = [device["energy_j"] for device in run.get("utilisation", ())]
    return dict.fromkeys(FIGURES) | {
        "on_time": on_time / frames["offered"] if frames["offered"] else None,
        **{f"{name}_ms": latency[name] for name in ("mean", "p99", "p9999")},
        "frames_per_s": run["frames_per_s"],
        "on_time_per_s": run["frames_per_s"] * on_time / max(frames["completed"], 1),
        "energy_j": sum(joules) if joules and None not in joules else None,
        "scheduler_us": run["scheduler_us_per_instruction"],
        "lower_bound_ms": bound["latency_ms"] if bound else None,
        "bler": None if run["block_errors"] is None else run["block_errors"] / (run["blocks"] or 1),
    }


def run_row(run: Run) -> dict[str, Any]:
    """A run's row of the CSV file."""
    errors = {name: run[name] for name in ("bits", "bit_errors", "blocks", "block_errors")}
    rates = {
        name + f"_{end}" * (end != "value"): value
        for name, interval in (run.get("error_rates") or {}).items()
        for end, value in interval.items()
    }
    conditions = {"seed": run["seed"], "clock": run["clock"], **run["frames"]}
    origin = {"pool": run["pool"]["name"], "version": run["version"]}
    settings = json.dumps(run["point"]["settings"])
    return {
        **identity(run),
        **conditions,
        **figures(run),
        **errors,
        **rates,
        **origin,
        "settings": settings,
    }


def summary(runs: Sequence[Run]) -> list[dict[str, Any]]:
    """Each figure's mean over the seeds, with its 95% interval from `<figure>_low` to `_high`.

    `<figure>_ci95` is the half width by Student, before it is cut to what is possible.
    """
    groups: dict[str, list[Run]] = {}
    for run in runs:
        groups.setdefault(json.dumps(identity(run)), []).append(run)
    rows, names = [], policy_names(runs)
    for alike in groups.values():
        point, by_seed = identity(alike[0]), [*map(figures, alike)]
        row: dict[str, Any] = {"point": point, "name": names[point["policy"]]}
        offered, dropped = (sum(r["frames"][n] for r in alike) for n in ("offered", "dropped"))
        row |= {"clock": alike[0]["clock"], "seeds": len(alike), "frames": offered}
        row |= {"dropped": dropped, "dropped_share": dropped / max(offered, 1)}
        for name in FIGURES:
            values = [each[name] for each in by_seed]
            mean, margin = (None, None) if None in values else mean_and_margin(values)
            row[name], row[f"{name}_ci95"] = mean, margin
        for name in FIGURES:
            row[f"{name}_low"], row[f"{name}_high"] = _interval(name, row, alike, by_seed)
        rows.append(row)
    return rows


def _interval(
    name: str, row: Row, runs: Sequence[Run], by_seed: Sequence[Row]
) -> tuple[float | None, float | None]:
    mean, margin = row[name], row[f"{name}_ci95"]
    if mean is not None and runs[0].get("error_rates"):  # each seed's own is the safer
        low, high = (fmean(r["error_rates"][name][end] for r in runs) for end in ("low", "high"))
        return low, high
    if margin is None:
        return None, None
    if name == "on_time":  # seeds that agree do not make it certain
        missed = rate([1 - each[name] for each in by_seed], row["frames"])
        return min(1 - missed["high"], mean), max(1 - missed["low"], mean)
    least = min(row["lower_bound_ms"] or 0.0, mean) if name in LATENCIES else 0.0
    is_alike = all(run["mimo"] != "mixed" for run in runs)  # or else the bound is one RU's
    return max(mean - margin, least * is_alike), min(mean + margin, FIGURES[name].most)


def varying(points: Sequence[Mapping[str, Any]]) -> list[str]:
    """The names in whose values some points differ."""
    names = dict.fromkeys(name for point in points for name in point)
    return [name for name in names if len({str(point.get(name)) for point in points}) > 1]


def columns(points: Sequence[Mapping[str, Any]]) -> list[str]:
    """The names that vary between points, without those that a scenario's name already fixes."""
    names = varying(points)
    told = [n for n in _OF_A_SCENARIO if "scenario" in names and follows(points, n, "scenario")]
    return [name for name in names if name not in told] or ["policy"]


def follows(points: Sequence[Mapping[str, Any]], name: str, other: str) -> bool:
    """Whether the value of `other` settles that of `name`."""
    pairs = {(str(point.get(other)), str(point.get(name))) for point in points}
    return len(pairs) == len(dict(pairs))


def by_experiment(runs: Sequence[Run]) -> dict[str, list[Run]]:
    groups: dict[str, list[Run]] = {}
    for run in runs:
        groups.setdefault(run["point"]["experiment"], []).append(run)
    return groups


def clock_of(rows: Sequence[Row]) -> str:
    return " and ".join(sorted({r["clock"].replace("wall", "measured") for r in rows}))


def point_cells(row: Row, names: Sequence[str]) -> list[str]:
    return [row["name"] if n == "policy" else str(row["point"].get(n, "")) for n in names]


def text_of(value: float | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def text_table(runs: Sequence[Run]) -> TextTable:
    """The table of one experiment's runs."""
    groups = summary(runs)
    point, names = groups[0]["point"], columns([row["point"] for row in groups])
    told = (*varying([row["point"] for row in groups]), *names, "experiment")
    same = ", ".join(
        f"{name} {text}"
        for name, text in zip(point, point_cells(groups[0], [*point]), strict=True)
        if name not in told and point[name] not in (None, "mixed")
    )
    if point["experiment"] == ERROR_RATES:
        rows = [
            [*point_cells(row, names), str(row["frames"]), *(_cell(row, name) for name in RATES)]
            for row in groups
        ]
        headings = [*names, "frames", *(FIGURES[name].heading for name in RATES)]
        return TextTable(f"error rates, with 95% intervals: {same}", headings, rows)
    shown = [name for name in _IN_TABLES if any(row[name] is not None for row in groups)]
    rows = [[*point_cells(row, names), *(_cell(row, name) for name in shown)] for row in groups]
    is_assumed = {"energy_j": any(row["clock"] == "modelled" for row in groups)}
    headings = [FIGURES[name].heading + " (assumed)" * is_assumed.get(name, 0) for name in shown]
    intervals = ", with 95% intervals" * (groups[0]["seeds"] > 1)
    title = f"{point['experiment']} ({clock_of(groups)}){intervals}" + f": {same}" * bool(same)
    return TextTable(title, [*names, *headings], rows)


def _cell(row: Row, name: str) -> str:
    value, low, high = (
        text_of(row[name + end], FIGURES[name].form) for end in ("", "_low", "_high")
    )
    text = value if low == "-" or name in _WITHOUT_INTERVAL else f"{value} ({low} to {high})"
    return text + "*" * bool(row["dropped"] and name in LATENCIES and value != "-")
