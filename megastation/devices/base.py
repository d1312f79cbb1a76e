"""What the runtime asks of a device, and of a pool of them."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

from megastation.devices.utilisation import Utilisation
from megastation.kernels.cell import Cell
from megastation.kernels.interface import Bytes, Operands
from megastation.kernels.stages import StageSource
from megastation.scheduler.messages import DeviceInfo, Event, Resources
from megastation.scheduler.tables import Tables
from megastation.traffic.frames import Frame
from megastation.workloads.base import HostRu, ResultSizes
from megastation.workloads.nr import SlotKernelFactory
from megastation.workloads.pipeline import StepKernels

Clock = Literal["wall", "modelled"]
KernelFactory = Callable[[Cell, int, bool], Operands]
"""From a cell, its number of ZF parts and `keep_symbols`, to its kernels."""


@dataclass(frozen=True)
class Joined:
    """A device, new or returning, is ready for work."""

    device: int


News = Event | Joined


class Device(Protocol):
    """It runs an executor on the pool's tables, and wakes the runtime when that has news.

    One that has been removed or hangs does nothing. A device that is lost, by `remove` or by its
    own failure, sends `DeviceLost` once nothing of it can touch a slot or the tables any more.
    """

    @property
    def info(self) -> DeviceInfo: ...

    def resources(self, ru: int) -> Resources: ...

    def send(self, slot: int, round: int) -> None:
        """Post an order, and `wake`. Slots are counted across all RUs."""
        ...

    def wake(self) -> None:
        """Have its executor step."""
        ...

    def paused(self) -> AbstractContextManager[bool]:
        """Keep its executor from stepping meanwhile. False if it does not answer."""
        ...

    def remove(self) -> None:
        """Stop at once, as if pulled out."""
        ...

    def add(self) -> None:
        """Come back at full speed if need be, and send `Joined`, after any `DeviceLost` due."""
        ...

    def hang(self) -> None:
        """Stop answering, and say nothing of it."""
        ...

    def slow(self, factor: float) -> None:
        """Take this many times as long over each kernel."""
        ...


class Bound(Protocol):
    @property
    def seconds(self) -> float: ...

    @property
    def binds(self) -> str: ...


class Pool(Protocol):
    """Devices on one clock, all of them ready.

    Before `start` the runtime profiles the devices with trials, whose results do not matter.
    """

    @property
    def tables(self) -> Tables: ...

    @property
    def clock(self) -> Clock: ...

    @property
    def devices(self) -> Mapping[int, Device]: ...

    def describe(self) -> dict[str, Any]:
        """For the report: a `name` that people can read, and whatever else sets the figures."""
        ...

    def lower_bound(self, ru: int, burst: bool) -> Bound | None:
        """On one frame's latency under any policy, where the true costs are known."""
        ...

    def utilisation(self) -> Sequence[Utilisation]:
        """Of each device, since `start`."""
        ...

    def reserve(self, splits_symbols: bool) -> None:
        """Before profiling: set aside what copies need under a policy of this kind."""
        ...

    def start(self) -> None:
        """Set the clock to zero. Nothing is running."""
        ...

    def now(self) -> float: ...

    def wait(self, until: float) -> Sequence[News]:
        """Return the events that are waiting as soon as there are any, or none at `until`."""
        ...

    def stage(self, ru: int, slot: int, symbols: Sequence[int]) -> None:
        """Let devices reach a slot's output, its input, and these symbols' samples in that."""
        ...

    def charge(self, offered: int, ended: int, policy_calls: int) -> None:
        """The scheduler has now done this much in all, which a model's clock must pay for."""
        ...

    def thread_seconds(self) -> float:
        """The calling thread's CPU time, less what it has spent on being a model's hardware."""
        ...

    def close(self) -> None: ...


@dataclass(frozen=True)
class PoolOptions:
    """What a run asks of its pool, beyond the devices."""

    seed: int = 0
    host_time: str = "own"
    pin: bool = False
    links: Mapping[str, object] = field(default_factory=dict)
    background: Sequence[Mapping[str, object]] = ()

    def refuse(self, *names: str) -> None:
        """Raise ValueError if one of these is asked for."""
        if "pin" in names and self.pin:
            raise ValueError("pin needs a cpu pool, on Linux")
        if any(getattr(self, name) for name in names):
            raise ValueError("a scenario's links need a sim pool, and its background sim or cuda")


class PoolSpec(Protocol):
    """A pool that has been named but not opened. It says what the pool needs of the host."""

    @property
    def count(self) -> int:
        """The devices that start in the pool, which have the ids from 0."""
        ...

    @property
    def clock(self) -> Clock: ...

    @property
    def computes_on_host(self) -> bool:
        """Whether its operands lie in the host's memory, as the host's kernels lay them out."""
        ...

    def with_options(self, options: PoolOptions) -> "PoolSpec":
        """Raises ValueError for an option that this pool cannot follow."""
        ...

    def kernels(self, name: str, stages: Mapping[str, StageSource]) -> KernelFactory:
        """`name` is one of `KERNEL_SETS`; `stages` are the user's own, by opcode."""
        ...

    def slot_kernels(
        self, name: str, stages: Mapping[str, StageSource] | None = None
    ) -> SlotKernelFactory:
        """Those of NR cells."""
        ...

    def step_kernels(self, steps: StepKernels) -> ResultSizes:
        """A pipeline's steps, as this pool runs them."""
        ...

    def host_bytes(self, size: int) -> Bytes:
        """Aligned zeros that the devices can reach without staging. Called before `open`."""
        ...

    def share(self, frame: Frame) -> Frame:
        """The frame with its input in `host_bytes`, if that is faster. Any other works too."""
        ...

    def open(self, host_rus: Sequence[HostRu], spares: int = 0, fallback: bool = False) -> Pool:
        """`spares` further devices follow the first `count`; they wait for an `add`.

        With `fallback` the last device is a CPU whose `info.standby` is set.
        """
        ...
