"""Which figures a run or a sweep gets."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from matplotlib.figure import Figure

from megastation.tools.figures import plots
from megastation.tools.sweeps.table import Run, identity, summary, varying

Named = Iterator[tuple[str, Figure]]
Point = Mapping[str, Any]
MOST_PANELS, MOST_BARS = 12, 15
AXIS_NAMES = {
    "rus": "radio units",
    "devices": "pool",
    "mimo": "antennas x users",
    "snr_db": "SNR, dB",
}
_PLAIN_AXES = ("experiment", "mimo", "direction", "rus", "devices", "snr_db", "policy")


def of_run(report: Run, details: Mapping[str, Any]) -> Named:
    clock, name = report["clock"], report["policy"]
    if "resilience" in report:
        yield "resilience", plots.resilience(report["resilience"])
    if report["frames"]["completed"]:
        panel = _deadline(report), {name: details["latency_ccdf"]}
        yield "latency", plots.ccdfs("Latency of completed frames", clock, {"": panel})
        yield "stages", plots.stages(clock, {name: report["stage_ms"]})
    if details["occupancy"]["devices"]:
        yield "occupancy", plots.occupancy(clock, {"": details["occupancy"]})
    yield from _signals(report, details)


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


def _panels(
    rows: Sequence[Point], skip: Sequence[str], series: Callable[[Point], str]
) -> dict[str, dict[str, list[Point]]]:
    """Rows by panel and series. A panel is all that varies but for `skip` and the policy."""
    names = [n for n in varying([row["point"] for row in rows]) if n not in (*skip, "policy")]
    panels: dict[str, dict[str, list[Point]]] = {}
    for row in rows:
        panels.setdefault(_caption(row["point"], names), {}).setdefault(series(row), []).append(row)
    return dict(list(panels.items())[:MOST_PANELS])


def _policy(row: Point) -> str:
    return str(row["point"]["policy"]).rpartition("/")[2]


def of_experiment(runs: Sequence[Run], details: Sequence[Mapping[str, Any]]) -> Named:
    """The runs are of one experiment and one clock. Where it varies too much, the first part."""
    points = [identity(run) for run in runs]
    if points[0]["experiment"] == "error rates":
        yield from _error_rates(runs)
        return
    clock, varied = runs[0]["clock"], varying(points)
    labels = [name for name in points[0] if name not in _PLAIN_AXES]
    sizes: list[str] = [name for name in ("rus", "devices") if name in varied] or ["mimo"]
    for x in labels or sizes:
        yield from _against(x, summary(runs), clock, ["devices"] if labels else [])

    seed = runs[0]["seed"]
    rows = [
        {"point": point, "run": run, "details": each}
        for point, run, each in zip(points, runs, details, strict=True)
        if run["seed"] == seed and run["frames"]["completed"]
    ]
    if not rows or labels:
        return
    panels = _panels(rows, [], _policy)
    ccdfs = {
        heading: (
            _deadline(next(iter(by_policy.values()))[0]["run"]),
            {n: r[0]["details"]["latency_ccdf"] for n, r in by_policy.items()},
        )
        for heading, by_policy in panels.items()
    }
    yield "latency", plots.ccdfs("Latency of completed frames", clock, ccdfs)
    # The heaviest load that every policy carries says most about where time goes.
    heading, last = max(reversed(panels.items()), key=lambda panel: _drops_nothing(panel[1]))
    titled = {
        ", ".join(filter(None, (heading, name))): each[0]
        for name, each in list(last.items())[:MOST_BARS]
    }
    yield (
        "stages",
        plots.stages(clock, {name: row["run"]["stage_ms"] for name, row in titled.items()}),
    )
    yield (
        "occupancy",
        plots.occupancy(
            clock, {n: row["details"]["occupancy"] for n, row in list(titled.items())[:6]}
        ),
    )
    yield from _signals(rows[0]["run"], rows[0]["details"])


def _drops_nothing(by_policy: Mapping[str, Sequence[Point]]) -> bool:
    return not any(rows[0]["run"]["frames"]["dropped"] for rows in by_policy.values())


def _against(x: str, rows: Sequence[Point], clock: str, skip: Sequence[str]) -> Named:
    """Pools that differ only in their count of devices are set out by that count."""
    values = {str(row["point"][x]): row["point"][x] for row in rows}
    label = AXIS_NAMES.get(x, x)
    counted = (
        [re.fullmatch(r"(cpu:|[^+]*x)(\d+)", text) for text in values] if x == "devices" else []
    )
    if counted and len({match and match[1] for match in counted}) == 1 and counted[0]:
        values, label = {match[0]: int(match[2]) for match in counted if match}, "devices"
    panels = _panels(rows, [x, *skip], _policy)

    def figure(title: str, y: str, value: Callable[[Point], tuple[Any, Any]]) -> Figure:
        curves = {
            heading: {
                n: [(values[str(r["point"][x])], *value(r)) for r in each] for n, each in by.items()
            }
            for heading, by in panels.items()
        }
        return plots.curves(title, clock, (label, y), curves)

    def latency(row: Point) -> tuple[Any, Any]:
        name = "p99_ms" if has_tails else "mean_ms"
        return (None, None) if row["dropped"] else (row[name], row[f"{name}_ci95"])

    has_tails = all(row["p99_ms"] is not None for row in rows if not row["dropped"])
    name = re.sub(r"\W+", "-", label).lower()
    yield (
        f"throughput-by-{name}",
        figure(
            "Throughput",
            "frames completed a second",
            lambda r: (r["frames_per_s"], r["frames_per_s_ci95"]),
        ),
    )
    tail = "P99" if has_tails else "mean"
    yield (
        f"latency-by-{name}",
        figure("Latency, where no frame was dropped", f"{tail} latency, ms", latency),
    )


def _error_rates(runs: Sequence[Run]) -> Named:
    points = [identity(run) | {"seed": run["seed"]} for run in runs]
    names = [name for name in varying(points) if name != "snr_db"]
    for key, title in (
        ("ber", "Bit error rate"),
        ("bler", "Block error rate"),
        ("evm_db", "EVM, dB"),
    ):
        curves: dict[str, list[tuple[Any, float | None, float | None]]] = {}
        for point, run in zip(points, runs, strict=True):
            interval = (run["error_rates"] or {}).get(key, {})
            if point["snr_db"] is not None and interval.get("value") is not None:
                value = point["snr_db"], interval["value"], interval["high"] - interval["value"]
                curves.setdefault(_caption(point, names) or point["mimo"], []).append(value)
        is_rate = key != "evm_db"
        if any(y or not is_rate for each in curves.values() for _, y, _ in each):
            heading = title + ", where errors were seen" * is_rate
            yield (
                key.removesuffix("_db"),
                plots.curves(heading, None, (AXIS_NAMES["snr_db"], title), {"": curves}, is_rate),
            )
