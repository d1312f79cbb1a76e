"""Records with named fields, and tables of them, which Python and compiled code both work on.

    @record
    class Frame(Record):
        deadline: float
        symbols: Table[int]

A field is an int, a float, a bool, a table or another record. The last two are held by address,
so a record that several processes share must have neither.
"""

import ctypes
from typing import Any, NewType, Protocol, TypeVar, cast, get_args, get_type_hints

T = TypeVar("T")
Record = ctypes.Structure
R = TypeVar("R", bound=Record)

Single = NewType("Single", float)  # C's float, for what a library writes
SCALARS: dict[Any, Any] = {
    int: ctypes.c_int64,
    float: ctypes.c_double,
    Single: ctypes.c_float,
    bool: ctypes.c_bool,
}


class Table(Protocol[T]):
    """Rows that lie end to end. Nothing checks an index, which must not be negative."""

    def __getitem__(self, index: int, /) -> T: ...

    def __setitem__(self, index: int, value: T, /) -> None: ...


def c_type(kind: Any) -> Any:
    """How a field or an argument with this annotation is held."""
    if kind in SCALARS:
        return SCALARS[kind]
    [row] = get_args(kind) or [kind]
    return ctypes.POINTER(SCALARS.get(row, row))


def is_record(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, Record)


def record(cls: type[R]) -> type[R]:
    hints = get_type_hints(cls)
    cls._fields_ = [("_" * is_record(kind) + name, c_type(kind)) for name, kind in hints.items()]
    for name in (name for name, kind in hints.items() if is_record(kind)):
        setattr(cls, name, _through_pointer("_" + name))
    return cls


def _through_pointer(field: str) -> property:
    return property(
        lambda self: getattr(self, field).contents,
        lambda self, value: setattr(self, field, ctypes.pointer(value)),
    )


def offset_of(cls: type[Record], name: str) -> int:
    return int(getattr(cls, "_" * is_record(get_type_hints(cls)[name]) + name).offset)


def table(kind: type[T], count: int) -> Table[T]:
    """A new table of zeros. A record that is given it keeps it alive."""
    return cast(Table[T], (SCALARS.get(kind, kind) * max(count, 1))())


def table_at(kind: type[T], address: int) -> Table[T]:
    """A table at an address, in memory that something else keeps alive."""
    return cast(Table[T], ctypes.cast(address, ctypes.POINTER(SCALARS.get(kind, kind))))
