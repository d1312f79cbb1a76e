"""The `megastation` command."""

import sys
from collections.abc import Collection
from importlib import import_module
from typing import Annotated

import typer
from threadpoolctl import threadpool_limits

from megastation.version import __version__

BAD_INPUT = 2
HARDWARE = ("devices", "selftest", "calibrate")
COMPANIONS = ("link", "cellsearch", "relay", "split", "sense", "beams")
BASEBAND = ("run", "generate", "send", "bench", "resilience", "plan", "explain", "check-policy")
COMMANDS = (*BASEBAND, *HARDWARE, *COMPANIONS)


def app_of(commands: Collection[str] = COMMANDS) -> typer.Typer:
    """Each command is the function of its name, in the module of its name or in `hardware`."""
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_options)
    for command in commands:
        name = command.replace("-", "_")
        module = import_module(f"{__name__}.{'hardware' if command in HARDWARE else name}")
        panel = "Companion systems" if command in COMPANIONS else None
        app.command(rich_help_panel=panel)(getattr(module, name))
    return app


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"megastation {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """A massive-MIMO baseband that runs a pool of devices as one out-of-order processor."""


def main() -> None:
    named = [command for command in sys.argv[1:2] if command in COMMANDS]
    try:  # loading only the one that is asked for shortens the start
        with threadpool_limits(1, "blas"):  # as in a run, and for the companions' host code
            app_of(named or COMMANDS)(prog_name="megastation")
    except (ValueError, OSError, MemoryError) as error:
        print(f"megastation: {_describe(error)}", file=sys.stderr)
        sys.exit(BAD_INPUT)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or "out of memory"
