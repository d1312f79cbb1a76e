"""How a ZF result lies in memory."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cpu.matrices import Matrix
from megastation.kernels.cpu.shape import HEADER, Axis, Shape
from megastation.kernels.cpu.vectors import F32, I32, Code, Index, Pointer, Value, Variable
from megastation.kernels.interface import SUMMED, Bytes, Fields, Sounded, round_up


@dataclass(frozen=True)
class Weights:
    """The layout of a ZF part: a count of singular groups, `Sounded`, each group's two matrices.

    The equaliser is [panel of users][antenna], and each panel ends in a row that holds the factor
    that unbiases it and the predicted error power. The precoder is [panel of antennas][user].
    """

    shape: Shape
    has_equaliser: bool
    has_precoder: bool

    @property
    def equaliser_floats(self) -> int:
        return 2 * self.shape.users.padded * (self.shape.antennas.count + 1)

    @property
    def _precoder_start(self) -> int:
        return round_up(self.equaliser_floats, 16) * self.has_equaliser

    @property
    def group_floats(self) -> int:
        precoder = 2 * self.shape.antennas.padded * self.shape.users.padded
        return self._precoder_start + precoder * self.has_precoder

    def size(self, groups: int) -> int:
        return (
            HEADER
            + round_up(4 * len(Sounded) * self.shape.users.padded)
            + 4 * groups * self.group_floats
        )

    def sounding(self, part: Pointer) -> Pointer:
        """A part's table of `Sounded`, as [row][padded user]."""
        return part + HEADER // 4

    def group(self, part: Pointer, index: Index) -> Pointer:
        return part + self.size(0) // 4 + index * self.group_floats

    def equaliser(self, group: Pointer, panel: Index) -> Matrix:
        lanes, rows = self.shape.users.lanes, self.shape.antennas.count + 1
        return Matrix(group + panel * (2 * lanes * rows), 2 * lanes, lanes)

    def precoder(self, group: Pointer, panel: Index) -> Matrix:
        lanes, rows = self.shape.antennas.lanes, self.shape.users.padded
        return Matrix(group + self._precoder_start + panel * (2 * lanes * rows), 2 * lanes, lanes)

    def walk(
        self, code: Code, parts: Pointer, count: Value, groups: int, start: int = 0
    ) -> Iterator[tuple[Value, Pointer]]:
        """A loop over groups `start` to `groups`, with their weights. `parts` has addresses."""
        for part in code.loop(count):
            first, stop = (p * self.shape.groups // count for p in (part, part + 1))
            for group in code.loop(stop.min(groups), first.max(start) if start else first):
                yield group, self.group(parts.follow(part, F32), group - first)

    def singular_groups(self, code: Code, parts: Pointer, count: Value) -> Value:
        total = Variable(code.constant(0, I32))
        for part in code.loop(count):
            total.value += parts.follow(part, I32)[0]
        return total.value

    def read(self, memory: Bytes, groups: int) -> Fields:
        """A part's fields. With no equaliser, `matrix` is the scaled precoder, with no variance."""
        antennas, users = self.shape.antennas, self.shape.users
        singular = np.arange(groups) < memory[:4].view(np.int32)[0]  # only their count is kept
        fields = {"singular": singular, "sounding": self._sounding(memory)}
        if not self.has_equaliser:
            precoder = _join(self._precoders(memory, groups), antennas)[:, : users.count]
            return fields | {"matrix": precoder}
        rows = _join(self._equalisers(memory, groups), users)
        matrix = (rows[:, :-1] * rows[:, -1:].real).swapaxes(1, 2)
        return fields | {"matrix": matrix, "variance": rows[:, -1].imag}

    def write(self, memory: Bytes, fields: Fields, precoder_peak: float) -> None:
        matrix = fields["matrix"]
        memory[self.size(0) : self.size(len(matrix))] = 0
        self._sounding(memory)[:SUMMED] = fields["sounding"][:SUMMED]
        memory[:4].view(np.int32)[0] = fields["singular"].sum()
        if self.has_equaliser:
            tail = 1 + 1j * fields["variance"][:, None]
            rows = np.concatenate([matrix.swapaxes(1, 2), tail], axis=1)
            equalisers = self._equalisers(memory, len(matrix))
            _split(rows, equalisers, self.shape.users)
            variances = equalisers[:, :, -1, 1]
            variances[variances <= 0] = 1  # the padding's, which the demapper divides by
        if self.has_precoder:
            peaks = np.abs(matrix).max(axis=(1, 2), keepdims=True)
            scaled = matrix * (precoder_peak / np.where(peaks > 0, peaks, 1))
            _split(scaled, self._precoders(memory, len(matrix)), self.shape.antennas)

    def _sounding(self, memory: Bytes) -> NDArray[np.float32]:
        users = self.shape.users
        floats = memory[HEADER : HEADER + 4 * len(Sounded) * users.padded].view(np.float32)
        return floats.reshape(len(Sounded), -1)[:, : users.count]

    def _equalisers(self, memory: Bytes, groups: int) -> NDArray[np.float32]:
        return self._panels(memory, groups, 0, self.shape.users, self.shape.antennas.count + 1)

    def _precoders(self, memory: Bytes, groups: int) -> NDArray[np.float32]:
        shape = self.shape
        return self._panels(
            memory, groups, self._precoder_start, shape.antennas, shape.users.padded
        )

    def _panels(
        self, memory: Bytes, groups: int, start: int, columns: Axis, rows: int
    ) -> NDArray[np.float32]:
        """A view: [group][panel][row][re, im][lane]."""
        floats = memory[self.size(0) : self.size(groups)].view(np.float32).reshape(groups, -1)
        own = floats[:, start : start + 2 * columns.padded * rows]
        return own.reshape(groups, columns.panels, rows, 2, columns.lanes)


def _join(panels: NDArray[np.float32], columns: Axis) -> NDArray[np.complex64]:
    """From [group][panel][row][re, im][lane] to complex [group][row][column]."""
    pairs = np.ascontiguousarray(panels.transpose(0, 2, 1, 4, 3)).view(np.complex64)
    return pairs.reshape(*pairs.shape[:2], -1)[..., : columns.count]


def _split(values: NDArray[np.complex64], panels: NDArray[np.float32], columns: Axis) -> None:
    groups, rows, _ = values.shape
    padded = np.pad(values, [(0, 0), (0, 0), (0, columns.padded - columns.count)])
    by_panel = padded.reshape(groups, rows, columns.panels, columns.lanes).swapaxes(1, 2)
    panels[:, :, :rows, 0], panels[:, :, :rows, 1] = by_panel.real, by_panel.imag
