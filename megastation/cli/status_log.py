"""One line of status every few seconds, for a live run whose standard error is no terminal."""

import threading
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from statistics import fmean

from megastation.report.histogram import Histogram
from megastation.report.status import Status

STATUS_SECONDS = 3.0


def status_line(before: Status, now: Status) -> str:
    """Counts are since the run began. Rates, latency and load are since `before`."""
    seconds, pairs = now.seconds - before.seconds, list(zip(before.rus, now.rus, strict=True))
    latency = Histogram()
    for earlier, later in pairs:
        latency.include(later.latency.since(earlier.latency))
    completed, late, dropped = (
        sum(getattr(ru.frames, name) for ru in now.rus) for name in ("completed", "late", "dropped")
    )
    heard = [b.packets.get("received", 0) - a.packets.get("received", 0) for a, b in pairs]
    missing = sum(ru.packets.get("missing", 0) for ru in now.rus)
    parts = [
        f"{completed:,} completed, {late:,} late, {dropped:,} dropped",
        f"{latency.count / seconds:,.1f} frames/s",
        f"{sum(heard) / seconds:,.0f} packets/s, {missing:,} missing",
        f"{len(now.live_devices)} device(s) {_busy(before, now):.0%} busy",
    ]
    if latency.count:
        median, tail = (1e3 * latency.quantile(share) for share in (0.5, 0.99))
        parts[1] += f", p50 {median:.2f} ms, p99 {tail:.2f} ms"
    if silent := [str(ru) for ru, own in enumerate(now.rus) if own.is_live and not heard[ru]]:
        parts.append(f"silent: RU {', '.join(silent)}")
    return f"status {timedelta(seconds=round(now.seconds))}: {'; '.join(parts)}"


def _busy(before: Status, now: Status) -> float:
    earlier = {each.device: each.sms * each.seconds for each in before.utilisation}
    spent = [
        each.sms * each.seconds - earlier.get(each.device, 0.0)
        for each in now.utilisation
        if each.device in now.live_devices
    ]
    return min(max(fmean(spent or [0]), 0.0) / (now.seconds - before.seconds), 1.0)


class StatusLog:
    """Writes the lines from its own thread, since they must go on when no frame comes."""

    def __init__(self, status: Callable[[], Status], show: Callable[[str], None]) -> None:
        self._show = show
        self._status, self._before, self._closing = status, status(), threading.Event()
        self._thread = threading.Thread(target=self._log, name="status", daemon=True)
        self._thread.start()

    def _log(self) -> None:
        while not self._closing.wait(STATUS_SECONDS):
            now = self._status()
            with suppress(OSError):  # a full disk may have room again later
                self._show(status_line(self._before, now))
            self._before = now

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
