"""SigMF recordings and raw IQ files, read and written piece by piece. They need no extra."""

import json
import lzma
import math
import os
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from megastation.traffic.drafts import check_new
from megastation.traffic.npy import open_array
from megastation.traffic.radio.datatypes import Datatype, guess_datatype

PathName = str | os.PathLike[str]
Opener = Callable[[], AbstractContextManager[IO[bytes]]]
META, DATA = ".sigmf-meta", ".sigmf-data"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
DEFAULT_DATATYPE = "cf32_le"
PLAIN_SUFFIXES = (".bin", ".dat", ".iq", ".raw")  # of raw IQ, which name no sample type
SIGMF_VERSION = "1.2.0"
_GUESSED_BYTES = 1 << 23


class _Stretch(NamedTuple):
    """Samples that lie together in the file; captures with headers make several."""

    first: int
    length: int
    offset: int  # in bytes


@dataclass(frozen=True)
class IqFile:
    path: Path
    datatype: Datatype
    sample_rate: float | None  # in hertz, like `frequency`; None where nothing says
    frequency: float | None
    channels: int
    is_guessed: bool  # its sample type, from the bytes
    metadata: Mapping[str, Any] = field(repr=False)  # SigMF's "global" object; empty for raw IQ
    _stretches: tuple[_Stretch, ...] = field(repr=False)
    _open: Opener = field(repr=False)

    def __len__(self) -> int:
        """Samples of each channel."""
        return sum(stretch.length for stretch in self._stretches)

    def read(self, start: int = 0, count: int | None = None) -> NDArray[np.complex64]:
        """[channel][sample]; fewer than `count` where the file ends."""
        stop, width = len(self) if count is None else start + count, self._width
        pieces = []
        with self._open() as file:
            for first, length, offset in self._stretches:
                low, high = max(start, first), min(stop, first + length)
                if low < high:
                    file.seek(offset + (low - first) * width)
                    pieces.append(file.read((high - low) * width))
        samples = self.datatype.decode(b"".join(pieces))
        if not np.isfinite(samples).all():
            raise ValueError(
                f"{self.path} holds NaN or infinity when read as {self.datatype.name}; "
                "is that its sample type?"
            )
        return np.ascontiguousarray(samples.reshape(-1, self.channels).T)

    @property
    def guess(self) -> str:
        """What to tell the user if `is_guessed`."""
        return f"{self.path} is read as {self.datatype.name}; --datatype gives another sample type"

    @property
    def _width(self) -> int:
        return self.datatype.size * self.channels


def is_sigmf(path: PathName) -> bool:
    """By its name, or by the metadata beside it."""
    name = os.fspath(path)
    return name.endswith((META, DATA, *ARCHIVES)) or Path(name + META).is_file()


def open_iq(
    path: PathName,
    datatype: str | None = None,
    sample_rate: float | None = None,
    frequency: float | None = None,
) -> IqFile:
    """`path` is a SigMF pair's either file or base name, an archive, a `.npy` or a raw file.

    The other arguments override the metadata. A raw file's type is by default that of its suffix
    (`.sc16`, `.cu8`, ...), or else what its bytes look like.
    """
    document, size, opener = _locate(Path(path), described=sample_rate is not None)
    try:
        settings, captures = dict(document.get("global", {})), list(document.get("captures", []))
        named = settings["core:datatype"] if document and not datatype else datatype
        channels = int(settings.get("core:num_channels", 1))
        if sample_rate is None and settings.get("core:sample_rate") is not None:
            sample_rate = float(settings["core:sample_rate"])
        if frequency is None and captures and captures[0].get("core:frequency") is not None:
            frequency = float(captures[0]["core:frequency"])
        headers = [
            (int(c["core:sample_start"]), int(c["core:header_bytes"]))
            for c in captures
            if "core:header_bytes" in c
        ]
        size -= int(settings.get("core:trailing_bytes", 0))
    except KeyError as error:
        raise ValueError(f"the SigMF metadata of {path} lacks {error.args[0]}") from None
    except (AttributeError, TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"the SigMF metadata of {path} is malformed ({error})") from None
    if sample_rate is not None and not 0 < sample_rate < math.inf:
        raise ValueError(f"the sample rate of {path} is {sample_rate:g}; it must be positive")
    if channels < 1:
        raise ValueError(f"{path} has {channels} channels; it must have at least 1")
    kind = stated = Datatype.parse(named) if named else _datatype_by_suffix(Path(path))
    if kind is None:
        with opener() as file:
            kind = guess_datatype(file.read(_GUESSED_BYTES))
    stretches = _stretches(headers, size, kind.size * channels)
    if not stretches:
        raise ValueError(f"{path} holds no samples")
    facts = kind, sample_rate, frequency, channels, stated is None, settings
    return IqFile(Path(path), *facts, stretches, opener)


