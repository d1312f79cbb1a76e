"""Decides whether a live RU's frames wait for the pool, or are held to their deadline."""

import math

OVERDUE_SHARE = 0.25  # of the deadline; a symbol that waited longer was held up by the host
LONGEST_BEHIND = 2.0  # seconds for which frames may wait without the pool ever catching up
CALM_SECONDS = 1.0  # without a drop, after which an overload is over
LONGEST_SHEDDING = 20.0  # seconds; a busy host's stray drops must not keep it going for ever


class OverloadGuard:
    """Tells a passing stall from an overload. Dropping frames helps only in an overload.

    So after a stall, frames wait for a slot and complete late. In an overload the RU *sheds*: its
    frames are offered at once, and the scheduler drops those that cannot be on time.
    """

    def __init__(self, deadline: float, may_shed: bool) -> None:
        self._patience, self._may_shed = OVERDUE_SHARE * deadline, may_shed
        self.is_shedding = False
        self._behind_since = math.inf
        self._shedding_since = self._dropped_at = -math.inf

    def is_overdue(self, wait: float) -> bool:
        return wait > self._patience

    def lets_through(self, now: float, has_slot: bool, is_damaged: bool) -> bool:
        """Whether the first frame in the queue may be offered now."""
        if self.is_shedding:
            until = min(self._dropped_at + CALM_SECONDS, self._shedding_since + LONGEST_SHEDDING)
            if now < until:
                return True
            self.is_shedding, self._behind_since = False, math.inf
        if not has_slot:
            self._behind_since = min(self._behind_since, now)
        # Damage in a backlog may be the sockets overflowing, which is worse than a clean drop.
        is_overload = now - self._behind_since > LONGEST_BEHIND or (is_damaged and not has_slot)
        if self._may_shed and is_overload:
            self.is_shedding, self._shedding_since, self._dropped_at = True, now, now
        return has_slot or self.is_shedding

    def offered(self, now: float, wait: float, has_followers: bool) -> None:
        """Note a frame that was offered after this `wait`, and whether others queue behind it."""
        is_behind = has_followers and self.is_overdue(wait)
        self._behind_since = min(self._behind_since, now) if is_behind else math.inf

    def dropped(self, now: float) -> None:
        self._dropped_at = now
