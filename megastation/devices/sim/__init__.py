"""The `sim` device: a discrete-event model of a pool of GPUs, on a clock of its own."""

from megastation.devices.sim.bound import LowerBound
from megastation.devices.sim.conditions import Background, Links
from megastation.devices.sim.pool import SimPool
from megastation.devices.sim.profile import GpuProfile, load_profile, parse_pool

__all__ = [
    "Background",
    "GpuProfile",
    "Links",
    "LowerBound",
    "SimPool",
    "load_profile",
    "parse_pool",
]
