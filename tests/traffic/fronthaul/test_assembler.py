import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from megastation.kernels.reference import mimo, ofdm
from megastation.traffic.cells import load_cell
from megastation.traffic.fronthaul.repair import repair
from megastation.traffic.generator import Generator

FATES = ("received", "duplicate", "truncated", "foreign", "far_ahead", "late", "stray", "downlink")


@pytest.mark.parametrize("at", [1, 17, 24, 36])
@pytest.mark.parametrize(
    ("count", "make"),
    [
        ("duplicate", lambda wire: wire.packet(0, 1, 0)[:64] + bytes(256)),
        ("truncated", lambda wire: wire.packet(1, 4, 3)[:100]),
        ("foreign", lambda wire: b"hello"),
        ("foreign", lambda wire: wire.packet(1, 2, 0)),
        ("foreign", lambda wire: wire.packet(1, 6, 0)),
        ("foreign", lambda wire: wire.packet(1, 3, 4)),
        ("foreign", lambda wire: wire.packet(1, 4, 3) + b"!"),
        ("far_ahead", lambda wire: wire.packet(50, 1, 0)),
        ("far_ahead", lambda wire: wire.packet(2**31, 1, 0)),
        ("stray", lambda wire: wire.packet(20, 1, 0)),
        ("downlink", lambda wire: wire.packet(1, 5, 1)),
    ],
)
def test_an_intruder_is_counted_and_harms_nothing(wire, at, count, make):
    packets = wire.packets(range(3))
    packets.insert(at, make(wire))
    result = wire.assemble(packets)
    assert (result.whole, result.counts) == ([0, 1, 2], {"received": 36, count: 1})


def test_a_first_packet_with_a_wild_number_is_not_followed(wire):
    result = wire.assemble([wire.packet(9999, 1, 0), *wire.packets([7, 8])])
    assert (result.whole, result.counts) == ([7, 8], {"received": 24, "far_ahead": 1})


def test_a_16_bit_packet_cut_to_the_12_bit_length_is_truncated(wire):
    packets = wire.packets([0])
    packets.insert(6, packets[6][: 64 + 3 * 64])
    assert wire.assemble(packets).counts == {"received": 12, "truncated": 1}


def test_a_packet_is_waited_for_until_a_later_frames_symbol_completes(wire):
    packets = wire.packets(range(2))
    slow = packets.pop(5)
    result = wire.assemble([*packets[:14], slow, *packets[14:]])
    assert (result.whole, result.counts) == ([0, 1], {"received": 24, "reordered": 1})
    result = wire.assemble([*packets[:15], slow, *packets[15:]])
    assert (result.whole, result.counts) == ([1], {"received": 23, "missing": 1, "late": 1})
    assert "symbol 3 antenna 1" in result.frames[0].damage and not result.frames[1].damage


def test_a_seconds_silence_closes_a_frame(wire):
    result = wire.assemble(wire.packets([0]), [0] * 11 + [1.5])
    assert result.times[-1] == 1 and result.counts == {"received": 11, "missing": 1, "late": 1}
    assert wire.assemble(wire.packets([0]), [0] * 11 + [0.9]).whole == [0]


def test_a_dead_antenna_gives_silence_and_not_an_earlier_frames_samples(wire):
    rest = [p for i, p in enumerate(wire.packets(range(6, 20))) if i % 4 != 2]
    result = wire.assemble(wire.packets(range(6)) + rest)
    assert list(result.frames) == list(range(20)) and result.counts["missing"] == 14 * 3
    for number in range(6, 20):
        expected = wire.iq_of(number)
        expected[:, 2] = 0
        assert np.array_equal(result.frames[number].iq, expected)


def test_lost_frames_and_a_wrap_are_followed(wire):
    numbers = [2**32 - 2, 2**32 - 1, 2**32, 2**32 + 3]
    result = wire.assemble(wire.packets(numbers))
    assert result.whole == numbers
    assert result.counts == {"received": 48, "missing": 24, "lost_frames": 2}


@pytest.mark.parametrize("pause", [0, 2, -2])
@pytest.mark.parametrize("first", [0, 1, 500, 2**30])
def test_a_restart_is_followed_at_once(wire, first, pause):
    result = wire.assemble(wire.packets([first, first + 1, 0, 1]), [5] * 24 + [5 + pause] * 24)
    assert result.whole == list(range(first, first + 4))
    assert result.counts == {"received": 48, "restarts": 1}


@pytest.mark.parametrize("before", [[], [6]])
@pytest.mark.parametrize(("cut", "pause"), [(1, 0.1), (2, 0), (3, 0), (6, 0), (11, 0), (6, -3)])
def test_a_restart_onto_a_half_received_frame_is_not_merged_with_it(wire, before, cut, pause):
    halves = zip(wire.packets([7]), wire.packets([40]), strict=True)
    old = wire.packets(before) + [head[:64] + other[64:] for head, other in halves][:cut]
    result = wire.assemble(old + wire.packets([7, 8]), [5] * len(old) + [5 + pause] * 24)
    assert [result.frames[number].sent_number for number in result.whole] == [*before, 7, 8]
    assert sum(result.counts.get(fate, 0) for fate in FATES) == len(old) + 24
    assert "duplicate" not in result.counts


