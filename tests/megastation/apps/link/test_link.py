import json
import sys

import numpy as np
import pytest

from megastation.traffic.radio import impairments
from megastation.traffic.radio.emulated import TRANSMIT_DELAYS
from megastation.traffic.radio.iq_files import open_iq
from tests.stand_ins.fixtures import machine, two_gpus  # noqa: F401
from tests.traffic.radio.recordings import write_iq


@pytest.mark.parametrize(
    ("cell", "snr", "cfo"), [("1x1", 15, 400e3), ("2x2", 20, -400e3)], ids=["1x1", "2x2"]
)
def test_the_papers_snr_carries_64qam_whatever_the_offset(link, cell, snr, cfo):
    flags = ["--snr", snr, "--cfo", cfo, "--delay", 300.2, "--set", "ul_mcs.modulation=64QAM"]
    report = link(cell, *flags, "--frames", 70)
    assert report["bits"] > 1e6
    assert report["ber"] < 1e-5
    assert report["snr_db"] == pytest.approx(snr, abs=0.4)
    assert (report["spacing_khz"], report["deadline_ms"]) == (120, 0.375)
    assert report["latency_ms"]["p50"] > report["slot_ms"]
    found = report["calibration"]
    assert found["uplink_cfo_hz"] == pytest.approx(cfo, abs=1e3)
    assert found["downlink_cfo_hz"] == pytest.approx(-cfo, abs=1e3)
    assert found["station_delay"] == TRANSMIT_DELAYS[0]
    assert found["user_advance"] == 2 * 300 + TRANSMIT_DELAYS[1]


def test_evm_follows_from_the_snr_and_errors_are_counted(link, quick):
    clean = ["--clip", "inf", "--phase-noise", 0, "--delay", 0, "--frames", 16, *quick]
    # The pilot is as noisy as the data, and a quarter of the noise is outside the band.
    expected = 100 * np.sqrt(2 * 96 / 128 / (10**2.2 - 1))
    assert link("--snr", 22, *clean)["evm_percent"] == pytest.approx(expected, rel=0.06)
    noisy = link("--snr", 4, *clean)
    assert noisy["bler"] > 0.9
    assert 0.05 < noisy["ber"] < 0.5


def test_phase_noise_is_tracked_symbol_by_symbol(link, monkeypatch):
    flags = ["--phase-noise", 200, "--snr", 30, "--set", "ul_mcs.modulation=64QAM", "--frames", 12]
    tracked = link(*flags)
    assert (tracked["frames"]["phase_tracked"], tracked["bit_errors"]) == (12, 0)
    monkeypatch.setattr("megastation.apps.link.receiver.RESTLESS", np.inf)
    by_kernels = link(*flags)  # they have only the padding to tell quarter turns apart
    assert by_kernels["frames"]["phase_tracked"] == 0 and by_kernels["bler"] < 0.05


def test_a_config_with_guards_padding_and_user_pilots_runs_in_fading(link, tmp_path):
    config = {"bs_radio_num": 1, "ue_radio_num": 1, "channel": "AB", "sample_rate": 15.36e6}
    config |= {"fft_size": 128, "ofdm_data_num": 96, "cp_size": 16, "ofdm_tx_zero_prefix": 20}
    config |= {"frame_schedule": ["BGPPGUUUUGDD"], "client_ul_pilot_syms": 2}
    (tmp_path / "c.json").write_text(json.dumps(config))
    report = link(tmp_path / "c.json", "--fading", 100, "--frames", 66)
    assert (report["mimo"], report["blocks"], report["bit_errors"]) == ("2x2", 66 * 4, 0)
    assert report["notes"] == []


def test_agoras_long_frame_is_tracked_though_few_pilots_show_its_phase(link, shared):
    report = link(shared / "agora" / "configs" / "ul-sim.json", "--frames", 2)
    assert (report["mimo"], report["frames"]["phase_tracked"]) == ("8x2", 2)
    assert report["bit_errors"] == 0


@pytest.mark.parametrize("policy", ["megastation", "frame", "symbol", "task"])
def test_every_policy_runs_the_link(link, quick, policy):
    report = link(*quick, "--policy", policy, "--frames", 20)
    assert (report["frames"]["completed"], report["bit_errors"]) == (20, 0)


def test_a_sigmf_recording_replays_also_when_it_is_delayed_and_detuned(link, quick, tmp_path):
    short = [*quick, "--set", "frame_schedule=PPUU"]
    live = link("2x2", *short, "--frames", 70, "--seed", 5, "--record", tmp_path / "a.sigmf-meta")
    again = link("--input", tmp_path / "a")
    assert (again["radio"], again["bits"], again["bit_errors"]) == ("recording", live["bits"], 0)
    assert again["evm_percent"] == pytest.approx(live["evm_percent"], rel=0.05)

    samples = np.pad(open_iq(tmp_path / "a").read(), [(0, 0), (50_001, 9000)])
    samples = impairments.frequency_offset(1000 * samples, 6000, 1.92e6)
    write_iq(tmp_path / "b", impairments.at_snr(samples, 30, np.random.default_rng(0)), 1.92e6)
    bare = link(*short, "--input", tmp_path / "b.sigmf-data", "--seed", 5)
    assert (bare["bits"], bare["bit_errors"]) == (live["bits"], 0)
    assert bare["cfo_hz"] == pytest.approx(6000, abs=10)
    assert link("--input", tmp_path / "a", "--frames", 3, *short)["frames"]["offered"] == 3


