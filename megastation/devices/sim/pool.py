"""A pool of modelled GPUs and their host."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, replace
from operator import sub
from time import thread_time
from typing import Any

from megastation.devices.base import Clock, News
from megastation.devices.host_memory import HostMemory, WorkerMemory, layouts_of
from megastation.devices.sim.bound import GpuLimits, LowerBound, lower_bound
from megastation.devices.sim.conditions import MOST_GPUS, Background, Links
from megastation.devices.sim.costs import cost_of, link_rates, work_of
from megastation.devices.sim.fabric import OneWayLink
from megastation.devices.sim.foreign import Tenants
from megastation.devices.sim.gpu import CostTable, SimGpu, SimHost
from megastation.devices.sim.host_costs import HOST_COSTS
from megastation.devices.sim.jitter import Jitter
from megastation.devices.sim.profile import GpuProfile
from megastation.devices.sim.timeline import Timeline
from megastation.devices.sim.work import Work
from megastation.devices.utilisation import Utilisation
from megastation.scheduler.messages import Resources
from megastation.scheduler.program import Opcode
from megastation.scheduler.tables import Tables
from megastation.workloads.base import HostRu, Workload


class SimPool:
    """A pool on a modelled clock. It computes real results too, if every workload has kernels."""

    clock: Clock = "modelled"

    def __init__(
        self,
        gpus: Sequence[GpuProfile],
        host_rus: Sequence[HostRu],
        *,
        seed: int = 0,
        host_time: str = "own",
        links: Links = Links(),  # noqa: B008 (it is frozen)
        background: Sequence[Background] = (),
        spares: range = range(0),
        fallback: bool = False,
    ) -> None:
        """With `fallback`, the last of `gpus` stands by until no other is left.

        `spares` take no power until they are added.
        """
        if not 1 <= len(gpus) <= MOST_GPUS:
            raise ValueError(f"the pool has {len(gpus)} GPUs; it may have 1 to {MOST_GPUS}")
        if host_time not in HOST_COSTS:
            raise ValueError(f"host_time is {host_time!r}; it must be own, paper or measured")
        for load in background:
            if load.device >= len(gpus):
                raise ValueError(
                    f"the background is on device {load.device}; the pool has 0 to {len(gpus) - 1}"
                )
        self._host_rus, self._host_time, self._background = host_rus, host_time, background
        self._timeline, self._costs = Timeline(), HOST_COSTS[host_time]
        self.tables = Tables([host_ru.unit for host_ru in host_rus], len(gpus))
        self._in_hardware = 0.0  # this thread's CPU time in `wait`
        self._paid_until, self._has_run = thread_time(), False
        self._host_seconds, self._done = 0.0, (0, 0, 0, 0)  # charged to the clock, and what for
        self.devices: dict[int, SimGpu] = {}
        self._build([replace(gpu, links=links.over(gpu.links)) for gpu in gpus], seed, fallback)
        for id in spares:
            self.devices[id].power(False)
        self._tenants = [
            Tenants(gpu, self._timeline, [load for load in background if load.device == id])
            for id, gpu in self.devices.items()
        ]

    def _build(self, gpus: Sequence[GpuProfile], seed: int, fallback: bool) -> None:
        host_rus = self._host_rus
        works = {w: work_of(w) for w in dict.fromkeys(host_ru.workload for host_ru in host_rus)}
        kinds = [gpu for id, gpu in enumerate(gpus) if gpus.index(gpu) == id]
        tables = []
        for gpu in kinds:
            by_workload = {w: _table(w, work, gpu) for w, work in works.items()}
            tables.append([by_workload[host_ru.workload] for host_ru in host_rus])
            _check_memory(gpu, host_rus, tables[-1])

        layouts = layouts_of(host_rus) if all(workload.kernels for workload in works) else None
        host_rate = min(link_rates(gpu).host for gpu in kinds)
        jitter = [Jitter(seed, ru) for ru in range(len(host_rus))]
        worker = WorkerMemory(layouts) if layouts else None
        host_links = OneWayLink(host_rate), OneWayLink(host_rate)
        shared = self._timeline, self.tables, self._costs
        host = self._host = SimHost(*shared, *host_links, jitter, self.devices, worker)
        for id, gpu in enumerate(gpus):
            kind = kinds.index(gpu)
            # Devices of one kind share a profile, so unlike GPUs must not share a name.
            taken = any(other.name == gpu.name for other in kinds[:kind])
            name = f"{gpu.name} #{kind + 1}" if taken else gpu.name
            memory = HostMemory(host_rus, layouts) if layouts else None
            standby = fallback and id == len(gpus) - 1
            self.devices[id] = SimGpu(id, name, gpu, tables[kind], host, memory, standby)

    def reserve(self, splits_symbols: bool) -> None:
        """A model copies directly."""

    def start(self) -> None:
        self._timeline.reset()
        self._paid_until, self._host_seconds = thread_time(), 0.0
        self._host.to_gpus.free_at = self._host.from_gpus.free_at = 0.0
        for gpu, tenants in zip(self.devices.values(), self._tenants, strict=True):
            gpu.reset_clock()
            tenants.start()

    def now(self) -> float:
        return self._timeline.now

    def wait(self, until: float) -> list[News]:
        began = self._pay()
        news = self._timeline.wait(until)
        self._paid_until, self._has_run = thread_time(), False
        self._in_hardware += self._paid_until - began
        return news

    def stage(self, ru: int, slot: int, symbols: Sequence[int]) -> None:
        """A model that computes reads its input where it lies."""

    def charge(self, admitted: int, ended: int, policy_calls: int, refused: int) -> None:
        done = admitted, ended, policy_calls, refused
        if done == self._done:
            return
        costs, (offers, ends, calls, refusals) = self._costs, map(sub, done, self._done)
        self._spend(offers * costs.offer + ends * costs.end + calls * costs.policy_call)
        self._spend(refusals * costs.refusal)
        if (offers or refusals or calls) and not self._has_run:
            self._spend(costs.run)
            self._has_run = True
        self._done = done
        if self._host_time == "measured":
            self._pay()

    def _pay(self) -> float:
        """Under `measured`, advance the clock by this thread's CPU time since the last call.

        It returns the thread's CPU time so far.
        """
        spent = thread_time()
        if self._host_time == "measured":
            self._spend(spent - self._paid_until)
        self._paid_until = spent
        return spent

    def _spend(self, seconds: float) -> None:
        self._timeline.now += seconds
        self._host_seconds += seconds

    def thread_seconds(self) -> float:
        return thread_time() - self._in_hardware

    def close(self) -> None:
        """A model holds nothing that needs releasing."""

    @property
    def last_foreign_kernel_end(self) -> float:
        return max(tenants.last_kernel_end for tenants in self._tenants)

    def lower_bound(self, ru: int, burst: bool) -> LowerBound | None:
        """No policy gives a frame of this RU less latency. A `burst` is all symbols at once."""
        if any(ru in gpu.lightened for gpu in self.devices.values()):
            return None
        machines = [
            GpuLimits(
                gpu.tables[ru].costs,
                gpu.info.sms - tenants.always_held,
                gpu.rates._replace(host=self._host.to_gpus.bytes_per_second),
                gpu.profile.launch_us / 1e6,
                gpu.profile.commit_us / 1e6,
            )
            for gpu, tenants in zip(self.devices.values(), self._tenants, strict=True)
        ]
        return lower_bound(self._host_rus[ru].workload.program, machines, self._costs, burst)

    def utilisation(self) -> list[Utilisation]:
        return [gpu.utilisation() for gpu in self.devices.values()]

    def describe(self) -> dict[str, Any]:
        """Where GPUs differ, `links` has the worst value of each field."""
        profiles = [gpu.profile for gpu in self.devices.values()]
        counts = Counter(p.name + " (extrapolated)" * p.extrapolated for p in profiles)
        offered = self._done[0]
        links = [asdict(profile.links) for profile in profiles]
        return {
            "name": " + ".join(f"{count} modelled {name}" for name, count in counts.items()),
            "gpus": [profile.name for profile in profiles],
            "extrapolated": any(profile.extrapolated for profile in profiles),
            "host_time": self._host_time,
            "charged_us_per_frame": 1e6 * self._host_seconds / offered if offered else None,
            "links": {
                name: (max if name == "latency_us" else min)(each[name] for each in links)
                for name in links[0]
            },
            "background": [
                asdict(load) | {"product": list(load.product)} for load in self._background
            ],
        }


def _table(workload: Workload, works: Sequence[Work], gpu: GpuProfile) -> CostTable:
    program = workload.program
    costs = [cost_of(w, gpu.stage(op), gpu) for w, op in zip(works, program.opcodes, strict=True)]
    grids = [work.grid if gpu.compute_capability else None for work in works]
    sizes = [work.result_bytes for work in works]
    return CostTable(costs, Resources(grids, sizes, workload.has_batches), program)


def _check_memory(gpu: GpuProfile, host_rus: Sequence[HostRu], tables: Sequence[CostTable]) -> None:
    """Any frame may go to any GPU, so each holds every operand of every slot."""
    needed = sum(
        host_ru.unit.slots * cost.bytes
        for host_ru, table in zip(host_rus, tables, strict=True)
        for cost, opcode in zip(table.costs, host_ru.workload.program.opcodes, strict=True)
        if opcode != Opcode.STORE
    )
    if needed > gpu.memory_gb * 1e9:
        slots = sum(host_ru.unit.slots for host_ru in host_rus)
        raise ValueError(
            f"{slots} frame slots need {needed / 1e9:.3g} GB on each GPU, and the {gpu.name} has "
            f"{gpu.memory_gb:g} GB; use fewer slots or RUs, or a shorter deadline"
        )
