"""What a GPU runs for each instruction: our kernels, or array code under CuPy."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, cast

from megastation.devices.host import HostSpec
from megastation.devices.host_memory import Runnable
from megastation.kernels.cell import Cell
from megastation.kernels.cuda.steps import Step
from megastation.kernels.interface import Operands
from megastation.kernels.nr.reference import ReferenceNrKernels
from megastation.kernels.nr.slot import SlotPlan
from megastation.kernels.nr.staged import StagedNrKernels
from megastation.kernels.reference import ReferenceKernels
from megastation.kernels.stages import StageSource, Staging
from megastation.workloads.base import Workload
from megastation.workloads.pipeline import StepKernels

ArrayStep = Callable[[Sequence[Any], Any], None]
"""CuPy's part of an instruction, from its sources to its result, all as flat bytes."""


class GpuKernels:
    """An Agora cell's kernels on a GPU: tuned or reference, and any stages of the user's.

    An instruction runs its `steps` and then its `array_steps`; either may be empty. With an
    `unpacker`, samples are loaded as they arrived, and it gives their layout on the GPU. With a
    `batcher`, several symbols can share a launch.
    """

    def __init__(
        self, name: str, stages: Mapping[str, StageSource], cell: Cell, parts: int, keep: bool
    ) -> None:
        from megastation.kernels.cuda.kernel_set import CudaKernels

        self.stages, self._arguments = stages, (name, stages, cell, parts, keep)
        self.tuned = CudaKernels(cell, parts, keep) if name == "tuned" else None
        base: Operands = self.tuned or ReferenceKernels(cell, parts, keep)
        self._base, self._staging = base, Staging(base, cell, parts, stages)
        self.unpacker = self.tuned
        self.batcher = None if stages else self.tuned  # a user's stage takes one symbol at a time
        self.result_bytes = self._staging.result_bytes
        self.read, self.write = base.read, base.write
        self.channel, self.symbols, self.llr = base.channel, base.symbols, base.llr

    def __reduce__(self) -> tuple[Any, ...]:
        return GpuKernels, self._arguments

    def on_host(self) -> Runnable:
        """The matching CPU kernels, for a fallback device."""
        _, stages, cell, parts, _ = self._arguments
        return HostSpec().kernels("tuned", stages)(cell, parts, False)

    def steps(self, opcode: str, symbol: int, part: int) -> Sequence[Step]:
        if self.tuned is None or self._staging.replaces(opcode, symbol):
            return ()
        return self.tuned.steps(opcode, symbol, part)

    def scratch_bytes(self, opcode: str, symbol: int, part: int) -> int:
        return self.tuned.scratch_bytes(opcode, symbol, part) if self.tuned else 0

    def array_steps(self, opcode: str, symbol: int, part: int) -> list[ArrayStep]:
        runs = []
        if isinstance(self._base, ReferenceKernels) and not self._staging.replaces(opcode, symbol):
            runs.append(self._base.run)
        if self._staging.involves(opcode, symbol):
            runs.append(self._staging.run)
        return [partial(run, opcode, symbol, part) for run in runs]


class GpuSlotKernels:
    """An NR cell's kernels on a GPU: the tuned ones, or the reference ones under CuPy."""

    unpacker = batcher = None

    def __init__(
        self,
        name: str,
        plan: SlotPlan,
        keep_symbols: bool,
        stages: Mapping[str, StageSource] | None = None,
    ) -> None:
        self._arguments = name, plan, keep_symbols, stages
        self.tuned = None
        if name == "tuned":
            from megastation.kernels.nr.cuda.kernel_set import CudaNrKernels

            self.tuned = CudaNrKernels(plan, keep_symbols)
        base = self._base = self.tuned or StagedNrKernels(plan, keep_symbols, stages)
        self.result_bytes = base.result_bytes
        self.symbols, self.llr = base.symbols, base.llr

    def __reduce__(self) -> tuple[Any, ...]:
        return GpuSlotKernels, self._arguments

    def on_host(self) -> Runnable:
        _, plan, _, stages = self._arguments
        return cast(Runnable, HostSpec().slot_kernels("tuned", stages)(plan, False))

    def steps(self, opcode: str, symbol: int, part: int) -> Sequence[Step]:
        return self.tuned.steps(opcode, symbol, part) if self.tuned else ()

    def scratch_bytes(self, opcode: str, symbol: int, part: int) -> int:
        return self.tuned.scratch_bytes(opcode, symbol, part) if self.tuned else 0

    def array_steps(self, opcode: str, symbol: int, part: int) -> list[ArrayStep]:
        if isinstance(self._base, ReferenceNrKernels):
            return [partial(self._base.run, opcode, symbol, part)]
        return []


class GpuSteps:
    """A pipeline's steps on a GPU, which all run under CuPy."""

    tuned = unpacker = batcher = None

    def __init__(self, steps: StepKernels) -> None:
        self._steps, self.result_bytes = steps, steps.result_bytes
        self._run = steps.portable().run

    def __reduce__(self) -> tuple[Any, ...]:
        return GpuSteps, (self._steps.portable(),)

    def on_host(self) -> Runnable:
        return self._steps

    def steps(self, opcode: str, symbol: int, part: int) -> Sequence[Step]:
        return ()

    def scratch_bytes(self, opcode: str, symbol: int, part: int) -> int:
        return 0

    def array_steps(self, opcode: str, symbol: int, part: int) -> list[ArrayStep]:
        return [partial(self._run, opcode, symbol, part)]


def unpacks_samples(workload: Workload) -> bool:
    """Whether the GPU unpacks samples itself, so that a `PackedFrame` needs no `iq`."""
    return isinstance(workload.kernels, GpuKernels) and workload.kernels.unpacker is not None


def gpu_kernels(workload: Workload) -> GpuKernels | GpuSlotKernels | GpuSteps:
    if not isinstance(workload.kernels, GpuKernels | GpuSlotKernels | GpuSteps):
        raise ValueError("a cuda pool runs only workloads that were built on its own kernels")
    return workload.kernels
