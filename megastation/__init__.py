"""A massive-MIMO baseband that runs a pool of devices as one out-of-order processor."""

from pathlib import Path as _Path

# In a checkout, `scheduler`, `kernels`, `traffic` and `configs` lie beside this folder.
_checkout = _Path(__file__).parents[1]
if (_checkout / "pyproject.toml").is_file() and (_checkout / "scheduler").is_dir():
    __path__.append(str(_checkout))

from megastation.api.agora_blocks import UplinkDetails
from megastation.api.baseband import Baseband
from megastation.api.find_slots import FoundSlots, find_slots
from megastation.api.nr_blocks import TransportBlock
from megastation.api.run import run
from megastation.api.transmitter import Transmission, Transmitter
from megastation.report.report import Report
from megastation.scheduler.errors import PolicyError
from megastation.scheduler.policy import Placement, Policy
from megastation.traffic.oran.capture import OranCapture
from megastation.version import __version__ as __version__

__all__ = [
    "Baseband",
    "FoundSlots",
    "OranCapture",
    "Placement",
    "Policy",
    "PolicyError",
    "Report",
    "Transmission",
    "Transmitter",
    "TransportBlock",
    "UplinkDetails",
    "find_slots",
    "run",
]
