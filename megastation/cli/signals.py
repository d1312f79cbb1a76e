"""Ending a command on Ctrl-C, SIGTERM or SIGHUP, with the work in hand finished."""

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

TOGETHER_SECONDS = 0.25  # `timeout` signals both a command and its group, which must count as one


@contextmanager
def draining_on_signals(stop: Callable[[], None] = lambda: None) -> Iterator[list[float]]:
    """The first signal calls `stop`, and a later one raises `KeyboardInterrupt`.

    It gives the times of the signals so far.
    """
    signals = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        signals.append(signal.SIGHUP)

    times: list[float] = []

    def drain(*_: object) -> None:
        is_first = not times
        times.append(now := time.monotonic())
        if is_first:
            stop()
        elif now - times[0] > TOGETHER_SECONDS:
            raise KeyboardInterrupt

    handlers = {number: signal.signal(number, drain) for number in signals}
    try:
        yield times
        if times:  # the work may end before the signal's twin comes
            time.sleep(max(times[0] + TOGETHER_SECONDS - time.monotonic(), 0))
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
