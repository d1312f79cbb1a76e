"""A thread that takes work off the scheduling thread, in batches."""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

Item = TypeVar("Item")

BATCH_SECONDS = 0.04  # between batches; NumPy's calls cost the same for one frame or for fifty
LONGEST_HOLD = 150e-6  # seconds for which the thread should keep the GIL


class BatchThread(Generic[Item]):
    """Passes queued items to `handle` in batches, each once and in order.

    What `handle` raises is raised again in the caller.
    """

    def __init__(self, handle: Callable[[list[Item]], None], name: str, most: int) -> None:
        """`put` blocks while more than `most` items are waiting."""
        self._handle, self._most = handle, most
        self._items: deque[Item] = deque()
        self._given = self._handled = 0
        self._error: BaseException | None = None
        self._wake, self._progress = threading.Event(), threading.Condition()
        self._is_closing, self._resumed_at = False, 0.0
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    def put(self, item: Item, urgent: bool = False) -> None:
        self._items.append(item)
        self._given += 1
        if self._error or len(self._items) > self._most:
            self.flush()
        elif urgent or len(self._items) == self._most // 2:
            self._wake.set()

    def flush(self) -> None:
        """Return once every item has been handled."""
        self._wake.set()
        with self._progress:
            self._progress.wait_for(lambda: self._handled >= self._given)
        if self._error:
            raise self._error

    def close(self) -> None:
        """Handle what is waiting, and stop.

        An error in that is not raised; `flush` first to see it.
        """
        self._is_closing = True
        self._wake.set()
        self._thread.join()

    def pause(self) -> None:
        """Offer the GIL to other threads. `handle` calls it between steps.

        Left to itself, Python would keep the scheduling thread waiting for 5 ms.
        """
        if time.perf_counter() - self._resumed_at > LONGEST_HOLD:
            time.sleep(0)
            self._resumed_at = time.perf_counter()

    def _run(self) -> None:
        is_last = False
        while not is_last:
            self._wake.wait(BATCH_SECONDS)
            self._wake.clear()
            is_last, self._resumed_at = self._is_closing, time.perf_counter()
            batch = [self._items.popleft() for _ in range(len(self._items))]
            try:
                if batch and not self._error:
                    self._handle(batch)
            except BaseException as error:
                self._error = error
            with self._progress:
                self._handled += len(batch)
                self._progress.notify_all()
