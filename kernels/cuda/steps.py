"""An instruction on a GPU as plain data: the kernels and cuFFT calls that it runs, in order."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Source:
    """An address inside the instruction's `index`-th source operand."""

    index: int
    offset: int = 0


@dataclass(frozen=True)
class Result:
    """An address inside the instruction's result."""

    offset: int = 0


@dataclass(frozen=True)
class Scratch:
    """An address in memory that only this instruction uses while it runs. It may hold anything."""

    offset: int = 0


@dataclass(frozen=True)
class InTables:
    """An address inside the cell's read-only tables."""

    offset: int = 0


Address = Source | Result | Scratch | InTables


@dataclass(frozen=True)
class KernelLaunch:
    """An `int` argument is passed as int32, a `float` as float32 and an address as a pointer."""

    name: str  # of an extern "C" kernel in the cell's module
    grid: tuple[int, int, int]
    block: tuple[int, int, int]
    dynamic_shared_bytes: int
    arguments: tuple[Address | int | float, ...]


@dataclass(frozen=True)
class Transform:
    """cuFFT on `batch` contiguous complex64 rows of `size`, in place and unscaled."""

    size: int
    batch: int
    inverse: bool
    data: Address


Step = KernelLaunch | Transform
