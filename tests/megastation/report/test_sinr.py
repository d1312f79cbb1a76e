"""SINR and EVM without the payload, against a least-squares fit to the points that were sent."""

import numpy as np
import pytest

import megastation
from megastation.kernels.nr.coding import encode_transport, unpack
from megastation.kernels.nr.transmit import data_points
from megastation.kernels.reference import blocks, ofdm
from megastation.traffic.nr.slots import split_blocks
from megastation.traffic.standards import generator_of, load_any_cell

NARROW = {"fft_size": 1024, "ofdm_data_num": 608, "symbol_num_perframe": 5}
CELLS = {"32x8": NARROW, "nr:16x4": {"prbs": 52}}
SHORTEST = {"fft_size": 64, "ofdm_data_num": 32, "ul_mcs.mcs_index": 28}


def sent_points(cell, frame):
    """[user][point]"""
    if hasattr(cell, "pusch"):
        pairs = zip(cell.pusch, split_blocks(cell.pusch, frame.uplink_payload), strict=True)
        return [
            data_points(c, encode_transport(c.transport, unpack(b), 0)).T.ravel() for c, b in pairs
        ]
    coded = blocks.encode_payload(cell.uplink, frame.uplink_payload, cell.scrambled)
    return (
        blocks.fill_points(cell.uplink, coded, cell.subcarriers)
        .swapaxes(0, 1)
        .reshape(cell.users, -1)
    )


def reported_and_true(folder, name, overrides, snr, frames, channel=None):
    options = {"set": overrides, "snr": snr, "frames": frames, "channel": channel}
    users = megastation.run(name, **options).per_ru[0].users
    megastation.run(name, **options, save="symbols", out=folder)
    cell = load_any_cell(name, overrides).cell
    generator = generator_of(cell, snr, channel, 0)
    sent = np.hstack([sent_points(cell, generator.frame(n)) for n in range(frames)])
    heard = np.moveaxis(np.load(folder / "symbols.npy"), 2, 0).reshape(sent.shape)
    gain = np.sum(heard * sent.conj(), axis=1) / np.sum(abs(sent) ** 2, axis=1)
    errors = np.mean(abs(heard - gain[:, None] * sent) ** 2, axis=1)
    return users, 10 * np.log10(abs(gain) ** 2 / errors)


@pytest.mark.parametrize("snr", [-15, -8, 0, 8, 40])
@pytest.mark.parametrize("name", CELLS)
def test_sinr_and_evm_are_within_a_decibel_and_a_half(tmp_path, name, snr):
    users, true = reported_and_true(tmp_path, name, CELLS[name], snr, 17 if snr < -10 else 3)
    assert [user.sinr_db for user in users] == pytest.approx(true, abs=1.5)
    assert [user.evm_db for user in users] == pytest.approx(-true, abs=1.5)


@pytest.mark.parametrize("beamformer", ["MMSE", "MRC"])
def test_other_beamformers_too(tmp_path, small, beamformer):
    overrides = small["set"] | {"beamforming": beamformer}
    users, true = reported_and_true(tmp_path, small["cell"], overrides, -7, 17)
    assert [user.sinr_db for user in users] == pytest.approx(true, abs=1.5)


@pytest.mark.parametrize(("snr", "beamformer"), [(5, "ZF"), (30, "ZF"), (20, "MMSE")])
def test_a_channel_that_varies_within_groups(tmp_path, snr, beamformer):
    overrides = NARROW | {"beamforming": beamformer}
    users, true = reported_and_true(tmp_path, "32x8", overrides, snr, 4, "tdl-a:300ns")
    assert [user.sinr_db for user in users] == pytest.approx(true, abs=1.5)
    assert max(true) < snr - 0.5 or snr < 10


def test_symbols_that_are_a_quarter_turn_out_lower_the_sinr(tmp_path):
    """This cell has too little padding to tell them apart in so much noise."""
    options = {"set": {"ul_mcs.modulation": "16QAM"}, "snr": 4, "impair": {"cfo": 350}}
    report = megastation.run("32x8", **options, frames=2, save="symbols", out=tmp_path)
    users = report.per_ru[0].users
    assert [u.sinr_db for u in users] == pytest.approx([-u.evm_db for u in users], abs=1.5)
    assert [u.cfo_hz for u in users] == pytest.approx(np.linspace(350, -350, 8), abs=10)


def block_channel(path, change):
    draws = np.random.default_rng(0).normal(size=(17, 32, 8, 38, 2)).view(complex)[..., 0]
    draws[:, :, 1] = change(draws[:, :, 0], draws[:, :, 1])
    np.save(path, draws.repeat(16, axis=-1).astype(np.complex64))
    return path


