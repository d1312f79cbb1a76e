"""SigMF recordings, through the `sigmf` package."""

import json
import lzma
import tarfile
import warnings
import zipfile
import zlib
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
    """In the order of the file, with the first at its first sample."""
    starts = [capture.get("core:sample_start", 0) for capture in captures or [{}]]
    offset = offset if min(starts) >= offset else 0  # some writers count from the file's start
    shifted = [
        capture | {"core:sample_start": start - offset}
        for start, capture in sorted(zip(starts, captures or [{}], strict=True), key=itemgetter(0))
    ]
    if shifted[0]["core:sample_start"]:
        shifted.insert(
            0, {"core:sample_start": 0, "core:frequency": shifted[0].get("core:frequency")}
        )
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
    """A compressed one is unpacked into memory."""
    from jsonschema import ValidationError
    from sigmf import SigMFArchiveReader

    class Reader(SigMFArchiveReader):  # type: ignore[misc]
        @classmethod
        def _resolve_data_member(cls, names: list[str], metadata: bytes) -> Any:
            if len(metas := [name for name in names if name.endswith(META)]) > 1:
                raise ValueError(f"it holds {', '.join(metas)}; unpack it, and name one of them")
            return super()._resolve_data_member(names, metadata)

    try:
        file = Reader(path, skip_checksum=True).sigmffile
    except (tarfile.TarError, zipfile.BadZipFile, lzma.LZMAError, zlib.error, EOFError):
        raise ValueError("it is not a whole archive") from None
    except ValidationError as error:
        raise ValueError(f"{error.json_path}: {error.message}") from None
    document = {"global": file.get_global_info(), "captures": file.get_captures()}
    # The package has already stepped over any header and trailer.
    for part, key in (
        (document["global"], "trailing"),
        *((c, "header") for c in document["captures"][:1]),
    ):
        part.pop(f"core:{key}_bytes", None)
    whole = (
        file_bytes(path)
        if file.data_buffer is None
        else np.frombuffer(file.data_buffer.getbuffer(), np.uint8)
    )
    span = slice(file.data_offset, file.data_offset + file.data_size_bytes)
    return validated(_METADATA, document, "the metadata"), viewed(whole, itemgetter(span))
