"""Which figures a run or a sweep gets."""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, cast

from matplotlib.figure import Figure

from megastation.scheduler.policies import BUILT_IN
from megastation.tools.figures import plots
from megastation.tools.figures.plots import Mark, Scale
from megastation.tools.sweeps.points import ERROR_RATES, SWEEP
from megastation.tools.sweeps.table import (
    MOST_DROPPED,
    Run,
    columns,
    follows,
    identity,
    summary,
    varying,
)

Named = Iterator[tuple[str, Figure]]
Point = Mapping[str, Any]
Panels = dict[str, dict[str, list[Point]]]
MOST_PANELS, MOST_BARS = 12, 15
AXIS_NAMES = {
    "rus": "radio units",
    "devices": "pool",
    "mimo": "antennas x users",
    "snr_db": "SNR, dB",
    "deadline": "deadline, ms",
}
_PLAIN_AXES = ("experiment", "mimo", "direction", "rus", "devices", "snr_db", "policy")


def colour_order(names: Sequence[str]) -> list[str]:
    """The built-in policies come first, so that each has its colour in every sweep."""
    return list(dict.fromkeys([*BUILT_IN, *names]))


def of_run(report: Run, details: Mapping[str, Any]) -> Named:
    clock, name = report["clock"], report["policy"]
    if "resilience" in report:
        yield "resilience", plots.resilience(report["resilience"])
    if report["frames"]["completed"]:
        panel = _deadline(report), {name: _ccdf(report, details)}
        yield "latency", plots.ccdfs("Latency", clock, {"": panel}, colour_order([name]))
        yield "stages", plots.stages(clock, {name: report["stage_ms"]})
    if details["occupancy"]["devices"]:
        yield "occupancy", plots.occupancy(clock, {"": details["occupancy"]})
    yield from _signals(report, details)


def _ccdf(run: Run, details: Mapping[str, Any]) -> list[tuple[float, float]]:
    """The latency CCDF of all offered frames. It levels off at the share that was dropped."""
    dropped = run["frames"]["dropped"] / run["frames"]["offered"]
    points = [(ms, dropped + share * (1 - dropped)) for ms, share in details["latency_ccdf"]]
    return points + [(math.inf, dropped)] * bool(dropped)


def _signals(report: Run, details: Mapping[str, Any]) -> Named:
    if details["constellations"]:
        yield "constellations", plots.constellations(details["constellations"])
    if any(ru["users"] for ru in report["per_ru"]):
        yield "users", plots.users(report)


def _deadline(run: Run) -> float:
    return float(min(ru["deadline_ms"] for ru in run["per_ru"]))


def _caption(point: Point, names: Sequence[str]) -> str:
    forms = {"rus": "{} RU", "snr_db": "{:g} dB", "direction": "{}link"}
    parts = (
        "both directions"
        if point.get(n) == "both"
        else forms.get(n, "{}" if n in _PLAIN_AXES else f"{n} {{}}").format(point[n])
        for n in names
        if point.get(n) is not None
    )
    return ", ".join(parts)


def _panels(rows: Sequence[Point], names: Sequence[str], series: Callable[[Point], str]) -> Panels:
    """Rows by panel and series. Panels differ in these `names`."""
    panels: Panels = {}
    for row in rows:
        panels.setdefault(_caption(row["point"], names), {}).setdefault(series(row), []).append(row)
    return dict(list(panels.items())[:MOST_PANELS])


def of_experiment(
    runs: Sequence[Run], details: Sequence[Mapping[str, Any]], policies: Mapping[str, str]
) -> Named:
    """The figures for runs of one experiment on one clock, with at most `MOST_PANELS` panels.

    `policies` has the names of all policies in the sweep.
    """
    groups: list[Point] = [
        row | {"name": policies[row["point"]["policy"]]} for row in summary(runs)
    ]
    points, order = [row["point"] for row in groups], colour_order([*policies.values()])
    varied = varying(points)
    labels = [name for name in varied if name not in _PLAIN_AXES]
    if points[0]["experiment"] == ERROR_RATES:
        yield from _error_rates(groups, next(iter([*{"snr_db"} & {*varied}, *labels]), "mimo"))
        return
    sizes = [name for name in ("rus", "devices") if name in varied]
    for x in labels[:1] or sizes or ["scenario" if "scenario" in points[0] else "mimo"]:
        yield from _against(x, groups, order, any(r["realtime"] or r["burst"] for r in runs))
    if not labels:
        yield from _first_seed(runs, details, policies)