@pytest.mark.parametrize(("snr", "beamformer"), [(-15, "ZF"), (-5, "ZF"), (-5, "MMSE")])
def test_users_on_one_channel_in_much_noise(tmp_path, snr, beamformer):
    channel = block_channel(tmp_path / "h.npy", lambda first, second: first)
    overrides = NARROW | {"beamforming": beamformer}
    users, true = reported_and_true(tmp_path / "out", "32x8", overrides, snr, 17, channel)
    assert [user.sinr_db for user in users] == pytest.approx(true, abs=1.5)


def test_a_user_too_weak_to_make_out_has_no_sinr_and_spoils_no_other(tmp_path):
    channel = block_channel(tmp_path / "h.npy", lambda first, second: second / 10)
    users, true = reported_and_true(tmp_path / "out", "32x8", NARROW, -15, 17, channel)
    assert users.pop(1).sinr_db is None and true[1] < -30
    assert [user.sinr_db for user in users] == pytest.approx(np.delete(true, 1), abs=1.5)


@pytest.mark.parametrize("name", ["4x2", "4x4"])
def test_a_tiny_cell_is_right_or_says_nothing(tmp_path, small, name):
    known = 0
    for snr in (-12, -4, 4, 12, 20):
        users, true = reported_and_true(tmp_path / str(snr), name, small["set"], snr, 17)
        pairs = [(u.sinr_db, t) for u, t in zip(users, true, strict=True) if u.sinr_db is not None]
        assert all(abs(ours - theirs) < 1.5 for ours, theirs in pairs), snr
        known += len(pairs) == len(users)
    assert known >= 2


@pytest.mark.parametrize("snr", [10, 35])
@pytest.mark.parametrize(("name", "shape"), [("32x8", (32, 8, 608)), ("nr:16x4", (16, 4, 624))])
def test_two_users_on_one_channel_show_as_such(tmp_path, name, shape, snr):
    draws = np.random.default_rng(0).normal(size=(3, *shape[:2], 2)).view(complex)
    draws[:, :, 1] = draws[:, :, 0]
    np.save(tmp_path / "h.npy", draws * np.ones(shape[2]))
    users, true = reported_and_true(tmp_path / "out", name, CELLS[name], snr, 3, tmp_path / "h.npy")
    assert [user.sinr_db for user in users] == pytest.approx(true, abs=1.5)
    assert max(true[:2]) < 1 and min(true[2:]) > 10


@pytest.mark.parametrize("name", CELLS)
def test_pure_noise_has_no_sinr(name):
    users = megastation.run(name, set=CELLS[name], snr=-100, frames=3).per_ru[0].users
    assert {(user.sinr_db, user.evm_db) for user in users} == {(None, None)}


def test_one_dropped_group_costs_only_its_own_points(small, tmp_path):
    channel = np.random.default_rng(0).normal(size=(1, 16, 4, 1, 2)).view(complex)[..., 0]
    channel = channel * np.ones(192)
    channel[0, :, 3, :16] = 0
    np.save(tmp_path / "h.npy", channel)
    users, true = reported_and_true(tmp_path / "out", *small.values(), 50, 2, tmp_path / "h.npy")
    assert users[3].sinr_db == pytest.approx(true[3], abs=1.5) and 8 < true[3] < 13


def test_a_code_that_noise_could_pass_gives_no_verdict(tmp_path):
    report = megastation.run("4x2", set=SHORTEST, snr=40, frames=2, out=tmp_path / "out")
    assert report.failed_blocks is None and report.block_errors == 0
    cell = load_any_cell("4x2", SHORTEST).cell
    iq = generator_of(cell, 40, None, 0).frame(0).iq
    with megastation.Baseband("4x2", set=SHORTEST) as baseband:
        assert baseband.uplink(iq, details=True).decoded is None


@pytest.mark.parametrize("kernels", ["tuned", "reference"])
def test_noise_does_not_pass_a_short_code_that_gives_one(kernels):
    overrides = SHORTEST | {"ul_mcs.mcs_index": 27, "symbol_num_perframe": 60}
    cell = load_any_cell("4x2", overrides).cell
    bins = np.random.default_rng(0).normal(size=(10, 60, 4, 64, 2)).view(complex)[..., 0]
    bins[..., ofdm.unused_bins(cell)] = 0  # so the receiver trusts what it hears
    with megastation.Baseband("4x2", set=overrides, kernels=kernels) as baseband:
        assert not any(baseband.uplink(iq, details=True).decoded.any() for iq in np.fft.ifft(bins))
