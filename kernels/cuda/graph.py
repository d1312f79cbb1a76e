"""An LDPC code as the compile-time tables of graph.cuh."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

from megastation.kernels.code import CORE_ROWS, Edge, LdpcCode
from megastation.kernels.cuda.module import structure
from megastation.kernels.cuda.tiles import pieces
from megastation.kernels.verdict import (
    SHORT_BELOW,
    core_total,
    is_short,
    most_doubt,
    total_may_decide,
)

# Up to 256 threads may have 255 registers each, and 384 may have 168. A row's work needs the rest.
WIDE_ABOVE = 256
NEAR_WORDS, NEAR_WORDS_IF_WIDE = 136, 88
SHARED_BYTES = 48 * 1024  # the most that needs no opt-in


class Words(NamedTuple):
    """Where a decoding thread keeps its messages, two edges to a word."""

    near: int  # in registers
    middle: int  # in shared memory
    far: int  # in scratch


@dataclass(frozen=True)
class CodeGraph:
    """A code's tables. If it `is_generic`, its lifting size and shifts are in shared memory."""

    code: LdpcCode
    is_generic: bool = False

    @cached_property
    def _rows(self) -> list[list[Edge]]:
        return self.code.rows()

    @property
    def edges(self) -> int:
        return sum(map(len, self._rows))

    @property
    def words(self) -> Words:
        z, left = self.code.z, pieces(self.edges, 2)
        near = min(left, NEAR_WORDS_IF_WIDE if z > WIDE_ABOVE else NEAR_WORDS)
        taken = self.code.info_columns + CORE_ROWS + self.is_generic
        middle = min(left - near, SHARED_BYTES // (4 * z) - taken)
        return Words(near, middle, left - near - middle)

    def _layer_ends(self) -> list[int]:
        """For each row, 1 if a barrier must follow. Rows that share no column need none."""
        ends: list[int] = []
        touched: set[int] = set()
        for row in self._rows:
            columns = {column for column, _ in row}
            ends.append(int(bool(touched & columns)))
            touched = columns if ends[-1] else touched | columns
        return [*ends[1:], 1]

    def all_rows(self) -> list[list[Edge]]:
        """The code's rows, then the core's total, which if generic keeps edges that may cancel."""
        total = core_total(self.code)
        if self.is_generic:
            core = (edge for row in self._rows[:CORE_ROWS] for edge in row)
            total = [*(edge for edge in core if edge[0] < self.code.info_columns), total[-1]]
        return [*self._rows, total]

    def declare(self, name: str) -> str:
        code, rows = self.code, self.all_rows()
        tables = {
            "start": list(accumulate(map(len, rows), initial=0)),
            "column": [column for row in rows for column, _ in row],
            "shift": [shift for row in rows for _, shift in row],
            "ends_layer": self._layer_ends(),
        }
        values = {
            "Z": code.z,
            "ROWS": code.parity_rows,
            "INFO_COLUMNS": code.info_columns,
            "CORE_COLUMNS": code.info_columns + CORE_ROWS,
            "SENT_BITS": code.sent_bits,
            "NEAR_WORDS": self.words.near,
            "MIDDLE_WORDS": self.words.middle,
            "FAR_WORDS": self.words.far,
            "SHORT_Z": SHORT_BELOW - 1 if self.is_generic else code.z * is_short(code),
        }
        answers = {
            "int z()": (code.z, "lifting.z"),
            "int rows()": (code.parity_rows, "lifting.rows"),
            "bool has_check()": (1, "int(threadIdx.x) < lifting.z"),
            "bool total_may_decide()": (int(total_may_decide(code)), "lifting.total_may_decide"),
            "float most_doubt()": (most_doubt(code), "lifting.most_doubt"),
        }
        if self.is_generic:
            del tables["shift"]
            answers["int shift(int i)"] = 0, "lifting.shifts[i]"
        arrays = [
            f"__device__ constexpr short {name}_{table}[] = {{{', '.join(map(str, entries))}}};"
            for table, entries in tables.items()
        ]
        readers = [
            f"  __device__ static constexpr int {table}(int i) {{ return {name}_{table}[i]; }}"
            for table in tables
        ]
        readers += [
            f"  __device__ static {head} {{ return {both[self.is_generic]}; }}"
            for head, both in answers.items()
        ]
        return "\n".join([*arrays, structure(name, values, *readers)])
