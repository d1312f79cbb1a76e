"""The `megastation` command."""

import sys
from typing import Annotated

import typer

from megastation.cli.beams import beams
from megastation.cli.bench import bench
from megastation.cli.cellsearch import cellsearch
from megastation.cli.check_policy import check_policy
from megastation.cli.explain import explain
from megastation.cli.generate import generate
from megastation.cli.hardware import calibrate, devices, selftest
from megastation.cli.link import link
from megastation.cli.plan import plan
from megastation.cli.relay import relay
from megastation.cli.resilience import resilience
from megastation.cli.run import run
from megastation.cli.send import send
from megastation.cli.sense import sense
from megastation.cli.split import split
from megastation.version import __version__

BAD_INPUT = 2
COMPANIONS = "Companion systems"

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(run)
app.command()(generate)
app.command()(send)
app.command()(bench)
app.command()(resilience)
app.command()(plan)
app.command()(explain)
app.command()(check_policy)
app.command()(devices)
app.command()(selftest)
app.command()(calibrate)
app.command(rich_help_panel=COMPANIONS)(link)
app.command(rich_help_panel=COMPANIONS)(cellsearch)
app.command(rich_help_panel=COMPANIONS)(relay)
app.command(rich_help_panel=COMPANIONS)(split)
app.command(rich_help_panel=COMPANIONS)(sense)
app.command(rich_help_panel=COMPANIONS)(beams)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"megastation {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """A massive-MIMO baseband that runs a pool of devices as one out-of-order processor."""


def main() -> None:
    try:
        app(prog_name="megastation")
    except (ValueError, OSError, MemoryError) as error:
        print(f"megastation: {_describe(error)}", file=sys.stderr)
        sys.exit(BAD_INPUT)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or "out of memory"
