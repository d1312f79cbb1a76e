"""A live view of a run on standard error, where that is a terminal."""

import sys
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, closing, nullcontext, redirect_stdout
from pathlib import Path
from typing import Any, Self

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.table import Table
from rich.text import Text

from megastation.api.experiment import Experiment, Progress
from megastation.cli.console import note, say
from megastation.cli.signals import draining_on_signals
from megastation.cli.status_log import StatusLog
from megastation.report.report import Latency, Report
from megastation.report.status import Status
from megastation.scheduler.messages import Complete, Drop
from megastation.tools.figures import pages

REDRAW_SECONDS = 0.25


class TerminalProgress(Progress):
    """Draws from the caller's thread, as a drawing thread would keep the GIL from workers."""

    def __init__(self) -> None:
        errors = Console(stderr=True)
        self._live = (
            Live(console=errors, transient=True, auto_refresh=False) if errors.is_terminal else None
        )
        self._run: Experiment | None = None
        self._name, self._ended, self._drawn_at = "", 0, 0.0
        self._total: int | None = None
        self._last = (0, 0.0)  # the frames completed, and the run's time, at the last drawing

    def __enter__(self) -> Self:
        if self._live:
            self._live.start()
        return self

    def __exit__(self, *exception: object) -> None:
        if self._live:
            self._live.stop()

    def phase(self, name: str) -> None:
        self._run = None
        self.count(name, None)

    def running(self, run: Experiment, frames: int | None) -> None:
        self.count("Running", frames)
        self._run = run

    def watch(self, run: Experiment, status: Callable[[], Status]) -> AbstractContextManager[Any]:
        show = (lambda _: self.advance(0)) if self._live else say  # or silence would not show
        return closing(StatusLog(status, show)) if run.is_live else nullcontext()

    def frame_ended(self, end: Complete | Drop) -> None:
        self.advance()

    def count(self, name: str, total: int | None, unit: str = "frames") -> None:
        self._name, self._total, self._ended, self._unit = name, total, 0, unit
        self._draw()

    def advance(self, by: int = 1) -> None:
        self.reach(self._ended + by)

    def reach(self, ended: int) -> None:
        self._ended = ended
        if self._live and time.monotonic() - self._drawn_at > REDRAW_SECONDS:
            self._draw()

    def _draw(self) -> None:
        if self._live is None:
            return
        self._drawn_at = time.monotonic()
        top = Table.grid(padding=(0, 1))
        count = f"{self._ended:,}" + (f" of {self._total:,}" if self._total else "")
        bar = ProgressBar(self._total, self._ended, width=30)
        top.add_row(self._name, bar, f"{count} {self._unit}" if self._ended else "")
        details = map(Text, self._details(self._run)) if self._run else ()
        self._live.update(Group(top, *details), refresh=True)

    def _details(self, run: Experiment) -> Iterator[str]:
        counts, pool = run.tally.counts, run.session.pool
        frames, latency, now = counts.frames, Latency.of(counts.latency), pool.now()
        rate = (frames.completed - self._last[0]) / max(now - self._last[1], 1e-9)
        self._last = frames.completed, now
        modelled = " (modelled)" if pool.clock == "modelled" else ""
        late = f"{frames.late:,} late, " if run.realtime else ""
        devices = run.session.live_devices
        yield f"{rate:,.0f} frames/s{modelled} on {devices} device(s)"
        yield f"{late}{frames.dropped:,} dropped"
        if latency.p50 is not None and latency.max is not None:
            yield f"latency{modelled}: median {latency.p50:.2f} ms, most {latency.max:.2f} ms"
        if run.realtime and counts.blame:
            yield f"most often to blame: {counts.blame.most_common(1)[0][0]}"


def write_page(run: Experiment, document: Mapping[str, Any]) -> None:
    """Write the run's `report.html`.

    Call it inside a `with run.outputs` that began before the run, so that no other command can
    write to the folder in between.
    """
    if run.settings.out is None or run.details is None:
        return
    if text := pages.write_run(run.outputs.folder(Path(run.settings.out)), document, run.details):
        note(text)


def run_in_terminal(run: Experiment, progress: TerminalProgress) -> Report:
    # A policy's own prints must not spoil the JSON document.
    with redirect_stdout(sys.stderr), progress, draining_on_signals(run.stop):
        report = run.run(progress)
    for text in report.notes:
        note(text)
    return report
