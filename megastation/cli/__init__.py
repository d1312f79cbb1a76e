"""The `megastation` command."""

import sys
from importlib import import_module
from importlib.util import find_spec
from typing import Annotated

import typer

from megastation.cli.bench import bench
from megastation.cli.check_policy import check_policy
from megastation.cli.explain import explain
from megastation.cli.generate import generate
from megastation.cli.hardware import calibrate, devices, selftest
from megastation.cli.plan import plan
from megastation.cli.resilience import resilience
from megastation.cli.run import run
from megastation.cli.send import send
from megastation.version import __version__

BAD_INPUT = 2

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
for _name in ("link", "cellsearch", "relay", "split", "sense", "beams"):
    if find_spec(f"megastation.cli.{_name}"):
        app.command()(getattr(import_module(f"megastation.cli.{_name}"), _name))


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
