"""The tables of `cpu/layers.py`, made at run time for any lifting size and count of rows."""

from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

from megastation.kernels.code import CORE_ROWS, INFO_COLUMNS, MOST_ROWS, LdpcCode
from megastation.kernels.cpu.layers import LOADED, core_edges
from megastation.kernels.cpu.vectors import I32, I64, Code, Index, Ints, Pointer, Value, Variable
from megastation.kernels.nr.cpu.rows import Integers, Row
from megastation.kernels.nr.tables import MOST_Z
from megastation.kernels.verdict import core_total, is_short, total_may_decide

COLUMNS = INFO_COLUMNS[1] + CORE_ROWS
TOTAL = MOST_ROWS[1]  # the row that stands for the total of the core rows
MOST_EDGES = 320
_STARTS, _EDGES = 2, TOTAL + 4


def graph_entry(code: LdpcCode) -> list[int]:
    """Two flags for the verdict, each row's first edge, and each edge's column and shift."""
    rows = [*core_edges(code), *[[]] * (TOTAL - code.parity_rows), core_total(code)]
    edges = [number for row in rows for edge in row for number in edge]
    return [total_may_decide(code), is_short(code), *accumulate(map(len, rows), initial=0), *edges]


def entry_of(codes: Pointer, user: Row) -> Integers:
    """The user's code in a table from `by_code`."""
    return Integers(codes + codes[(user.base_graph - 1) * (MOST_Z + 1) + user.z])


def info_columns(user: Row) -> Value:
    return user.base_graph.equals(1).select(user.z.like(INFO_COLUMNS[1]), INFO_COLUMNS[2])  # type: ignore[no-any-return]


class GraphTables(NamedTuple):
    reads: Ints
    writes: Ints
    sum_starts: Ints
    sum_reads: Ints


class Graph:
    def __init__(self, code: Code, codes: Pointer, user: Row, rows: Value, width: int) -> None:
        self._code, self._entry, self._rows, self._width = code, entry_of(codes, user), rows, width
        self._z, self._columns = user.z, info_columns(user) + CORE_ROWS
        self.vectors: Value = (user.z + (width - 1)) // width
        self.starts = Integers(self._entry.place + _STARTS)
        self.has_fallback, self.is_short = self._entry[0], self._entry[1]
        self._buffers, self._shifts = (Integers(code.local(I32, COLUMNS)) for _ in range(2))

    def _edges(self, first: Index, stop: Index) -> Iterator[tuple[Value, Value, Value]]:
        """A loop over the edges of some rows: each one's number, column and shift."""
        for edge in self._code.loop(self.starts[stop], self.starts[first]):
            yield edge, self._entry[edge * 2 + _EDGES], self._entry[edge * 2 + _EDGES + 1]

    def _buffer(self, column: Value, number: Index) -> Value:
        return (self._columns * number + column) * (self.vectors + 1) * self._width

    def _read(self, column: Value, shift: Index, out: Pointer, degree: Index) -> None:
        skip = -self._shifts[column] + shift
        along, buffer = Variable(skip + (skip < 0).select(self._z, 0)), self._buffers[column]
        for vector in self._code.loop(self.vectors):
            Integers(out)[vector * degree] = buffer + along.value
            further = along.value + self._width
            along.value = (further < self._z).select(further, further - self._z)

    def _read_row(self, row: Index, out: Pointer) -> Value:
        first, degree = self.starts[row], self.starts[row + 1] - self.starts[row]
        for edge, column, shift in self._edges(row, row + 1):
            self._read(column, shift, out + (edge - first), degree)
        return degree

    def lay_out(self, tables: GraphTables) -> None:
        code, rows, vectors = self._code, self._rows, self.vectors
        degrees, done = (Integers(code.local(I32, COLUMNS)) for _ in range(2))
        for column in code.loop(self._columns):
            self._buffers[column] = self._buffer(column, LOADED)
            self._shifts[column] = degrees[column] = 0
        for _, column, _ in self._edges(0, rows):
            degrees[column] += 1
        for iteration in code.loop(2):
            done.place.clear_bytes(4 * COLUMNS)
            for row in code.loop(rows):
                self._read_row(
                    row, tables.reads + (iteration * self.starts[rows] + self.starts[row]) * vectors
                )
                for edge, column, shift in self._edges(row, row + 1):
                    number = done[column] & 1
                    done[column] += 1
                    ends_odd = done[column].equals(degrees[column]) & number.equals(0)
                    Integers(tables.writes)[edge] = self._buffers[column] = self._buffer(
                        column, number + ends_odd.to(I64) * 2
                    )
                    self._shifts[column] = shift
        starts, count = Integers(tables.sum_starts), Variable(code.index(0))
        for index in code.loop(rows + self._columns + 1):
            starts[index], out = count.value, tables.sum_reads + count.value * vectors
            row = (index < CORE_ROWS).select(index, index - self._columns)
            is_column = (index > CORE_ROWS - 1) & (row < CORE_ROWS)
            with code.when(is_column):
                self._read(index - CORE_ROWS, 0, out, 1)
                count.value += 1
            # Only a short code's verdict looks at the later rows.
            with code.when(
                ~is_column & ((row < CORE_ROWS) | row.equals(rows) | (self.is_short > 0))
            ):
                count.value += self._read_row(row.equals(rows).select(row.like(TOTAL), row), out)
        starts[rows + self._columns + 1] = count.value
