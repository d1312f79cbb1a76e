"""An instruction's true cost on one kind of GPU, which the scheduler never sees. In seconds."""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

from megastation.devices.sim.nr_work import slot_work
from megastation.devices.sim.profile import GpuProfile, StageFit
from megastation.devices.sim.work import Work, frame_work
from megastation.scheduler.records import ALL_BYTES
from megastation.workloads.base import Workload
from megastation.workloads.cell import CellWorkload
from megastation.workloads.nr import NrWorkload

LIBRARY = StageFit(launches=1, step_ns=0, efficiency=0.9)  # a vendor's tuned kernel


def work_of(workload: Workload) -> list[Work]:
    """What each instruction of a workload asks of any GPU."""
    if isinstance(workload, NrWorkload):
        return slot_work(workload)
    if isinstance(workload, CellWorkload):
        return frame_work(workload)
    raise ValueError("the model has costs only for the programs of cells")


class Cost(NamedTuple):
    """An instruction is launched, waits out its `delay`, and then needs SMs or links."""

    launch: float
    delay: float
    sms: int  # that would hold all its CTAs at once; 0 for a Load or Store
    wave: float  # one SM's time for as many CTAs as it holds
    bytes: int


class LinkRates(NamedTuple):
    """Rates in bytes per second, and the latency in seconds."""

    gpu: float
    peer: float
    host: float
    latency: float


def link_rates(gpu: GpuProfile) -> LinkRates:
    links = gpu.links
    assert links.gpu_gb_per_s and links.peer_gb_per_s and links.host_gb_per_s
    assert links.latency_us is not None
    rates = links.gpu_gb_per_s, links.peer_gb_per_s, links.host_gb_per_s
    return LinkRates(rates[0] * 1e9, rates[1] * 1e9, rates[2] * 1e9, links.latency_us / 1e6)


def cost_of(work: Work, stage: StageFit, gpu: GpuProfile) -> Cost:
    launch = gpu.launch_us / 1e6
    if work.grid is None:
        return Cost(launch, link_rates(gpu).latency, 0, 0.0, work.result_bytes)
    at_peak = work.flops / (gpu.tflops * 1e12) + work.memory_bytes / (gpu.memory_gb_per_s * 1e9)
    sm_seconds = at_peak * gpu.sms / stage.efficiency
    step = stage.step_ns / 1e9
    delay = stage.launches * gpu.kernel_us / 1e6 + work.serial_steps * step
    launch *= stage.launches
    if gpu.compute_capability is None:  # a CPU's worker has nothing else to do while it waits
        return Cost(launch, 0.0, 1, delay + sm_seconds + work.steps * step, work.result_bytes)
    sms = work.grid.sms(gpu.compute_capability)
    return Cost(launch, delay, sms, sm_seconds / sms + work.steps * step, work.result_bytes)


def together(costs: Sequence[Cost], rows: Sequence[int]) -> Cost:
    """The cost of like instructions in one launch. Each still claims its own SMs."""
    if len(rows) == 1:
        return costs[rows[0]]
    launch, delay, sms, wave, size = zip(*(costs[row] for row in rows), strict=True)
    return Cost(max(launch), max(delay), sum(sms), max(wave), sum(size))


def scaled(cost: Cost, scale: float, size: int) -> Cost:
    """An instruction's cost in a frame with this scale and `Status.size`.

    A kernel's time is stretched, but not its launch or its claim on SMs.
    """
    if cost.sms:
        return cost._replace(delay=cost.delay * scale, wave=cost.wave * scale)
    if size == ALL_BYTES:
        return cost._replace(delay=cost.delay * scale, bytes=round(cost.bytes * scale))
    return cost._replace(bytes=size) if size else Cost(0.0, 0.0, 0, 0.0, 0)


def least_seconds(cost: Cost, sms: int, bytes_per_second: float) -> float:
    """An instruction's time with this many SMs and this link to itself, and no jitter."""
    if cost.sms:
        return cost.delay + ceil(cost.sms / sms) * cost.wave
    return cost.delay + cost.bytes / bytes_per_second
