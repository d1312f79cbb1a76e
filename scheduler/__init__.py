"""The scheduler, which decides where and when each instruction runs.

It has no clock, thread, samples or I/O, so the same code serves real and modelled devices.
"""

from megastation.scheduler.occupancy import ctas_per_sm
from megastation.scheduler.rules import AtOnce, Lroc

__all__ = ["AtOnce", "Lroc", "ctas_per_sm"]
