"""How commands print: results on standard output, and all else on standard error."""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich.console import Console
from rich.table import Table

WIDE_COLUMNS = 200  # so that a file or a pipe gets each row of a wide table on one line


def console(wide: bool = False) -> Console:
    """A console that prints text as it is, since a file's name may look like markup or an emoji."""
    width = WIDE_COLUMNS if wide and not sys.stdout.isatty() else None
    return Console(markup=False, highlight=False, emoji=False, width=width)


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def note(text: str) -> None:
    say(f"note: {text}")


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2, allow_nan=False))


def figure(value: float | None, digits: int = 3) -> str:
    return "-" if value is None else f"{value:,.{digits}f}"


def table(*columns: str, caption: str | None = None, lead: bool = True) -> Table:
    grid = Table(box=None, pad_edge=False, padding=(0, 1), caption=caption, caption_justify="left")
    for column in columns:
        grid.add_column("\n" * lead + column, justify="right", overflow="fold")
    return grid


def print_rows(title: str, lines: Iterable[tuple[str, str]], notes: Iterable[str] = ()) -> None:
    out, grid = console(), Table.grid(padding=(0, 2))
    grid.add_column(style="bold", no_wrap=True)
    for label, text in lines:
        grid.add_row(label, text)
    out.print(title, style="bold")
    out.print(grid)
    for text in notes:
        note(text)


def print_comparison(
    report: Mapping[str, Any], columns: Sequence[str], rows: Iterable[Sequence[str]], method: str
) -> None:
    """What every `--paper` prints."""
    out, grid = console(), table(*columns, lead=False)
    grid.columns[0].justify = "left"
    for row in rows:
        grid.add_row(*row)
    out.print(f"{report['paper']}, beside ours (emulated)", style="bold")
    out.print(grid)
    out.print(method)


def print_quantities(report: Mapping[str, Any], method: str) -> None:
    """Print a report's `results`, which each have a `quantity`, `unit`, `paper` and `ours`."""

    def cells(row: Mapping[str, Any]) -> tuple[str, str, str]:
        name = row["quantity"] + f", {row['unit']}" * bool(row["unit"])
        value = "-" if row["ours"] is None else f"{row['ours']:.3g}"
        return name, row["paper"], value + f" in {row.get('bits', 0):,} bits" * ("bits" in row)

    print_comparison(report, ("", "paper", "ours"), map(cells, report["results"]), method)
