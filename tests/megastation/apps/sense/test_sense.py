import errno
import json
import sys

import numpy as np
import pytest

from megastation.apps.sense.scene import WALK_SECONDS, WALK_SPEED
from tests.stand_ins.fixtures import machine, two_gpus  # noqa: F401

LIGHT = 299_792_458
BIN = LIGHT / (2 * 28e9 * 0.5e-3 * 100)


@pytest.fixture
def sense(cli):
    def run(*arguments):
        status, out, error = cli("sense", "--devices", "cpu", *arguments, "--json")
        assert status == 0, error
        return json.loads(out)

    return run


def responses(speed, slots=300, subcarriers=96, interval=0.5e-3, frequency=28e9, direct=1.0):
    """[slot][subcarrier] of a direct path, a wall and a target, between radios that drift."""
    rng, times = np.random.default_rng(0), np.arange(slots)[:, None] * interval

    def path(taps):
        return np.exp(-2j * np.pi * taps * np.arange(subcarriers) / subcarriers)

    doppler = np.exp(2j * np.pi * 2 * speed * frequency / LIGHT * times)
    room = direct + 0.4 * path(9.3) + 0.1 * doppler * path(4.6)
    drift = path(rng.uniform(-2, 2, times.shape)) * np.exp(2j * np.pi * rng.random(times.shape))
    return room * drift + 0.02 * rng.normal(size=(slots, subcarriers, 2)) @ [1, 1j]


@pytest.mark.parametrize(("speed", "snr"), [(-5.2, 25), (-0.3, 25), (1.234, 0), (5.33, 25)])
def test_an_emulated_targets_speed_is_found_within_a_bin(sense, speed, snr):
    report = sense("--speed", speed, "--snr", snr, "--frames", 200)
    assert (report["emulated"], report["windows"], report["windows_with_echo"]) == (True, 3, 3)
    assert report["max_speed_m_per_s"] == pytest.approx(5.35, abs=0.005)
    assert report["bin_m_per_s"] == pytest.approx(BIN)
    assert report["speed_range_m_per_s"] == pytest.approx([speed, speed], abs=BIN / 4)


@pytest.mark.parametrize("snr", [0, 60])
def test_a_still_room_has_no_echo(sense, snr):
    report = sense("--speed", 0, "--snr", snr, "--frames", 300)
    assert (report["windows_with_echo"], report["speed_m_per_s"]) == (0, None)


def test_a_walker_is_followed_in_the_array_and_drawn(sense, cli, tmp_path):
    pytest.importorskip("matplotlib")
    sense("--frames", 1500, "--out", tmp_path)
    with np.load(tmp_path / "spectrogram.npz") as found:
        true = WALK_SPEED * np.sin(2 * np.pi * found["time_s"] / WALK_SECONDS)
        strongest = found["speed_m_per_s"][found["power_db"].argmax(axis=1)]
        assert (found["format"], found["power_db"].shape) == (1, (29, 100))
        np.testing.assert_allclose(strongest[2:], true[2:], atol=BIN)
    assert (tmp_path / "spectrogram.png").read_bytes().startswith(b"\x89PNG")
    assert "pass --overwrite" in cli("sense", "--out", tmp_path)[2]


def test_a_failed_write_keeps_the_earlier_results(cli, tmp_path, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "spectrogram.npz").write_bytes(b"earlier")
    monkeypatch.setattr(np, "savez", fill_the_disk)
    status, _, error = cli("sense", "--frames", 100, "--out", tmp_path, "--overwrite")
    assert status == 2 and "nothing was written" in error
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"earlier"]


def test_without_matplotlib_the_array_is_written_and_the_extra_named(sense, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    report = sense("--frames", 100, "--out", tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["spectrogram.npz"]
    assert "megastation[report]" in report["notes"][0]


@pytest.mark.parametrize("direct", [1, 0.25], ids=["clear", "weaker than the wall"])
def test_estimates_with_lost_slots_give_the_speed(sense, tmp_path, direct):
    array = np.zeros((300, 2, 3, 96), complex)
    array[:, 1, 2] = 1e-20 * responses(-7, interval=1e-3, frequency=3.5e9, direct=direct)
    array[[0, 17, 18, 140]] = 0
    np.save(tmp_path / "channel.npy", array)
    flags = ["--antenna", 1, "--user", 2, "--interval", 1, "--frequency", 3.5e9]
    report = sense("--input", tmp_path, *flags)
    assert (report["emulated"], report["notes"]) == (False, [])
    assert report["speed_m_per_s"] == pytest.approx(-7, abs=report["bin_m_per_s"] / 4)


def test_a_sounder_file_of_pilots_alone_gives_its_own_interval_and_carrier(sense, tmp_path):
    h5py = pytest.importorskip("h5py")
    pilot = np.pad(np.exp(-1j * np.pi * 5 * np.arange(96) ** 2 / 96), 16)
    heard = np.pad(responses(3, 150, interval=2e-3, frequency=3.6e9), [(0, 0), (16, 16)]) * pilot
    body = 2e4 * np.fft.ifft(np.fft.ifftshift(heard, axes=1))
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        samples = file.create_dataset("Data/Pilot_Samples", (2000, 1, 2, 1, 320), ">i2")
        samples[40:340:2, 0, 1, 0] = np.rint(np.hstack([body[:, -32:], body]).view(float))
        file["Data"].attrs.update(FFT_SIZE=[128], CP_LEN=[32], BS_FRAME_SCHED=["BGPPGGGGGG"])
        file["Data"].attrs.update(RATE=[1.6e6], FREQ=[3.6e9], OFDM_PILOT_F=pilot.view(float))
    report = sense("--input", tmp_path / "a.hdf5", "--user", 1)
    assert report["interval_ms"] == pytest.approx(2)
    assert report["speed_m_per_s"] == pytest.approx(3, abs=report["bin_m_per_s"] / 4)


def test_gpus_find_the_same_speed(sense, two_gpus):  # noqa: F811
    report = sense("--speed", 2, "--frames", 100, "--devices", two_gpus)
    assert report["speed_m_per_s"] == pytest.approx(2, abs=BIN / 4)


@pytest.mark.parametrize(
    ("arguments", "array", "message"),
    [
        (["--speed", 6], None, "only below 5.35 m/s"),
        (["--frequency", 28], None, "give it in hertz"),
        (["--window", 3], None, "window is 3"),
        (["--frames", 40], None, "too short for a window of 100"),
        (["--input", "missing.npy"], None, "does not exist"),
        (["--input", __file__], None, "nor is it Sounder HDF5 or SigMF"),
        (["--speed", 1], np.ones((200, 16), complex), "cannot go with input"),
        (["--user", 1], np.ones((200, 16), complex), "users 0 to 0"),
        ([], np.ones((200, 16)), "estimates are complex"),
        ([], np.ones((200, 4), complex), "it takes 8 or more"),
        ([], np.zeros((200, 16), complex), "holds no channel response"),
        ([], np.full((200, 16), np.nan, complex), "NaN or infinity"),
    ],
)
def test_bad_input_is_named(cli, tmp_path, arguments, array, message):
    if array is not None:
        np.save(tmp_path / "a.npy", array)
        arguments = [*arguments, "--input", tmp_path / "a.npy"]
    status, _, error = cli("sense", *arguments)
    assert status == 2
    assert message in error
