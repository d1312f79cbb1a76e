"""Retries a policy that holds work back, and raises an error if it has stalled."""

import math
from collections.abc import Iterable

from megastation.scheduler.board import Instruction
from megastation.scheduler.errors import PolicyError
from megastation.scheduler.scoreboard import Scoreboard

# The policy is asked again `RETRIES` times in a deadline's time. It has stalled if it holds the
# work back that often with every device idle, or `RETRIES_BEFORE_A_DROP` times if a frame is then
# dropped.
RETRIES = 100
RETRIES_BEFORE_A_DROP = 10
PATIENCE = 1.0  # the least seconds before a stall is declared, where no deadline is enforced


class StallDetector:
    def __init__(self, scoreboard: Scoreboard, policy: str) -> None:
        self._scoreboard, self._policy = scoreboard, policy
        self._interval = max(unit.deadline for unit in scoreboard.units) / RETRIES
        self._retries = 0  # in a row, with nothing running
        self._held, self._commits = "", 0
        self.retry_at = math.inf

    @property
    def is_idle(self) -> bool:
        return not any(device.progress.launched for device in self._scoreboard.devices.values())

    def watch(self, held: Iterable[tuple[str, Instruction]]) -> None:
        """Call this after each step, with each instruction that the policy is holding back.

        Each is paired with what has not been done to it: "placed" or "launched".
        """
        scoreboard, now, held = self._scoreboard, self._scoreboard.now, list(held)
        if not held:
            self._retries, self.retry_at = 0, math.inf
            return
        is_retry = self.retry_at <= now or self.retry_at == math.inf
        if is_retry:
            self.retry_at = now + self._interval
        arrived = [f"never {verb} {each}" for verb, each in held if self._has_arrived(each)][:1]
        commits = sum(device.progress.commits for device in scoreboard.devices.values())
        has_worked, self._commits = commits != self._commits, commits
        if not arrived or has_worked or not self.is_idle:
            self._retries = 0
        elif is_retry:
            self._retries, self._held = self._retries + 1, arrived[0]
            waited = math.inf if scoreboard.units[0].realtime else self._retries * self._interval
            if self._retries > RETRIES and waited > PATIENCE:
                raise self._stalled()

    def check_drop(self) -> None:
        """Raise if a frame that has just been dropped at its deadline was lost to a stall."""
        if self._retries >= RETRIES_BEFORE_A_DROP:
            raise self._stalled()

    def _has_arrived(self, instruction: Instruction) -> bool:
        frame, status = instruction._frame.row, self._scoreboard.shared.status
        program = instruction.program
        last = program.strands_of[program.symbols[-1]][0].start
        return (
            not frame.unannounced and status[frame.first + last].arrives_at <= self._scoreboard.now
        )

    def _stalled(self) -> PolicyError:
        return PolicyError(
            f"policy {self._policy} stalled: it {self._held}, with every device idle"
        )
