"""`--metrics`: a run's status, served for Prometheus to scrape."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import product

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from megastation.report.status import Status
from megastation.scheduler.messages import DropReason

PREFIX = "megastation_"
LATENCY_EDGES = [  # in seconds, from 0.1 ms to 7 s
    float(f"{step}e{power}") for power, step in product(range(-4, 1), (1, 1.5, 2, 3, 4, 5, 7))
]
RESOURCES = ("sms", "link_in", "link_out")


class MetricsServer(Collector):
    """Binds its port at once, and works its figures out only when it is scraped."""

    def __init__(self, host: str, port: int) -> None:
        self._status: Callable[[], Status] | None = None
        self._asking = threading.Lock()  # so that no scrape reads a pool that is closing
        self._most_packets: dict[tuple[int, str], int] = {}
        registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        name = f"[{host}]" if ":" in host else host
        try:
            self._server, self._thread = start_http_server(port, host, registry)
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", error)
            raise OSError(f"cannot serve metrics on {name}:{port}: {cause}") from None
        where = f"http://{name}:{self._server.server_port}/metrics"
        print(f"metrics on {where}", file=sys.stderr, flush=True)

    @contextmanager
    def showing(self, status: Callable[[], Status]) -> Iterator[None]:
        self._status = status
        try:
            yield
        finally:
            with self._asking:
                self._status = None

    def close(self) -> None:
        self._server.shutdown()
        self._server.server_close()
        self._thread.join()

    def collect(self) -> Iterator[Metric]:
        with self._asking:
            status = self._status() if self._status else None
        yield GaugeMetricFamily(f"{PREFIX}running", "1 while frames are taken.", status is not None)
        if status:
            yield from _frames(status)
            yield _latency(status)
            yield self._packets(status)
            yield from _devices(status)

    def _packets(self, status: Status) -> Metric:
        """The packet counters, each held at its highest so far.

        A late packet can lower a count, and Prometheus would take that for a restart.
        """
        family, most = _counter("packets", "As the report's packets.", "kind"), self._most_packets
        for ru, own in enumerate(status.rus):
            for kind, count in own.packets.items():
                most[ru, kind] = max(count, most.get((ru, kind), 0))
                family.add_metric([str(ru), kind], most[ru, kind])
        return family


def _counter(name: str, meaning: str, *labels: str) -> CounterMetricFamily:
    return CounterMetricFamily(PREFIX + name, meaning, labels=["ru", *labels])


def _frames(status: Status) -> list[Metric]:
    offered = _counter("frames_offered", "Frames that have completed or been dropped.")
    completed = _counter("frames_completed", "Frames that completed, on time or late.")
    late = _counter("frames_late", "Frames that completed after their deadline.")
    missed = _counter("frames_missed", "Frames that were late or dropped.")
    damaged = _counter("frames_damaged", "Frames that completed with some input missing.")
    dropped = _counter("frames_dropped", "Frames that were dropped.", "reason")
    for ru, own in enumerate(status.rus):
        label, frames = [str(ru)], own.frames
        offered.add_metric(label, frames.offered)
        completed.add_metric(label, frames.completed)
        late.add_metric(label, frames.late)
        missed.add_metric(label, frames.late + frames.dropped)
        damaged.add_metric(label, own.damaged_frames)
        for reason in map(str, DropReason):
            dropped.add_metric([*label, reason], own.drop_reasons.get(reason, 0))
    return [offered, completed, late, missed, damaged, dropped]


def _latency(status: Status) -> Metric:
    meaning = "From a completed frame's first symbol to its last store."
    family = HistogramMetricFamily(f"{PREFIX}latency_seconds", meaning, labels=["ru"])
    for ru, own in enumerate(status.rus):
        counts = own.latency.counts_up_to(LATENCY_EDGES)
        buckets = [*zip(map(str, LATENCY_EDGES), counts, strict=True), ("+Inf", own.latency.count)]
        family.add_metric([str(ru)], buckets, own.latency.total)
    return family


def _devices(status: Status) -> list[Metric]:
    name, labels = f"{PREFIX}device_", ["device", "resource"]
    up = GaugeMetricFamily(f"{name}up", "1 while it takes work.", labels=["device"])
    share = GaugeMetricFamily(f"{name}utilisation", "Busy share of the whole run.", labels=labels)
    busy = CounterMetricFamily(f"{name}busy_seconds", "Its rate is the busy share.", labels=labels)
    energy = CounterMetricFamily(f"{name}energy_joules", "From NVML.", labels=["device"])
    for each in status.utilisation:
        device = str(each.device)
        up.add_metric([device], each.device in status.live_devices)
        for resource in RESOURCES:
            if (used := getattr(each, resource)) is not None:
                share.add_metric([device, resource], used)
                # Rounded, or the product's last digit would make an idle device's counter fall.
                busy.add_metric([device, resource], round(used * each.seconds, 6))
        if each.energy_j is not None:
            energy.add_metric([device], each.energy_j)
    return [up, share, busy, energy]
