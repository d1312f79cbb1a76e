"""How operands lie in memory: the structures of operands.cuh, as views for NumPy or CuPy."""

import math
from typing import Any, Self

import numpy as np

from megastation.kernels.cell import Cell
from megastation.kernels.interface import Fields, Sounded, Tracking, round_up
from megastation.kernels.reference import survey
from megastation.kernels.reference.arrays import Array

SECTOR = 32  # bytes that the GPU's caches move at a time


class Layout:
    """A structure whose fields each start on a sector."""

    def __init__(self, **fields: tuple[Any, ...]) -> None:
        """Each field is its type and then its shape."""
        self._fields: dict[str, tuple[np.dtype[Any], tuple[int, ...], int]] = {}
        self.size = 0
        for name, (kind, *shape) in fields.items():
            self._fields[name] = np.dtype(kind), tuple(shape), self.size
            self.size += round_up(np.dtype(kind).itemsize * math.prod(shape), SECTOR)

    def in_arrays(self) -> Self:
        """Pad the size as a batch's operands are padded, so that an array of them is a batch."""
        self.size = round_up(self.size)
        return self

    def views(self, memory: Array, *count: int) -> Fields:
        """Views of the fields of one such structure in flat uint8, or of an array of `count`."""
        whole = memory[: self.size * math.prod(count)]
        views = {}
        for name, (kind, shape, offset) in self._fields.items():
            items, first = whole.view(kind).reshape(*count, -1), offset // kind.itemsize
            views[name] = items[..., first : first + math.prod(shape)].reshape((*count, *shape))
        return views


class Layouts:
    def __init__(self, cell: Cell, keep_symbols: bool) -> None:
        antennas, users, subcarriers = cell.antennas, cell.users, cell.subcarriers
        self.sounded = min(cell.group_size, users)  # the most users in one pilot symbol
        self.soft_pitch = round_up(
            subcarriers * (cell.uplink.bits_per_point if cell.uplink else 1), SECTOR
        )
        self.spectrum_bytes = 8 * antennas * cell.fft_size
        self.format_offset = round_up(4 * antennas * cell.samples, SECTOR)  # in a Load's result
        self.received_bytes = self.format_offset + SECTOR
        spare = len(survey.spare_places(cell))
        self.estimate = Layout(
            channel=(np.complex64, cell.groups, antennas, self.sounded),
            spare=(np.complex64, cell.groups if spare else 1, spare or 1, antennas),
            guard=(np.complex64, len(survey.guard_bins(cell)) or 1, survey.PROBES, antennas),
            noises=(np.float32, antennas),
            error_share=(np.float32,),
            has_leak=(np.float32,),
            leak_error=(np.float32,),
        )
        self.weights = Layout(
            matrix=(np.complex64, antennas, users),
            variance=(np.float32, users),
            sounding=(np.float32, len(Sounded), users),
            singular=(np.int32,),
            peak=(np.float32,),
        ).in_arrays()
        self.demodulated = Layout(
            llr=(np.int8, users, self.soft_pitch),
            summary=(np.float32, (3 + len(Tracking) + len(Sounded)) * users + 1),
            symbols=(np.complex64, users, subcarriers if keep_symbols else 1),
        )
        self.points = Layout(points=(np.complex64, users, subcarriers))
        self.precoded = Layout(
            grid=(np.complex64, antennas, subcarriers), singular_groups=(np.int32,)
        )

    def sizes(self) -> dict[str, int]:
        """Each operand's bytes, by its structure's name in C++."""
        return {
            "Spectrum": self.spectrum_bytes,
            "Estimate": self.estimate.size,
            "GroupWeights": self.weights.size,
            "Demodulated": self.demodulated.size,
            "Points": self.points.size,
            "Precoded": self.precoded.size,
        }
