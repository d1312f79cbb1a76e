"""SigMF recordings, through the `sigmf` package."""

import json
import lzma
import tarfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from megastation.traffic.file_array import AnyArray, file_bytes, viewed
from megastation.traffic.radio.datatypes import Datatype
from megastation.traffic.validation import TEXT, list_of, nullable, number, record, validated, whole

META, DATA = ".sigmf-meta", ".sigmf-data"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")

_GLOBAL = {
    "core:datatype": TEXT,
    "core:dataset": TEXT,
    "core:sample_rate": nullable(number()),
    "core:num_channels": whole(1),
    "core:offset": whole(0),
    "core:trailing_bytes": whole(0),
}
_CAPTURE = {
    "core:sample_start": whole(0),
    "core:global_index": whole(0),
    "core:header_bytes": whole(0),
    "core:frequency": nullable(number()),
}
_METADATA = record(
    {"global": record(_GLOBAL, is_open=True), "captures": list_of(record(_CAPTURE, is_open=True))},
    ["global"],
    is_open=True,
)


class Segment(NamedTuple):
    """One of the metadata's captures."""

    data: AnyArray  # bytes
    frequency: float | None
    global_index: int | None


def is_sigmf(path: str | Path) -> bool:
    """By its name, or by the metadata beside it."""
    name = str(path)
    return name.endswith((META, DATA, *ARCHIVES)) or Path(name + META).is_file()


def base_name(path: Path) -> str:
    return str(path).removesuffix(META).removesuffix(DATA).removesuffix(".sigmf")


def read_sigmf(path: Path, datatype: str | None) -> tuple[dict[str, Any], list[Segment]]:
    """The global object and the captures. `datatype` replaces the metadata's."""
    import sigmf  # slow to load

    try:
        with warnings.catch_warnings(action="ignore"):  # of annotations and the like, unused here
            if path.name.endswith(ARCHIVES) and path.is_file():
                metadata, data = _archive(path)
            else:
                metadata, dataset = read_pair(Path(base_name(path) + META))
                data = file_bytes(dataset)
            settings = metadata["global"] | ({"core:datatype": datatype} if datatype else {})
            if "core:datatype" not in settings:
                raise ValueError("the metadata lacks core:datatype")
            settings["core:datatype"] = Datatype.parse(settings["core:datatype"]).name
            captures = _from_zero(metadata.get("captures", []), settings.get("core:offset", 0))
            file = sigmf.SigMFFile({"global": settings, "captures": captures, "annotations": []})
            file.data_size_bytes = len(data)
            spans = [slice(*file.get_capture_byte_boundaries(i)) for i in range(len(captures))]
    except (sigmf.error.SigMFError, ValueError) as error:
        raise ValueError(f"{path} is not a usable SigMF recording: {error}") from None
    return settings, [
        Segment(
            viewed(data, itemgetter(span)),
            capture.get("core:frequency"),
            capture.get("core:global_index"),
        )
        for span, capture in zip(spans, captures, strict=True)
    ]


def _from_zero(captures: list[dict[str, Any]], offset: int) -> list[dict[str, Any]]:
    """The captures in the order of the file, with the first at the file's first sample."""
    starts = [capture.get("core:sample_start", 0) for capture in captures or [{}]]
    offset = offset if min(starts) >= offset else 0  # some writers count from the file's start
    shifted = [
        capture | {"core:sample_start": start - offset}
        for start, capture in sorted(zip(starts, captures or [{}], strict=True), key=itemgetter(0))
    ]
    if lead := shifted[0]["core:sample_start"]:
        first = {"core:sample_start": 0, "core:frequency": shifted[0].get("core:frequency")}
        # Without an index of their own, the samples before the first capture would end in a gap.
        index = max(shifted[0].get("core:global_index", lead) - lead, 0)
        shifted.insert(0, first | {"core:global_index": index})
    return shifted


def read_pair(meta: Path) -> tuple[dict[str, Any], Path]:
    """The metadata, and the file of its samples."""
    from sigmf.sigmffile import get_dataset_filename_from_metadata

    if not meta.is_file():
        raise FileNotFoundError(f"{meta} does not exist")
    metadata = validated(_METADATA, json.loads(meta.read_bytes()), "the metadata")
    if (data := get_dataset_filename_from_metadata(meta, metadata)) is None:
        raise FileNotFoundError(f"{meta.with_suffix(DATA)} does not exist")
    return metadata, data


def _archive(path: Path) -> tuple[dict[str, Any], AnyArray]:
    """An archive's metadata and samples. The package's reader could mix up two recordings."""
    try:
        members = dict(_members(path))
    except (tarfile.TarError, zipfile.BadZipFile, lzma.LZMAError, zlib.error, EOFError):
        raise ValueError("it is not a whole archive") from None
    metas = [name for name in members if name.suffix == META and name.name[:2] != "._"]  # macOS's
    if len(metas) != 1:
        held = ", ".join(map(str, metas)) + "; unpack it, and name one of them"
        raise ValueError(f"it holds {held if metas else f'no {META} file'}")
    metadata = validated(_METADATA, json.loads(members[metas[0]][:].tobytes()), "the metadata")
    data = metas[0].parent / metadata["global"].get("core:dataset", metas[0].stem + DATA)
    if data not in members:
        raise ValueError(f"it lacks {data}")
    return metadata, members[data]


def _members(path: Path) -> Iterator[tuple[Path, AnyArray]]:
    """Each file's bytes. A compressed archive is unpacked into memory."""
    if path.suffix == ".zip":
        with zipfile.ZipFile(path) as zipped:
            yield from ((Path(n), np.frombuffer(zipped.read(n), "B")) for n in zipped.namelist())
        return
    with tarfile.open(path, "r:" if path.suffix == ".sigmf" else "r") as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            if path.suffix == ".sigmf":
                span = slice(member.offset_data, member.offset_data + member.size)
                yield Path(member.name), viewed(file_bytes(path), itemgetter(span))
            elif file := archive.extractfile(member):
                yield Path(member.name), np.frombuffer(file.read(), "B")
