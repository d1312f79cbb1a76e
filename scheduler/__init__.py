"""Decisions: where and when each instruction runs. No clock, thread, samples or I/O."""

from megastation.scheduler.occupancy import ctas_per_sm
from megastation.scheduler.rules import AtOnce, Lroc

__all__ = ["AtOnce", "Lroc", "ctas_per_sm"]
