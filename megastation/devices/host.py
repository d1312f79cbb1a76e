"""The host: its processor, and the kernels that run on it."""

import os
import platform
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

from megastation.kernels.cell import Cell
from megastation.kernels.interface import Bytes, KernelSet, aligned_bytes
from megastation.kernels.stages import StagedKernels, StageSource
from megastation.traffic.frames import Frame
from megastation.workloads.nr import SlotKernelFactory
from megastation.workloads.pipeline import StepKernels


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def memory_bytes() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def processor_name() -> str:
    with suppress(OSError):
        if found := re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text()):
            return found[1].strip()
    return platform.processor() or platform.machine()


def _kernel_class(name: str) -> Callable[[Cell, int, bool], KernelSet]:
    if name == "reference":
        from megastation.kernels.reference import ReferenceKernels

        return ReferenceKernels
    from megastation.kernels.cpu import TunedKernels  # here, because it loads Numba

    return partial(TunedKernels, width=_width(name))


def _width(name: str) -> int | None:
    return int(width) if (width := name.partition(":")[2]) else None


class HostSpec:
    """The part of a `PoolSpec` that is the same for all pools that compute on the host."""

    computes_on_host = True

    def kernels(
        self, name: str, stages: Mapping[str, StageSource]
    ) -> Callable[[Cell, int, bool], KernelSet]:
        build = _kernel_class(name)
        if not stages:
            return build
        return lambda cell, parts, keep: StagedKernels(
            build(cell, parts, keep), cell, parts, stages
        )

    def slot_kernels(
        self, name: str, stages: Mapping[str, StageSource] | None = None
    ) -> SlotKernelFactory:
        if stages is not None:
            from megastation.kernels.nr.cpu.ldpc import HostDecoder
            from megastation.kernels.nr.staged import StagedNrKernels

            return lambda plan, keep: StagedNrKernels(
                plan,
                keep,
                stages,
                None
                if name == "reference"
                else HostDecoder(plan.cell.iterations, plan.cell.early_stop),
            )
        if name == "reference":
            from megastation.kernels.nr.reference import ReferenceNrKernels

            return ReferenceNrKernels
        from megastation.kernels.nr.cpu.kernel_set import TunedNrKernels

        return partial(TunedNrKernels, width=_width(name))

    def step_kernels(self, steps: StepKernels) -> StepKernels:
        return steps

    def host_bytes(self, size: int) -> Bytes:
        return aligned_bytes(size)

    def share(self, frame: Frame) -> Frame:
        return frame