def _datatype_by_suffix(path: Path) -> Datatype | None:
    try:
        return Datatype.parse(path.suffix[1:])
    except ValueError:
        return None


def _stretches(headers: list[tuple[int, int]], size: int, width: int) -> tuple[_Stretch, ...]:
    """`headers` has the sample that each stands before, and its bytes."""
    total = (size - sum(header for _, header in headers)) // width
    starts, skipped, found = [(0, 0), *headers], 0, []
    for (first, header), (stop, _) in zip(starts, [*headers, (total, 0)], strict=True):
        skipped += header
        found.append(_Stretch(first, min(stop, total) - first, skipped + first * width))
    return tuple(stretch for stretch in found if stretch.length > 0)


def _base(path: Path) -> str:
    return str(path).removesuffix(META).removesuffix(DATA)


def _locate(path: Path, described: bool) -> tuple[dict[str, Any], int, Opener]:
    """The metadata, the data's size and a way to open it."""
    base = _base(path).removesuffix(".sigmf")
    meta, archive = Path(base + META), Path(base + ".sigmf")
    if path.name.endswith(ARCHIVES) and path.is_file():
        return _locate_in_archive(path)
    document: dict[str, Any] = {}
    if meta.is_file():
        document = _parse(meta.read_bytes(), meta)
        other = document["global"].get("core:dataset")
        path = meta.with_name(Path(str(other)).name) if other else Path(base + DATA)
    elif not path.exists() and archive.is_file():
        return _locate_in_archive(archive)
    elif path.name.endswith(DATA) and path.exists() and not described:
        raise FileNotFoundError(f"{meta} does not exist, so the sample rate of {path} is unknown")
    if not path.is_file():
        raise FileNotFoundError(f"{path} {'is not a file' if path.exists() else 'does not exist'}")
    if path.suffix == ".npy" and not document:
        document = _describe_array(path)
    return document, path.stat().st_size, lambda: path.open("rb")


def _describe_array(path: Path) -> dict[str, Any]:
    """NumPy's header, in SigMF's words."""
    array = open_array(path)
    if array.dtype.kind != "c" or array.squeeze().ndim > 1:
        raise ValueError(f"{path} holds {array.dtype} {array.shape}; it must be a complex vector")
    order = "be" if array.dtype.str[0] == ">" else "le"
    return {
        "global": {"core:datatype": f"cf{4 * array.itemsize}_{order}"},
        "captures": [{"core:sample_start": 0, "core:header_bytes": array.offset}],
    }


def _parse(text: bytes, path: Path) -> dict[str, Any]:
    try:
        document = json.loads(text)
    except ValueError as error:
        raise ValueError(f"{path} is not SigMF metadata, which is JSON ({error})") from None
    if not (isinstance(document, dict) and isinstance(document.get("global"), dict)):
        raise ValueError(f'{path} is not SigMF metadata: it has no "global" object')
    return document


