"""Two sweeps, point by point."""

import json
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from megastation.tools.sweeps.folder import read_runs
from megastation.tools.sweeps.points import ERROR_RATES
from megastation.tools.sweeps.table import (
    FIGURES,
    RATES,
    TextTable,
    clock_of,
    columns,
    point_cells,
    summary,
    text_of,
)

Row = Mapping[str, Any]
Pair = tuple[Row, Row]
TIMES = ("on_time", "mean_ms", "p99_ms", "frames_per_s")


def matched(first: Path, second: Path) -> tuple[list[Pair], int]:
    """The pairs of summary rows, and how many rows have no partner."""
    before, after = (summary(read_runs(folder)) for folder in (first, second))
    for ignored in ({}, {"devices": None}):  # failing that, the same load on another pool is meant
        old, new = ({json.dumps(r["point"] | ignored): r for r in rows} for rows in (before, after))
        if pairs := [(row, new[key]) for key, row in old.items() if key in new]:
            return [*pairs], len(old) + len(new) - 2 * len(pairs)
    raise ValueError(f"{first} and {second} have no point in common")


def comparison_tables(pairs: Sequence[Pair], first: Path, second: Path) -> Iterator[TextTable]:
    """A table of times, and one of error rates for error-rate sweeps, whose times mean nothing."""
    for are_rates in (False, True):
        own = [p for p in pairs if (p[0]["point"]["experiment"] == ERROR_RATES) == are_rates]
        if not own:
            continue
        names, shown = columns([a["point"] for a, _ in own]), RATES if are_rates else TIMES
        rows = [[*point_cells(a, names), *(_change(a, b, n) for n in shown)] for a, b in own]
        title = f"From {first} ({clock_of(own[0][:1])}) to {second} ({clock_of(own[0][1:])})"
        if are_rates:
            title = f"Error rates from {first} to {second}; ! marks intervals that do not overlap"
        yield TextTable(title, [*names, *(FIGURES[name].heading for name in shown)], rows)


def _change(first: Row, second: Row, name: str) -> str:
    before, after, form = first[name], second[name], FIGURES[name].form
    text = f"{text_of(before, form)} > {text_of(after, form)}"
    if before is None or after is None:
        return text
    if name == "evm_db":
        text += f" ({after - before:+.1f} dB)"
    elif before:
        text += f" ({after / before - 1:+.1%})"
    if name not in RATES:
        return text
    lows, highs = ([row[f"{name}_{end}"] for row in (first, second)] for end in ("low", "high"))
    return f"{text} !" if max(lows) > min(highs) else text
