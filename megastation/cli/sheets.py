"""How the companion commands print: labelled lines, and a paper's results beside ours."""

import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from rich.console import Console
from rich.table import Table

from megastation.cli.summary import table


def console() -> Console:
    """It prints text as it is, since a file's name may look like markup or an emoji."""
    return Console(markup=False, highlight=False, emoji=False)


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def note(text: str) -> None:
    say(f"note: {text}")


def print_sheet(title: str, lines: Iterable[tuple[str, str]], notes: Iterable[str] = ()) -> None:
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
    """For `results` that each have a `quantity`, `unit`, `paper` and `ours`."""

    def cells(row: Mapping[str, Any]) -> tuple[str, str, str]:
        name = row["quantity"] + f", {row['unit']}" * bool(row["unit"])
        value = "-" if row["ours"] is None else f"{row['ours']:.3g}"
        return name, row["paper"], value + f" in {row.get('bits', 0):,} bits" * ("bits" in row)

    print_comparison(report, ("", "paper", "ours"), map(cells, report["results"]), method)
