"""The files of `relay` and `split`: what may be written, and what is said of their arrival."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import typer

from megastation.cli.console import say
from megastation.cli.options import CHECK_FAILED


def check_apart(flag: str, written: Iterable[Path], others: Iterable[Path]) -> None:
    taken = {path.resolve() for path in others}
    for path in written:
        if path.resolve() in taken:
            raise ValueError(f"{flag} would replace {path}, which another flag names too")


def check_arrival(document: dict[str, Any]) -> None:
    if (file := document.get("file")) and not file["intact"]:
        say(f"megastation: the file did not arrive: {file['why_not']}")
        raise typer.Exit(CHECK_FAILED)


def describe(file: dict[str, Any]) -> str:
    if not file["intact"]:
        return f"The file did not arrive, and nothing was written: {file['why_not']}."
    written = f", and is in {file['out']}" if file["out"] else ""
    return f"The file's {file['bytes']:,} bytes arrived intact{written}."
