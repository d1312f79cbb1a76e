"""An array in a file, read as it is indexed.

A mapped file that shrinks ends the process with SIGBUS. So the map here only works out where values
lie, and ordinary reads fetch them.
"""

import os
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.array_utils import byte_bounds
from numpy.typing import NDArray

WORTH_SKIPPING = 1 << 18  # bytes; in a shorter stretch, what is not wanted is read too


def shrank(path: Path) -> ValueError:
    return ValueError(f"{path} became shorter while it was being read")


class _OpenFile:
    def __init__(self, path: Path, origin: int) -> None:
        """`origin` is the address that the file's first byte would have in the map."""
        self.path, self._origin, self._descriptor = path, origin, os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)

    def fetch(self, place: NDArray[Any]) -> NDArray[Any]:
        low, high = byte_bounds(place)
        if high - low > max(2 * place.nbytes, WORTH_SKIPPING):
            axis = int(np.argmax(np.abs(place.strides) * (np.array(place.shape) > 1)))
            return np.concatenate([*map(self.fetch, np.array_split(place, 2, axis))], axis)
        data, done = np.empty(high - low, np.uint8), 0
        while done < len(data):
            if not (
                count := os.preadv(self._descriptor, [data[done:].data], low - self._origin + done)
            ):
                raise shrank(self.path)
            done += count
        return np.ndarray(place.shape, place.dtype, data, place.ctypes.data - low, place.strides)


class FileArray:
    """An array in a file. Indexing it with whole numbers and slices reads an array into memory."""

    def __init__(self, place: NDArray[Any], file: _OpenFile) -> None:
        self._place, self._file = place, file
        self.shape, self.dtype, self.ndim = place.shape, place.dtype, place.ndim

    @classmethod
    def of(cls, mapped: np.memmap[Any, np.dtype[Any]], path: Path) -> "FileArray":
        return cls(np.asarray(mapped), _OpenFile(path, mapped.ctypes.data - mapped.offset))

    def __len__(self) -> int:
        return len(self._place)

    def __iter__(self) -> Iterator[NDArray[Any]]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, key: int | slice | tuple[int | slice, ...]) -> NDArray[Any]:
        indices = key if isinstance(key, tuple) else (key,)
        place = self._place[*indices, ...]
        return self._file.fetch(place) if place.size else np.empty(place.shape, place.dtype)


AnyArray = FileArray | NDArray[Any]


def viewed(array: AnyArray, view: Callable[[NDArray[Any]], NDArray[Any]]) -> AnyArray:
    """The array through `view`. Nothing is read, so `view` may reshape and slice, but not copy."""
    if isinstance(array, FileArray):
        return FileArray(view(array._place), array._file)
    return view(array)


def file_bytes(path: Path) -> AnyArray:
    return (
        FileArray.of(np.memmap(path, mode="r"), path) if path.stat().st_size else np.zeros(0, "B")
    )
