"""The files that a point's result depends on, and whether they are still the same."""

import hashlib
import os
import site
import sys
from functools import cache, lru_cache
from importlib.util import source_from_cache
from pathlib import Path
from types import FrameType
from typing import Any

MOST_HASHED_BYTES = 2**26  # a longer file is known by its size and time
_USER_MODULE = "megastation_user_"  # how the name of a module from a user's file starts
_SYSTEM = (sys.prefix, sys.base_prefix, site.getusersitepackages(), "/proc", "/sys", "/dev")


def fingerprint(path: str | Path) -> str | None:
    """Text that changes with a file's content, or None if there is no such file."""
    if not os.path.isfile(path):
        return None
    status = os.stat(path)
    if status.st_size > MOST_HASHED_BYTES:
        return f"{status.st_size} bytes at {status.st_mtime_ns}"
    return _digest(os.path.abspath(path), status.st_size, status.st_ctime_ns)


@lru_cache(1024)
def _digest(path: str, *version: int) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@cache
def opened_by_user_code() -> set[str]:
    """A set that gathers the files that policies and stages read, from the first call on.

    It is never emptied, since Python imports a module only once in a process.
    """
    paths: set[str] = set()

    def on_event(event: str, arguments: tuple[Any, ...]) -> None:
        if event != "open" or isinstance(arguments[0], int):
            return
        if arguments[2] & os.O_ACCMODE == os.O_RDONLY and _is_user_code(sys._getframe()):
            path = Path(os.path.abspath(os.fsdecode(arguments[0])))
            if path.parent.name == "__pycache__" and path.name.count(".") == 2:
                path = Path(source_from_cache(path))
            if not any(map(path.is_relative_to, _SYSTEM)):
                paths.add(str(path))

    sys.addaudithook(on_event)
    return paths


def _is_user_code(frame: FrameType | None) -> bool:
    while frame and not str(frame.f_globals.get("__name__")).startswith(_USER_MODULE):
        frame = frame.f_back
    return frame is not None
