"""NumPy's files, of any size."""

import os
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from megastation.traffic.file_array import FileArray


def open_array(path: Path, subject: str = "the file") -> FileArray:
    try:
        return FileArray.of(np.lib.format.open_memmap(path, mode="r"), path)
    except FileNotFoundError:
        raise FileNotFoundError(f"{subject} {path} does not exist") from None
    except ValueError as error:
        raise ValueError(
            f"{path} is not a whole array of numbers as numpy.save writes it, "
            f"and pickles are never loaded ({str(error).rstrip('.')})"
        ) from None


class GrowingArray:
    """An `.npy` file to which rows are appended."""

    def __init__(self, file: BinaryIO, blank: NDArray[Any]) -> None:
        self._file, self._blank, self._rows = file, blank, 0
        self._write_header()

    def append(self, row: NDArray[Any] | None) -> None:
        self._file.write(np.ascontiguousarray(self._blank if row is None else row).data)
        self._rows += 1
        self._write_header()

    def _write_header(self) -> None:
        """NumPy pads a header so that the first axis can grow without moving the data.

        It follows every row, so that even a run that is killed leaves a file that loads whole.
        """
        self._file.seek(0)
        shape = (self._rows, *self._blank.shape)
        header = {"descr": self._blank.dtype.str, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(self._file, header)
        self._file.seek(0, os.SEEK_END)
