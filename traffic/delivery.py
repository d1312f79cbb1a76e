"""A file that a link carries: it is written only once it has arrived whole."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

Destination = Callable[[bytes], str]  # writes the file, and returns its name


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
        return {
            "bytes": len(self.content),
            "sha256": hashlib.sha256(self.content).hexdigest(),
            "intact": intact,
            "why_not": None if intact else why_not if arrived is None else "a CRC missed an error",
            "out": self._destination(self.content) if intact and self._destination else None,
        }
