"""Continuous recordings that do not start where, or as, their cell says."""

import re

import numpy as np
import pytest

import megastation
from megastation.kernels.nr.cpu.ldpc import HostDecoder
from megastation.kernels.nr.receive import receive
from megastation.kernels.nr.samples import iq_to_grid, split_slot
from megastation.traffic.frames import quantised
from megastation.traffic.nr.config import load_nr_cell
from tests.traffic.nr.streams import noise, recording

CELL = {"antennas": 4, "users": 1, "prbs": 11, "mcs": 12}
N78 = 3489.42e6
SLOT = 3840  # samples


def made(keys, **air):
    config = CELL | keys
    return config, *recording(load_nr_cell(config).cell, **air)


def payloads(config, found):
    cell = load_nr_cell(config).cell
    grids = ((slot, iq_to_grid(cell, quantised(iq)[0], slot)) for slot, iq in found)
    users = (receive(cell.pusch, grid, slot, decoder=HostDecoder(10)) for slot, grid in grids)
    return [[np.packbits(user.bits).tobytes() for user in slot] for slot in users]


@pytest.mark.parametrize(
    ("keys", "air"),
    [
        ({"numerology": 0, "mcs": 26}, {"hertz": 1950.015e6, "before": 777}),
        ({"numerology": 3}, {"hertz": 28.00008e9, "first": 78, "before": 5}),
        ({}, {"slots": 1, "before": 200_000, "after": 90_000}),
        ({}, {"before": 128}),  # half a symbol, where the DM-RS repeats
        ({"users": 2}, {"before": 64 + 15_360 - 548}),  # a port's twin opens the second block
        ({"users": 3, "antennas": 8}, {"delays": (-3, 0, 3), "offsets": (90, -90, 0)}),
        ({"users": 6, "antennas": 12, "dmrs": {"type": 1}}, {"slots": 1}),
        ({"dmrs": {"type": 2, "additional": 1}}, {"echo": 0.5}),
        ({"mcs": 0, "prbs": 24}, {"snr": -4, "slots": 6}),
        ({"antennas": 8, "mcs": 2}, {"interferer": 0}),
        ({}, {"offsets": (6000,)}),
        ({"prbs": 2}, {}),
        # An eighth of a turn, which the receiver follows for one user and mistakes for the other.
        ({"users": 2}, {"hertz": 3400, "offsets": (-300, 300)}),
        ({}, {"hertz": 0, "before": 0}),
    ],
)
def test_timing_slot_and_phase_are_found(keys, air):
    air = {"first": 7, "before": 3001, "after": 400, "hertz": N78} | air
    config, samples, sent = made(keys, **air)
    found = megastation.find_slots(config, samples)
    assert (found.first_slot, len(found)) == (air["first"], len(sent))
    assert abs(found.start - air["before"]) <= 4 and f"is slot {air['first']}" in found.notes[0]
    assert payloads(config, found) == [[block.tobytes() for block in slot] for slot in sent]


def expected(sent):
    return [[block.tobytes() for block in slot] for slot in sent]


def spoil(samples, fault):
    rng, length = np.random.default_rng(1), samples.shape[1]
    if fault == "noisy":
        samples[0] = 180 * noise(rng, length)
    elif fault == "dead":
        samples[0] = 0
    elif fault == "loud":
        samples[0] *= 100
    elif fault == "spur":
        samples[0] += 20 * np.exp(0.3j * np.arange(length))
    else:
        samples += 20 * noise(rng, len(samples), 1)
    return samples / 200


@pytest.mark.parametrize(
    ("antennas", "fault"), [(2, "noisy"), (2, "dead"), (2, "loud"), (2, "spur"), (1, "dc")]
)
def test_a_frequency_offset_is_found_despite_a_faulty_antenna(antennas, fault):
    air = {"first": 7, "before": 3001, "hertz": N78, "offsets": (-9000,)}
    config, samples, sent = made({"antennas": antennas, "mcs": 16}, **air)
    found = megastation.find_slots(config, spoil(samples, fault))
    assert float(found.notes[-1].split()[3].replace(",", "")) == pytest.approx(-9000, abs=300)
    assert payloads(config, found) == expected(sent)


def test_a_noisy_antenna_does_not_hide_a_burst_in_a_long_recording():
    config, samples, sent = made({"antennas": 2}, slots=2, before=500_000, after=700_000)
    found = megastation.find_slots(config, spoil(samples, "noisy"))
    assert "by its DM-RS" in found.notes[0]
    slots = payloads(config, found)
    assert all(slot in slots for slot in expected(sent))


def test_a_drifting_sample_clock_is_followed():
    config, samples, sent = made({"antennas": 2}, slots=150, before=500, hertz=N78, ppm=-60)
    found = megastation.find_slots(config, samples)
    assert len(found) == 150 and float(found.notes[-1].split()[7]) == pytest.approx(-60, abs=1)
    assert payloads(config, list(found)[-2:]) == [[slot[0].tobytes()] for slot in sent[-2:]]


