"""Reciprocity calibration and `spatial_streams`, as users meet them."""

import json

import numpy as np
import pytest

import megastation
from megastation.kernels.reference import pilots
from megastation.traffic.cells import load_cell

CELL = {
    "bs_radio_num": 9,
    "ue_radio_num": 3,
    "external_ref_node": True,
    "fft_size": 256,
    "ofdm_data_num": 192,
    "cp_size": 16,
    "frame_schedule": ["CCLPPPD"],
    "client_dl_pilot_syms": 0,
}
TURNS = {"bs_radio_num": 3, "ue_radio_num": 4, "spatial_streams": 2, "frame_schedule": ["PPPPUUDD"]}
TURNS |= {"fft_size": 256, "ofdm_data_num": 192}
BINS = np.arange(192) - 96


def gaussian(rng, *shape):
    return rng.normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]


class Radios:
    """An array, its reference and users, on subcarriers. Every chain has its own gain and delay."""

    def __init__(self, seed):
        rng = self._rng = np.random.default_rng(seed)
        levels, phases, delays = rng.uniform(-1, 1, (3, 2, 12, 1))
        turns = phases / 2 + 1.5 * delays * BINS / 256
        self.send, self.hear = 10 ** (3 * levels / 20) * np.exp(2j * np.pi * turns)
        paths = np.triu(np.exp(2j * np.pi * rng.random((12, 12))), 1)
        self.air = paths + paths.T  # 9 antennas, and then 3 users

    def heard(self, sent):
        """[symbol][radio][subcarrier], both."""
        return self.hear * (self.air @ (self.send * sent))

    def frame(self, calibration_pilots):
        sent = np.zeros((7, 12, 192), complex)
        sent[:3, :9] = spectra(calibration_pilots)
        sent[[3, 4, 5], [9, 10, 11]] = pilots.common_pilot(192)
        bins = 0.003 * gaussian(self._rng, 7, 9, 256)
        bins[..., BINS] += self.heard(sent)[:, :9]
        bodies = np.fft.ifft(bins)
        return np.concatenate([bodies[..., -16:], bodies], axis=-1)


def spectra(iq):
    return np.fft.fft(iq[..., 16:, :] @ [1, 1j] / 32768)[..., BINS]


def isolation_db(baseband, radios, iq, slot):
    """What reaches the others when only one user's payload changes, against what reaches it."""
    payloads = np.zeros((2, 1, 3, baseband.block_bytes("down")[0]), np.uint8)
    payloads[1, 0, 0] = np.random.default_rng(0).integers(0, 256, payloads.shape[-1])
    first, second = (spectra(baseband.downlink(each, iq, slot=slot)) for each in payloads)
    change = radios.heard(np.pad(second - first, [(0, 0), (0, 3), (0, 0)]))[0, 9:]
    powers = np.mean(abs(change / radios.hear[9:]) ** 2, axis=-1)
    return 10 * np.log10(powers[0] / powers[1:].max())


@pytest.mark.parametrize(("outside", "kernels"), [(True, "tuned"), (False, "reference")])
def test_users_are_isolated_with_calibration_and_not_without(outside, kernels):
    radios, overrides = Radios(1), {"external_ref_node": outside}
    with megastation.Baseband(CELL, set=overrides, kernels=kernels) as baseband:
        frames = [radios.frame(baseband.calibration_pilots(slot)) for slot in range(5)]
        assert isolation_db(baseband, radios, frames[0][3:6], 0) < 12
        levels = [isolation_db(baseband, radios, iq, slot) for slot, iq in enumerate(frames)]
    assert levels[1] < 15 and levels[-1] > 35


def test_a_recording_is_calibrated_from_its_own_symbols(tmp_path):
    radios = Radios(2)
    with megastation.Baseband(CELL) as baseband:
        frames = [radios.frame(baseband.calibration_pilots(slot)) for slot in range(5)]
    errors = {}
    for name, rows in ("whole", slice(None)), ("pilots", slice(3, 6)):
        np.save(tmp_path / f"{name}.npy", np.array(frames)[:, rows])
        report = megastation.run(CELL, input=tmp_path / f"{name}.npy", out=tmp_path / name)
        assert any("uncalibrated" in note for note in report.notes) == (name == "pilots")
        sent = spectra(np.load(tmp_path / name / "downlink.npy")[-1])
        heard = radios.heard(np.pad(sent, [(0, 0), (0, 3), (0, 0)]))[0, 9:, ::16]
        gains = abs(heard * radios.send[9:, ::16] / radios.hear[9:, ::16])
        errors[name] = np.std(gains / gains.mean(axis=0))  # all users' are alike if nothing leaks
    assert errors["whole"] < 0.03 and errors["pilots"] > 0.1


