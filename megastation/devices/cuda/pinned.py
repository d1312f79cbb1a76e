"""Host memory that a worker's GPU can reach: the shared arena, and its own commit flags."""

import mmap

import numpy as np

from megastation.devices.cuda.driver import PORTABLE_AND_MAPPED, CudaError, Driver, Handle
from megastation.devices.cuda.protocol import ArenaSegment


class PinnedArena:
    def __init__(self, driver: Driver, descriptor: int) -> None:
        self._driver, self._descriptor = driver, descriptor
        self.segments: list[tuple[int, int]] = []  # each one's offset, and its address here
        self._mappings: list[mmap.mmap] = []

    def pin(self, segment: ArenaSegment) -> None:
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
    """Words that the GPU sets to 1 after a chain, so that polling needs no driver call.

    cuStreamWriteValue32 writes them, since cuda.h promises a fence before it and none for a copy.
    """

    def __init__(self, driver: Driver, count: int) -> None:
        self._driver = driver
        memory, self.address, self.gpu_address = driver.pinned(4 * count)
        self.words = memory.cast("I")
        self.free = list(range(count))
        self.in_graphs = self._rise_in_graphs()

    def _rise_in_graphs(self) -> bool:
        """Try whether a flag can be raised from inside a captured graph.

        Graphs have nodes for such writes, but cuda.h does not say that a capture makes them.
        """
        driver, stream = self._driver, self._driver.probe
        try:
            driver.cuGraphLaunch(driver.capture(stream, lambda: self._raise(stream, 0)), stream)
            driver.cuStreamSynchronize(stream)
        except CudaError:
            driver.check_health()
        has_risen, self.words[0] = bool(self.words[0]), 0
        return has_risen

    def _raise(self, stream: Handle, flag: int) -> None:
        self._driver.cuStreamWriteValue32(stream, self.gpu_address + 4 * flag, 1, 0)

    def raise_behind(self, stream: Handle) -> int:
        """Take a free flag, which the stream raises when it has done all that it now holds."""
        flag = self.free.pop()
        self.words[flag] = 0
        self._raise(stream, flag)
        return flag

    def raise_in_graph(self, stream: Handle, flag: int) -> None:
        """Capture the raising of a flag. Without `in_graphs`, the graph's launcher raises it."""
        if self.in_graphs:
            self._raise(stream, flag)
