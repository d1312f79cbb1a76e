"""The files of `relay` and `split`: what may be written, and what is said of their arrival."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import typer

from megastation.api.files_read import files_read
from megastation.cli.console import say
from megastation.cli.options import CHECK_FAILED
from megastation.settings.run import Settings
from megastation.traffic.delivery import Destination
from megastation.traffic.outputs import Outputs


def claim(
    policy: str, read: Iterable[str | Path | None], out: str | None, overwrite: bool
) -> tuple[Outputs, Destination | None]:
    inputs = [*files_read(Settings(policy=policy)), *(Path(name) for name in read if name)]
    outputs = Outputs(overwrite, inputs)
    if out is None:
        return outputs, None
    outputs.claim_file("--out", Path(out))

    def write(content: bytes) -> str:
        outputs.file(Path(out).resolve()).write(content)
        return str(Path(out))

    return outputs, write


def check_arrival(document: dict[str, Any]) -> None:
    if (file := document.get("file")) and not file["intact"]:
        say(f"megastation: the file did not arrive: {file['why_not']}")
        raise typer.Exit(CHECK_FAILED)


def describe(file: dict[str, Any]) -> str:
    if not file["intact"]:
        return f"The file did not arrive, and nothing was written: {file['why_not']}."
    written = f", and is in {file['out']}" if file["out"] else ""
    return f"The file's {file['bytes']:,} bytes arrived intact{written}."
