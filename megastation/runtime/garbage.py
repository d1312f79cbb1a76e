"""Keeps Python's garbage collector out of a run, as its pauses would set the tail latency."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

MOST_UNCOLLECTED = 50_000  # objects; we leave no cycles, but a user's policy may
YOUNGER_PER_OLDER = 10  # collections, as in Python's own schedule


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
    """Collect once many objects have piled up.

    Older generations get their turn too, or an endless run would keep all that survived once.
    """
    objects, *collections = gc.get_count()
    if objects > MOST_UNCOLLECTED:
        due = [age for age, count in enumerate(collections, 1) if count >= YOUNGER_PER_OLDER]
        gc.collect(max(due, default=0))
