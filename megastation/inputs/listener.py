"""The thread that reads one RU's sockets, and the silence that ends a live run."""

import math
import sys
import threading
import time
from collections.abc import Callable

from megastation.devices.wall import Inbox
from megastation.traffic.fronthaul.ports import Ports

WAIT_MS = 20  # for a packet, before the thread looks at its timers


class Silence:
    """Decides when a live run has been idle for long enough to end.

    All listeners share one, so a silent RU keeps listening while any other is heard.
    """

    def __init__(self, seconds: float) -> None:
        self.seconds, self.is_over = seconds, False
        self.listeners: list[Listener] = []

    def check(self) -> bool:
        """Whether the run is over. Silence counts from the last packet up to what has been read."""
        read_until = min(each.read_until for each in self.listeners)
        heard_at = max(each.heard_at for each in self.listeners)
        if heard_at > -math.inf and read_until - heard_at > self.seconds:
            self.is_over = True
        return self.is_over


class Listener:
    """One RU's receiving thread.

    Times are on `perf_counter`'s clock. `ru` labels its messages, in a run of several RUs.
    """

    def __init__(self, ports: Ports, silence: Silence, ru: int | None = None) -> None:
        self.ports, self.silence = ports, silence
        self._label = "" if ru is None else f"RU {ru}: "
        self.heard_at = -math.inf  # of the RU's latest packet
        self.read_until = -math.inf  # every packet from before this has been read
        self.stop_at = math.inf  # frames that came before this are still offered
        self.has_finished = False  # nothing more will be queued
        self._is_closing = False
        self._thread: threading.Thread | None = None
        silence.listeners.append(self)

    @property
    def address(self) -> str:
        return self.ports.endpoint.describe(len(self.ports.sockets))

    def start(self, inbox: Inbox, receive: Callable[[], bool]) -> None:
        """Start the thread, which calls `receive` for as long as that returns True."""

        def listen() -> None:
            try:
                while not self._is_closing and receive():
                    pass
                self.read_until, self.has_finished = math.inf, True
                inbox.wake()
            except BaseException as error:
                inbox.post(error)

        self._thread = threading.Thread(target=listen, name="fronthaul", daemon=True)
        self._thread.start()
        print(f"{self._label}listening on {self.address}", file=sys.stderr, flush=True)

    def stop(self) -> None:
        self.stop_at = min(self.stop_at, time.perf_counter())

    def notes(self, wants_frames: bool) -> list[str]:
        if self.silence.is_over and wants_frames and self.stop_at == math.inf:
            seconds = self.silence.seconds
            return [f"the run ended after {seconds:g} s without a packet; see --idle-exit"]
        return []

    def close(self) -> None:
        self._is_closing = True
        if self._thread:
            self._thread.join()
        self.ports.close()
