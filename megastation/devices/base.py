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
"""Builds a cell's kernels, given the cell, its number of ZF parts and `keep_symbols`."""


@dataclass(frozen=True)
class Joined:
    """An event: a device, new or returning, is ready for work."""

    device: int


News = Event | Joined  # what devices report to the runtime


class Device(Protocol):
    """A GPU, a set of CPU threads, or a model of either.

    It runs an executor on the pool's shared tables, and wakes the runtime when the executor has
    something to report, such as a frame's end. A device that has been removed or hangs does
    nothing. One that is lost, by `remove` or by its own failure, sends `DeviceLost` once it can no
    longer touch a slot or the tables.
    """

    @property
    def info(self) -> DeviceInfo: ...

    def resources(self, ru: int) -> Resources: ...

    def send(self, slot: int, round: int) -> None:
        """Tell its executor that a round of this slot's plan is ready, and `wake` it.

        Slots are numbered across all RUs.
        """
        ...

    def wake(self) -> None:
        """Have its executor step, so that it sees what has changed in the tables."""
        ...

    def paused(self) -> AbstractContextManager[bool]:
        """Keep its executor from stepping inside the `with`. Yields False if that failed."""
        ...

    def remove(self) -> None:
        """Stop at once, as if pulled out."""
        ...

    def add(self) -> None:
        """Restart if stopped, undo `slow`, and send `Joined`, after any `DeviceLost` due."""
        ...

    def hang(self) -> None:
        """Stop answering without reporting it, so that only the watchdog can notice."""
        ...

    def slow(self, factor: float) -> None:
        """Take this many times as long over each kernel."""
        ...


class Bound(Protocol):
    """A lower bound on latency. `binds` names the resource or path that sets it."""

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
        """The least latency that any policy can give a frame. Only a model knows it."""
        ...

    def utilisation(self) -> Sequence[Utilisation]:
        """How busy each device has been since `start`."""
        ...

    def reserve(self, splits_symbols: bool) -> None:
        """Set aside the memory that copies between devices need. It precedes profiling.

        `splits_symbols` is the policy's: whether one symbol's stages may go to different devices.
        """
        ...

    def start(self) -> None:
        """Set the clock to zero. No work may be running."""
        ...

    def now(self) -> float: ...

    def wait(self, until: float) -> Sequence[News]:
        """Return the events that are waiting as soon as there are any, or none at `until`."""
        ...

    def stage(self, ru: int, slot: int, symbols: Sequence[int]) -> None:
        """Make a slot's buffers, and these symbols' samples, reachable by the devices."""
        ...

    def charge(self, admitted: int, ended: int, policy_calls: int, refused: int) -> None:
        """Advance a model's clock by the scheduler's time. The counts are running totals."""
        ...

    def thread_seconds(self) -> float:
        """The calling thread's CPU time, less what it has spent on simulating GPUs."""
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
        """Raise ValueError if any of the named options is set, as the pool lacks it."""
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
        """The same as `kernels`, for NR cells."""
        ...

    def step_kernels(self, steps: StepKernels) -> ResultSizes:
        """A pipeline's steps, as this pool runs them."""
        ...

    def host_bytes(self, size: int) -> Bytes:
        """Allocate aligned zeros that devices can reach without a copy. Call it before `open`."""
        ...

    def share(self, frame: Frame) -> Frame:
        """Return the frame with its input copied into `host_bytes`, if devices gain by that.

        A frame that has not been through this works too.
        """
        ...

    def open(self, host_rus: Sequence[HostRu], spares: int = 0, fallback: bool = False) -> Pool:
        """Start the devices. `spares` more follow the first `count`, and wait for an `add`.

        With `fallback` the last device is a CPU whose `info.standby` is set.
        """
        ...
