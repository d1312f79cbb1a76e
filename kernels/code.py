"""The LDPC codes of TS 38.212 clause 5.3.2 and one of IEEE 802.11ad, as parameters and tables."""

import csv
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import ClassVar

from megastation.kernels.lazy import lazy

CORE_ROWS = 4  # the rows that every code rate uses
PUNCTURED_COLUMNS = 2  # the leading information columns, which are never sent
INFO_COLUMNS = {1: 22, 2: 10}
MOST_ROWS = {1: 46, 2: 42}

Edge = tuple[int, int]
"""A block column and its shift: check i of the row reads bit (i + shift) mod Z of that column."""


def read_table(name: str) -> list[list[str]]:
    """The rows of a file in `tables/`, without its header."""
    return list(csv.reader((files(__package__) / "tables" / name).read_text().splitlines()[1:]))


@cache
def _table(name: str) -> list[list[int]]:
    return [[int(field) for field in row] for row in read_table(name)]


@cache
def lifting_sets() -> dict[int, int]:
    """The 51 lifting sizes in rising order, each with the index of its set of shifts."""
    return {row[0]: row[1] for row in sorted(_table("ldpc_lifting_sizes.csv"))}


@dataclass(frozen=True)
class LdpcCode:
    """The first `parity_rows` block rows of a base graph, lifted by `z`."""

    base_graph: int
    z: int
    parity_rows: int

    is_nr: ClassVar[bool] = True
    core_rows: ClassVar[int] = CORE_ROWS  # each later row has a parity column that is its own
    punctured_columns: ClassVar[int] = PUNCTURED_COLUMNS

    def __post_init__(self) -> None:
        if self.base_graph not in INFO_COLUMNS:
            raise ValueError(f"base_graph is {self.base_graph}; it must be 1 or 2")
        if self.z not in lifting_sets():
            raise ValueError(f"{self.z} is not a lifting size of TS 38.212")
        most = MOST_ROWS[self.base_graph]
        if not CORE_ROWS <= self.parity_rows <= most:
            raise ValueError(
                f"the code needs {self.parity_rows} parity rows; "
                f"base graph {self.base_graph} allows {CORE_ROWS} to {most}"
            )

    @lazy
    def info_columns(self) -> int:
        return INFO_COLUMNS[self.base_graph]

    @property
    def columns(self) -> int:
        return self.info_columns + self.parity_rows

    @lazy
    def info_bits(self) -> int:
        return self.info_columns * self.z

    @lazy
    def sent_bits(self) -> int:
        return (self.columns - self.punctured_columns) * self.z

    @property
    def whole_graph(self) -> "LdpcCode":
        """A code with every row that this one might have, and the same for all lifting sizes."""
        return LdpcCode(self.base_graph, 2, MOST_ROWS[self.base_graph])

    def rows(self) -> list[list[Edge]]:
        """Each block row's edges, by rising column."""
        rows: list[list[Edge]] = [[] for _ in range(self.parity_rows)]
        for row, column, *shifts in _table(f"ldpc_bg{self.base_graph}.csv"):
            if row < self.parity_rows:
                rows[row].append((column, shifts[lifting_sets()[self.z]] % self.z))
        return rows


@dataclass(frozen=True)
class WigigCode(LdpcCode):
    """The rate-13/16 code of IEEE 802.11ad clause 21.3.8: 546 bits in 672."""

    base_graph: int = 0
    z: int = 42
    parity_rows: int = 3

    is_nr = False
    core_rows = 3
    punctured_columns = 0

    def __post_init__(self) -> None:
        """There is only one such code, so there is nothing to check."""

    @property
    def info_columns(self) -> int:
        return 13

    @property
    def whole_graph(self) -> LdpcCode:
        return self

    def rows(self) -> list[list[Edge]]:
        table = _table("ldpc_80211ad_rate_13_16.csv")
        return [[(c, shift) for r, c, shift in table if r == row] for row in range(self.core_rows)]
