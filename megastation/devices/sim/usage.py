"""The share of each resource of a modelled pool that radio units at full load would take."""

from collections.abc import Sequence

from megastation.devices.sim.costs import cost_of, link_rates, work_of
from megastation.devices.sim.profile import GpuProfile
from megastation.scheduler.batches import least_launch_shares
from megastation.scheduler.program import Opcode
from megastation.workloads.base import HostRu

SMS, GPU_LINKS, LAUNCH_THREADS = "SMs", "GPU links", "launch threads"
HOST_LINK, MEMORY = "host link", "memory"
UNSHARED = (HOST_LINK, MEMORY)  # no further GPU relieves these


def usage(
    gpus: Sequence[GpuProfile], host_rus: Sequence[HostRu], batched: bool = False
) -> dict[str, float]:
    """Work is shared out perfectly, and nothing is copied between GPUs.

    If `batched`, all but Loads share their launches as far as they can.
    """
    kinds = {gpu.name: gpu for gpu in gpus}
    alone = {name: _on_one(gpu, host_rus, batched) for name, gpu in kinds.items()}
    shares = {}
    for resource in (SMS, GPU_LINKS, LAUNCH_THREADS, *UNSHARED):
        each = [alone[gpu.name][resource] for gpu in gpus]
        is_shared = resource not in UNSHARED and all(each)
        shares[resource] = 1 / sum(1 / share for share in each) if is_shared else max(each)
    return shares


def _on_one(gpu: GpuProfile, host_rus: Sequence[HostRu], batched: bool) -> dict[str, float]:
    sms = launches = held = 0.0
    moved = {Opcode.LOAD.value: 0.0, Opcode.STORE.value: 0.0}
    works = {w: work_of(w) for w in dict.fromkeys(host_ru.workload for host_ru in host_rus)}
    for host_ru in host_rus:
        program = host_ru.workload.program
        shares = least_launch_shares(program)
        for opcode, work, share in zip(
            program.opcodes, works[host_ru.workload], shares, strict=True
        ):
            is_shared = batched and host_ru.workload.has_batches and opcode != Opcode.LOAD
            cost = cost_of(work, gpu.stage(opcode), gpu)
            sms += cost.sms * cost.wave * (1 + gpu.jitter) / gpu.sms / program.frame_seconds
            launches += cost.launch * (share if is_shared else 1) / program.frame_seconds
            held += cost.bytes * host_ru.unit.slots * (opcode != Opcode.STORE)
            if opcode in moved:
                moved[opcode] += cost.bytes / program.frame_seconds
    rates, busier = link_rates(gpu), max(moved.values())
    return {
        SMS: sms,
        GPU_LINKS: busier / rates.gpu,
        LAUNCH_THREADS: launches,
        HOST_LINK: busier / rates.host,
        MEMORY: held / (gpu.memory_gb * 1e9),
    }
