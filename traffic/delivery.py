"""A file that a link carries: it is written only once it has arrived whole."""

import hashlib
import os
from pathlib import Path
from typing import Any, Self

from megastation.traffic.drafts import Drafts, check_new


class Destination:
    """It is checked when it is made, so that it does not fail after a run."""

    def __init__(self, path: str, overwrite: bool) -> None:
        self.path = Path(path)
        if self.path.exists() and not self.path.is_file():
            raise ValueError(f"{path} cannot be written: it is not a file")
        check_new(self.path, overwrite)
        if not os.access(self.path.parent, os.W_OK) or not self.path.parent.is_dir():
            raise OSError(f"{path} cannot be written: its folder is missing or read-only")

    def write(self, content: bytes) -> None:
        """It appears whole or not at all."""
        with Drafts(self.path) as drafts:
            drafts.file(self.path.resolve()).write(content)


class Delivery:
    def __init__(self, content: bytes, destination: Destination | None) -> None:
        self.content, self._destination = content, destination

    @classmethod
    def of(cls, path: str, destination: Destination | None) -> Self:
        if not Path(path).is_file() and Path(path).exists():
            raise ValueError(f"--send must name a file, and {path} is something else")
        return cls(Path(path).read_bytes(), destination)

    def finish(self, arrived: bytes | None, why_not: str) -> dict[str, Any]:
        """The report's entry. `arrived` is None if the run gave up."""
        intact = arrived == self.content
        if arrived is not None and intact and self._destination:
            self._destination.write(arrived)
        return {
            "bytes": len(self.content),
            "sha256": hashlib.sha256(self.content).hexdigest(),
            "intact": intact,
            "why_not": None if intact else why_not if arrived is None else "a CRC missed an error",
            "out": str(self._destination.path) if intact and self._destination else None,
        }
