"""Messages as runs of unsigned fields, each with its most significant bit first."""

from collections.abc import Mapping

import numpy as np

from megastation.kernels.reference.arrays import Array


def pack(widths: Mapping[str, int], values: Mapping[str, int]) -> Array:
    """uint8 [bit]. A field without a value is 0."""
    bits = []
    for name, width in widths.items():
        value = int(values.get(name, 0))
        if not 0 <= value < 1 << width:
            raise ValueError(f"{name} is {value}; it must be from 0 to {(1 << width) - 1}")
        bits += [value >> shift & 1 for shift in reversed(range(width))]
    return np.array(bits, np.uint8)


def unpack(widths: Mapping[str, int], bits: Array) -> dict[str, int]:
    stream = iter(bits.tolist())
    return {
        name: sum(next(stream) << shift for shift in reversed(range(width)))
        for name, width in widths.items()
    }