def test_generated_radios_need_the_calibration_and_their_files_hold_it(cli, tmp_path, monkeypatch):
    report = megastation.run(CELL, frames=2, snr=30)
    assert report.block_errors == 0 and min(u.sinr_db for u in report.per_ru[0].users) > 20
    (tmp_path / "cell.json").write_text(json.dumps(CELL))
    folder = tmp_path / "files"
    assert (
        cli("generate", tmp_path / "cell.json", "--frames", 4, "--snr", 50, "--out", folder)[0] == 0
    )
    megastation.run(folder / "config.json", input=folder, out=tmp_path / "out")
    ideal = np.fromfile(next(folder.glob("LDPC_dl_tx_data_*")), "<i2").astype(float)
    ours = np.load(tmp_path / "out" / "downlink.npy").ravel()
    assert np.sum((ours - ideal) ** 2) < 1e-3 * np.sum(ideal**2)
    monkeypatch.setattr("megastation.traffic.agora.calibration.Calibrator.add", lambda *_: None)
    assert megastation.run(CELL, frames=2, snr=30).block_errors == report.blocks


@pytest.mark.parametrize("options", [{}, {"kernels": "reference"}, {"devices": "cpu:2"}])
def test_users_take_turns_and_may_outnumber_the_antennas(options):
    report = megastation.run(TURNS, frames=5, snr=35, **options)
    assert (report.blocks, report.block_errors, report.per_ru[0].singular_frames) == (40, 0, 0)
    assert [user.blocks for user in report.per_ru[0].users] == [6, 6, 4, 4] * 2
    assert all(user.sinr_db > 20 for user in report.per_ru[0].users)


def test_turns_follow_the_numbers_of_packets_and_files(cli, tmp_path):
    (tmp_path / "cell.json").write_text(json.dumps(TURNS))
    for name in ("files", "frames.pcap"):
        flags = "--frames", 6, "--snr", 35, "--out", tmp_path / name
        assert cli("generate", tmp_path / "cell.json", *flags)[0] == 0
        report = megastation.run(TURNS, input=tmp_path / name)
        assert (report.blocks, report.block_errors, report.failed_blocks) == (24, 0, 0)


@pytest.mark.parametrize("options", [{}, {"compute": True, "csi": "perfect"}])
def test_a_model_runs_such_cells_too(options):
    keywords = {"set": {"spatial_streams": 2}, "frames": 3, "policy": "symbol", **options}
    report = megastation.run(CELL, devices="sim:h100x2", **keywords)
    assert report.frames.completed == 3 and report.block_errors == (0 if options else None)


def test_the_frames_number_says_whose_turn_it_is():
    users = megastation.Transmitter(TURNS, channel="flat", snr=35)
    payload = users.random_payload(0)
    with megastation.Baseband(TURNS) as baseband:
        details = baseband.uplink(users.uplink(payload, slot=7), slot=7, details=True)
        assert details.decoded.tolist() == [[True, False, False, True]] * 2
        np.testing.assert_array_equal(details.payload[:, [0, 3]], payload[:, [0, 3]])
        with pytest.raises(ValueError, match="users take turns, so it needs slot"):
            baseband.uplink(users.uplink(payload))


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"spatial_streams": 4}, "at most the 3 user"),
        ({"reference_radio": 2}, "reference_radio is 2; it must be the last, 8"),
        ({"bs_radio_num": 3}, "3 users with 2 antennas"),
        ({"ofdm_rx_zero_prefix_cal_dl": 1}, "ofdm_rx_zero_prefix_cal_dl is 1, so"),
        ({"cells": 3}, "several cells"),
    ],
)
def test_what_cannot_be_calibrated_or_served_is_named(overrides, cause):
    with pytest.raises(ValueError, match=cause):
        load_cell(CELL, overrides)


def test_agoras_hardware_downlink_runs(shared):
    counts = {"bs_radio_num": 17, "ue_radio_num": 2, "external_ref_node": True}
    report = megastation.run(shared / "agora/configs/dl-vulture.json", set=counts, frames=2)
    assert (report.blocks, report.block_errors) == (8, 0)
