"""Machine code: compiling it, keeping it on disk, and calling it."""

from megastation.native.functions import native
from megastation.native.primitives import address, c_function, call, fence, relax
from megastation.native.records import Record, Table, record, table, table_at

__all__ = [
    "Record",
    "Table",
    "address",
    "c_function",
    "call",
    "fence",
    "native",
    "record",
    "relax",
    "table",
    "table_at",
]
