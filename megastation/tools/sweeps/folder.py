"""A sweep's `--out` folder, whose journal lets an interrupted sweep go on."""

import csv
import json
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from megastation.report.files import drawn_figures
from megastation.report.report import FORMAT
from megastation.tools.sweeps.table import run_row
from megastation.traffic.cells import PAPER_SETTINGS, SIZE

JOURNAL = "journal.jsonl"
_WRITTEN = (JOURNAL, "report.json", "runs.csv", "report.html")
Outcome = dict[str, Any]


class SweepFolder:
    def __init__(self, path: Path, keys: Collection[str], overwrite: bool) -> None:
        """`finished` has the outcomes of those `keys` that an earlier attempt ran."""
        if path.exists() and not path.is_dir():
            raise NotADirectoryError(f"{path} is a file; out must name a folder")
        self.path, self._journal = path, path / JOURNAL
        earlier = [file for pattern in _WRITTEN for file in path.glob(pattern)] + drawn_figures(
            path
        )
        self.finished = {} if overwrite else self._read_journal()
        is_foreign = set(self.finished) - set(keys) or (earlier and not self._journal.exists())
        if is_foreign and not overwrite:
            raise FileExistsError(
                f"{path} holds other results; choose another folder, or pass --overwrite"
            )
        for file in earlier if overwrite else ():
            file.unlink()
        path.mkdir(parents=True, exist_ok=True)

    def _read_journal(self) -> dict[str, Outcome]:
        """A kill may have cut its last line short."""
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
        os.truncate(self._journal, len(whole))
        return finished

    def record(self, key: str, outcome: Outcome) -> None:
        with self._journal.open("a") as journal:
            journal.write(json.dumps({"format": FORMAT, "key": key, **outcome}) + "\n")

    def write(self, document: Mapping[str, Any]) -> None:
        self._journal.touch()
        (self.path / "report.json").write_text(json.dumps(document, indent=2) + "\n")
        rows = [run_row(run) for run in document["runs"]]
        with (self.path / "runs.csv").open("w", newline="", encoding="utf-8") as file:
            columns = list(dict.fromkeys(name for row in rows for name in row))
            writer = csv.DictWriter(file, columns, lineterminator="\n")
            writer.writeheader()
            writer.writerows({name: _as_text(value) for name, value in row.items()} for row in rows)


def _as_text(value: object) -> object:
    """A spreadsheet would run a name that starts like a formula."""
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
    was_paper = point["experiment"] not in ("sweep", "error rates")
    if (was_lighter or was_paper) and SIZE.fullmatch(str(settings.get("cell", run["mimo"]))):
        return run | {"point": point | {"settings": settings | {"cell": f"paper:{run['mimo']}"}}}
    return run