def _first_seed(
    runs: Sequence[Run], details: Sequence[Mapping[str, Any]], policies: Mapping[str, str]
) -> Named:
    clock, rows = runs[0]["clock"], list[Point]()
    for run, each in zip(runs, details, strict=True):
        if run["seed"] == runs[0]["seed"] and run["frames"]["completed"]:
            rows.append({"point": identity(run), "run": run, "details": each})
    if not rows:
        return
    names = [name for name in columns([row["point"] for row in rows]) if name != "policy"]
    panels = _panels(rows, names, lambda row: policies[row["point"]["policy"]])
    ccdfs = {
        heading: (
            _deadline(next(iter(by_policy.values()))[0]["run"]),
            {n: _ccdf(r[0]["run"], r[0]["details"]) for n, r in by_policy.items()},
        )
        for heading, by_policy in panels.items()
    }
    yield "latency", plots.ccdfs("Latency", clock, ccdfs, colour_order([*policies.values()]))
    # The heaviest load that every policy carries says most about where time goes.
    heading, last = max(reversed(panels.items()), key=lambda panel: _drops_nothing(panel[1]))
    titled = {
        ", ".join(filter(None, (heading, name))): each[0]
        for name, each in list(last.items())[:MOST_BARS]
    }
    yield "stages", plots.stages(clock, {n: row["run"]["stage_ms"] for n, row in titled.items()})
    claimed = {name: row["details"]["occupancy"] for name, row in list(titled.items())[:6]}
    yield "occupancy", plots.occupancy(clock, claimed)
    yield from _signals(rows[0]["run"], rows[0]["details"])


def _drops_nothing(by_policy: Mapping[str, Sequence[Point]]) -> bool:
    return not any(rows[0]["run"]["frames"]["dropped"] for rows in by_policy.values())


def _interval(row: Point, name: str) -> tuple[Any, Any, Any]:
    return row[name], row[f"{name}_low"], row[f"{name}_high"]


def _x_axis(x: str, rows: Sequence[Point]) -> tuple[str, dict[str, Any]]:
    """The x axis's label, and each value's place. Pools that differ only in size go by size."""
    values = {str(row["point"][x]): row["point"][x] for row in rows}
    counted = [re.fullmatch(r"(cpu:|[^+]*x)(\d+)", text) for text in values if x == "devices"]
    if counted and len({match and match[1] for match in counted}) == 1 and counted[0]:
        return "devices", {match[0]: int(match[2]) for match in counted if match}
    return AXIS_NAMES.get(x, x), values


def _against(x: str, rows: Sequence[Point], order: list[str], has_deadline: bool) -> Named:
    """The figures that have `x` as their axis. Missed deadlines come first, as they matter most."""
    (label, places), points = _x_axis(x, rows), [row["point"] for row in rows]
    others = [n for n in varying(points) if n != "policy" and not follows(points, n, x)]
    if others and points[0]["experiment"] == SWEEP and "policy" not in varying(points):
        panels = _panels(rows, [], lambda row: _caption(row["point"], others))
        order = [*panels[""]]
    else:
        panels = _panels(rows, others, lambda row: str(row["name"]))

    def figure(
        kind: str, title: str, y: str, value: Callable[[Point], Any], scale: Scale = "linear"
    ) -> tuple[str, Figure]:
        curves = {
            heading: {
                name: [(places[str(row["point"][x])], *value(row)) for row in own]
                for name, own in by_name.items()
            }
            for heading, by_name in panels.items()
        }
        drawn = plots.curves(title, rows[0]["clock"], (label, y), curves, order, scale)
        return f"{kind}-by-" + re.sub(r"\W+", "-", label).lower(), drawn

    def missed(row: Point) -> list[float | None]:
        value, low, high = _interval(row, "on_time")
        return [None if each is None else 100 * (1 - each) for each in (value, high, low)]

    def latency(row: Point) -> tuple[Any, Any, Any]:
        return _interval(row, f"{tail.lower()}_ms") if row in served else (None, None, None)

    served = [row for row in rows if row["dropped_share"] <= MOST_DROPPED]
    tail = "P99" if all(row["p99_ms"] is not None for row in served) else "mean"
    rate, kept = ("on_time_per_s", "on time") if has_deadline else ("frames_per_s", "completed")
    if has_deadline:
        yield figure("missed", "Missed deadlines", "late or dropped, %", missed, "percent")
    if any(row["bler"] for row in rows):
        wrong = "share of blocks wrong"
        yield figure("bler", "Block errors", wrong, lambda row: _interval(row, "bler"))
    title = f"Latency, where at most {MOST_DROPPED:.0%} of frames were dropped"
    yield figure("latency", title, f"{tail} latency, ms", latency)
    per_second = f"frames {kept} a second"
    yield figure("throughput", "Throughput", per_second, lambda row: _interval(row, rate))


def _error_rates(rows: Sequence[Point], x: str) -> Named:
    names = [name for name in varying([row["point"] for row in rows]) if name != x]
    for key, title in (
        ("ber", "Bit error rate"),
        ("bler", "Block error rate"),
        ("evm_db", "EVM, dB"),
    ):
        curves: dict[str, list[Mark]] = {}
        for row in rows:
            if (point := row["point"])[x] is not None and row[key] is not None:
                name = _caption(point, names) or point["mimo"]
                curves.setdefault(name, []).append((point[x], *_interval(row, key)))
        is_rate = key != "evm_db"
        if any(mark[1] or not is_rate for each in curves.values() for mark in each):
            heading = title + ", where errors were seen" * is_rate
            labels, scale = (AXIS_NAMES.get(x, x), title), "log" if is_rate else "linear"
            figure = plots.curves(
                heading, None, labels, {"": curves}, [*curves], cast(Scale, scale)
            )
            yield key.removesuffix("_db"), figure
