"""A file as numbered packets, each with a CRC, so that the user can tell which ones are missing.

The relay knows nothing of them. It cuts the stream anew, and a dropped block leaves no mark in it.
"""

import struct
import zlib

_MAGIC = b"MS"
_HEADER, _CHECK = struct.Struct("<2sI"), struct.Struct("<I")
_CONTENT = 246
_SIZE = _HEADER.size + _CONTENT + _CHECK.size


def packet(content: bytes, number: int) -> bytes:
    body = content[number * _CONTENT : (number + 1) * _CONTENT].ljust(_CONTENT, b"\0")
    checked = _HEADER.pack(_MAGIC, number) + body
    return checked + _CHECK.pack(zlib.crc32(checked))


class Collector:
    def __init__(self, size: int) -> None:
        self.missing = set(range(max(-(-size // _CONTENT), 1)))
        self._size, self._content, self._stream = size, bytearray(len(self.missing) * _CONTENT), b""

    @property
    def content(self) -> bytes | None:
        return None if self.missing else bytes(self._content[: self._size])

    def add(self, delivered: bytes) -> None:
        stream, start = self._stream + delivered, 0
        while start + _SIZE <= len(stream):
            checked = stream[start : start + _SIZE - _CHECK.size]
            magic, number = _HEADER.unpack_from(checked)
            check = stream[start + len(checked) : start + _SIZE]
            if magic != _MAGIC or check != _CHECK.pack(zlib.crc32(checked)):
                start += 1
                continue
            if number in self.missing:
                self.missing.remove(number)
                self._content[number * _CONTENT : (number + 1) * _CONTENT] = checked[_HEADER.size :]
            start += _SIZE
        self._stream = stream[start:]
