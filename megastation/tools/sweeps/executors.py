"""Where points run: local processes, or a Dask cluster. Outcomes come in any order."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import asdict
from typing import Any

from megastation.tools.sweeps.points import Point
from megastation.tools.sweeps.worker import run_point

Outcomes = Iterator[tuple[Point, dict[str, Any]]]
CONNECT_SECONDS = 10


def execute(points: Sequence[Point], jobs: int, cluster: str | None) -> Outcomes:
    """Run the points. Timed ones come after modelled ones, so that nothing runs beside them."""
    modelled = [point for point in points if point.is_modelled]
    timed = [point for point in points if not point.is_modelled]
    if cluster and points:
        yield from _on_cluster([modelled, timed], cluster)
    else:
        yield from _locally(modelled, jobs)
        yield from _locally(timed, 1)


def _start_worker() -> None:
    """Make a worker ignore Ctrl-C, which the sweep handles, and exit when the sweep does."""

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=follow_parent, daemon=True).start()


def _locally(points: Sequence[Point], jobs: int) -> Outcomes:
    """Run points in processes. If one dies, the pool breaks, and the rest are run one by one."""
    left = list(points)
    while left:
        context = multiprocessing.get_context("spawn")
        processes = ProcessPoolExecutor(min(jobs, len(left)), context, _start_worker)
        try:
            futures = {processes.submit(run_point, point): point for point in left}
            for future in as_completed(futures) if jobs > 1 else futures:
                outcome = future.result()
                left.remove(futures[future])
                yield futures[future], outcome
        except BrokenProcessPool:
            if jobs == 1:
                point = left.pop(0)
                yield point, {"point": asdict(point), "error": "its process died"}
            jobs = 1
        finally:
            for worker in multiprocessing.active_children() if left else ():
                worker.kill()
            processes.shutdown(cancel_futures=True)


def _on_cluster(batches: Sequence[Sequence[Point]], address: str) -> Outcomes:
    try:
        import distributed
    except ImportError:
        raise ValueError('--cluster needs the cluster extra: pip install ".[cluster]"') from None
    dask: Any = distributed
    try:
        client = dask.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        for points in batches:
            futures = {client.submit(run_point, point, pure=False): point for point in points}
            for future in dask.as_completed(futures, loop=client.loop):
                try:
                    yield futures[future], future.result()
                except Exception as error:
                    point = futures[future]
                    yield (
                        point,
                        {"point": asdict(point), "error": f"{type(error).__name__}: {error}"},
                    )
