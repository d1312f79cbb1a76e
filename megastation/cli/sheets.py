"""How the companion commands print: labelled lines, and a paper's results beside ours."""

from collections.abc import Iterable, Mapping
from typing import Any

from rich.console import Console
from rich.table import Table


def _console(stderr: bool = False) -> Console:
    return Console(markup=False, highlight=False, emoji=False, stderr=stderr)


def print_sheet(title: str, lines: Iterable[tuple[str, str]], notes: Iterable[str] = ()) -> None:
    console, grid = _console(), Table.grid(padding=(0, 2))
    grid.add_column(style="bold", no_wrap=True)
    for label, text in lines:
        grid.add_row(label, text)
    console.print(title, style="bold")
    console.print(grid)
    for note in notes:
        _console(stderr=True).print(f"note: {note}", soft_wrap=True)


def print_comparison(report: Mapping[str, Any], ours: str, method: str) -> None:
    """Each of the report's `results` has a `quantity`, `unit`, `paper` and `ours`."""
    table = Table("", report["paper"], ours, box=None, pad_edge=False)
    for row in report["results"]:
        name = row["quantity"] + f", {row['unit']}" * bool(row["unit"])
        value = "-" if row["ours"] is None else f"{row['ours']:.3g}"
        table.add_row(
            name, row["paper"], value + f" in {row.get('bits', 0):,} bits" * ("bits" in row)
        )
    _console().print(table)
    _console().print(method)