def _locate_in_archive(path: Path) -> tuple[dict[str, Any], int, Opener]:
    """Nothing is unpacked to the disk."""
    with _archive(path) as (sizes, _):
        metas = sorted(name for name in sizes if name.endswith(META))
    if len(metas) != 1 or (data := metas[0].removesuffix(META) + DATA) not in sizes:
        held = ", ".join(sizes) or "nothing"
        raise ValueError(f"{path} must hold one {META} file and its {DATA}; it holds {held}")
    with _member(path, metas[0]) as file:
        return _parse(file.read(), path), sizes[data], partial(_member, path, data)


@contextmanager
def _archive(path: Path) -> Iterator[tuple[dict[str, int], Callable[[str], Any]]]:
    """Its files' sizes, and what opens one."""
    try:
        if path.suffix == ".zip":
            with zipfile.ZipFile(path) as zipped:
                yield {each.filename: each.file_size for each in zipped.infolist()}, zipped.open
        else:
            with tarfile.open(path) as tar:
                yield {each.name: each.size for each in tar if each.isfile()}, tar.extractfile
    except (tarfile.TarError, zipfile.BadZipFile, lzma.LZMAError, zlib.error, EOFError):
        raise ValueError(f"{path} is not a whole SigMF archive") from None


@contextmanager
def _member(path: Path, name: str) -> Iterator[IO[bytes]]:
    with _archive(path) as (_, open_member), open_member(name) as file:
        yield file


def files_of(path: PathName) -> list[Path]:
    """What `IqWriter` writes: a SigMF pair for a name with a SigMF suffix or none, else raw IQ."""
    name = Path(path)
    if name.suffix not in ("", ".sigmf", META, DATA):
        return [name]
    base = _base(name).removesuffix(".sigmf")
    return [Path(base + DATA), Path(base + META)]


def datatype_for(path: PathName) -> Datatype:
    """The sample type that a new file of this name must have, to be read back as it was written."""
    name = Path(path)
    if (kind := _datatype_by_suffix(name)) and kind.is_complex:
        return kind
    if len(files_of(name)) > 1 or name.suffix.lower() in PLAIN_SUFFIXES:
        return Datatype.parse(DEFAULT_DATATYPE)
    raise ValueError(
        f"{path} cannot hold a recording; it must end in {META}, in a sample type such as .cf32, "
        f".sc16 or .cu8, or for cf32 in one of {', '.join(PLAIN_SUFFIXES)}"
    )


class IqWriter:
    """`extension` holds our own keys, which go into SigMF's `megastation` namespace."""

    def __init__(
        self,
        path: PathName,
        sample_rate: float,
        frequency: float | None = None,
        datatype: str | None = None,
        channels: int = 1,
        extension: Mapping[str, object] | None = None,
        overwrite: bool = False,
    ) -> None:
        self._datatype = Datatype.parse(datatype) if datatype else datatype_for(path)
        self._channels = channels
        data, *meta = self.files = files_of(path)
        for each in self.files:
            check_new(each, overwrite)
        settings: dict[str, object] = {
            "core:datatype": self._datatype.name,
            "core:sample_rate": sample_rate,
            "core:num_channels": channels,
            "core:version": SIGMF_VERSION,
            "core:recorder": "megastation",
        }
        if extension:
            settings["core:extensions"] = [
                {"name": "megastation", "version": "1.0.0", "optional": True}
            ]
            settings |= {f"megastation:{key}": value for key, value in extension.items()}
        capture = {"core:sample_start": 0} | (
            {} if frequency is None else {"core:frequency": frequency}
        )
        document = {"global": settings, "captures": [capture], "annotations": []}
        for each in meta:
            each.write_text(json.dumps(document, indent=2) + "\n")
        self._file = data.open("wb")

    def write(self, samples: NDArray[np.complex64]) -> None:
        """Append [channel][sample], or [sample] of one channel."""
        self._file.write(self._datatype.encode(samples.reshape(self._channels, -1).T))

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
