"""Runs the points of a sweep that have not been run, and gathers them into one document."""

import platform
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib.metadata import version
from typing import Any

from megastation.devices.host import processor_name, usable_cores
from megastation.report.report import FORMAT
from megastation.tools.sweeps.claims import claim_table, paper_claims
from megastation.tools.sweeps.executors import execute
from megastation.tools.sweeps.folder import SweepFolder
from megastation.tools.sweeps.points import ERROR_RATES, SWEEP, Point, by_key
from megastation.tools.sweeps.suite import SUITE, score_table, scores
from megastation.tools.sweeps.table import TextTable, clock_of, summary
from megastation.version import __version__


class Sweep:
    def __init__(self, points: Sequence[Point], folder: SweepFolder | None = None) -> None:
        self._points, self._folder = by_key(points), folder
        self._outcomes = folder.finished() if folder else {}
        self.to_run = {key: p for key, p in self._points.items() if key not in self._outcomes}

    def run(
        self, jobs: int, cluster: str | None, tell: Callable[[Point, str | None], None]
    ) -> None:
        """Run what is left, calling `tell` with each point and any error.

        Failures are not saved.
        """
        keys = {id(point): key for key, point in self.to_run.items()}
        for point, outcome in execute(list(self.to_run.values()), jobs, cluster):
            self._outcomes[keys[id(point)]] = outcome
            if self._folder and "run" in outcome:
                self._folder.record(keys[id(point)], outcome)
            tell(point, outcome.get("error"))

    def _in_order(self, field: str) -> list[dict[str, Any]]:
        return [self._outcomes[k] for k in self._points if field in self._outcomes.get(k, {})]

    def details(self) -> list[dict[str, Any]]:
        """The `details.json` data of each of the document's runs."""
        return [outcome["details"] for outcome in self._in_order("run")]

    def document(self, command: Sequence[str], notes: Sequence[str]) -> dict[str, Any]:
        runs = [outcome["run"] | {"point": outcome["point"]} for outcome in self._in_order("run")]
        failures = [{"point": o["point"], "error": o["error"]} for o in self._in_order("error")]
        versions = {name: version(name) for name in ("numpy", "numba")}
        rows, experiments = summary(runs), {run["point"]["experiment"] for run in runs}
        return {
            "format": FORMAT,
            "runs": runs,
            "summary": rows,
            "scores": scores(rows) if SUITE in experiments else None,
            "paper": paper_claims(runs) if experiments - {SUITE, SWEEP, ERROR_RATES} else None,
            "failures": failures,
            "notes": list(
                dict.fromkeys([*notes, *(note for run in runs for note in run["notes"])])
            ),
            "command": list(command),
            "versions": {
                "megastation": __version__,
                "python": platform.python_version(),
                **versions,
            },
            "machine": {
                "cpu": processor_name(),
                "cores": usable_cores(),
                "system": platform.platform(),
            },
        }


def conclusions(document: Mapping[str, Any]) -> Iterator[TextTable]:
    """What a sweep's runs come to, taken together."""
    if document["scores"]:
        yield score_table(document["scores"])
    if document["paper"]:
        yield claim_table(document["paper"], clock_of(document["runs"]))
