"""The reader, on what real equipment does to the format."""

import gzip
import hashlib
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from megastation import OranCapture
from megastation.kernels.nr.compression import Compression
from tests.traffic.oran.packets import (
    announced,
    control,
    draw,
    ethernet,
    fields,
    message,
    save,
    section,
)

SET = {"scs": 30}


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def read(tmp_path):
    def read(frames, keys=SET, direction="up", times=None):
        capture = OranCapture(save(tmp_path / "a.pcap", frames, times), keys)
        slots = list(capture.slots(direction))
        return slots, {name: count for name, count in capture.counts.items() if count}

    return read


def slot(rng, number, symbols=range(14), streams=(0,), prbs=3, **header):
    return [
        message(0, section(*draw(rng, prbs)[:2]), number, symbol, eaxc, **header)
        for symbol in symbols
        for eaxc in streams
    ]


@pytest.mark.parametrize("header", [False, True])
@pytest.mark.parametrize("name", ["bfp8", "bfp9", "bfp12", "bfp14", "bfp16", "none", "none12"])
def test_the_compression_is_told_from_the_sizes(tmp_path, rng, name, header):
    has_exponent, width = Compression.parse(name)
    *sent, values = draw(rng, 24, width, (0, 16) if has_exponent else None)
    frames = [
        control([announced(0, 24, 1)], 0),
        message(0, section(*sent, width, header=header), 0, 0),
    ]
    capture = OranCapture(save(tmp_path / "a.pcap", frames), SET)
    link, [grid] = capture.link(), capture.slots()
    assert (link.compression.name, link.layout.static is None, link.prbs) == (name, header, 24)
    assert np.array_equal(grid.values()[0, 0], values)  # which pass int16 by far


def test_dynamic_sections_may_differ_in_width(read, rng):
    (*a, first), (*b, second) = draw(rng, 2, 9), draw(rng, 3, 16, None)
    body = section(*a, 9, header=True) + section(*b, 16, first=2, header=True)
    [grid], _ = read([message(0, body, 0, 0)])
    wide = Compression(True, 16)
    for values in grid.values(), wide.unpack(grid.packed(wide)):
        assert np.array_equal(values[0, 0], np.vstack([first, second]))


@pytest.mark.parametrize("is_silent", [False, True])
def test_a_count_of_zero_is_the_whole_carrier_in_a_jumbo_frame(tmp_path, rng, is_silent):
    mantissas, shifts, _ = draw(rng, 273)
    body = section(mantissas * (not is_silent), shifts * (not is_silent), count=0)
    link = OranCapture(save(tmp_path / "a.pcap", [message(0, body, 0, 0)])).link()
    assert (len(body), link.prbs, link.compression.name, link.numerology) == (7648, 273, "bfp9", 1)


def test_loss_goes_by_the_grid_and_not_by_sequence_numbers(read, rng):
    frames = [control([announced(0, 3, 14)], n, eaxc=e) for n in range(4) for e in (1, 2)]
    for number in 0, 1, 3:
        frames += [
            message(0, section(*draw(rng, 3)[:2]), number, s, eaxc, sequence=rng.integers(256))
            for s in range(14)
            for eaxc in (1, 2)
            if (number, s, eaxc) != (1, 5, 2)
        ]
    frames[20:20] = [frames.pop(12), frames[9]]
    slots, counts = read(frames)
    assert [grid.losses for grid in slots] == [[], [(2, 5, 3)], []] and slots[0].streams == (1, 2)
    assert counts == {
        "received": 83,
        "control": 8,
        "duplicate": 1,
        "reordered": 1,
        "lost_slots": 1,
        "missing": 29,
        "missing_prbs": 87,
    }


def test_padding_and_other_traffic_are_passed_over(read, rng):
    *sent, values = draw(rng, 1)
    one = message(0, section(*sent), 0, 0)
    ptp, delay = bytes(12) + b"\x88\xf7" + bytes(46), fields((0x1005, 16), (20, 16)) + bytes(20)
    frames = [ptp, delay, ethernet(one, tags=2) + b"\xff" * 22, ethernet(one, tags=0)[:30]]
    [grid], counts = read(frames)
    assert np.array_equal(grid.values()[0, 0], values)
    assert counts == {"received": 1, "foreign": 2, "truncated": 1}


def test_a_symbol_comes_in_several_packets_and_sections(read, rng):
    mantissas, shifts, values = draw(rng, 51)

    def part(prbs, **more):
        return section(mantissas[prbs], shifts[prbs], first=prbs.start, **more)

    halves = [announced(0, 3, 1, 8, mask) for mask in (0xAAA, 0x555)]
    weights = fields((1, 1), (1, 7), (2, 8), (0, 48)) + fields((0, 1), (11, 7), (1, 16), (0, 8))
    frames = [
        control([*halves, announced(3, 48, 2, 9, extension=weights), announced(0, 3, 1, 7)], 0),
        message(0, part(slice(0, 3)) + part(slice(3, 28)), 0, 0),
        message(0, part(slice(28, 51, 2), rb=1) + part(slice(29, 51, 2), rb=1), 0, 0),
        message(0, part(slice(3, 51), step=1), 0, 0),
    ]
    [grid], counts = read(frames)
    assert counts == {"received": 3, "control": 1} and np.array_equal(grid.values()[0, 0], values)
    assert np.array_equal(grid.values()[1, 0, 36:], values[36:])


