import gzip
import lzma
import os
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from megastation.traffic.fronthaul import capture
from megastation.traffic.fronthaul.assembler import Assembler

CLEAN = {"received": 24}
LINKS = {
    "ethernet": (1, lambda kind: bytes(12) + kind),
    "two VLAN tags": (1, lambda kind: bytes(12) + b"\x88\xa8\0\1\x81\0\0\2" + kind),
    "cooked": (113, lambda kind: bytes(14) + kind),
    "cooked v2": (276, lambda kind: kind + bytes(18)),
    "loopback": (0, lambda kind: b"\2\0\0\0"),
    "raw": (101, lambda kind: b""),
}


def ipv6(body, id=None, offset=0, more=False):
    if id is not None:
        body = struct.pack("!BxHI", 17, offset | more, id) + body
    options = bytes([17 if id is None else 44]) + bytes(7)
    return struct.pack("!IHBB32x", 6 << 28, 8 + len(body), 0, 64) + options + body


def pcapng(frames, order="<", kind=6):
    def block(kind, body):
        body += bytes(-len(body) % 4)
        size = struct.pack(f"{order}I", 12 + len(body))
        return struct.pack(f"{order}I", kind) + size + body + size

    data = block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1))
    data += block(1, struct.pack(f"{order}HxxIHHB3x4x", 101, 0, 9, 1, 9))
    data += block(1, struct.pack(f"{order}HxxI", 0, 0)) + block(4, bytes(4))
    for index, frame in enumerate(frames):
        link = index % 2 if kind != 3 else 0
        frame, ticks = bytes(4 * link) + frame, (5000 + index) * (10**3 if link else 10**6)
        fields = link, *divmod(ticks, 2**32), len(frame), len(frame)
        layout = {6: "5I", 2: "Hxx4I", 3: "I"}[kind]
        data += block(kind, struct.pack(order + layout, *fields[-1 if kind == 3 else 0 :]) + frame)
    return data


@pytest.fixture(scope="module")
def datagrams(wire):
    return [wire.udp(packet) for packet in wire.packets(range(2))]


def fragments(ip, datagrams):
    return [
        [ip(whole[at : at + 120], id, at, at + 120 < len(whole)) for at in (0, 120, 240)]
        for id, whole in enumerate(datagrams)
    ]


@pytest.mark.parametrize("name", LINKS)
def test_link_layers(wire, datagrams, name):
    link, head = LINKS[name]
    for ip, kind in ((wire.ipv4, b"\x08\0"), (ipv6, b"\x86\xdd")):
        frames = [head(kind) + ip(datagram) + b"tail" for datagram in datagrams]
        frames[5:5] = head(b"\x08\x06") + bytes(28), head(b"\x08\0") + wire.ipv4(b"x", protocol=6)
        result = wire.read(wire.pcap(frames, link))
        assert (result.whole, result.counts) == ([0, 1], CLEAN | {"foreign": 2})


@pytest.mark.parametrize("order", "<>")
def test_containers_keep_packets_and_times(wire, datagrams, order):
    frames = [*map(wire.ipv4, datagrams)]
    for data, last in (
        (wire.pcap(frames, order=order), 0.023),
        (wire.pcap(frames, order=order, nanoseconds=True), 0.023),
        (pcapng(frames, order), 5.023),
        (pcapng(frames, order, kind=2), 5.023),
        (pcapng(frames, order, kind=3), 0),
        (pcapng(frames[:12]) + pcapng(frames[12:], order), 5.011),
    ):
        result = wire.read(data)
        assert (result.whole, result.counts, result.notes) == ([0, 1], CLEAN, "")
        assert result.times[-1] == pytest.approx(last)


