"""Moves the samples of frames that are read ahead into memory which a pool's GPUs can reach."""

import weakref
from collections import deque
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from megastation.devices.base import PoolSpec
from megastation.inputs.read_ahead import FRAMES_AHEAD
from megastation.kernels.nr.cell import NrCell
from megastation.traffic.frames import Frame
from megastation.traffic.nr.slots import Slot
from megastation.workloads.cell import CellHostRu

SPARE_BUFFERS = 2  # for the frame being read, and one that the checks still hold


class Pinning:
    """One RU's pinned buffers. Without them the scheduling thread would copy the samples."""

    def __init__(self, spec: PoolSpec, host_ru: CellHostRu) -> None:
        count = 0 if spec.computes_on_host else host_ru.unit.slots + FRAMES_AHEAD + SPARE_BUFFERS
        cell = host_ru.workload.cell
        row = cell.row_bytes if isinstance(cell, NrCell) else 4 * cell.samples
        self._size = len(cell.received_symbols) * cell.antennas * row
        self._free = deque(spec.host_bytes(self._size) for _ in range(count))

    def pinned(self, make: Callable[[], Frame]) -> Frame:
        """Make a frame, and move its samples to a free buffer if there is one.

        The buffer is free again once nothing refers to the samples.
        """
        frame = make()
        is_unread = isinstance(frame, Slot) and not frame.assignment.pusch
        if is_unread or not self._free or frame.iq.nbytes > self._size:
            return frame
        buffer = self._free.popleft()
        samples = np.frombuffer(
            buffer.data, frame.iq.dtype, frame.iq.size
        )  # the base of all views of it
        weakref.finalize(samples, self._free.append, buffer)
        samples[:] = frame.iq.reshape(-1)
        return replace(frame, iq=samples.reshape(frame.iq.shape))