def test_sections_with_complementary_elements_are_joined(read, rng):
    mantissas, shifts, values = draw(rng, 2)
    even = np.arange(24) // 2 % 2 == 0
    [grid], _ = read([message(0, section(mantissas * m, shifts), 0, 0) for m in (even, ~even)])
    assert np.array_equal(grid.values()[0, 0], values)


def test_messages_may_be_joined_or_cut_by_ecpri_or_by_ip(read, rng):
    whole = slot(rng, 0, range(4), prbs=5)
    joined = b"\x11" + whole[0][1:].ljust(159, b"\0")[: -(-len(whole[0]) // 4) * 4 - 1] + whole[1]
    cut = [
        whole[2][:2] + struct.pack(">H", len(piece) + 4) + whole[2][4:7] + bytes([mark]) + piece
        for piece, mark in ((whole[2][8:70], 0), (whole[2][70:], 0x81))
    ]
    [plain], _ = read(whole)
    [grid], _ = read([joined, *cut, whole[3]])
    assert np.array_equal(grid.values(), plain.values())
    frames = []
    for name, each in enumerate(whole):
        udp = bytes(8) + each
        for flags, piece in (8, udp[64:]), (0x2000, udp[:64]):
            ip = struct.pack(">BxHHHBB10x", 0x45, 20 + len(piece), name, flags, 64, 17)
            frames.append(bytes(12) + b"\x08\x00" + ip + piece)
    assert np.array_equal(read(frames)[0][0].values(), plain.values())


def test_a_start_inside_a_slot_and_the_gaps_of_tdd_are_no_loss(read, rng):
    frames = slot(rng, 5118, range(9, 14), (0, 1), down=True)[1:]
    for number, symbols in (5119, 14), (5120, 6), (5123, 14):
        frames += [control([announced(0, 3, symbols)], number, eaxc=e, down=True) for e in (0, 1)]
        frames += [control([announced(0, 3, 14)], number + 2)]  # the uplink's, and early
        frames += slot(rng, number, range(symbols), (0, 1), down=True)
    frames[-5:] = [control([announced(0, 3, 14)], 5124, down=True)]
    slots, counts = read(frames, direction="down")
    assert [tuple(grid.time) for grid in slots] == [
        (5118, 255, 18), (5119, 255, 19), (5120, 0, 0), (5123, 0, 3)
    ]  # fmt: skip
    assert [grid.is_cut for grid in slots] == [True, False, False, True] and "missing" not in counts


def test_a_damaged_packet_does_not_change_what_is_inferred(tmp_path, rng):
    frames = [frame for number in range(16) for frame in slot(rng, number, prbs=11)]
    body = section(*draw(rng, 3)[:2], first=200)
    frames += [message(0, body, 7, 0, eaxc=99, numerology=3), message(0, body, 15, 0)]
    frames.append(ethernet(frames[0], ru=bytes(6)))
    link = OranCapture(save(tmp_path / "a.pcap", frames)).link()
    assert (link.streams, link.prbs, link.numerology) == ((0,), 11, 1)


def test_a_stray_number_and_a_restart(read, rng):
    frames = [*slot(rng, 700), *slot(rng, 701), *slot(rng, 3), *slot(rng, 4)]
    frames.insert(20, slot(rng, 2000, [0])[0])
    slots, counts = read(frames)
    assert [grid.time.number for grid in slots] == [700, 701, 5123, 5124]
    assert counts == {"received": 56, "stray": 1, "restarts": 1}


@pytest.mark.parametrize("numerology", range(4))
def test_the_spacing_shows_in_the_pace_or_the_flag_is_named(tmp_path, rng, numerology):
    frames = slot(rng, 0, numerology=numerology)
    times = (np.arange(14) / 14e3 + rng.uniform(0, 2e-5, 14)) / 2**numerology
    assert OranCapture(save(tmp_path / "a.pcap", frames, times)).link().numerology == numerology
    with pytest.raises(ValueError, match="--set scs="):
        list(OranCapture(save(tmp_path / "a.pcap", frames)).slots())


def test_what_cannot_be_read_is_named(read, rng):
    mantissas, shifts, _ = draw(rng, 6)
    mu_law = bytearray(section(mantissas, shifts, header=True))
    mu_law[4] = 0x93
    two = [ethernet(frame, ru=bytes([2, 0, 0, 0, 0, n])) for n in (7, 8) for frame in slot(rng, 0)]
    for frames, keys, cause in (
        ([message(0, bytes(mu_law), 0, 0)], {}, "mu-law, which is not read"),
        ([message(0, section(mantissas, shifts + 0x90), 0, 0)], {}, "Block scaling"),
        (slot(rng, 0), {"compression": "bfp14"}, "but as bfp9"),
        (slot(rng, 0), {"prbs": 2}, "PRB 2, and prbs is 2"),
        (slot(rng, 1), {"scs": 15}, "set numerology"),
        (slot(rng, 0, down=True), {}, "only 14 downlink U-plane"),
        ([ethernet(frame)[:64] for frame in slot(rng, 0)], {}, "capture whole packets"),
        (two, {}, "02:00:00:00:00:08; choose one with --set ru_address"),
        (slot(rng, 0), {"compression": "zip"}, "must be none, or bfp1"),
    ):
        with pytest.raises(ValueError, match=cause):
            read(frames, SET | keys)
    assert read(two, SET | {"ru_address": "02:00:00:00:00:08"})[1]["other_stream"] == 14


@settings(max_examples=60)
@given(st.lists(st.tuples(st.integers(24, 5000), st.integers(0, 255)), max_size=12))
def test_damaged_bytes_are_counted_or_refused(tmp_path_factory, changes):
    rng, path = np.random.default_rng(0), tmp_path_factory.getbasetemp() / "damaged.pcap.gz"
    frames = [f for n in range(3) for f in (control([announced(0, 3, 14)], n), *slot(rng, n))]
    data = bytearray(save(path, frames).read_bytes())
    for at, value in changes:
        data[at] = value
    path.write_bytes(gzip.compress(data))
    try:
        numbers = [g.time.number for g in OranCapture(path, SET).slots() if g.values().size]
    except ValueError as error:
        assert str(path) in str(error) and changes
    else:
        assert numbers == sorted(set(numbers)) and (changes or numbers == [0, 1, 2])


@pytest.mark.parametrize("width", range(1, 17))
def test_packing_takes_the_least_exponent_and_rounds(rng, width):
    compression, top = Compression(True, width), 1 << width - 1
    values = (rng.normal(size=(5, 48, 2)) * 4 ** np.arange(5)[:, None, None] * 20).astype(int)
    values[0, :12] = np.clip(values[0, :12], -top, top - 1)
    values[0, 0] = -top, top - 1
    packed = compression.pack(values)
    errors = abs(compression.unpack(packed) - values).reshape(5, 4, -1).max(axis=-1)
    assert packed[0, 0, 0] == 0 and (2 * errors <= 2.0 ** packed[..., 0]).all()


def digest(values):
    return hashlib.sha256(values.astype("<i2").tobytes()).hexdigest()[:16]


def test_ocudus_packets_hold_aerials_samples(shared):
    folder = shared / "oran" / "captures"
    for name, known in (
        ("pusch_bfp9_static", "6201b9d6a1a138a3"),
        ("uci_on_pusch_bfp14_dynamic", "4067ebb83fa04d72"),
    ):
        [grid] = OranCapture(folder / f"{name}.pcap").slots()
        assert digest(grid.values()) == known and not grid.losses
    prach = sorted(
        OranCapture(folder / "prach_bfp14_type3.pcap").prach(), key=lambda s: (s.symbol, s.eaxc)
    )
    assert digest(np.array([each.values for each in prach])) == "cf3b3ed85ebbd1f1"
    assert prach[0][-4:] == (30e3, 4096, 484, -3252)
    # A Zadoff-Chu sequence has the same power on each of its subcarriers, and on no others.
    power = sum((each.values**2).sum(axis=1) for each in prach)
    assert np.array_equal(np.flatnonzero(power > power.max() / 8), np.arange(2, 141))
    assert np.array_equal(prach[0].preamble, prach[0].values[2:141])


def test_prach_is_kept_out_of_the_data(tmp_path, rng):
    head = fields((1, 8), (3, 8), (484, 16), (12, 4), (1, 4), (0, 24))
    request = message(
        2, head + announced(0, 12, 1, id=5) + fields((-8, 24), (0, 8)), 0, 0, filter=3
    )
    *sent, values = draw(rng, 12, 14)
    frames = [request, control([announced(0, 3, 14)], 0), *slot(rng, 0)]
    frames.insert(3, message(0, section(*sent, 14, id=5), 0, 0))  # the same stream, and no filter
    capture = OranCapture(save(tmp_path / "a.pcap", frames), SET)
    [symbol], [grid] = capture.prach(), capture.slots()
    assert np.array_equal(symbol.preamble, values[2:141]) and symbol.frequency_offset == -8
    assert (grid.prbs, capture.counts["prach"], capture.counts["received"]) == (3, 1, 14)
