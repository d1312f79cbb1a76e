"""Compiled kernels, loaded on the GPU."""

import ctypes
import struct
from collections.abc import Callable, Iterable
from itertools import accumulate
from typing import NamedTuple

from megastation.devices.cuda.driver import Driver, Handle
from megastation.kernels.cuda.compiler import compile_module
from megastation.kernels.cuda.module import Module as Code
from megastation.kernels.cuda.steps import Address, KernelLaunch
from megastation.scheduler.occupancy import LIMITS, Grid


def known_capability(driver: Driver) -> str:
    """The newest architecture up to this GPU's whose occupancy rules the scheduler has."""
    known = sorted(tuple(map(int, name.split("."))) for name in LIMITS)
    return "{}.{}".format(*[version for version in known if version <= driver.capability][-1])


class Arguments:
    """A launch's values, packed once, and the array of pointers to them that the driver takes."""

    def __init__(self, launch: KernelLaunch, resolve: Callable[[Address], int]) -> None:
        codes = [
            "f" if isinstance(value, float) else "i" if isinstance(value, int) else "P"
            for value in launch.arguments
        ]
        values = [v if isinstance(v, int | float) else resolve(v) for v in launch.arguments]
        self._values = ctypes.create_string_buffer(struct.pack("".join(codes), *values))
        offsets = [struct.calcsize(head) - struct.calcsize(head[-1]) for head in accumulate(codes)]
        start = ctypes.addressof(self._values)
        self._pointers = (ctypes.c_void_p * len(codes))(*(start + offset for offset in offsets))
        self.address = ctypes.addressof(self._pointers)


class BoundLaunch(NamedTuple):
    """Calling it enqueues the launch on a stream."""

    launch: Callable[..., object]
    shape: tuple[int, ...]  # what cuLaunchKernel takes before the stream
    arguments: Arguments

    def __call__(self, stream: Handle) -> None:
        self.launch(*self.shape, stream, self.arguments.address, 0)


class Module:
    def __init__(self, driver: Driver, code: Code, launches: Iterable[KernelLaunch]) -> None:
        compiled = compile_module(code, "sm_{}{}".format(*driver.capability))
        self._usage, self._launch = compiled.usage, driver.cuLaunchKernel
        module = driver.cuModuleLoadData(compiled.cubin)
        shared: dict[str, int] = {}
        for launch in launches:
            shared[launch.name] = max(shared.get(launch.name, 0), launch.dynamic_shared_bytes)
        self.functions: dict[str, Handle] = {}
        most = driver.attribute("MAX_SHARED_MEMORY_PER_BLOCK_OPTIN")
        opt_in = driver.api.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
        for name, dynamic in shared.items():
            if (needed := dynamic + self._usage[name].static_shared_bytes) > most:
                raise ValueError(
                    f"the kernel {name} needs {needed} bytes of shared memory for this cell, "
                    f"and the GPU has {most}; use a smaller cell or the CPU"
                )
            function = self.functions[name] = driver.cuModuleGetFunction(module, name.encode())
            if dynamic:
                driver.cuFuncSetAttribute(function, opt_in, dynamic)

    def bind(self, launch: KernelLaunch, resolve: Callable[[Address], int]) -> BoundLaunch:
        function = int(self.functions[launch.name])
        shape = function, *launch.grid, *launch.block, launch.dynamic_shared_bytes
        return BoundLaunch(self._launch, shape, Arguments(launch, resolve))

    def grid(self, launch: KernelLaunch) -> Grid:
        usage, (x, y, z), (width, height, depth) = (
            self._usage[launch.name],
            launch.grid,
            launch.block,
        )
        shared = usage.static_shared_bytes + launch.dynamic_shared_bytes
        return Grid(x * y * z, width * height * depth, usage.registers, shared)
