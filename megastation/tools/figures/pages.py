"""`report.html`: one page that holds its figures, and so works offline."""

import base64
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

from megastation.report.files import FIGURE_INDEX, drawn_figures
from megastation.report.report import FORMAT
from megastation.tools.sweeps.sweep import conclusions
from megastation.tools.sweeps.table import (
    DROPS_NOTE,
    by_experiment,
    figure_prefix,
    policy_names,
    text_table,
)
from megastation.traffic.atomic_files import open_binary, write_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Document = Mapping[str, Any]
NEEDS_EXTRA = 'report.html and the figures need the report extra: pip install ".[report]"'
_INTERVAL = re.compile(r" (\(\S+ to \S+\)\*?)$")
_HEAD = """<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<link rel="icon" href="data:,">
<style>
body { font: 15px/1.5 system-ui, sans-serif; max-width: 70rem; margin: 2rem auto; padding: 0 1rem;
  color: #222; background: white; }
img { display: block; max-width: 100%; margin: 1.5rem 0; }
details { overflow-x: auto; }
small { display: block; color: #666; }
details td { white-space: nowrap; }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .7rem; text-align: right; border-bottom: 1px solid #ddd; }
.facts th, .facts td { text-align: left; }
</style>
"""


def write_run(folder: Path, report: Document, details: Document) -> str | None:
    """Return a note if the page could not be written."""
    if find_spec("matplotlib") is None:
        return NEEDS_EXTRA
    from megastation.tools.figures import selection

    title = (
        f"{report['mimo']} {report['direction']}, {report['rus']} RU(s), policy {report['policy']}"
    )
    figures = _images(folder, "", selection.of_run(report, details), ["svg"])
    _write(folder, title, [_facts(_headlines(report)), *figures, *_notes(report["notes"])])
    return None


def write_sweep(folder: Path, document: Document, details: Sequence[Document]) -> str | None:
    if find_spec("matplotlib") is None:
        return NEEDS_EXTRA
    from megastation.tools.figures import selection

    details_of = {id(run): each for run, each in zip(document["runs"], details, strict=True)}
    versions = ", ".join(f"{name} {version}" for name, version in document["versions"].items())
    machine = "{cpu}, {cores} cores, {system}".format(**document["machine"])
    parts = [
        _facts({"Command": " ".join(document["command"]), "Versions": versions, "Machine": machine})
    ]
    for title, headings, rows in conclusions(document):
        parts += [f"<h2>{escape(title)}</h2>", _table(headings, rows)]
    policies = policy_names(document["runs"])
    for name, runs in by_experiment(document["runs"]).items():
        title, headings, rows = text_table(runs)
        parts.append(f"<h2>{escape(title)}</h2>")
        clocks = dict.fromkeys(run["clock"] for run in runs)
        for clock in clocks:
            own = [run for run in runs if run["clock"] == clock]
            figures = selection.of_experiment(own, [details_of[id(run)] for run in own], policies)
            prefix = figure_prefix(name) + f"-{clock}" * (len(clocks) > 1) + "-"
            parts += _images(folder, prefix, figures, ["svg", "pdf"])
        is_open = " open" * (len(rows) <= 40)
        parts.append(
            f"<details{is_open}><summary>Table</summary>{_table(headings, rows)}</details>"
        )
    failures = [f"FAILED {f['point']['settings']}: {f['error']}" for f in document["failures"]]
    drops = [DROPS_NOTE] * any(row["dropped"] for row in document["summary"])
    _write(folder, "megastation bench", [*parts, *_notes([*drops, *failures, *document["notes"]])])
    return None


def _headlines(report: Document) -> dict[str, str]:
    kind = " (modelled)" if report["clock"] == "modelled" else " (measured)"
    latency = ", ".join(f"{n} {ms:.3f}" for n, ms in report["latency_ms"].items() if ms is not None)
    facts = {
        "Pool": report["pool"]["name"],
        "Frames": "{offered} offered, {completed} completed, {late} late, {dropped} dropped".format(
            **report["frames"]
        ),
        f"Latency, ms{kind}": latency or "none",
        f"Throughput{kind}": f"{report['frames_per_s']:,.1f} frames/s",
    }
    if bound := report["lower_bound"]:
        facts[f"Lower bound{kind}"] = "{latency_ms:.3f} ms, set by {binds}".format(**bound)
    if report["bit_errors"] is not None:
        facts["Errors"] = (
            "{bit_errors:,} of {bits:,} bits, {block_errors:,} of {blocks:,} blocks".format(
                **report
            )
        )
    if report["blame"] and report["realtime"]:
        facts["To blame"] = ", ".join(
            f"{cause}: {count}" for cause, count in report["blame"].items()
        )
    return facts | {"Version and seed": f"{report['version']}, {report['seed']}"}


def _images(
    folder: Path, prefix: str, figures: Iterable[tuple[str, "Figure"]], formats: Sequence[str]
) -> list[str]:
    """Draw and save each figure, and return its element."""
    import matplotlib

    from megastation.tools.figures.plots import STYLE

    (folder / "figures").mkdir(exist_ok=True)
    elements, drawn = [], {path.name for path in drawn_figures(folder)[1:]}
    with matplotlib.rc_context(STYLE):  # type: ignore[arg-type, unused-ignore]
        for name, figure in figures:
            for suffix in formats:
                with open_binary(folder / "figures" / f"{prefix}{name}.{suffix}") as file:
                    figure.savefig(file, format=suffix)
                drawn.add(f"{prefix}{name}.{suffix}")
                figure.set_layout_engine("none")  # laying out is slow, and once is enough
            data = base64.b64encode(
                (folder / "figures" / f"{prefix}{name}.svg").read_bytes()
            ).decode()
            title = escape(figure.get_suptitle())
            elements.append(f'<img alt="{title}" src="data:image/svg+xml;base64,{data}">')
    write_text(folder / FIGURE_INDEX, json.dumps({"format": FORMAT, "files": sorted(drawn)}))
    return elements


def _facts(facts: Mapping[str, str]) -> str:
    rows = (f"<tr><th>{escape(name)}<td>{escape(text)}" for name, text in facts.items())
    return f'<table class="facts">{"".join(rows)}</table>'


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(
            f"<{tag}>" + _INTERVAL.sub(r"<small>\1</small>", escape(c)) for c in cells
        )

    return f"<table>{row('th', headings)}{''.join(row('td', cells) for cells in rows)}</table>"


def _notes(notes: Sequence[str]) -> Iterator[str]:
    return (f"<p>{escape(note)}</p>" for note in notes)


def _write(folder: Path, title: str, parts: Sequence[str]) -> None:
    heading = f"<title>{escape(title)}</title><h1>{escape(title)}</h1>"
    write_text(folder / "report.html", "\n".join([_HEAD, heading, *parts, "</html>\n"]))
