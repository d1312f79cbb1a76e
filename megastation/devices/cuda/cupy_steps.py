"""Running reference kernels and users' stages with CuPy, on our streams and in our slots."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from megastation.devices.cuda.discovery import INSTALL
from megastation.devices.cuda.driver import Driver, Handle
from megastation.devices.cuda.kernel_sets import ArrayStep


class LentStream:
    """Shows one of our streams to CuPy, through the CUDA stream protocol."""

    def __init__(self, address: int) -> None:
        self._address = address

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self._address


class CupySteps:
    def __init__(self, driver: Driver) -> None:
        try:
            import cupy
        except ImportError as error:
            raise ValueError(f"CuPy cannot be loaded ({error}); {INSTALL}") from error
        if not hasattr(cupy.cuda.Stream, "from_external"):
            raise ValueError(f"CuPy 14 or later is needed; {INSTALL}")
        self._cupy, self._driver = cupy, driver
        self._streams: dict[int, Any] = {}

    def view(self, address: int, size: int) -> Any:
        cuda = self._cupy.cuda
        memory = cuda.MemoryPointer(cuda.UnownedMemory(address, size, self, 0), 0)
        return self._cupy.ndarray((size,), np.uint8, memory)

    def run(
        self, steps: Sequence[ArrayStep], sources: Sequence[Any], result: Any, stream: Handle
    ) -> None:
        address = int(stream)
        if address not in self._streams:
            self._streams[address] = self._cupy.cuda.Stream.from_external(LentStream(address))
        with self._streams[address]:
            for step in steps:
                step(sources, result)
        # CuPy's cached FFT plans have one work area for all streams, and a stage's library may
        # reuse the memory of what it returned. So one instruction ends before the next begins.
        self._driver.cuStreamSynchronize(stream)
