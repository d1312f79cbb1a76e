"""The one reader of samples: SigMF, arrays of NumPy and MATLAB, WAV, CSV and raw IQ."""

import gzip
import json
import math
import os
import shutil
import zlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.traffic.atomic_files import open_binary, write_text
from megastation.traffic.file_array import AnyArray, file_bytes, viewed
from megastation.traffic.radio.array_files import (
    Stored,
    file_and_variable,
    is_array_file,
    read_array,
)
from megastation.traffic.radio.datatypes import Datatype, to_complex
from megastation.traffic.radio.sigmf_files import (
    DATA,
    META,
    base_name,
    is_sigmf,
    read_pair,
    read_sigmf,
)

PathName = str | os.PathLike[str]
DEFAULT_DATATYPE = "cf32_le"
PLAIN_SUFFIXES = (".bin", ".dat", ".iq", ".raw")  # of raw IQ, which name no sample type
SIGMF_VERSION = "1.2.0"
FRAME_CYCLE_SECONDS = 10.24  # after which NR's frame numbers repeat


class Piece(NamedTuple):
    """Samples that were taken without a break, and that lie together in the file."""

    values: AnyArray  # [sample][channel][as `to_complex` takes them]
    frequency: float | None = None  # in hertz
    start: int = 0  # among the file's samples
    time: int = 0  # among the radio's, which include any that were not recorded


@dataclass
class IqFile:
    """An open recording. Samples keep their distances in time, with zeros for any not recorded."""

    path: Path
    sample_rate: float | None  # in hertz; None where nothing says
    pieces: Sequence[Piece] = field(repr=False)
    metadata: Mapping[str, Any] = field(default_factory=dict, repr=False)  # SigMF's global object
    is_swapped: bool = False  # set by the caller, if it finds that I and Q are swapped

    def __post_init__(self) -> None:
        # A gap that outlasts the frame numbers tells only where in their cycle it ends.
        cycle = max(round(FRAME_CYCLE_SECONDS * (self.sample_rate or 1e6)), 1)
        self._places = [0]
        for piece, later in pairwise(self.pieces):
            gap = max(later.time - piece.time - len(piece.values), 0)
            self._places.append(self._places[-1] + len(piece.values) + gap % cycle)

    def __len__(self) -> int:
        return self._places[-1] + len(self.pieces[-1].values)

    @property
    def channels(self) -> int:
        return int(self.pieces[0].values.shape[1])

    @property
    def frequency(self) -> float | None:
        """The one that its captures give. Those that give none do not contradict it."""
        if len(frequencies := _frequencies(self.pieces)) > 1:
            listed = ", ".join(f"{each / 1e6:.9g} MHz" for each in frequencies)
            raise ValueError(f"{self.path} has captures at {listed}; only cellsearch takes several")
        return frequencies[0] if frequencies else None

    def gaps(self) -> list[range]:
        """The places of the samples that were not recorded."""
        ends = (at + len(piece.values) for at, piece in zip(self._places, self.pieces, strict=True))
        return [gap for gap in map(range, ends, self._places[1:]) if gap]

    def captures(self) -> list["IqFile"]:
        """Its stretches of one frequency and no gap."""
        runs = [[self.pieces[0]]]
        for last, piece in pairwise(self.pieces):
            if (piece.frequency, piece.time) != (last.frequency, last.time + len(last.values)):
                runs.append([])
            runs[-1].append(piece)
        return [replace(self, pieces=run) for run in runs]

    def read(
        self, start: int = 0, count: int | None = None, dtype: Any = np.complex64
    ) -> NDArray[Any]:
        """[channel][sample]; fewer than `count` where the file ends."""
        stop = len(self) if count is None else min(start + count, len(self))
        samples = np.zeros((self.channels, max(stop - start, 0)), dtype)
        for place, piece in zip(self._places, self.pieces, strict=True):
            low, high = max(start, place), min(stop, place + len(piece.values))
            if low < high:
                with np.errstate(all="ignore"):
                    samples[:, low - start : high - start] = to_complex(
                        piece.values[low - place : high - place]
                    ).T
        if not np.isfinite(samples).all():
            raise ValueError(f"{self.path} holds NaN or infinity; is its sample type right?")
        return swapped(samples) if self.is_swapped else samples


