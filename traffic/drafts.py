"""Files that appear whole or not at all."""

import errno
import shutil
from contextlib import suppress
from pathlib import Path
from types import TracebackType
from typing import BinaryIO, Self


def check_new(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; choose another name, or pass --overwrite")


def check_space(path: Path, size: int) -> None:
    """Refuse at once what cannot fit at `path`, which need not exist yet."""
    existing = next(each for each in (path, *path.absolute().parents) if each.exists())
    if size > (free := shutil.disk_usage(existing).free):
        needs = f"it needs {size / 1e6:,.1f} MB and the disk has {free / 1e6:,.1f} MB free"
        raise OSError(errno.ENOSPC, needs, str(path))


class Drafts:
    """Its files take their names only when all are written; after a failure they are removed.

    Renaming also spares a reader that still has an earlier file of the same name mapped.
    """

    def __init__(self, subject: Path) -> None:
        self._subject = subject  # for errors, since a failed write names no file
        self._files: dict[Path, BinaryIO] = {}

    def file(self, path: Path) -> BinaryIO:
        if path not in self._files:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._files[path] = path.with_name(f".{path.name}.partial").open("wb")
        return self._files[path]

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        try:
            if error is None:
                for file in self._files.values():
                    file.close()
                for path, file in self._files.items():
                    Path(file.name).replace(path)
        except OSError as failure:
            error = failure
        for file in self._files.values():
            with suppress(OSError):
                file.close()
            Path(file.name).unlink(missing_ok=True)
        if isinstance(error, OSError):
            name = error.filename or str(self._subject)
            raise OSError(error.errno, f"{error.strerror}; nothing was written", name) from None
