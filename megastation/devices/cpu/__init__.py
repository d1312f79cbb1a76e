"""The `cpu` device, whose SMs are worker threads."""

from megastation.devices.cpu.device import CpuDevice
from megastation.devices.cpu.spec import CpuSpec

__all__ = ["CpuDevice", "CpuSpec"]
