"""`megastation check-policy`."""

import sys
from contextlib import redirect_stdout
from dataclasses import asdict
from typing import Annotated

import typer

from megastation.cli import options
from megastation.cli.console import print_json
from megastation.report.report import FORMAT
from megastation.tools import conformance


def check_policy(
    policy: Annotated[str, typer.Argument(help="A built-in name, a plug-in, or file.py:Class.")],
    json: options.Json = False,
) -> None:
    """Try a policy on odd frames, overload and devices that come and go."""
    with redirect_stdout(sys.stderr):
        verdicts = list(conformance.check_policy(policy))
    passed = not any(verdict.failure for verdict in verdicts)
    if json:
        cases = [asdict(verdict) for verdict in verdicts]
        print_json({"format": FORMAT, "policy": policy, "passed": passed, "cases": cases})
    else:
        for verdict in verdicts:
            print(
                f"FAIL  {verdict.case}: {verdict.failure}"
                if verdict.failure
                else f"ok    {verdict.case}"
            )
    if not passed:
        raise typer.Exit(options.CHECK_FAILED)
