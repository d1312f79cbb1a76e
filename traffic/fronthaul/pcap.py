"""The pcap file: recognising one, and writing a radio unit's packets as one."""

import gzip
import io
import struct
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from megastation.traffic.fronthaul.packets import HEADER_BYTES, Fronthaul, Samples

PCAP_HEADER_BYTES = 24
MICROSECONDS, NANOSECONDS, PCAPNG = 0xA1B2C3D4, 0xA1B23C4D, 0x0A0D0D0A  # magic numbers
GZIP_ERRORS = EOFError, gzip.BadGzipFile, zlib.error
_GZIP = b"\x1f\x8b"
_COMPRESSED = (b"\x28\xb5\x2f\xfd", b"\x04\x22\x4d\x18", b"\xfd7zXZ", b"PK\x03\x04")
_RECORD_BYTES, _ETHERNET_BYTES, _IP_BYTES, _UDP_BYTES = 16, 14, 20, 8
_WRAPPING_BYTES = _ETHERNET_BYTES + _IP_BYTES + _UDP_BYTES
_LOOPBACK = bytes([127, 0, 0, 1])


def open_capture(path: Path) -> io.BufferedIOBase:
    """Open a capture, unpacking it if its content (not its name) shows that it is gzipped."""
    with path.open("rb") as file:
        is_packed = file.read(len(_GZIP)) == _GZIP
    return gzip.open(path) if is_packed else path.open("rb")


def check_capture(path: Path) -> None:
    try:
        with open_capture(path) as file:
            head = file.read(PCAP_HEADER_BYTES)
    except GZIP_ERRORS:
        raise ValueError(f"{path} is not a whole gzip file") from None
    magics = {int.from_bytes(head[:4], "little"), int.from_bytes(head[:4], "big")}
    if magics & {MICROSECONDS, NANOSECONDS, PCAPNG}:
        if len(head) < PCAP_HEADER_BYTES:
            raise ValueError(f"{path} stops inside its pcap header, after {len(head)} bytes")
    elif head.startswith(_COMPRESSED):
        raise ValueError(f"{path} is compressed, and not with gzip; unpack it first")
    else:
        raise ValueError(
            f"{path} is {'not' if head else 'empty, not'} a pcap or pcapng capture; for Agora's "
            "data files, name their folder, and for raw IQ, give --datatype"
        )


def is_pcap(path: Path) -> bool:
    """Whether a file is a capture, by its name or, where that says nothing, by its content."""
    if not path.is_file():
        return False
    if {".pcap", ".pcapng"} & {suffix.lower() for suffix in path.suffixes[-2:]}:
        return True
    try:
        check_capture(path)
    except ValueError:
        return False
    return True


def truth_folder(capture: Path) -> Path:
    """Where a generated capture's config and payloads are kept."""
    return capture.with_name(f"{Path(capture.name.removesuffix('.gz')).stem}.truth")


def pcap_bytes(fronthaul: Fronthaul, frames: int) -> int:
    packets = frames * len(fronthaul.cell.received_symbols) * fronthaul.cell.antennas
    return PCAP_HEADER_BYTES + packets * (_RECORD_BYTES + _WRAPPING_BYTES + fronthaul.packet_bytes)


def write_pcap(file: BinaryIO, fronthaul: Fronthaul, frames: Iterable[Samples]) -> None:
    """Unfragmented packets between the config's ports on loopback, at air time from time 0."""
    cell, size = fronthaul.cell, fronthaul.packet_bytes
    records = np.zeros(
        (len(cell.received_symbols), cell.antennas),
        [
            ("time", "<u4", 2),
            ("lengths", "<u4", 2),
            ("ethernet_and_ip", "u1", _ETHERNET_BYTES + _IP_BYTES),
            ("udp", ">u2", 4),
            ("header", "<u4", HEADER_BYTES // 4),
            ("payload", "u1", size - HEADER_BYTES),
        ],
    )
    records["lengths"] = _WRAPPING_BYTES + size
    records["ethernet_and_ip"] = list(bytes(12) + b"\x08\x00" + _ip_header(size))
    for field, first in enumerate((fronthaul.radio_port, fronthaul.baseband_port)):
        records["udp"][..., field] = first + fronthaul.radio_of
    records["udp"][..., 2] = _UDP_BYTES + size
    records["header"] = fronthaul.headers(cell.received_symbols, uplink=True)
    shares = np.array(cell.received_symbols)[:, None] / len(cell.schedule)

    file.write(struct.pack("<IHH8xII", MICROSECONDS, 2, 4, 2**18, 1))
    for number, iq in enumerate(frames):
        microseconds = np.rint((number + shares) * cell.frame_seconds * 1e6).astype(np.int64)
        records["time"] = np.stack(divmod(microseconds, 10**6), axis=-1)
        records["header"][..., 0] = number
        records["payload"] = fronthaul.payloads(iq)
        file.write(records.view(np.uint8).data)


def _ip_header(size: int) -> bytes:
    fields = struct.pack("!BxHHHBB", 0x45, _IP_BYTES + _UDP_BYTES + size, 0, 0x4000, 64, 17)
    total = sum(struct.unpack("!9H", fields + 2 * _LOOPBACK))
    return fields + struct.pack("!H", -total % 0xFFFF) + 2 * _LOOPBACK
