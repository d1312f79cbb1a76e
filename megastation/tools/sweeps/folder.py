"""A sweep's `--out` folder, whose journal lets an interrupted sweep go on."""

import csv
import json
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

from megastation.report.files import JOURNAL, RUN_FIGURES, drawn_figures, run_results, sweep_results
from megastation.report.report import FORMAT
from megastation.tools.sweeps.dependencies import fingerprint
from megastation.tools.sweeps.points import ERROR_RATES, SWEEP, Point, by_key
from megastation.tools.sweeps.table import figure_prefix, run_row
from megastation.traffic.atomic_files import check_new, open_binary, open_text, write_text
from megastation.traffic.cells import PAPER_SETTINGS, SIZE
from megastation.traffic.outputs import Outputs

_WRITTEN = (JOURNAL, "report.json", "runs.csv", "report.html")
_FIGURES = (
    *RUN_FIGURES,
    "missed-by-*",
    "bler-by-*",
    "throughput-by-*",
    "latency-by-*",
    "ber",
    "bler",
    "evm",
)
_CLOCKS, _FORMATS = ("-", "-wall-", "-modelled-"), (".svg", ".pdf")
Outcome = dict[str, Any]


class SweepFolder:
    """A sweep's output. With `overwrite`, the earlier results stay until a point has run."""

    def __init__(self, path: Path, points: Sequence[Point], overwrite: bool) -> None:
        self.path, self._journal, self._points = path, path / JOURNAL, by_key(points)
        self._overwrite = self._starts_anew = overwrite
        self._whole_bytes = 0  # of the journal
        inputs = {Path(name) for point in points for name in point.files}
        self.outputs = Outputs(overwrite, inputs)
        self.outputs.claim_folder("out", path, _WRITTEN, self._earlier, resumes=True)
        names = product({figure_prefix(p.experiment) for p in points}, _CLOCKS, _FIGURES, _FORMATS)
        taken = {file for name in names for file in path.glob(f"figures/{''.join(name)}")}
        for file in sorted(taken - set(drawn_figures(path))):
            check_new(file, overwrite)

    def _earlier(self) -> list[Path]:
        files = [self.path / name for name in _WRITTEN if self._overwrite or name != JOURNAL]
        if self._overwrite or not self._journal.exists():
            files += [*run_results(self.path), *sweep_results(self.path, self._points)]
        return [*filter(Path.exists, files), *drawn_figures(self.path)]

    def finished(self) -> dict[str, Outcome]:
        """By key, the outcomes of the points that an earlier attempt ran."""
        if self._overwrite:
            return {}
        finished, advice = self._read_journal(), "choose another folder, or pass --overwrite"
        for key, outcome in finished.items():
            # A known key vouches for the content of its files, even if they have moved.
            named = {} if key in self._points else outcome.get("files", {})
            for name, then in (named | outcome.get("opened", {})).items():
                if fingerprint(name) != then:
                    raise FileExistsError(
                        f"{name} has changed since {self.path} was swept; {advice}"
                    )
        if set(finished) - set(self._points) or (self._earlier() and not self._journal.exists()):
            raise FileExistsError(f"{self.path} holds other results; {advice}")
        return finished

    def _read_journal(self) -> dict[str, Outcome]:
        """The journal's outcomes by key, without a last line that a kill has cut short."""
        if not self._journal.exists():
            return {}
        data = self._journal.read_bytes()
        whole = data[: data.rfind(b"\n") + 1]
        try:
            entries = [json.loads(line) for line in whole.splitlines()]
            finished = {e["key"]: e for e in entries if e["format"] == FORMAT}
            if len(finished) < len({entry["key"] for entry in entries}):
                raise ValueError("it has a newer format")
        except (ValueError, KeyError, TypeError) as error:
            raise ValueError(
                f"{self._journal} cannot be read ({error}); pass --overwrite"
            ) from None
        self._whole_bytes = len(whole)
        return finished

    def record(self, key: str, outcome: Outcome) -> None:
        opened = {name: fingerprint(name) for name in outcome["opened"]}
        files = {"files": self._points[key].files, "opened": opened}
        line = (json.dumps({"format": FORMAT, "key": key, **outcome, **files}) + "\n").encode()
        if self._starts_anew:
            with self.outputs:
                self.outputs.file(self._journal).write(line)
        else:
            with open_binary(self._journal, "a") as journal:
                journal.truncate(self._whole_bytes)
                journal.write(line)
        self._starts_anew, self._whole_bytes = False, self._whole_bytes + len(line)

    def write(self, document: Mapping[str, Any]) -> Path:
        """Write the report and the CSV file. Return the folder for the rest of the results."""
        folder = self.outputs.folder(self.path)
        write_text(folder / "report.json", json.dumps(document, indent=2) + "\n")
        rows = [run_row(run) for run in document["runs"]]
        with open_text(folder / "runs.csv") as file:
            columns = list(dict.fromkeys(name for row in rows for name in row))
            writer = csv.DictWriter(file, columns, lineterminator="\n")
            writer.writeheader()
            writer.writerows({name: _as_text(value) for name, value in row.items()} for row in rows)
        return folder


def _as_text(value: object) -> object:
    """Put a quote before text that a spreadsheet would run as a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value


def read_runs(folder: Path) -> list[dict[str, Any]]:
    """The runs of a sweep's folder."""
    file = folder / "report.json" if folder.is_dir() else folder
    try:
        document = json.loads(file.read_bytes())
        runs: list[dict[str, Any]] = document["runs"]
        if document["format"] == FORMAT and all("point" in run for run in runs):
            return [_with_todays_cell_name(run) for run in runs]
    except (ValueError, KeyError, TypeError):
        pass
    raise ValueError(f"{file} is not the report of a sweep, in format {FORMAT}")


def _with_todays_cell_name(run: dict[str, Any]) -> dict[str, Any]:
    """In version 0.1.0, a size on a model or under --paper meant what `paper:` and a size does."""
    point, settings = run["point"], run["point"]["settings"]
    if run["version"] != "0.1.0" or settings.get("input") or settings.get("scenario"):
        return run
    was_lighter = run["clock"] == "modelled" and not set(PAPER_SETTINGS) <= set(
        settings.get("set", ())
    )
    was_paper = point["experiment"] not in (SWEEP, ERROR_RATES)
    if (was_lighter or was_paper) and SIZE.fullmatch(str(settings.get("cell", run["mimo"]))):
        return run | {"point": point | {"settings": settings | {"cell": f"paper:{run['mimo']}"}}}
    return run
