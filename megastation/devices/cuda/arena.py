"""The arena: host memory that the runtime shares with every GPU's worker process.

It is one file, and processes name a place in it by its offset.
"""

import mmap
import os
import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.devices.cuda.protocol import ArenaSegment
from megastation.kernels.interface import Bytes, round_up

ALIGNMENT = 256
SEGMENT_UNIT = 4 * 2**20
LARGEST_STEP = 128 * 2**20  # segments double up to this, so that few need pinning in a run


class Arena:
    """An allocator that never frees. It grows by *segments*, which each worker maps and pins.

    The file has no name, so the size of /dev/shm is no limit and nothing is left behind.
    """

    def __init__(self) -> None:
        self.descriptor = os.memfd_create("megastation")
        weakref.finalize(self, os.close, self.descriptor)
        self.segments: list[ArenaSegment] = []
        self._views: list[tuple[int, Bytes]] = []  # each segment's address here, and its bytes
        self._size = self._used = 0

    def allocate(self, size: int) -> Bytes:
        needed = round_up(max(size, 1), ALIGNMENT)
        if self._used + needed > self._size:
            self._grow(needed)
        start = self._used - self.segments[-1].offset
        self._used += needed
        return self._views[-1][1][start : start + size]

    def _grow(self, needed: int) -> None:
        size = round_up(max(needed, min(self._size, LARGEST_STEP)), SEGMENT_UNIT)
        os.ftruncate(self.descriptor, self._size + size)
        view = np.frombuffer(mmap.mmap(self.descriptor, size, offset=self._size), np.uint8)
        self._views.append((view.ctypes.data, view))
        self.segments.append(ArenaSegment(self._size, size))
        self._used, self._size = self._size, self._size + size

    def copy_of(self, array: NDArray[Any]) -> NDArray[Any]:
        copy = self.allocate(array.nbytes).view(array.dtype).reshape(array.shape)
        copy[...] = array
        return copy

    def offset_of(self, array: NDArray[Any]) -> int | None:
        """The array's offset in the arena, or None unless it lies there contiguously."""
        if array.flags.c_contiguous:
            address = array.ctypes.data
            for (base, _), segment in zip(self._views, self.segments, strict=True):
                if 0 <= address - base < segment.size:
                    return segment.offset + address - base
        return None