def test_a_sounder_recording_has_the_recorders_layout_and_replays(link, cli, quick, tmp_path):
    h5py, path = pytest.importorskip("h5py"), tmp_path / "a.hdf5"
    live = link("2x2", *quick, "--frames", 3, "--record", path)
    with h5py.File(path) as file:
        data, attributes = file["Data"], file["Data"].attrs
        assert (data["Pilot_Samples"].shape, data["UplinkData"].dtype) == (
            (2000, 1, 2, 2, 288),
            ">i2",
        )
        assert (attributes["FFT_SIZE"].dtype, attributes["FFT_SIZE"].tolist()) == (">u4", [128])
        assert not data["UplinkData"][3].any()

        def spectrum(values):
            return np.fft.fftshift(np.fft.fft(values.astype(float).view(complex)[16:]))[16:112]

        channel = (
            spectrum(data["Pilot_Samples"][2, 0, 1, 1])
            / attributes["OFDM_PILOT_F"].view(complex)[16:112]
        )
        errors = spectrum(data["UplinkData"][2, 0, 0, 1]) / channel - data["TxUplink"][
            0, 0, 0, 1
        ].view("<c8")
        assert np.mean(abs(errors) ** 2) < 0.03
    again = link("--input", path)
    assert (again["bits"], again["bit_errors"]) == (live["bits"], 0)
    assert again["snr_db"] == pytest.approx(live["snr_db"], abs=0.1)
    ran = json.loads(cli("run", "--input", path, "--json")[1])
    assert (ran["bits"], ran["bit_errors"]) == (live["bits"], 0)
    assert "pass --overwrite" in cli("link", "--record", path)[2]


def test_the_papers_results_stand_beside_ours(cli, monkeypatch):
    monkeypatch.setattr("megastation.apps.link.procedure.DOUBT_SECONDS", 1e-4)
    monkeypatch.setattr("megastation.traffic.radio.emulated.READING_SECONDS", 0)
    status, out, _ = cli("link", "--paper", "--frames", 1)
    assert status == 0
    assert "emulated" in out
    published, ours = next(line for line in out.splitlines() if "Downlink" in line).split()[-2:]
    assert (published, float(ours)) == ("-93.0", pytest.approx(-95, abs=1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--cfo", 450e3], "less than 442,014 Hz"),
        (["--snr", -3], "snr is -3"),
        (["--phase-noise", "nan"], "phase-noise is nan"),
        (["--input", "x.sigmf-meta", "--snr", 20], "shapes the emulated channel"),
        (["--input", "missing.sigmf-meta"], "does not exist"),
        (["--datatype", "ci16"], "sample type of an input"),
        (["--input", "a.hdf5", "--datatype", "ci16"], "sample type of an input"),
        (["--record", "a.txt"], "must end in"),
        (["--devices", "sim:a100x1"], "not sim"),
        (["--paper", "--snr", 20], "its own cells"),
        (["1x2"], "cannot separate"),
        (["--set", "frame_schedule=PDD"], "the link carries the uplink"),
    ],
)
def test_bad_flags_are_named(cli, arguments, message):
    status, _, error = cli("link", *arguments)
    assert status == 2
    assert message in error


def test_a_bad_gain_or_recorded_seed_is_named_and_replaces_nothing(cli, quick, tmp_path):
    pytest.importorskip("h5py")
    (path := tmp_path / "a.h5").write_text("earlier")
    error = cli("link", *quick, "--set", "tx_gain_a=high", "--record", path, "--overwrite")[2]
    assert ("tx_gain_a is 'high'" in error, path.read_text()) == (True, "earlier")
    cli("link", *quick, "--frames", 2, "--record", meta := tmp_path / "a.sigmf-meta")
    meta.write_text(meta.read_text().replace('seed": 0', 'seed": "x"'))
    assert "megastation:seed of" in cli("link", "--input", meta)[2]


def test_raw_iq_replays_as_the_type_that_is_given(link, cli, quick, tmp_path):
    live = link(*quick, "--frames", 4, "--record", tmp_path / "a.sigmf-meta")
    assert (live["channel"]["snr_db"], live["sample_rate_hz"]) == (25, 1.92e6)
    write_iq(raw := tmp_path / "b.bin", open_iq(tmp_path / "a").read(), 1.92e6, datatype="ci16_be")
    again = link(*quick, "--input", raw, "--datatype", "ci16_be")
    assert (again["bits"], again["bit_errors"]) == (live["bits"], 0)
    assert "no beacon" in cli("link", *quick, "--input", raw, "--datatype", "cu8")[2]
    assert "--datatype" in cli("link", *quick, "--input", raw)[2]
    np.save(tmp_path / "c.npy", open_iq(tmp_path / "a").read().conj().T)
    mirrored = link(*quick, "--input", tmp_path / "c.npy")
    assert (mirrored["bits"], mirrored["bit_errors"]) == (live["bits"], 0)
    assert "I and Q swapped" in mirrored["notes"][0]


def test_noise_holds_no_link(cli, tmp_path):
    noise = impairments.add_noise(np.zeros(300_000, np.complex64), 1, np.random.default_rng(0))
    write_iq(tmp_path / "a", noise, 122.88e6)
    assert "no beacon" in cli("link", "--input", tmp_path / "a")[2]


def test_gpus_carry_the_link(cli, quick, two_gpus):  # noqa: F811
    short = [*quick, "--set", "frame_schedule=PUU", "--frames", 3]
    report = json.loads(cli("link", *short, "--devices", two_gpus, "--json")[1])
    assert (report["frames"]["completed"], report["bit_errors"]) == (3, 0)


def test_without_h5py_the_extra_is_named(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    (path := tmp_path / "a.h5").touch()
    for command, flag in ("link", "--record"), *((c, "--input") for c in ("link", "run", "sense")):
        status, _, error = cli(command, flag, path)
        assert (status, "megastation[radio]" in error) == (2, True)
