"""Buffers and variables, each far from all others, so that an access past its end is in none."""

import numpy as np

from tests.stand_ins.ptx.parsing import PtxError

POISON = 0xFF
NEAR_BITS, FAR_BITS = 20, 40  # of an offset in shared or local memory, and in global


class Memory:
    """All spaces share one range of addresses, so `cvta` changes nothing."""

    def __init__(self):
        self._regions = {}  # by the start of a window: a name, a space, bytes by owner, an address

    def add(self, name, space, rows, alignment=256):
        """Return its address, which has no more alignment than was asked for."""
        bits = NEAR_BITS if space in ("shared", "local") else FAR_BITS
        window = len(self._regions) + 1 << bits
        self._regions[window] = name, space, rows, window + alignment
        return window + alignment

    def places(self, addresses, space, kind, width, owners):
        """For `width` values at each address: which accesses, an array, and their index in it."""
        size = kind.itemsize * width
        if (wrong := addresses % size != 0).any():
            raise PtxError(f"{size} bytes at {int(addresses[wrong][0]):#x} are misaligned")
        bits = np.where(addresses >> FAR_BITS, FAR_BITS, NEAR_BITS)
        windows = addresses >> bits << bits
        is_one = (windows == windows[0]).all()
        for window in windows[:1] if is_one else np.unique(windows):
            which = slice(None) if is_one else windows == window
            name, own_space, rows, start = self._regions.get(int(window), [None] * 4)
            if name is None or space not in (None, own_space):
                raise PtxError(f"{int(addresses[which][0]):#x} is in no {space or 'known'} memory")
            offsets, length = addresses[which] - start, rows.shape[1]
            if (wrong := (offsets < 0) | (offsets + size > length)).any():
                raise PtxError(f"byte {offsets[wrong][0]} is outside the {length} bytes of {name}")
            values = rows[:, : length - length % kind.itemsize].view(kind)
            owner = owners[own_space][which] if own_space in owners else 0
            yield which, values, owner, offsets // kind.itemsize
