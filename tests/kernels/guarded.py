"""CPU kernels on poisoned and fenced memory."""

import numpy as np

from megastation.kernels.interface import aligned_bytes
from megastation.kernels.reference.frame import process_frame

GUARD = 256
POISON = 0xFF  # NaN as a float


class Guarded:
    """Runs each chain on poisoned memory, and checks that it writes only where it may."""

    def __init__(self, kernels):
        self._kernels = kernels

    def __getattr__(self, name):
        return getattr(self._kernels, name)

    def bind(self, calls):
        chain = self._kernels.bind(calls)

        def run(workspace, spaces, seconds):
            *sources, result = spaces
            fenced = [aligned_bytes(array.size + 2 * GUARD) for array in (workspace, *spaces)]
            for memory in fenced:
                memory[:] = POISON
            scratch, *inner = (memory[GUARD:-GUARD] for memory in fenced)
            for copy, source in zip(inner, sources, strict=False):
                copy[:] = source
            chain(scratch, tuple(inner), seconds)
            for memory in fenced:
                assert (memory[:GUARD] == POISON).all() and (memory[-GUARD:] == POISON).all()
            for copy, source in zip(inner, sources, strict=False):
                assert np.array_equal(copy, source)
            result[:] = inner[-1]

        return run


def run_guarded(kernels, frame, zf_parts=1):
    return process_frame(Guarded(kernels), kernels.cell, frame.iq, frame.downlink_payload, zf_parts)
