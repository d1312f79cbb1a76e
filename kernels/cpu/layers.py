"""The tables that steer the decoder through one code. A *belief* is a code bit's current LLR.

A column of beliefs is [bit][block] bytes, so a cyclic shift is a byte offset. A row reads each
column at an offset and writes it to a spare buffer in the row's own order, which keeps every
store aligned. A buffer ends with a copy of its first vector, so that no read has to wrap.
"""

from collections import Counter

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.code import Edge, LdpcCode
from megastation.kernels.verdict import core_total

Table = NDArray[np.int32]
BUFFERS = 3  # a column alternates between two, and ends on the third after an odd number of rows
LOADED = 1  # the buffer that takes the channel's values


def core_edges(code: LdpcCode) -> list[list[Edge]]:
    """Each row without its own parity column, which no other row checks and none updates."""
    core = code.info_columns + code.core_rows
    return [[edge for edge in row if edge[0] < core] for row in code.rows()]


class Layers:
    """Offsets are bytes into the beliefs. A table of reads is [row][vector][edge]."""

    def __init__(self, code: LdpcCode, batch: int, width: int) -> None:
        self._batch, self._width = batch, width
        self.columns = code.info_columns + code.core_rows
        self.column_bytes = code.z * batch
        self.vectors = -(-self.column_bytes // width)
        self.buffer_bytes = (self.vectors + 1) * width
        self.belief_bytes = BUFFERS * self.columns * self.buffer_bytes
        rows = core_edges(code)
        self.edges, self.largest_degree = sum(map(len, rows)), max(map(len, rows))
        self.starts = _starts(rows)

        # Where each column lies, and which of its bits comes first there.
        self._state = {column: (self._buffer(column, LOADED), 0) for column in range(self.columns)}
        first_reads, self.writes = self._iterate(rows)
        self.reads = np.concatenate([first_reads, self._iterate(rows)[0]])

        # Between iterations: the core rows, the sum that gives each column, and the core's total.
        own, total = ([(column, 0)] for column in range(self.columns)), core_total(code)
        sums = [*rows[: code.core_rows], *own, *rows[code.core_rows :], total]
        self.sum_starts = _starts(sums)
        self.sum_reads = np.concatenate([self._read(row) for row in sums])

    def _buffer(self, column: int, number: int) -> int:
        return (number * self.columns + column) * self.buffer_bytes

    def _read(self, row: list[Edge]) -> Table:
        buffers, rotations = np.array([self._state[column] for column, _ in row]).T
        skips = (np.array([shift for _, shift in row]) - rotations) * self._batch
        along = np.arange(self.vectors)[:, None] * self._width
        return np.ravel(buffers + (skips + along) % self.column_bytes).astype(np.int32)

    def _iterate(self, rows: list[list[Edge]]) -> tuple[Table, Table]:
        degrees = Counter(column for row in rows for column, _ in row)
        done: Counter[int] = Counter()
        reads, writes = [], []
        for row in rows:
            reads.append(self._read(row))
            for column, shift in row:
                number = done[column] % 2
                done[column] += 1
                if done[column] == degrees[column] and number == 0:
                    number = 2
                writes.append(self._buffer(column, number))
                self._state[column] = writes[-1], shift
        return np.concatenate(reads), np.array(writes, np.int32)


def _starts(rows: list[list[Edge]]) -> Table:
    return np.cumsum([0, *map(len, rows)], dtype=np.int32)