@pytest.mark.parametrize("gap", [39, 45, 5000])
def test_a_gap_of_any_length_costs_only_its_own_frames(wire, gap):
    numbers = [0, 1, 2 + gap, 3 + gap]
    result = wire.assemble(wire.packets(numbers))
    assert result.whole == numbers
    assert result.counts == {"received": 48, "missing": 12 * gap, "lost_frames": gap}


def test_a_frame_that_comes_after_the_next_is_not_lost(wire):
    result = wire.assemble(wire.packets([0, 2, 1, 3]))
    assert [result.frames[number].sent_number for number in result.whole] == [0, 2, 1, 3]
    assert result.counts == {"received": 48}


def test_a_doubled_symbol_is_no_restart(wire):
    packets = wire.packets(range(3))
    result = wire.assemble([p for at in range(0, 36, 4) for p in packets[at : at + 4] * 2])
    assert (result.whole, result.counts) == ([0, 1, 2], {"received": 36, "duplicate": 36})


def test_a_sender_with_a_dead_antenna_is_followed_through_a_restart(wire):
    packets = [p for i, p in enumerate(wire.packets([*range(8), *range(3)])) if i % 4]
    frames = wire.assemble(packets).frames.values()
    assert [frame.sent_number for frame in frames] == [*range(8), *range(3)]


stretches = st.tuples(
    st.integers(0, 12) | st.sampled_from([45, 60, 1000, 2**31, 2**32 - 2]),
    st.integers(1, 4),
    st.integers(0, 11),
    st.integers(0, 11),
)


@settings(max_examples=120)
@given(st.lists(stretches, max_size=5))
def test_every_intact_frame_of_stretches_cut_anywhere_comes_out(wire, traffic):
    packets, intact, torn = [], [], set()
    for first, count, head, tail in traffic:
        numbers = [number % 2**32 for number in range(first - 1, first + count + 1)]
        # The pieces of two frames with one number cannot be told apart.
        assume(not torn & set(numbers))
        torn |= {numbers[0]} if head else set()
        torn |= {numbers[-1]} if tail else set()
        packets += wire.packets(numbers)[12 - head : 12 * (count + 1) + tail]
        intact += numbers[1:-1]
    result = wire.assemble(packets)
    assert [result.frames[number].sent_number for number in result.whole] == intact


@given(st.data())
def test_order_within_a_frame_does_not_matter(wire, data):
    packets = [p for f in range(3) for p in data.draw(st.permutations(wire.packets([f])))]
    assert wire.assemble(packets).whole == [0, 1, 2]


bursts = st.tuples(
    st.integers(0, 7) | st.sampled_from([39, 45, 1000, 2**31, 2**32 - 1]),
    st.lists(st.integers(0, 11), max_size=12) | st.just(range(12)),
    st.sampled_from([320] * 8 + [0, 10, 100, 256]),
    st.sampled_from([0, 0, 0, 0.6, 1.5]),
)


@settings(max_examples=300)
@given(st.lists(bursts, max_size=14))
def test_every_packet_has_one_fate_and_only_its_own_frame(wire, traffic):
    packets, times, now = [], [], 0
    for frame, picks, length, pause in traffic:
        whole, now = wire.packets([frame]), now + pause
        packets += [whole[pick][:length] for pick in picks]
        times += [now] * len(picks)
    result = wire.assemble(packets, times)
    counts = result.counts
    assert sum(counts.get(fate, 0) for fate in FATES) == len(packets)
    frames = len(result.frames) + counts.get("lost_frames", 0)
    assert counts.get("received", 0) + counts.get("missing", 0) == 12 * frames
    if all(len(packet) != 256 for packet in packets):
        assert result.whole == [n for n, frame in result.frames.items() if not frame.damage]


@pytest.mark.parametrize("places", [[(5, 3)], [(1, 3)], [(0, 3), (2, 3), (5, 3), (5, 0), (6, 1)]])
def test_a_repaired_frame_equalises_nearly_as_well_as_a_whole_one(places):
    settings = {"fft_size": 256, "ofdm_data_num": 160, "freq_orthogonal_pilot": False}
    cell = load_cell("12x4", settings).cell
    whole, missing = Generator(cell, 45).frame(0).iq, np.zeros((14, 12), bool)
    missing[tuple(zip(*places, strict=True))] = True

    def equalised(iq):
        shares = [mimo.estimate_channel(cell, bins, 1) for bins in ofdm.spectrum(cell, iq[:4])]
        heard = ofdm.ofdm_demodulate(cell, iq[4:]).transpose(2, 1, 0)
        return np.linalg.pinv(np.concatenate(shares, axis=-1)) @ heard

    def error(iq):
        return np.mean(np.abs(equalised(iq) - equalised(whole)) ** 2)

    damaged = np.where(missing[..., None, None], np.int16(0), whole)
    before = error(damaged)
    repair(cell, damaged, missing)
    assert error(damaged) < before / 100
    assert np.array_equal(damaged[~missing], whole[~missing])
