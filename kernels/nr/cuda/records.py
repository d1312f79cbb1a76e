"""The structs in a cell's tables, which steer the kernels. A field that names an array has its
offset in bytes: in the tables, unless its comment says otherwise."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from megastation.kernels.cuda.layouts import SECTOR
from megastation.kernels.cuda.steps import Table
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.transport import REDUNDANCY_VERSIONS
from megastation.kernels.reference.arrays import Array

MOST_OCCASIONS = 4
Row = dict[str, Any]


def _struct(integers: str, floats: str = "", **others: Any) -> np.dtype[np.void]:
    fields: list[Any] = [(name, np.int32) for name in integers.split()]
    fields += [(name, np.float32) for name in floats.split()]
    return np.dtype([*fields, *others.items()])


# One pair of ports in one tile. The filter's quiet outputs follow its taps; -1 is an unused port.
WINDOW = _struct("first pilots time_cover taps even_layer odd_layer")
SPAN = _struct(
    "count",
    "noise_factor shrinkage",
    weights=(np.float32, MOST_OCCASIONS),
    symbols=(np.int32, SYMBOLS),
)
# Where a layer's points lie in a part of TbEncode: an index for subcarrier 0 of symbol 0.
FEED = _struct("part start pitch")
TILE = _struct(
    "first width place layers "  # subcarriers: of the carrier, its own, and its first in the part
    "occasions length pair_pitch pair_gap pairs windows "
    "is_probed band_first band_tiles span_count spans feeds",
    "despreader_size noise_mean",
    first_symbols=(np.int32, MOST_OCCASIONS),
)
CODING = _struct(
    "user bits layers points scrambler "  # that has a byte for each point, first bit lowest
    "blocks short_blocks short_points payload_bytes share_bytes block_bytes "
    "sent_bits buffer_bits first_filler fillers whole_powers block_powers",
    starts=(np.int32, REDUNDANCY_VERSIONS),
)
RECEIVER = _struct(
    "places ptrs_count ptrs_places ptrs_signs phase_weights fresh_rows "
    "planes quality kept "  # in Demap's result
    "buffers buffer_bytes record record_bytes "  # in Combine's and TbDecode's
    "soft far words states",  # in TbDecode's scratch
    "least_variance blind_error",
    coding=CODING,
)
SENDER = _struct(
    "elements contents pilots pilot_signs pilot_sizes "
    "payload grid sums words",  # in the Load, in the result, and two in the scratch
    coding=CODING,
)
_STRUCTS = {
    WINDOW: "Window",
    SPAN: "Span",
    FEED: "Feed",
    TILE: "Tile",
    CODING: "Coding",
    RECEIVER: "Receiver",
    SENDER: "Sender",
}


def declarations() -> list[str]:
    types: dict[Any, str] = {np.dtype(np.int32): "int", np.dtype(np.float32): "float", **_STRUCTS}

    def member(name: str, kind: np.dtype[Any]) -> str:
        return f"  {types[kind.base]} {name}{''.join(f'[{n}]' for n in kind.shape)};"

    return [
        "\n".join([f"struct {name} {{", *(member(n, kind[n]) for n in kind.names or ()), "};"])
        for kind, name in _STRUCTS.items()
    ]


def _fill(record: Any, row: Row) -> None:
    assert set(row) == set(record.dtype.names)
    for name, value in row.items():
        if isinstance(value, dict):
            _fill(record[name], value)
        elif isinstance(value, Sequence):
            record[name][: len(value)] = value
        else:
            record[name] = value


class Tables:
    """Like contents are kept once."""

    def __init__(self) -> None:
        self.content = bytearray()
        self._offsets: dict[bytes, int] = {}

    def add(self, array: Array, kind: Any = None) -> int:
        content = np.asarray(array, kind).tobytes()
        if content not in self._offsets:
            self.content += bytes(-len(self.content) % SECTOR)
            self._offsets[content] = len(self.content)
            self.content += content
        return self._offsets[content]

    def records(self, kind: np.dtype[np.void], rows: Sequence[Row]) -> Table:
        records = np.zeros(len(rows), kind)
        for index, row in enumerate(rows):
            _fill(records[index], row)
        return Table(self.add(records))
