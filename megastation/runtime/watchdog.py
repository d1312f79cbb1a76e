"""Finds devices that have work and have stopped answering."""

import math

from megastation.devices.base import Clock
from megastation.scheduler.board import Scoreboard

# The least silence that counts. A real thread can be kept off its core for a long while.
LEAST_SECONDS = {"modelled": 2e-3, "wall": 0.5}
PYTHON_SECONDS = 30.0  # where a worker may stop to load a user's model, or CuPy to compile
LONGEST_CHAINS = 8  # a device may be silent for this many of the longest chains or copies
CHECKS = 4  # in that time; counting them keeps a pause of the whole host from passing for a hang
LAST_DEVICE = 10  # times as much patience where giving up would leave no device


class Watchdog:
    def __init__(self, scoreboard: Scoreboard, clock: Clock, runs_python: bool) -> None:
        self._scoreboard, self._least = scoreboard, LEAST_SECONDS[clock]
        if runs_python and clock == "wall":
            self._least = max(self._least, PYTHON_SECONDS)
        self._silence: dict[int, tuple[float, int]] = {}  # by device: its last commit, checks since
        self.next_check = 0.0

    def check(self, now: float) -> list[int]:
        """Return the devices that have hung."""
        devices, hung = self._scoreboard.devices, []
        busy = {work.site.device for work in self._scoreboard.status.flying.values()}
        allowed = CHECKS * (LAST_DEVICE if len(devices) == 1 else 1)
        before, self._silence = self._silence, {}
        for id, device in devices.items():
            if device in busy:
                heard_at, checks = before.get(id, (-1.0, 0))
                checks = checks + 1 if heard_at == device.heard_at else 0
                self._silence[id] = device.heard_at, checks
                if checks and not checks % allowed:
                    hung.append(id)
        # What is ahead of a device's work on a shared link or a peer's keeps it silent too.
        links = sum(device.inbound + device.outbound for device in busy) / math.sqrt(len(busy) or 1)
        longest = max((device.longest_chain for device in busy), default=0.0)
        self.next_check = now + max(self._least, LONGEST_CHAINS * longest + links) / CHECKS
        return hung
