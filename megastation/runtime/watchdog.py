"""Finds devices that have work and have stopped answering."""

import math

from megastation.devices.base import Pool
from megastation.scheduler.scoreboard import Scoreboard

# The least silence that counts. A real thread can be kept off its core for a long while.
LEAST_SECONDS = {"modelled": 2e-3, "wall": 0.5}
PYTHON_SECONDS = 30.0  # where a worker may stop to load a user's model, or CuPy to compile
LONGEST_CHAINS = 8  # a device may be silent for this many of the longest chains or copies
CHECKS = 4  # checks in that time; counting them keeps a host's pause from passing for a hang
LAST_DEVICE = 10  # times as much patience where giving up would leave no device


class Watchdog:
    def __init__(self, scoreboard: Scoreboard, pool: Pool, runs_python: bool) -> None:
        self._scoreboard, self._pool, self._least = scoreboard, pool, LEAST_SECONDS[pool.clock]
        if runs_python and pool.clock == "wall":
            self._least = max(self._least, PYTHON_SECONDS)
        # By device: a counter that moves while it works, and the checks since it last moved.
        self._silence: dict[int, tuple[int, int]] = {}
        self.next_check = 0.0

    def check(self, now: float) -> list[int]:
        """Return the devices that have hung.

        One with work under way must commit some. One whose work all waits must step when woken.
        """
        devices, hung = self._scoreboard.devices, []
        allowed = CHECKS * (LAST_DEVICE if len(devices) == 1 else 1)
        before, self._silence = self._silence, {}
        links = longest = 0.0
        for id, device in devices.items():
            progress, row = device.progress, device.row
            if not progress.open_frames and progress.orders == row.planned:
                continue
            heartbeat = progress.commits if progress.launched else -1 - progress.steps
            last, checks = before.get(id, (None, 0))
            checks = checks + 1 if heartbeat == last else 0
            self._silence[id] = heartbeat, checks
            if checks and not checks % allowed:
                hung.append(id)
            elif checks and not progress.launched:
                self._pool.devices[id].wake()
            links, longest = links + row.inbound + row.outbound, max(longest, device.longest_chain)
        # What is ahead of a device's work on a shared link or a peer's keeps it silent too.
        links /= math.sqrt(len(self._silence) or 1)
        self.next_check = now + max(self._least, LONGEST_CHAINS * longest + links) / CHECKS
        return hung
