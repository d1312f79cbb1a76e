"""An NR user who misses its grant sends nothing, and that must cost only its own slot."""

import json

import numpy as np
import pytest

import megastation
from tests.kernels.nr.slots import gaussian

CELL = {"standard": "nr", "antennas": 8, "prbs": 24, "most_layers": 2}
GRID = CELL | {"input": "grid"}
QPSK = [{"rnti": 1, "mcs": 4}, {"rnti": 2, "mcs": 4}]
CHANNEL = gaussian(np.random.default_rng(1), 8, 2)


def heard(slot, gains):
    users = megastation.Transmitter(GRID)
    sent = users.uplink(users.random_payload(slot, grants=QPSK), slot=slot, grants=QPSK)
    noise = 0.02 * gaussian(np.random.default_rng(slot), 14, 8, 288)
    return ((CHANNEL * gains) @ sent + noise).astype(np.complex64)


def ripple_db(downlink):
    """QPSK arrives with one amplitude if the beams are right."""
    sizes = abs(CHANNEL.T @ (downlink @ [1, 1j]))[5:]
    return 20 * np.log10(sizes.std((0, 2)) / sizes.mean((0, 2)))


def test_the_leak_of_another_users_dmrs_is_no_ack():
    rng, users = np.random.default_rng(0), megastation.Transmitter(CELL)
    grants = [{"mcs": 20, "ports": [0], "uci": {"ack": 1}}, {"mcs": 10, "ports": [2]}]
    offset, acks = np.exp(2j * np.pi * 300 / 15.36e6 * np.arange(7680)), {0: [], 0.015: []}
    with megastation.Baseband(CELL | {"direction": "up"}, devices="cpu") as baseband:
        for seed in range(40):
            payload = users.random_payload(seed, grants=grants)
            own, other = users.uplink(payload, grants=grants, uci=[{"ack": [1]}, None])
            for gain, seen in acks.items():
                iq = gaussian(rng, 8, 2) @ [gain * own, other * offset]
                iq += gaussian(rng, *iq.shape) * (1e-3 / 512) ** 0.5
                ack = baseband.uplink(iq, grants=grants)[0].uci.ack
                seen.append(None if ack is None else int(ack[0]))
    assert set(acks[0]) == {None}
    assert set(acks[0.015]) == {1}  # 36 dB below the other, where its block fails


@pytest.mark.parametrize("gains", [[0, 1], [0, 0]])
def test_the_earlier_sounding_still_steers_the_beams(gains):
    with megastation.Baseband(GRID, devices="cpu") as baseband:
        baseband.uplink(heard(1, [1, 1]), slot=1, grants=QPSK)
        baseband.uplink(heard(3, gains), slot=3, grants=QPSK)
        rng, sizes = np.random.default_rng(0), baseband.block_bytes("down", grants=QPSK)
        downlink = baseband.downlink([rng.bytes(size) for size in sizes], slot=4, grants=QPSK)
    assert ripple_db(downlink).max() < -45


def test_a_run_keeps_the_sounding_and_the_sinr_of_the_other_slots(tmp_path):
    slots = [heard(0, [1, 1]), heard(1, [1, 1]), heard(2, [0, 1]), heard(3, [0, 0])]
    np.save(tmp_path / "iq.npy", slots)
    lines = [{"slot": n, "downlink" if n == 3 else "uplink": QPSK} for n in range(4)]
    (tmp_path / "grants.jsonl").write_text("\n".join(map(json.dumps, lines)))
    files = {"input": tmp_path / "iq.npy", "grants": tmp_path / "grants.jsonl"}
    report = megastation.run(GRID, direction="both", devices="cpu", out=tmp_path / "out", **files)
    assert ripple_db(np.load(tmp_path / "out" / "downlink.npy")[-1]).max() < -45
    users = [user for user in report.per_ru[0].users if user.direction == "up"]
    assert [user.failed_blocks for user in users] == [1, 0]
    assert all(35 < user.sinr_db < 45 and -45 < user.evm_db < -35 for user in users)