@pytest.mark.parametrize("version", [4, 6])
def test_fragments_in_any_order(wire, datagrams, version):
    pieces = fragments(wire.ipv4 if version == 4 else ipv6, datagrams)
    pairs = zip(pieces[::2], pieces[1::2], strict=True)
    mixed = [piece for a, b in pairs for piece in (a[2], b[0], a[0], b[0], a[1], b[2], b[1])]
    result = wire.read(wire.pcap(mixed))
    assert (result.whole, result.counts) == ([0, 1], CLEAN)
    del pieces[7][1]
    result = wire.read(wire.pcap([piece for each in pieces for piece in each]))
    assert (result.whole, result.counts) == ([1], {"received": 23, "missing": 1, "truncated": 1})


def test_snapped_packets_are_truncated_even_at_the_12_bit_length(wire, datagrams):
    for snap in (10, 24, 40, 28 + 256):
        assert wire.read(wire.pcap(map(wire.ipv4, datagrams), snap=snap)).counts == {
            "truncated": 24
        }


def test_a_capture_may_stop_anywhere_in_a_packet(wire, datagrams):
    frames = [*map(wire.ipv4, datagrams)]
    for write in (wire.pcap, pcapng):
        data = write(frames)
        for size in range(len(write(frames[:-1])) + 1, len(data) - 4, 7):
            result = wire.read(data[:size])
            assert result.whole == [0] and "mid-packet" in result.notes
            assert result.counts == {"received": 23, "missing": 1, "truncated": 1}


def test_what_cannot_be_read_is_named(wire, datagrams):
    data = wire.pcap(map(wire.ipv4, datagrams))
    assert f"damaged at byte {len(data)}" in wire.read(data + b"\xff" * 50).notes
    assert "link type 105" in wire.read(wire.pcap(datagrams, 105)).notes
    for bad, cause in ((b"", "empty"), (data[:9], "header"), (lzma.compress(data), "compressed")):
        with pytest.raises(ValueError, match=cause):
            wire.read(bad)


@pytest.mark.parametrize("buffer", [2**21, 1000, 777])
def test_joined_and_gzipped_captures_are_read_whole(wire, datagrams, monkeypatch, buffer):
    monkeypatch.setattr(capture, "BUFFER_BYTES", buffer)
    frames = [*map(wire.ipv4, datagrams)]
    ethernet = wire.pcap([bytes(12) + b"\x08\0" + each for each in frames], 1, order=">")
    long_block = struct.pack("<II", 4, 3012) + bytes(3000) + struct.pack("<I", 3012)
    data = wire.pcap(frames) + ethernet + pcapng(frames) + long_block + wire.pcap(frames)
    for result in map(wire.read, (data, gzip.compress(data))):
        assert (result.whole, result.notes) == (list(range(8)), "")
        assert result.counts == {"received": 96, "restarts": 3}
    result = wire.read(gzip.compress(data, 0)[:-500])
    assert result.whole == list(range(7)) and "not a whole gzip" in result.notes


def test_a_capture_that_shrinks_is_an_error(wire, datagrams, tmp_path):
    (path := tmp_path / "a.pcap").write_bytes(wire.pcap(map(wire.ipv4, datagrams)))
    reader = capture.Capture(path, Assembler(wire.fronthaul))
    os.truncate(path, 100)
    with pytest.raises(ValueError, match="became shorter"):
        reader.read()


@settings(max_examples=250)
@given(st.data())
def test_a_corrupt_capture_gives_frames_or_a_value_error(wire, datagrams, data):
    frames = [*map(wire.ipv4, datagrams[:4]), *fragments(ipv6, datagrams)[4]]
    frames += fragments(wire.ipv4, datagrams)[5]
    write = data.draw(st.sampled_from([wire.pcap, pcapng]))
    file, starts = bytearray(write(frames)), [0] + [len(write(frames[:n])) for n in range(10)]
    edit = st.tuples(st.sampled_from(starts), st.integers(0, 90), st.binary(min_size=1, max_size=4))
    for start, offset, junk in data.draw(st.lists(edit, max_size=5)):
        file[start + offset : start + offset + len(junk)] = junk
    try:
        result = wire.read(file[: data.draw(st.none() | st.integers(0, len(file)))])
    except ValueError as error:
        assert "pcap" in str(error) or "compressed" in str(error)
    else:
        assert result.counts.get("received", 0) <= 6
