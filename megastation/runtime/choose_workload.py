"""From a cell of either kind, to its work on a pool."""

from collections.abc import Collection

from megastation.devices.base import PoolSpec
from megastation.kernels.nr.cell import NrCell
from megastation.settings.run import Settings
from megastation.traffic.standards import AnyCell
from megastation.workloads.cell import CellWorkload
from megastation.workloads.nr import NrWorkload


def workload_of(
    cell: AnyCell, spec: PoolSpec | None, settings: Settings, save: Collection[str] = ()
) -> CellWorkload | NrWorkload:
    """Without a `spec` it has no kernels, and can only be modelled."""
    if settings.csi == "perfect":
        raise ValueError("csi perfect is not supported for this cell")
    if not isinstance(cell, NrCell):
        kernels = spec.kernels(settings.kernels, settings.stages or {}) if spec else None
        return CellWorkload(cell, kernels, save)
    if settings.stages:
        raise ValueError("stages replace opcodes of Agora's frame, which an NR cell does not have")
    return NrWorkload(cell, spec.slot_kernels(settings.kernels) if spec else None, save)
