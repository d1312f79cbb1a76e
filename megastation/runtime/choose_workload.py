"""Builds the workload of an Agora or NR cell, with a pool's kernels."""

from collections.abc import Collection

from megastation.devices.base import PoolSpec
from megastation.kernels.nr.cell import NrCell
from megastation.kernels.stages import true_channel
from megastation.settings.run import Settings
from megastation.traffic.standards import AnyCell
from megastation.workloads.cell import CellWorkload
from megastation.workloads.nr import NrWorkload


def workload_of(
    cell: AnyCell,
    spec: PoolSpec | None,
    settings: Settings,
    save: Collection[str] = (),
    only_sounds: bool = False,
) -> CellWorkload | NrWorkload:
    """Without a `spec` the workload has no kernels, and can only be modelled."""
    knows_channel = settings.csi == "perfect"
    if not isinstance(cell, NrCell):
        stages = {
            **(settings.stages or {}),
            **({"PilotFFT": true_channel} if knows_channel else {}),
        }
        kernels = spec.kernels(settings.kernels, stages) if spec else None
        return CellWorkload(cell, kernels, save, knows_channel)
    own = settings.stages or ({} if knows_channel else None)
    slot_kernels = spec.slot_kernels(settings.kernels, own) if spec else None
    return NrWorkload(cell, slot_kernels, save, only_sounds, knows_channel)
