import numpy as np
import pytest

from megastation import Baseband, Transmitter

NR = {"antennas": 4, "users": 2, "prbs": 8, "fft_size": 256, "mcs": 10}
AGORA = {"fft_size": 256, "ofdm_data_num": 160, "symbol_num_perframe": 4}


def test_agoras_users_are_decoded_through_our_channel_and_through_ones_own():
    apart = Transmitter("8x2", set=AGORA)
    payload, mix = apart.random_payload(0), np.random.default_rng(0).normal(size=(8, 2))
    sent = Transmitter("8x2", set=AGORA, channel="rayleigh", snr=40).uplink(payload, details=True)
    with Baseband("8x2", set=AGORA, kernels="reference") as baseband:
        assert np.array_equal(baseband.uplink(mix @ apart.uplink(payload)), payload)
        details = baseband.uplink(sent.iq, details=True)
    assert np.array_equal(details.payload, payload)
    assert abs(details.channel - sent.channel[0, :, :, ::16]).max() < 0.05
    assert sent.noise_power == pytest.approx(1e-4)


@pytest.mark.parametrize("keys", [{"carrier_hz": 3.5001e9}, {"input": "grid"}])
def test_nr_users_are_decoded_in_any_slot_and_version(keys):
    users = Transmitter(NR | keys, channel="tdla30-10", snr=30)
    payload = users.random_payload(0)
    with Baseband(NR | keys, kernels="reference") as baseband:
        assert users.block_bytes() == baseband.block_bytes("up")
        for when in {}, {"slot": 7, "rv": [0, 3]}, {"slot": 1003}, {}:
            blocks = baseband.uplink(users.uplink(payload, **when), **when)
            assert [b.payload.tobytes() for b in blocks] == [p.tobytes() for p in payload]


def test_each_call_is_later_than_the_last_and_a_seed_repeats_them():
    users, twin = (Transmitter(NR, channel="tdla30-10", snr=30, seed=4) for _ in range(2))
    payload = users.random_payload(0)
    first, second, third = (users.uplink(payload, slot=n, details=True) for n in (0, 1, 0))
    assert np.array_equal(first.iq, twin.uplink(payload))
    assert np.array_equal(third.iq, twin.uplink(payload, slot=20))
    moved = [np.std(each.channel - first.channel) for each in (second, third)]
    assert moved[1] == pytest.approx(20 * moved[0], rel=0.1)


@pytest.mark.parametrize(
    ("cell", "call", "cause"),
    [
        (NR, {"payload": [b"a", b"b"]}, "of the sizes"),
        (NR, {"rv": 4}, "rv"),
        (NR, {"rv": [0]}, "each of 2"),
        (NR, {"slot": -1}, "slot"),
        (AGORA, {"slot": 0}, "only for NR"),
        (AGORA, {"payload": np.zeros(3)}, "expected uint8"),
    ],
)
def test_bad_calls(cell, call, cause):
    users = Transmitter(NR) if cell is NR else Transmitter("8x2", set=AGORA)
    with pytest.raises(ValueError, match=cause):
        users.uplink(**{"payload": users.random_payload()} | call)
