"""NVML's counter of each GPU's energy, which GPUs have from Volta on."""

from contextlib import suppress

from megastation.devices.cuda.discovery import CudaUnavailable, nvml_started


def joules_so_far() -> dict[str, float]:
    """The energy of each GPU by UUID, since the driver was loaded, whoever has used it."""
    found = {}
    with suppress(CudaUnavailable), nvml_started() as nvml:
        for index in range(nvml.nvmlDeviceGetCount()):
            with suppress(nvml.NVMLError):
                handle = nvml.nvmlDeviceGetHandleByIndex(index)
                millijoules = nvml.nvmlDeviceGetTotalEnergyConsumption(handle)
                found[nvml.nvmlDeviceGetUUID(handle)] = millijoules / 1e3
    return found