@pytest.mark.parametrize(
    ("keys", "air", "drops"),
    [
        ({"users": 2}, {}, {5.5: 50}),  # then one port's DM-RS passes for the other's
        ({"users": 2}, {}, {5.17: 64}),  # inside the DM-RS
        ({}, {}, {5.5: 128}),  # half a symbol, where the DM-RS repeats
        ({}, {}, {5.05: 700}),  # before the slot's DM-RS
        ({}, {}, {5.5: -300}),
        ({"dmrs": {"additional": 1}}, {"echo": 0.7}, {3.5: 9, 7.5: 9, 11.5: 9}),
        ({}, {"ppm": -60, "offsets": (4000,)}, {2.5: 1000, 8.5: 3 * SLOT + 77}),
        ({}, {"first": 0, "before": 0, "hertz": 0}, {8.5: SLOT}),
    ],
)
def test_the_slots_on_each_side_of_a_step_in_timing_decode(keys, air, drops):
    """`drops` has the count of samples that are lost, by their place in slots."""
    air = {"slots": 16, "first": 7, "before": 3001, "hertz": N78} | air
    (config, samples, sent), damaged = made(keys, **air), set()
    for place, count in reversed(drops.items()):
        at = air["before"] + int(place * SLOT)
        samples = np.hstack([samples[:, :at], samples[:, at + count :]])
        damaged |= set(range(int(place), int(place + max(count, 0) / SLOT) + 1))
    found = megastation.find_slots(config, samples)
    pairs = enumerate(zip(payloads(config, found), expected(sent), strict=True))
    assert {index for index, (decoded, true) in pairs if decoded != true} <= damaged
    told = re.findall(r"([\d,]+) (missing|too many)", found.notes[-1])
    counts = [int(count.replace(",", "")) * (1 if way == "missing" else -1) for count, way in told]
    assert counts == pytest.approx(list(drops.values()), abs=1)
    assert "ppm" in air or not any("clock" in note for note in found.notes)


def test_paths_that_take_turns_as_the_strongest_are_no_steps():
    config, samples, _ = made({"antennas": 1}, slots=40, before=500)
    angle = np.arange(samples.shape[1]) * 0.7 / SLOT
    faded = np.cos(angle) * samples + 1j * np.sin(angle) * np.roll(samples, 6)
    assert not any("step" in note for note in megastation.find_slots(config, faded).notes)


def test_a_silence_is_no_step_though_the_clock_drifts():
    config, samples, sent = made({"antennas": 2}, slots=110, before=500, ppm=80)
    samples[:, 20 * SLOT : 100 * SLOT] = 0.03 * noise(np.random.default_rng(0), 2, 80 * SLOT)
    found = megastation.find_slots(config, samples)
    assert not any("step" in note for note in found.notes)
    assert payloads(config, list(found)[-2:]) == expected(sent[-2:])


@pytest.mark.parametrize(
    "air", [{}, {"delays": (15, 9)}, {"delays": (-8, 3), "offsets": (340, 300)}, {"snr": -3}]
)
def test_an_aligned_recording_is_only_cut(air):
    keys = {"users": 2, "first_slot": 19, "carrier_hz": N78}
    config, samples, _ = made(keys, first=19, hertz=N78, **air)
    found, cell = megastation.find_slots(config, samples), load_nr_cell(config).cell
    assert found.notes == [] and [slot for slot, _ in found] == [19, 0, 1]
    for (slot, iq), part in zip(found, np.split(samples, 3, axis=1), strict=True):
        assert np.array_equal(iq, split_slot(cell, part, slot))


def test_swapped_i_and_q_are_found_too():
    config, samples, sent = made({}, first=3, before=999, hertz=N78, slots=1)
    found = megastation.find_slots(config, 1j * samples.conj())
    assert "I and Q swapped" in found.notes[0]
    assert payloads(config, found) == [[sent[0][0].tobytes()]]


def test_what_does_not_fit_is_named():
    config, samples, _ = made({}, before=999, hertz=N78)
    with pytest.raises(ValueError, match=r"sample rate does not fit.* 7\.68 MS/s, not 15\.36"):
        megastation.find_slots(config, samples, {"fft_size": 512})
    with pytest.raises(ValueError, match="no whole slot"):
        megastation.find_slots(config, samples[:, :4000])
    assert "n_id" in megastation.find_slots(config, samples, {"dmrs.n_id": 5}).notes[0]
    assert "no symbol phase" in megastation.find_slots(config, samples, {"n_id": 5}).notes[1]
    for nothing in np.zeros_like(samples), noise(np.random.default_rng(0), *samples.shape):
        assert "faint or missing" in megastation.find_slots(config, nothing).notes[0]
    with megastation.Baseband(config, devices="cpu") as baseband:  # noqa: SIM117
        with pytest.raises(ValueError, match="find_slots"):
            baseband.uplink(samples)


def test_another_transmitters_recording_decodes(shared):
    case = shared / "cases" / "radio" / "unaligned"
    files = {"input": case / "samples.npy", "truth": case / "payload.npy"}
    report = megastation.run(case / "config.json", **files, devices="cpu")
    assert (report.blocks, report.bit_errors) == (4, 0)
    assert "from sample 1,234 on, of which the first is slot 4" in report.notes[0]
