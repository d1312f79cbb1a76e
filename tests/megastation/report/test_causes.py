import json

import numpy as np
import pytest

import megastation

CELL = {"fft_size": 256, "ofdm_data_num": 192, "symbol_num_perframe": 5}


def folder_of(cli, path, cell, overrides, *flags):
    settings = [word for key, value in overrides.items() for word in ("--set", f"{key}={value}")]
    assert cli("generate", cell, *settings, "--frames", 2, "--out", path, *flags)[0] == 0
    return path


def cause(folder, **options):
    [note] = [n for n in megastation.run(input=folder, **options).notes if n.startswith("every")]
    return note


def without_shift(samples, size):
    return np.fft.ifft(np.fft.fftshift(np.fft.fft(samples.reshape(-1, size)), axes=-1))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda x: without_shift(x, 256), "before August 2022"),
        (lambda x: 1j * x.conj(), "I and Q are swapped"),
        (lambda x: 0 * x, "all zero"),
        (lambda x: np.random.default_rng(0).permutation(x), "no user's signal"),
    ],
)
def test_spoilt_samples(cli, tmp_path, spoil, words):
    [path] = folder_of(cli, tmp_path, "16x4", CELL).glob("LDPC_rx_data*")
    spoil(np.fromfile(path, np.complex64)).astype(np.complex64).tofile(path)
    assert words in cause(tmp_path)


def test_agoras_own_frame_without_its_shift(shared, tmp_path):
    case = shared / "agora" / "cases" / "ul_32x8_freq_64qam"
    config = json.loads((case / "config.json").read_text())
    [path] = case.glob("LDPC_rx_data*")
    samples = np.fromfile(path, np.complex64)
    (samples * (-1) ** np.arange(len(samples))).astype(np.complex64).tofile(tmp_path / path.name)
    assert "no FFT shift" in cause(tmp_path, cell=config)


@pytest.mark.parametrize(
    ("made", "read", "words"),
    [
        ({"ul_mcs.modulation": "16QAM"}, {"ul_mcs.modulation": "QPSK"}, "ul_mcs.modulation=16QAM"),
        (
            {"ul_mcs.code_rate": 0.5},
            {"ul_mcs.code_rate": 0.7},
            "check the modulation and code rate",
        ),
    ],
)
def test_a_wrong_cell(cli, tmp_path, made, read, words):
    for truth in folder_of(cli, tmp_path, "16x4", CELL | made).glob("*orig*"):
        truth.unlink()
    assert words in cause(tmp_path, set=read)


def test_a_wrong_truth_or_scrambler(cli, tmp_path):
    own = folder_of(cli, tmp_path / "a", "16x4", CELL)
    other = folder_of(cli, tmp_path / "b", "16x4", CELL, "--seed", 1)
    assert "another input" in cause(own, truth=other)
    assert "wlan_scrambler=true" in cause(own, set={"wlan_scrambler": False})
    assert not [note for note in megastation.run(input=own).notes if note.startswith("every")]


def test_too_much_noise(cli, tmp_path):
    assert "need about 8" in cause(folder_of(cli, tmp_path, "16x4", CELL, "--snr", -3))


def test_an_nr_input_from_another_slot(cli, tmp_path):
    folder = folder_of(
        cli, tmp_path, "nr:4x2", {"prbs": 12, "first_slot": 3}, "--direction", "both"
    )
    assert "slot 3, not of slot 5" in cause(folder, set={"first_slot": 5}, slots=1, direction="up")
    with pytest.raises(ValueError, match="slot 3, not of slot 5"):
        megastation.run(input=folder, set={"first_slot": 5}, slots=1)