def _frequencies(pieces: Sequence[Piece]) -> list[float]:
    return list(dict.fromkeys(piece.frequency for piece in pieces if piece.frequency is not None))


def swapped(samples: NDArray[Any]) -> NDArray[Any]:
    """With I and Q in each other's places."""
    return np.asarray(1j * samples.conj())


def swap_note(path: PathName) -> str:
    return f"{path} has I and Q swapped, or its spectrum inverted; it was read the other way round"


def names_samples(path: PathName) -> bool:
    """Whether the name alone says that it is a file of samples."""
    inner = Path(os.fspath(path).removesuffix(".gz"))
    known = is_sigmf(Path(path)) or is_array_file(inner) or _datatype_by_suffix(inner) is not None
    return known and not os.path.isdir(path)


def files_behind(name: PathName) -> list[Path]:
    """All the files that `open_iq` may read for this name."""
    path = file_and_variable(Path(name))[0]
    if not is_sigmf(path) or not (meta := Path(base_name(path) + META)).is_file():
        return [path]
    with suppress(ValueError, OSError):
        return [path, meta, read_pair(meta)[1]]
    return [path, meta]


def open_iq(
    path: PathName,
    datatype: str | None = None,
    sample_rate: float | None = None,
    frequency: float | None = None,
    channels: int | None = None,
) -> IqFile:
    """Open a recording. The arguments override the file, but `channels` is only a default.

    A raw file's type is by default that of its suffix (`.sc16`, `.cu8`, ...).
    """
    path, kind = Path(path), Datatype.parse(datatype) if datatype else None
    if not (path.exists() or is_sigmf(path)) and Path(f"{path}.sigmf").is_file():
        path = Path(f"{path}.sigmf")
    is_bare = path.name.endswith(DATA) and kind and not Path(base_name(path) + META).exists()
    if is_sigmf(path) and not is_bare:
        file = _from_sigmf(path, kind)
    elif path.suffix == ".gz":
        file = _from_gzip(path, datatype, channels)
    elif is_array_file(path):
        if kind:
            raise ValueError(f"{path} gives its own sample type; --datatype is for raw IQ")
        file = stream_of(path, read_array(path), channels)
    else:
        file = _from_raw(path, kind or _datatype_by_suffix(path), channels or 1)
    rate = file.sample_rate if sample_rate is None else sample_rate
    if rate is not None and not 0 < rate < math.inf:
        raise ValueError(f"the sample rate of {path} is {rate:g}; it must be positive")
    if frequency is None:
        return replace(file, sample_rate=rate)
    if len(_frequencies(file.pieces)) > 1:
        raise ValueError(f"{path} has captures at several frequencies, so --frequency cannot apply")
    pieces = [piece._replace(frequency=frequency or None) for piece in file.pieces]
    return replace(file, sample_rate=rate, pieces=pieces)


def _checked(path: Path, rate: float | None, pieces: list[Piece], **more: Any) -> IqFile:
    if not (pieces := [piece for piece in pieces if math.prod(piece.values.shape)]):
        raise ValueError(f"{path} holds no samples")
    return IqFile(path, rate, pieces, **more)


def _from_sigmf(path: Path, kind: Datatype | None) -> IqFile:
    settings, segments = read_sigmf(path, kind.name if kind else None)
    kind = Datatype.parse(settings["core:datatype"])
    layout = partial(kind.laid_out, channels=settings.get("core:num_channels", 1))
    pieces, start, time = [], 0, 0
    for data, hertz, index in segments:
        # A capture's fields hold for it alone, and tools write 0 for a frequency they do not know.
        frequency, time = hertz or None, time if index is None else index
        pieces.append(Piece(values := viewed(data, layout), frequency, start, time))
        start, time = start + len(values), time + len(values)
    return _checked(path, settings.get("core:sample_rate"), pieces, metadata=settings)


