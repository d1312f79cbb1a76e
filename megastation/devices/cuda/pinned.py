"""Host memory that a worker's GPU can reach: the shared arena, and its own commit flags."""

import mmap

import numpy as np

from megastation.devices.cuda.driver import PORTABLE_AND_MAPPED, CudaError, Driver, Handle
from megastation.devices.cuda.protocol import Segment


class PinnedArena:
    def __init__(self, driver: Driver, descriptor: int) -> None:
        self._driver, self._descriptor = driver, descriptor
        self.segments: list[tuple[int, int]] = []  # each one's offset, and its address here
        self._mappings: list[mmap.mmap] = []

    def pin(self, segment: Segment) -> None:
        mapping = mmap.mmap(self._descriptor, segment.size, offset=segment.offset)
        address = np.frombuffer(mapping, np.uint8).ctypes.data
        try:
            self._driver.cuMemHostRegister(address, segment.size, PORTABLE_AND_MAPPED)
        except CudaError as error:
            raise ValueError(
                f"{(segment.offset + segment.size) / 1e6:.0f} MB of host memory could not be "
                f"pinned ({error}); use fewer RUs or slots"
            ) from error
        self.segments.append((segment.offset, address))
        self._mappings.append(mapping)

    def address(self, offset: int) -> int:
        start, address = max(segment for segment in self.segments if segment[0] <= offset)
        return address + offset - start


class Flags:
    """Words that the GPU sets to 1 behind a chain, so that polling makes no driver call."""

    def __init__(self, driver: Driver, count: int) -> None:
        self._driver = driver
        memory, self.address, self.gpu_address = driver.pinned(4 * count)
        self.words = memory.cast("I")
        self.free = list(range(count))
        self._one = driver.upload(np.uint32(1).tobytes(), "the commit flags")

    def raise_behind(self, stream: Handle) -> int:
        """Take a free flag, which the stream raises when it has done all that it now holds."""
        flag = self.free.pop()
        self.words[flag] = 0
        self._driver.cuStreamWriteValue32(stream, self.gpu_address + 4 * flag, 1, 0)
        return flag

    def raise_in_graph(self, stream: Handle, flag: int) -> None:
        """By a copy, which every driver can capture."""
        self._driver.cuMemcpyDtoHAsync(self.address + 4 * flag, self._one, 4, stream)
