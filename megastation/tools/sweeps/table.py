"""A sweep's runs as rows: one for each run, and one for each set of seeds."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

from megastation.tools.sweeps.statistics import mean_and_margin

Run = Mapping[str, Any]
FIGURES = {
    "on_time": "on time",
    "mean_ms": "mean ms",
    "p99_ms": "p99 ms",
    "p9999_ms": "p99.99 ms",
    "frames_per_s": "frames/s",
    "scheduler_us": "policy us",
    "lower_bound_ms": "bound ms",
}


def figure_prefix(experiment: str) -> str:
    return re.sub(r"\W+", "-", experiment).lower()


def identity(run: Run) -> dict[str, Any]:
    """What tells its point from others, but for the seed."""
    point, settings = run["point"], run["point"]["settings"]
    cell = settings.get("cell")
    is_named = isinstance(cell, str) and not re.fullmatch(r"\d+x\d+", cell.strip().lower())
    return {
        "experiment": point["experiment"],
        "mimo": cell if is_named else run["mimo"],
        "direction": run["direction"],
        "rus": run["rus"],
        "devices": settings.get("devices", "auto"),
        "snr_db": run["snr_db"],
        **point["labels"],
        "policy": settings.get("policy", "auto"),
    }


def figures(run: Run) -> dict[str, float | None]:
    frames, latency, bound = run["frames"], run["latency_ms"], run["lower_bound"]
    on_time = (
        (frames["completed"] - frames["late"]) / frames["offered"] if frames["offered"] else None
    )
    return {
        "on_time": on_time,
        **{f"{name}_ms": latency[name] for name in ("mean", "p99", "p9999")},
        "frames_per_s": run["frames_per_s"],
        "scheduler_us": run["scheduler_us_per_instruction"],
        "lower_bound_ms": bound["latency_ms"] if bound else None,
    }


def run_row(run: Run) -> dict[str, Any]:
    """For the CSV file."""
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
    """Each figure's mean over the seeds, and as `<figure>_ci95` its interval's half width."""
    groups: dict[str, list[Run]] = {}
    for run in runs:
        groups.setdefault(json.dumps(identity(run)), []).append(run)
    rows = []
    for alike in groups.values():
        row = {"point": identity(alike[0]), "clock": alike[0]["clock"], "seeds": len(alike)}
        row["dropped"] = sum(run["frames"]["dropped"] for run in alike)
        for name in FIGURES:
            values = [value for run in alike if (value := figures(run)[name]) is not None]
            known = len(values) == len(alike)
            row[name], row[f"{name}_ci95"] = mean_and_margin(values) if known else (None, None)
        rows.append(row)
    return rows


def varying(points: Sequence[Mapping[str, Any]]) -> list[str]:
    """The names in whose values some points differ."""
    names = dict.fromkeys(name for point in points for name in point)
    return [name for name in names if len({str(point.get(name)) for point in points}) > 1]


def by_experiment(runs: Sequence[Run]) -> dict[str, list[Run]]:
    groups: dict[str, list[Run]] = {}
    for run in runs:
        groups.setdefault(run["point"]["experiment"], []).append(run)
    return groups


def text_table(runs: Sequence[Run]) -> tuple[str, list[str], list[list[str]]]:
    """A title, headings and rows for one experiment, for the terminal or a page."""
    points = [identity(run) for run in runs]
    names = varying(points) or ["policy"]
    same = [
        f"{n} {v}"
        for n, v in points[0].items()
        if n not in (*names, "experiment") and v is not None
    ]
    clocks = " and ".join(
        sorted({"modelled" if r["clock"] == "modelled" else "measured" for r in runs})
    )
    if points[0]["experiment"] == "error rates":
        title = f"error rates, with 95% intervals: {', '.join(same)}"
        rows = [
            [*(str(p.get(n)) for n in names), *_rates(r)] for p, r in zip(points, runs, strict=True)
        ]
        return title, [*names, "frames", "BER", "BLER", "EVM dB"], rows
    groups = summary(runs)
    shown = [name for name in FIGURES if any(row[name] is not None for row in groups)]
    rows = [
        [*(str(row["point"].get(n, "")) for n in names), *(_cell(row, name) for name in shown)]
        for row in groups
    ]
    return (
        f"{points[0]['experiment']} ({clocks}): {', '.join(same)}",
        [*names, *map(FIGURES.__getitem__, shown)],
        rows,
    )


def _cell(row: Mapping[str, Any], name: str) -> str:
    value, margin = row[name], row[f"{name}_ci95"]
    if value is None:
        return "-"
    form = {"on_time": ".1%", "frames_per_s": ",.0f", "scheduler_us": ".1f"}.get(name, ".3f")
    spread = (
        f" \N{PLUS-MINUS SIGN}{margin:{form}}"
        if margin is not None and name != "lower_bound_ms"
        else ""
    )
    return f"{value:{form}}{spread}" + "*" * bool(
        row["dropped"] and name in ("mean_ms", "p99_ms", "p9999_ms")
    )


def _rates(run: Run) -> list[str]:
    cells = [str(run["frames"]["completed"])]
    for name, form in (("ber", ".1e"), ("bler", ".1e"), ("evm_db", ".1f")):
        interval = (run["error_rates"] or {}).get(name, {})
        value, low, high = (
            "-" if interval.get(k) is None else f"{interval[k]:{form}}"
            for k in ("value", "low", "high")
        )
        cells.append(f"{value} ({low} to {high})")
    return cells


DROPS_NOTE = (
    "* Frames were dropped, so this latency is of the survivors, and compares with no other."
)
