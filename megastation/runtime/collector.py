"""Keeps Python's garbage collector, whose pauses would be a run's tail, out of the run."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

MOST_UNCOLLECTED = 50_000  # objects; we leave no cycles, but a user's policy may


@contextmanager
def paused() -> Iterator[None]:
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def collect_if_piling_up() -> None:
    if gc.get_count()[0] > MOST_UNCOLLECTED:
        gc.collect(0)
