"""The CUDA driver in a worker process. Every status passes through `Driver._checked`."""

import ctypes
from collections.abc import Callable
from typing import Any, TypeAlias

from megastation.devices.cuda.discovery import INSTALL

Handle: TypeAlias = Any  # a stream, event, function or graph of the bindings

OUT_OF_MEMORY, NOT_READY = 2, 600
STREAM_NON_BLOCKING = 1
EVENT_TIMED, EVENT_UNTIMED = 0, 2
IN_GRAPH = 1  # makes a captured record or wait a node, which acts on the event at each launch
PORTABLE_AND_MAPPED = 3


class CudaError(Exception):
    def __init__(self, call: str, status: int, name: str) -> None:
        super().__init__(f"{call} gave {name} ({status})")
        self.status = status


class Driver:
    """The one visible GPU, in its primary context, which CuPy and PyTorch use too.

    `driver.cuName(...)` is that call of the bindings. It raises on failure and returns the rest.
    """

    def __init__(self) -> None:
        self.calls = 0  # made so far, including those to cuFFT
        try:
            from cuda.bindings import driver as api

            self.api: Any = api
            self.cuInit(0)
        except (ImportError, RuntimeError) as error:
            raise ValueError(f"the CUDA driver cannot be loaded ({error}); {INSTALL}") from error
        self._device = self.cuDeviceGet(0)
        self.cuCtxSetCurrent(self.cuDevicePrimaryCtxRetain(self._device))
        self.sms = self.attribute("MULTIPROCESSOR_COUNT")
        self.capability = tuple(
            self.attribute(f"COMPUTE_CAPABILITY_{n}") for n in ("MAJOR", "MINOR")
        )
        self._check_versions()
        self.probe = self.stream()

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if not name.startswith("cu"):
            raise AttributeError(name)
        checked = self.__dict__[name] = self._checked(name, getattr(self.api, name))
        return checked

    def _checked(self, name: str, function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            self.calls += 1
            answer = function(*arguments)
            if status := answer[0]:
                raise CudaError(name, int(status), getattr(status, "name", "an unknown status"))
            return answer[1] if len(answer) == 2 else answer[1:]

        return call

    def _check_versions(self) -> None:
        ours, theirs = self.api.CUDA_VERSION // 1000, self.cuDriverGetVersion() // 1000
        if ours > theirs or (ours >= 13 and self.capability < (7, 5)):
            raise ValueError(
                f"the installed packages are for CUDA {ours}, which this GPU or its driver cannot "
                'run; in a fresh environment, run pip install ".[cuda12]" in the checkout'
            )

    def address_of(self, name: str) -> int:
        """A driver function's address, as CUDA 12.0 declares it, whatever the version here."""
        function, _ = self.cuGetProcAddress(name.encode(), 12000, 0)
        if not function:
            raise ValueError(f"the CUDA driver has no {name}; it must be for CUDA 12 or later")
        return int(function)

    def name_of(self, status: int) -> str:
        names = {int(each): each.name for each in self.api.CUresult}
        return str(names.get(status, "an unknown status"))

    def attribute(self, name: str) -> int:
        key = getattr(self.api.CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
        return int(self.cuDeviceGetAttribute(key, self._device))

    def priorities(self) -> tuple[int, int, int]:
        """CUDA's number for each `Priority`. Its default is its lowest, and so our background."""
        least, greatest = self.cuCtxGetStreamPriorityRange()
        return greatest, (least + greatest) // 2, least

    def stream(self, priority: int = 0) -> Handle:
        return self.cuStreamCreateWithPriority(STREAM_NON_BLOCKING, priority)

    def allocate(self, size: int, purpose: str) -> int:
        try:
            return int(self.cuMemAlloc(max(size, 1)))
        except CudaError as error:
            if error.status != OUT_OF_MEMORY:
                raise
        free, total = self.cuMemGetInfo()
        raise ValueError(
            f"out of memory: {purpose} need {size / 1e6:.0f} MB, and {free / 1e6:.0f} of "
            f"{total / 1e6:.0f} MB are free; use fewer RUs or slots"
        )

    def upload(self, data: bytes, purpose: str) -> int:
        address = self.allocate(len(data), purpose)
        if data:
            self.put(address, data)
        return address

    def put(self, address: int, data: bytes) -> None:
        self.cuMemcpyHtoD(address, data, len(data))
        self.cuCtxSynchronize()  # the copy may still be under way, and our streams ignore it

    def pinned(self, size: int) -> tuple[memoryview, int, int]:
        """Zeroed host memory: its bytes, its address for copies and its address for the GPU."""
        address = int(self.cuMemHostAlloc(size, PORTABLE_AND_MAPPED))
        ctypes.memset(address, 0, size)
        memory = memoryview((ctypes.c_ubyte * size).from_address(address)).cast("B")
        return memory, address, int(self.cuMemHostGetDevicePointer(address, 0))

    def check_health(self) -> None:
        """Raise the context's fatal error, if it has one. Such an error never clears."""
        try:
            self.cuStreamQuery(self.probe)
        except CudaError as error:
            if error.status != NOT_READY:
                raise

    def capture(self, stream: Handle, enqueue: Callable[[], None]) -> Handle:
        """What `enqueue` puts on the stream, as a graph that is ready to launch."""
        self.cuStreamBeginCapture(
            stream, self.api.CUstreamCaptureMode.CU_STREAM_CAPTURE_MODE_RELAXED
        )
        try:
            enqueue()
        finally:
            graph = self.cuStreamEndCapture(stream)
        executable = self.cuGraphInstantiate(graph, 0)
        self.cuGraphDestroy(graph)
        self.cuGraphUpload(executable, stream)
        return executable
