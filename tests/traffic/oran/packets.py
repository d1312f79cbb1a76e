"""O-RAN's packets written out field by field, with none of the product's code."""

import struct

import numpy as np

RU, DU = bytes.fromhex("0a0000000002"), bytes.fromhex("0a0000000001")


def fields(*pairs):
    """From (value, bits), highest first."""
    text = "".join(f"{int(value) % (1 << bits):0{bits}b}" for value, bits in pairs)
    return int(text, 2).to_bytes(len(text) // 8)


def draw(rng, prbs, width=9, exponents=(0, 5)):
    """Mantissas [PRB][24], exponents (None without compression), and the values that they mean."""
    mantissas = rng.integers(-(1 << width - 1), 1 << width - 1, (prbs, 24))
    shifts = None if exponents is None else rng.integers(*exponents, prbs)
    values = mantissas if shifts is None else mantissas << shifts[:, None]
    return mantissas, shifts, values.reshape(-1, 2)


def section(mantissas, shifts, width=9, first=0, id=0, header=False, count=None, rb=0, step=0):
    count = len(mantissas) if count is None else count
    data = fields((id, 12), (rb, 1), (step, 1), (first, 10), (count, 8))
    data += fields((width, 4), (shifts is not None, 4), (0, 8)) if header else b""
    for prb, row in enumerate(mantissas.tolist()):
        data += b"" if shifts is None else bytes([shifts[prb]])
        data += fields(*((value, width) for value in row))
    return data


def message(kind, body, slot, symbol, eaxc=0, down=False, filter=0, sequence=0, numerology=1):
    subframes, within = divmod(slot, 1 << numerology)
    place = (subframes // 10, 8), (subframes % 10, 4), (within, 6), (symbol, 6)
    body = fields((down, 1), (1, 3), (filter, 4), *place) + body
    return (
        fields((1, 4), (0, 4), (kind, 8), (len(body) + 4, 16), (eaxc, 16), (sequence, 8), (128, 8))
        + body
    )


def announced(first, prbs, symbols, id=0, mask=0xFFF, extension=b""):
    head = (id, 12), (0, 2), (first, 10), (prbs, 8), (mask, 12), (symbols, 4)
    return fields(*head, (bool(extension), 1), (0, 15)) + extension


def control(sections, slot, symbol=0, **header):
    return message(2, bytes([len(sections), 1, 0, 0]) + b"".join(sections), slot, symbol, **header)


def ethernet(payload, tags=1, ru=RU):
    ends = ru + DU if payload[1] == 2 or payload[8] >> 7 else DU + ru
    return (ends + b"\x81\x00\xe0\x05" * tags + b"\xae\xfe" + payload).ljust(60, b"\0")


def save(path, frames, times=None):
    """Messages are put in Ethernet frames."""
    frames = [ethernet(frame) if frame[0] >> 4 == 1 else frame for frame in frames]
    with path.open("wb") as file:
        file.write(struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 65535, 1))
        for frame, time in zip(
            frames, np.zeros(len(frames)) if times is None else times, strict=True
        ):
            stamp = divmod(round(1e6 * time), 10**6)
            file.write(struct.pack("<4I", *stamp, len(frame), len(frame)) + frame)
    return path


def frames_in(path):
    data, at = path.read_bytes(), 24
    while at < len(data):
        size = struct.unpack_from("<I", data, at + 8)[0]
        yield data[at + 16 : at + 16 + size]
        at += 16 + size
