"""Files that appear whole or not at all."""

import errno
import io
import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from types import TracebackType
from typing import Any, BinaryIO, Self

_WRITE_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EROFS)


def check_new(path: Path, overwrite: bool) -> None:
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; choose another name, or pass --overwrite")


def check_space(path: Path, size: int) -> None:
    """Refuse at once what cannot fit at `path`, which need not exist yet."""
    existing = next(each for each in (path, *path.absolute().parents) if each.exists())
    if size > (free := shutil.disk_usage(existing).free):
        needs = f"it needs {size / 1e6:,.1f} MB and the disk has {free / 1e6:,.1f} MB free"
        raise OSError(errno.ENOSPC, needs, str(path))


class _NamedFile(io.FileIO):
    """Python names the file when opening fails, but not when writing does."""

    def write(self, data: Any) -> int:
        with self._naming():
            return super().write(data)

    def close(self) -> None:
        with self._naming():
            super().close()

    @contextmanager
    def _naming(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(error.errno, error.strerror, self.name) from None


def open_binary(path: Path, mode: str = "w") -> BinaryIO:
    """Open a file for writing, with errors that name the path."""
    return io.BufferedWriter(_NamedFile(os.fspath(path), mode))


def open_text(path: Path, mode: str = "w") -> "io.TextIOWrapper[BinaryIO]":
    return io.TextIOWrapper(open_binary(path, mode), "utf-8", newline="")


def write_text(path: Path, text: str) -> None:
    with open_text(path) as file:
        file.write(text)


class AtomicFiles:
    """Its files take their names only when all are written; after a failure they are removed.

    Renaming also spares a reader that still has an earlier file of the same name mapped.
    """

    def __init__(self, subject: Path | None) -> None:
        self._subject = subject  # for a library's write errors, which may name no file
        self._targets: dict[Path, Path] = {}  # each hidden folder, and where its files will go
        self._files: dict[Path, BinaryIO] = {}

    def folder(self, folder: Path) -> Path:
        """Where to write, under their own names, the files that are meant for `folder`."""
        return self._hidden(folder, "megastation")

    def path(self, path: Path) -> Path:
        """Where to write `path`. A file that is written beside it goes along."""
        return self._hidden(path.parent, path.name) / path.name

    def file(self, path: Path) -> BinaryIO:
        if path not in self._files:
            self._files[path] = open_binary(self.path(path))
        return self._files[path]

    def _hidden(self, folder: Path, name: str) -> Path:
        hidden = folder / f".{name}.drafts"
        if hidden not in self._targets:
            shutil.rmtree(hidden, ignore_errors=True)  # what a killed process left
            self._targets[hidden] = folder
            hidden.mkdir(parents=True)
        return hidden

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        try:
            if error is None:
                for file in self._files.values():
                    file.close()
                staged = (path for hidden in self._targets for path in sorted(hidden.rglob("*")))
                self._publish({path: self._target(path) for path in staged if path.is_file()})
            elif isinstance(error, OSError):
                raise error
        except OSError as failure:
            raise self._named(failure) from None
        finally:
            for file in self._files.values():
                with suppress(OSError):
                    file.close()
            for hidden in self._targets:
                shutil.rmtree(hidden, ignore_errors=True)
            self._targets, self._files = {}, {}

    def _publish(self, targets: Mapping[Path, Path]) -> None:
        for target in targets.values():  # first what can fail, so that all move or none does
            if target.is_dir():
                raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(target))
            target.parent.mkdir(parents=True, exist_ok=True)
        for staged_file, target in targets.items():
            staged_file.replace(target)

    def _target(self, path: Path) -> Path:
        for hidden, folder in self._targets.items():
            if path.is_relative_to(hidden):
                return folder / path.relative_to(hidden)
        return path

    def _named(self, error: OSError) -> OSError:
        """A write error gets the name that the user knows the file by."""
        if error.filename is None and error.errno in _WRITE_ERRORS:
            name, reason, is_staged = self._subject, os.strerror(error.errno), bool(self._targets)
        elif isinstance(error.filename, str | Path):
            name, reason = self._target(Path(error.filename)), str(error.strerror)
            is_staged = name != Path(error.filename)
        else:
            return error
        return OSError(error.errno, reason + "; nothing was written" * is_staged, str(name))
