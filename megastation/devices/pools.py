"""From a pool's name, such as `cpu:3` or `sim:a100x4`, to the pool."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

from megastation.devices.base import Clock, Pool, PoolOptions, PoolSpec
from megastation.devices.cpu import CpuSpec
from megastation.devices.host import HostSpec, usable_cores
from megastation.devices.sim import Background, GpuProfile, Links, SimPool, load_profile, parse_pool
from megastation.workloads.base import HostRu

MOST_CPU_DEVICES = 64


@dataclass(frozen=True)
class SimSpec(HostSpec):
    gpus: Sequence[GpuProfile]
    seed: int = 0
    host_time: str = "own"
    links: Mapping[str, object] = field(default_factory=dict)
    background: Sequence[Mapping[str, object]] = ()
    clock: ClassVar[Clock] = "modelled"

    @property
    def count(self) -> int:
        return len(self.gpus)

    def with_options(self, options: PoolOptions) -> Self:
        options.refuse("pin")
        return replace(
            self,
            seed=options.seed,
            host_time=options.host_time,
            links=options.links,
            background=options.background,
        )

    def open(self, host_rus: Sequence[HostRu], spares: int = 0, fallback: bool = False) -> Pool:
        return SimPool(
            [*self.gpus, *[self.gpus[-1]] * spares, *([load_profile("cpu")] if fallback else [])],
            host_rus,
            seed=self.seed,
            host_time=self.host_time,
            links=Links.from_json(self.links),
            background=[Background.from_json(load) for load in self.background],
            spares=range(self.count, self.count + spares),
            fallback=fallback,
        )


def parse_devices(
    text: str, threads: int | None = None, note: Callable[[str], None] = lambda note: None
) -> PoolSpec:
    """Read `--devices`. Without `threads`, the `cpu` devices of a pool share out the cores."""
    kind, colon, detail = text.strip().partition(":")
    kind = kind.lower()
    if kind == "sim":
        return SimSpec(parse_pool(detail or "a100"))
    if kind == "cuda" or (kind == "auto" and not colon):
        from megastation.devices.cuda import CudaUnavailable, cuda_spec

        try:
            return cuda_spec(detail, threads or usable_cores())
        except CudaUnavailable as reason:
            if kind == "cuda":
                raise
            note(f"using the CPU: {reason}")
    elif kind != "cpu":
        raise ValueError(
            f"devices is {text!r}; it must be auto, cpu, cpu:3, cuda, cuda:0,1 or a model such as "
            "sim:a100x4"
        )
    count = int(detail) if re.fullmatch(r"[0-9]{1,9}", detail) else 0 if colon else 1
    if not 1 <= count <= MOST_CPU_DEVICES:
        raise ValueError(f"devices is {text!r}; cpu:N takes a count from 1 to {MOST_CPU_DEVICES}")
    return CpuSpec(count, threads or max(usable_cores() // count, 1))
