"""Compiled kernels on disk, shared by processes. If the cache is unusable, it is skipped."""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

_DIGEST_BYTES = 32


def cache_folder() -> Path:
    base = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    return Path(base or Path.home() / ".cache") / "megastation" / "kernels"


def _seal(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def read_entry(name: str) -> bytes | None:
    """An entry's content, or None if it is missing or damaged.

    Loaders trust machine code, so an entry carries its own digest.
    """
    with suppress(OSError, RuntimeError):  # the latter where there is no home folder
        entry = (cache_folder() / name).read_bytes()
        if entry[:_DIGEST_BYTES] == _seal(name, entry[_DIGEST_BYTES:]):
            return entry[_DIGEST_BYTES:]
    return None


def keep_entry(name: str, content: bytes) -> None:
    """Store an entry. It appears whole or not at all."""
    with suppress(OSError, RuntimeError):
        folder = cache_folder()
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as staging:
            staged = Path(staging) / name
            staged.write_bytes(_seal(name, content) + content)
            staged.replace(folder / name)
