"""The sections of O-RAN's U-plane and C-plane messages."""

import struct
from typing import NamedTuple

from megastation.kernels.nr.compression import Compression
from megastation.kernels.nr.grant import MOST_PRBS
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.traffic.oran.transport import Message

METHODS = ("none", "block floating point", "block scaling", "mu-law", "modulation compression")
DATA, MIXED = 1, 3  # the C-plane's section types: most channels; and PRACH or another numerology
_WORD = struct.Struct(">I")
_EVERY_OTHER, _NEXT_SYMBOL = 1 << 19, 1 << 18
_SCATTERING, _LONG_EXTENSIONS = (6, 12, 13), (11, 19, 20)  # the first kind moves a section's PRBs
_FFT_SIZES = {13: 1536, 14: 3072} | {code: 1 << code for code in range(7, 13)}
_SPACINGS = {12: 1250.0, 13: 3750.0, 14: 5000.0, 15: 7500.0} | {n: 15e3 * 2**n for n in range(5)}


class Section(NamedTuple):
    id: int
    symbol: int
    prbs: range
    compression: Compression
    data: memoryview
    is_whole: bool  # its count of PRBs was 0, which stands for the carrier's


def compression_of(byte: int) -> Compression | None:
    """The compression that a udCompHdr byte names, or None for an unsupported method."""
    return Compression(byte & 15 == 1, byte >> 4 or 16) if byte & 15 < 2 else None


def method_name(byte: int) -> str:
    return METHODS[byte & 15] if byte & 15 < len(METHODS) else f"method {byte & 15}"


def user_sections(message: Message, static: Compression | None) -> list[Section] | None:
    """A U-plane message's sections; None unless it parses. Without `static`, each has a header."""
    body, symbol, at, sections = message.body, message.symbol, 0, list[Section]()
    while len(body) - at >= 4:  # fewer are padding
        (word,) = _WORD.unpack_from(body, at)
        at += 4 if static else 6
        if at >= len(body) or not (compression := static or compression_of(body[at - 2])):
            return None
        first, count, size = word >> 8 & 1023, word & 255, compression.prb_bytes
        if (is_whole := not count) and not sections:
            count = (len(body) - at) // size
        step, symbol = 2 if word & _EVERY_OTHER else 1, symbol + bool(word & _NEXT_SYMBOL)
        prbs, end = range(first, first + step * (count - 1) + 1, step), at + count * size
        if not count or end > len(body) or prbs.stop > MOST_PRBS or symbol >= SYMBOLS:
            return None
        sections.append(Section(word >> 20, symbol, prbs, compression, body[at:end], is_whole))
        at = end
    return sections


class Announcement(NamedTuple):
    """A C-plane section. Several may share an id and PRBs, with other resource elements."""

    id: int
    symbols: range
    first_prb: int
    prbs: int  # 0 for the rest of the carrier
    step: int
    element_mask: int
    beam: int
    is_scattered: bool  # an extension picks among its PRBs
    frequency_offset: int | None  # from the carrier's centre, in half subcarriers of its own


class ControlMessage(NamedTuple):
    type: int
    compression: int  # the byte as sent, which is 0 where compression is static
    sections: list[Announcement]
    time_offset: int | None = None  # in periods of 30.72 MHz, like the prefix
    prefix: int | None = None
    fft_size: int | None = None
    spacing_hz: float | None = None


def control_of(message: Message) -> ControlMessage | None:
    """A C-plane message, or None if it is cut short. Types other than 1 and 3 give no sections."""
    body, symbol = message.body, message.symbol
    count, kind = body[0], body[1]
    if kind not in (DATA, MIXED):
        return ControlMessage(kind, 0, [])
    try:
        control, at = ControlMessage(kind, body[2], []), 4
        if kind == MIXED:
            time, structure, prefix, byte = struct.unpack_from(">HBHB", body, 2)
            frame = _FFT_SIZES.get(structure >> 4), _SPACINGS.get(structure & 15)
            control, at = ControlMessage(kind, byte, [], time, prefix, *frame), 8
        previous = 0
        for _ in range(count):
            word, masked, beam = struct.unpack_from(">IHH", body, at)
            offset = struct.unpack_from(">i", body, at + 8)[0] >> 8 if kind == MIXED else None
            at, follows, is_scattered = at + (12 if kind == MIXED else 8), beam >> 15, False
            while follows:
                follows, extension = body[at] >> 7, body[at] & 127
                words = int.from_bytes(body[at + 1 : at + 2 + (extension in _LONG_EXTENSIONS)])
                at, is_scattered = at + 4 * max(words, 1), is_scattered or extension in _SCATTERING
            symbol += max(previous, 1) if word & _NEXT_SYMBOL else 0
            previous = masked & 15
            prbs = word >> 8 & 1023, word & 255, 2 if word & _EVERY_OTHER else 1
            symbols, rest = range(symbol, symbol + previous), (beam & 0x7FFF, is_scattered, offset)
            control.sections.append(Announcement(word >> 20, symbols, *prbs, masked >> 4, *rest))
    except (struct.error, IndexError):
        return None
    return control
