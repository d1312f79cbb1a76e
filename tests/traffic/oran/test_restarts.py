"""Every intact slot comes through a restart, and doubled or late packets make no slot."""

import numpy as np
import pytest

from megastation import OranCapture
from tests.traffic.oran.packets import announced, control, draw, message, save, section
from tests.traffic.oran.test_receiver import received

PACKETS = 30  # of a slot


def sent(seed, numbers, prbs=4):
    """The messages of two streams, and each slot's values."""
    rng, messages, slots = np.random.default_rng(seed), [], []
    for number in numbers:
        messages += [control([announced(0, prbs, 14)], number, eaxc=eaxc) for eaxc in (0, 1)]
        slots.append(np.zeros((14, 2, 48, 2), int))
        for symbol, eaxc in np.ndindex(14, 2):
            *packed, slots[-1][symbol, eaxc, : 12 * prbs] = draw(rng, prbs)
            messages.append(message(0, section(*packed), number, symbol, eaxc))
    return messages, slots


def air_times(messages, start=0.0):
    return list(4000 + start + np.arange(len(messages)) * 5e-4 / PACKETS)


@pytest.fixture
def read(tmp_path):
    def read(messages, times=None):
        capture = OranCapture(save(tmp_path / "a.pcap", messages, times), {"scs": 30, "prbs": 4})
        grids = list(capture.slots())
        numbers, counts = [grid.time.number for grid in grids], capture.counts
        assert numbers == sorted(set(numbers))
        fates = "received", "control", "duplicate", "late", "stray"
        assert sum(counts[name] for name in fates) == len(messages)
        return grids, {name: count for name, count in counts.items() if count}

    return read


def are(grids, slots):
    whole = [grid.values() for grid in grids if not grid.losses]
    return len(whole) == len(slots) and all(map(np.array_equal, whole, slots))


@pytest.mark.parametrize("shift", [0, 0.03, 3600, -3600])
@pytest.mark.parametrize(
    "first, second",
    [
        (range(12), range(12)),
        (range(1), range(6)),
        (range(4), range(1)),
        (range(8), range(7, 9)),
        (range(2, 4), range(6)),
        (range(20, 23), range(2)),
        (range(4, 30, 5), range(3, 40, 5)),
    ],
)
def test_joined_captures_give_every_slot(read, first, second, shift):
    (a, before), (b, after) = sent(1, first), sent(2, second)
    grids, counts = read(a + b, air_times(a) + air_times(b, shift))
    assert are(grids, before + after)
    slots = len(grids)
    assert counts == {"received": 28 * slots, "control": 2 * slots, "restarts": 1}


@pytest.mark.parametrize("slots", [1, 3, 9])
def test_a_capture_that_is_played_three_times_gives_its_slots_three_times(read, slots):
    messages, values = sent(1, range(slots))
    for times in air_times(messages) * 3, air_times(messages * 3):
        grids, counts = read(messages * 3, times)
        assert are(grids, values * 3) and counts["restarts"] == 2


def test_a_sender_that_starts_again_with_the_same_samples_is_followed(read):
    (a, before), (b, after) = sent(1, range(3)), sent(1, range(6))
    assert are(read(a + b, air_times(a + b))[0], before + after)


@pytest.mark.parametrize("kept", [slice(12), slice(25), slice(10, None), slice(3, 40)])
def test_a_restart_does_not_fill_the_holes_of_an_open_slot(read, kept):
    a, (b, after) = sent(1, range(2))[0][kept], sent(2, range(3))
    grids, counts = read(a + b)
    assert are(grids[-3:], after) and counts["restarts"] == 1 and "late" not in counts


def test_announcements_go_with_their_side_of_a_restart(read):
    (a, before), (b, after) = sent(1, range(2), prbs=2), sent(2, range(3))
    del b[PACKETS + 2 : 2 * PACKETS]
    grids, counts = read([*a, control([announced(0, 2, 14)], 3), *b, *sent(3, [4])[0]])
    assert are(grids[:-1], before + after[::2]) and counts["lost_slots"] == 1


def mirrored(messages, lag):
    order = sorted((n + late, n) for n in range(len(messages)) for late in (0, lag + 0.5))
    return [messages[n] for _, n in order]


@pytest.mark.parametrize("lag", [0, 5, PACKETS, 6 * PACKETS])
def test_a_mirrored_port_makes_no_slots(read, lag):
    (a, before), (b, after) = sent(1, range(10)), sent(2, range(10))
    doubled = mirrored(a, lag)
    grids, counts = read(doubled, air_times(doubled))
    assert are(grids, before) and "restarts" not in counts
    for joined in doubled + mirrored(b, lag), mirrored(a + b, min(lag, 5)):
        grids, counts = read(joined, air_times(joined))
        assert are(grids, before + after) and len(grids) == 20 and counts["restarts"] == 1


@pytest.mark.parametrize("slots", [1, 6])
def test_nor_do_copies_that_come_in_batches(read, slots):
    messages, values = sent(1, range(12))
    times, size = air_times(messages), slots * PACKETS
    order = [n for at in range(0, len(messages), size) for n in [*range(at, at + size)] * 2]
    grids, counts = read([messages[n] for n in order], [times[n] for n in order])
    assert are(grids, values) and "restarts" not in counts


def test_nor_do_late_damaged_or_stray_packets(read):
    (messages, values), other = sent(1, range(12)), sent(2, [5, 900])[0]
    slots = [messages[at : at + PACKETS] for at in range(0, len(messages), PACKETS)]
    slots[6] += [other[9], other[9], other[-1], other[-1]]
    slots[8], slots[9] = slots[9], slots[8]
    slots[10] += slots[1]  # a whole slot, too late
    slots[11] += slots[2][8:]  # and most of one, at the very end
    slots[1], slots[2] = [], slots[2][:8]
    grids, counts = read([each for slot in slots for each in slot])
    assert are(grids, values[:1] + values[3:]) and len(grids) == 11
    assert (counts["late"], counts["stray"]) == (28 + 22, 2) and "restarts" not in counts


def test_a_second_pass_with_the_other_elements_is_no_restart(read):
    rng, even = np.random.default_rng(1), np.arange(24) // 2 % 2 == 0
    drawn = [draw(rng, 4) for _ in range(14)]
    [grid], _ = read(
        [
            message(0, section(mantissas * mask, shifts), 0, symbol)
            for mask in (even, ~even)
            for symbol, (mantissas, shifts, _) in enumerate(drawn)
        ]
    )
    assert np.array_equal(grid.values()[:, 0], [values for *_, values in drawn])


@pytest.mark.parametrize("seed", [1, 2])
def test_a_live_sender_that_restarts_at_once_loses_nothing(seed):
    (a, before), (b, after) = sent(1, range(10)), sent(seed, range(3))
    grids, receiver = received(a + b)
    assert are(grids, before + after) and receiver.counts["restarts"] == 1
