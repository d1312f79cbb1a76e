"""What lets the same lines run under NumPy and CuPy."""

import sys
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any  # NumPy's and CuPy's arrays share no type


def module_of(array: Array) -> Any:
    """The array module that made `array`."""
    return sys.modules[type(array).__module__.partition(".")[0]]


def on_host(values: Array) -> Array:
    return values if isinstance(values, np.ndarray) else module_of(values).asnumpy(values)


def power(values: Array) -> Array:
    return values.real**2 + values.imag**2


class Record:
    """Views of a structured type's fields in flat bytes, since CuPy has no structured arrays."""

    def __init__(self, memory: Array, layout: np.dtype[np.void]) -> None:
        self._memory = memory
        self._fields: Mapping[str, tuple[Any, ...]] = layout.fields or {}

    def __getitem__(self, name: str) -> Array:
        kind, offset = self._fields[name][:2]
        return self._memory[offset : offset + kind.itemsize].view(kind.base).reshape(kind.shape)

    def views(self) -> dict[str, Array]:
        return {name: self[name] for name, field in self._fields.items() if field[0].itemsize}

    def fill(self, fields: Mapping[str, Array]) -> None:
        """Write the given fields and leave the others. A field of size 0 here is skipped."""
        for name, view in self.views().items():
            if name in fields:
                view[...] = module_of(view).asarray(fields[name])  # CuPy takes no host array here
