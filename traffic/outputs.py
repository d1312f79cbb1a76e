"""What one command writes: claimed before any work, staged, and published when it succeeds."""

import fcntl
import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from glob import escape
from itertools import takewhile
from pathlib import Path
from types import TracebackType
from typing import Self

from megastation.traffic.atomic_files import AtomicFiles, check_new


@dataclass(frozen=True)
class _Claim:
    flag: str
    path: Path  # as the user gave it: a file or a folder
    folder: Path
    patterns: Sequence[str]  # of the files in `folder` that may be written
    lock: Path
    earlier: Callable[[], Iterable[Path]] = list
    resumes: bool = False

    def existing(self) -> list[Path]:
        found = [path for pattern in self.patterns for path in sorted(self.folder.glob(pattern))]
        return [*found, *self.earlier()]

    def covers(self, path: Path) -> bool:
        patterns = (os.path.join(escape(str(self.folder.resolve())), p) for p in self.patterns)
        return any(map((path.parent.resolve() / path.name).match, patterns))


class Outputs(AtomicFiles):
    """Claim each output, which checks it and touches nothing; then write inside a `with`.

    No other process can enter the same claims meanwhile. Each `with` publishes what was written
    in it, and they may be nested.
    """

    def __init__(self, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
        """`inputs` are never replaced, even with `overwrite`."""
        super().__init__(None)
        self._overwrite, self._inputs = overwrite, list(inputs)
        self._claims: list[_Claim] = []
        self._earlier: list[Path] = []
        self._locks, self._depth, self._replaces = ExitStack(), 0, False

    def claim_file(self, flag: str, path: Path) -> None:
        """Claim a file. Its folder must exist, or be made by an earlier claim."""
        has_folder = any(
            c.folder.resolve().is_relative_to(path.parent.resolve()) for c in self._claims
        )
        if not (has_folder or path.parent.is_dir()) or (path.exists() and not path.is_file()):
            raise ValueError(f"{flag} is {path}; it must name a file in a folder that exists")
        for other in self._claims:
            if other.covers(path) or other.folder.resolve() == path.resolve():
                raise ValueError(f"{flag} would replace {path}, which {other.flag} writes")
        lock = path.with_name(f".{path.name}.lock")
        self._add(_Claim(flag, path, path.parent, [escape(path.name)], lock))

    def claim_folder(
        self,
        flag: str,
        folder: Path,
        patterns: Sequence[str],
        earlier: Callable[[], Iterable[Path]] = list,
        resumes: bool = False,
    ) -> None:
        """Claim a folder. `patterns` match what may be written, and `earlier` finds older results.

        Those are deleted when the new ones are published. Only a command that `resumes` may replace
        them without `overwrite`.
        """
        if folder.exists() and not folder.is_dir():
            raise NotADirectoryError(f"{folder} is a file; {flag} must name a folder")
        lock = folder / ".megastation.lock"
        self._add(_Claim(flag, folder, folder, patterns, lock, earlier, resumes))

    def _add(self, claim: _Claim) -> None:
        self._check(claim)
        self._claims.append(claim)
        self._subject = self._subject or claim.path

    def _check(self, claim: _Claim) -> None:
        existing = claim.existing()
        for path in existing:
            self._spare_inputs(claim.flag, path)
        for path in () if claim.resumes else existing:
            check_new(path, self._overwrite)

    def _spare_inputs(self, flag: str, path: Path) -> None:
        if path.exists() and any(each.exists() and path.samefile(each) for each in self._inputs):
            raise ValueError(f"{flag} would replace {path}, which this command reads")

    def growing(self, path: Path) -> Path:
        """Where to write a claimed file or folder that is of use even if the command is cut short.

        That is `path` itself, unless there are earlier files to keep safe.
        """
        if not self._replaces:
            return path
        return self.folder(path) if path.is_dir() else self.path(path)

    def __enter__(self) -> Self:
        if not self._depth:
            with ExitStack() as locks:
                for claim in self._claims:
                    locks.enter_context(_locked(claim))
                    self._check(claim)  # again, as another process may have finished since
                self._earlier = [path for claim in self._claims for path in claim.earlier()]
                self._replaces = any(claim.existing() for claim in self._claims)
                self._locks = locks.pop_all()
        self._depth += 1
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        try:
            super().__exit__(kind, error, trace)
        finally:
            self._depth -= 1
            if not self._depth:
                self._locks.close()

    def _publish(self, targets: Mapping[Path, Path]) -> None:
        for path in targets.values():
            self._spare_inputs("an output", path)
            if path not in self._earlier and not any(each.covers(path) for each in self._claims):
                check_new(path, self._overwrite)
        super()._publish(targets)
        if targets:
            for path in set(self._earlier) - set(targets.values()):
                path.unlink(missing_ok=True)
                self._remove_emptied(path)
            self._earlier = []

    def _remove_emptied(self, deleted: Path) -> None:
        claimed = [claim.folder for claim in self._claims]
        with suppress(OSError):  # it holds something else
            for folder in takewhile(lambda each: each not in claimed, deleted.parents):
                folder.rmdir()


@contextmanager
def _locked(claim: _Claim) -> Iterator[None]:
    """Hold a claim's lock, which ends with the process. Folders made for it and left empty go."""
    made = [folder for folder in (claim.folder, *claim.folder.parents) if not folder.exists()]
    try:
        claim.folder.mkdir(parents=True, exist_ok=True)
        lock = claim.lock.open("a")
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(claim.path)) from None
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            is_ours = os.fstat(lock.fileno()).st_nlink > 0  # or its holder has just removed it
        except OSError as error:  # some network file systems have no locks
            is_ours = not isinstance(error, BlockingIOError)
        if not is_ours:
            raise FileExistsError(f"another command is writing {claim.path}; choose another name")
        try:
            yield
        finally:
            claim.lock.unlink(missing_ok=True)
            with suppress(OSError):
                for folder in made:
                    folder.rmdir()
