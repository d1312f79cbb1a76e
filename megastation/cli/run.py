"""`megastation run`."""

from typing import Annotated, Any

import typer

from megastation.cli import options
from megastation.cli.console import print_json
from megastation.cli.progress import TerminalProgress, run_in_terminal, write_page
from megastation.cli.summary import print_summary


@options.with_run_flags()
def run(
    cell: Annotated[
        str | None, typer.Argument(help=options.CELL_HELP, show_default="64x16")
    ] = None,
    json: options.Json = False,
    **flags: Any,
) -> None:
    """Run frames through the scheduler on a pool of devices."""
    experiment = options.experiment_of(options.settings_of(flags | {"cell": cell}))
    with experiment.outputs:
        report = run_in_terminal(experiment, TerminalProgress())
        write_page(experiment, report.to_dict())
    if json:
        print_json(report.to_dict())
    else:
        print_summary(report)