def _from_raw(path: Path, kind: Datatype | None, channels: int) -> IqFile:
    if not path.is_file():
        raise FileNotFoundError(f"{path} {'is not a file' if path.exists() else 'does not exist'}")
    if kind is None:
        raise ValueError(
            f"nothing gives the sample type of {path}; if it is raw IQ, pass one, as in "
            "--datatype cf32 or --datatype ci16"
        )
    values = viewed(file_bytes(path), partial(kind.laid_out, channels=channels))
    return _checked(path, None, [Piece(values)])


def _from_gzip(path: Path, datatype: str | None, channels: int | None) -> IqFile:
    """Unpack to a temporary file, which stays readable after its removal, as it is open."""
    with TemporaryDirectory() as folder, gzip.open(path) as packed:
        with (plain := Path(folder, path.stem)).open("wb") as file:
            try:
                shutil.copyfileobj(packed, file)
            except (gzip.BadGzipFile, EOFError, zlib.error):
                raise ValueError(f"{path} is not a whole gzip file") from None
        try:
            return replace(open_iq(plain, datatype, channels=channels), path=path)
        except ValueError as error:
            raise ValueError(str(error).replace(str(plain), str(path))) from None


def stream_of(path: Path, stored: Stored, channels: int | None = None) -> IqFile:
    """An array as a recording. Antennas are on the axis of `channels` entries, or the shorter."""

    def layout(array: NDArray[Any]) -> NDArray[Any]:
        values = array.squeeze()
        if array.dtype.kind == "c":
            values = np.atleast_1d(values)[..., None]
        elif values.ndim == 2 and len(values) == 2 != values.shape[1]:
            values = values.T  # a row of I and a row of Q
        has_pairs = array.dtype.kind in "iuf" and values.shape[-1:] == (2,)
        if not (array.dtype.kind == "c" or has_pairs) or values.ndim not in (2, 3):
            raise ValueError(
                f"{path} holds {array.dtype} {array.shape}; a stream of samples is complex, or has "
                "a last axis of I and Q, with at most one more axis for the antennas"
            )
        values = values[:, None] if values.ndim == 2 else values
        rows, columns = values.shape[:2]
        is_by_antenna = columns != channels and (rows == channels or rows < columns)
        return values.swapaxes(0, 1) if is_by_antenna else values

    return _checked(
        path,
        stored.sample_rate or None,
        [Piece(viewed(stored.array, layout), stored.frequency or None)],
    )


def _datatype_by_suffix(path: Path) -> Datatype | None:
    try:
        return Datatype.parse(path.suffix[1:])
    except ValueError:
        return None


def files_of(path: PathName) -> list[Path]:
    """What `IqWriter` writes: a SigMF pair for a name with a SigMF suffix or none, else raw IQ."""
    name = Path(path)
    if name.suffix not in ("", ".sigmf", META, DATA):
        return [name]
    base = base_name(name)
    return [Path(base + DATA), Path(base + META)]


def datatype_for(path: PathName) -> Datatype:
    """The sample type that a new file of this name must have."""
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
    """Writes or replaces a recording. `extension` goes in SigMF's `megastation` keys."""

    def __init__(
        self,
        path: PathName,
        sample_rate: float,
        frequency: float | None = None,
        datatype: str | None = None,
        channels: int = 1,
        extension: Mapping[str, object] | None = None,
    ) -> None:
        self._datatype = Datatype.parse(datatype) if datatype else datatype_for(path)
        self._channels = channels
        data, *meta = files_of(path)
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
            write_text(each, json.dumps(document, indent=2) + "\n")
        self._file = open_binary(data)

    def write(self, samples: NDArray[np.complex64]) -> None:
        """Append [channel][sample], or [sample] of one channel."""
        self._file.write(self._datatype.encode(samples.reshape(self._channels, -1).T))

    def close(self) -> None:
        self._file.close()
