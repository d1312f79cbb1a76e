"""Structs in memory, such as those of `records.py`, as a kernel reads and writes them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from megastation.kernels.cpu.vectors import F32, I8, I32, I64, VOID, Code, Index, Pointer, Value
from megastation.kernels.nr.records import Struct

_ELEMENTS = {"f4": F32, "i4": I32, "u1": I8, "b1": I8}


@dataclass(frozen=True)
class Integers:
    """An array of int32 whose entries serve as indices."""

    place: Pointer

    def __getitem__(self, index: Index) -> Value:
        return self.place[index].to(I64)

    def __setitem__(self, index: Index, value: Index) -> None:
        self.place[index] = self.place.code.index(value).to(I32)


class Row:
    """A field is an attribute: a `Value`, a `Row`, `Integers`, or a `Pointer` to floats.

    Each use loads it again, so a hot loop should take what it needs beforehand.
    """

    def __init__(self, place: Pointer, kind: Struct) -> None:
        vars(self).update(place=place.view(I8), kind=kind)

    def _field(self, name: str) -> tuple[Pointer, np.dtype[Any]]:
        kind, offset = vars(self)["kind"].fields[name]
        place = vars(self)["place"] + offset
        return place if kind.names else place.view(_ELEMENTS[kind.base.str[1:]]), kind

    def __getattr__(self, name: str) -> Any:
        place, kind = self._field(name)
        if kind.names:
            return Row(place, kind)
        array = place if place.element == F32 else Integers(place)
        return array if kind.shape else array[0]

    def __setattr__(self, name: str, value: Value) -> None:
        place = self._field(name)[0]
        place[0] = value.to(place.element)


@dataclass(frozen=True)
class Rows:
    place: Pointer
    kind: Struct

    def __getitem__(self, index: Index) -> Row:
        return Row(self.place.view(I8) + index * self.kind.itemsize, self.kind)

    def run(self, code: Code, starts: Pointer) -> Iterator[tuple[Value, Row]]:
        """A loop over the rows from `starts[0]` to `starts[1]`, each with its index."""
        for index in code.loop(starts[1], starts[0]):
            yield index, self[index]


def invoke(code: Code, kernel: Value, *arguments: Index | Pointer) -> None:
    """Call another kernel."""
    table = code.local(I64, len(arguments))
    for index, each in enumerate(arguments):
        table[index] = each.address() if isinstance(each, Pointer) else code.index(each)
    code.call(kernel, VOID, table)
