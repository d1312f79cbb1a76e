"""The NR receiver on what real radios send: offsets, interference, leaks and broken antennas."""

import numpy as np
import pytest

import megastation

CASES = "broken_antenna carrier_leak early interferer offset train two_offsets unaligned"
WIDE = {"standard": "nr", "antennas": 32, "prbs": 12, "most_layers": 12, "direction": "up"}


@pytest.mark.parametrize("name", CASES.split())
def test_a_slot_from_another_transmitter_decodes(shared, name):
    case = shared / "cases" / "radio" / name
    files = {"input": case / "samples.npy", "truth": case / "payload.npy"}
    report = megastation.run(case / "config.json", **files, devices="cpu")
    assert report.blocks > 0 and report.block_errors == 0


@pytest.fixture(scope="module")
def baseband():
    with megastation.Baseband(WIDE, devices="cpu") as own:
        yield own


@pytest.mark.parametrize("seed", range(12))
def test_a_mix_of_impairments_decodes_and_is_measured(baseband, seed):
    rng, count = np.random.default_rng(seed), 1 + seed
    is_fast = count <= 4 and seed % 2
    offsets = rng.uniform(-1, 1, count) * (2400 if is_fast else 350)
    delays = rng.uniform(-0.8, 1.2, count)
    impair = {"cfo": offsets.tolist(), "delay": [f"{delay}us" for delay in delays]}
    others = {"interferer": "3db", "leak": "-25db", "dc": "-20db", "power_spread": "6db"}
    impair |= {key: level for key, level in others.items() if rng.random() < 0.6}
    grants = [{"mcs": 9 if is_fast else 16, "dmrs": {"additional": 2 * is_fast}}] * count
    users = megastation.Transmitter(WIDE, channel="tdl-a", snr=20, impair=impair, seed=seed)
    payload = users.random_payload(seed, grants=grants)
    iq = users.uplink(payload, grants=grants)
    if seed % 3 == 0:
        iq[seed] = rng.normal(size=(iq.shape[1], 2)) @ [1, 1j] * 3 * iq.std()
    blocks = baseband.uplink(iq, grants=grants)
    assert all(
        np.array_equal(a.payload, b) and a.crc_ok for a, b in zip(blocks, payload, strict=True)
    )
    assert np.allclose([block.cfo_hz for block in blocks], offsets, atol=60)
    assert np.allclose([block.delay_us for block in blocks], delays, atol=0.25)


def test_the_sinr_predicts_the_crc(baseband):
    """Whatever spoils a slot, blocks pass a little above one SINR and fail a little below it."""
    grants, passed, failed = [{"mcs": 19}] * 2, [], []
    spoilers = {}, {"interferer": "10db"}, {"cfo": 300, "delay": "1us"}, {"phase_noise": 30}
    for seed in range(48):
        air = {"channel": "tdl-c:300ns", "snr": -7 + seed / 4, "impair": spoilers[seed % 4]}
        users = megastation.Transmitter(WIDE, **air, seed=seed)
        iq = users.uplink(users.random_payload(seed, grants=grants), grants=grants)
        for block in baseband.uplink(iq, grants=grants):
            (passed if block.crc_ok else failed).append(block.sinr_db)
    assert min(len(passed), len(failed)) > 15
    assert np.percentile(passed, 5) > 9.5 and np.percentile(failed, 95) < 11.5
    assert min(passed) > 7.5 and max(failed) < 12.5


def test_perfect_csi_leaves_no_offset_to_report():
    options = {"set": {"prbs": 12}, "csi": "perfect", "impair": {"cfo": 300}, "frames": 2}
    report = megastation.run("nr:4x2", **options, devices="cpu")
    assert report.block_errors == 0
    assert [user.cfo_hz for user in report.per_ru[0].users] == [None, None]


def test_samples_that_a_radio_dropped_cost_only_their_slots(tmp_path):
    cell, slot = {"standard": "nr", "antennas": 4, "users": 1, "prbs": 24, "mcs": 16}, 7680
    users = megastation.Transmitter(cell, channel="flat", snr=25)
    stream = np.hstack([users.uplink(users.random_payload(n), slot=n) for n in range(16)])
    np.save(tmp_path / "air.npy", np.delete(stream, slice(6 * slot + 1000, 9 * slot), axis=1))
    report = megastation.run(cell, input=tmp_path / "air.npy", devices="cpu")
    assert (report.frames.completed, report.damaged_frames, report.failed_blocks) == (14, 1, 1)
