"""Compiled: the clock of a pool of real devices, as its executors read it."""

import sys
import time

from megastation.native import Record, Table, address, c_function, record

MONOTONIC, CALENDAR = time.CLOCK_MONOTONIC, time.CLOCK_REALTIME
SET_TIMER_SLACK = 29  # of prctl

clock_gettime = c_function("clock_gettime")


@record
class Stopwatch(Record):
    """One thread's view of the clock. Its first two fields are a `struct timespec`."""

    seconds: int
    nanoseconds: int
    epoch: Table[float]


def now(watch: Stopwatch) -> float:
    """Seconds since the pool's epoch."""
    clock_gettime(MONOTONIC, address(watch))
    return watch.seconds - watch.epoch[0] + watch.nanoseconds * 1e-9


def add(watch: Stopwatch, seconds: float) -> None:
    """Add to the watch's `timespec`, rounding up, to make a timeout."""
    nanoseconds = watch.nanoseconds + int(seconds * 1e9) + 1
    watch.seconds += nanoseconds // 1_000_000_000
    watch.nanoseconds = nanoseconds % 1_000_000_000


def wake_punctually() -> None:
    """By default Linux wakes a thread up to 50 us late, which is most of a symbol's time."""
    if sys.platform == "linux":
        c_function("prctl")(SET_TIMER_SLACK, 1, 0, 0, 0)
