"""The tuned receiver and transmitter at full size, and on Agora's own files."""

from dataclasses import replace

import numpy as np
import pytest

from megastation.kernels.cpu import TunedKernels
from megastation.kernels.reference import blocks
from megastation.traffic.agora.files import read_frames, transmitted_name
from megastation.traffic.cells import load_cell
from megastation.traffic.frames import Frame
from megastation.traffic.generator import Generator

AGORA_CASES = {  # with the most downlink error, in dB
    "ul_8x8_time_64qam": None,
    "ul_16x4_freq_qpsk_bg2": None,
    "ul_16x4_freq_256qam_pad": None,
    "ul_32x8_freq_64qam": None,
    "ul_64x16_time_16qam": None,
    "ul_64x16_freq_64qam_g16": None,
    "ul_8x2_udp": None,
    "uldl_8x4_time_cp": -55,
    "dl_16x4_freq_64qam": -30,
}


def right(results, frame):
    """[symbol][user]"""
    return (results.uplink["payload"] == frame.uplink_payload).all(axis=-1)


@pytest.mark.parametrize("name", AGORA_CASES)
def test_agoras_cases(name, shared, run_frame):
    case = shared / "agora/cases" / name
    cell = load_cell(case / "config.json").cell
    frame = read_frames(case, cell)[0]
    results = run_frame(TunedKernels(cell), frame)
    if cell.uplink:
        assert right(results, frame).all() and results.uplink["decoded"].all()
    if cell.downlink:
        theirs = np.fromfile(case / transmitted_name(cell), np.int16).astype(float)
        error = results.downlink["samples"].ravel() - theirs
        assert 10 * np.log10(np.sum(error**2) / np.sum(theirs**2)) < AGORA_CASES[name]


def test_silence_equalises_to_zeros(make_cell, run_frame):
    kernels = TunedKernels(make_cell(12, 6, 8, 96, 128, "U"), keep_symbols=True)
    results = run_frame(kernels, Frame(np.zeros((2, 12, 128, 2), np.int16)))
    assert not kernels.symbols(results.demodulated[0]).any()


@pytest.mark.parametrize(
    ("name", "snr_db", "channel"),
    [
        ("8x8", 60, "rayleigh"),
        ("64x16", 60, "tdl-a:100ns"),
        ("64x16", 25, "rayleigh"),
        ("256x128", np.inf, "rayleigh"),
    ],
)
def test_full_size_cells_decode(name, snr_db, channel, run_frame):
    cell = load_cell(name).cell
    cell = replace(cell, schedule="P" * len(cell.pilot_symbols) + "U")
    frame = Generator(cell, snr_db, channel).frame(0)
    results = run_frame(TunedKernels(cell), frame)
    assert right(results, frame).all() and results.uplink["decoded"].all()


@pytest.mark.parametrize("beamformer", ["ZF", "MMSE", "MRC"])
def test_the_predicted_variance_is_the_measured_one(beamformer, make_cell, run_frame):
    cell = make_cell(12, 6, 8, 960, 2048, "U", bits=2, beamformer=beamformer)
    frame = Generator(cell, 20).frame(0)
    kernels = TunedKernels(cell, keep_symbols=True)
    results = run_frame(kernels, frame)
    coded = blocks.encode_payload(cell.uplink, frame.uplink_payload[0], cell.scrambled)
    sent = blocks.fill_points(cell.uplink, coded, cell.subcarriers)
    heard = kernels.symbols(results.demodulated[0])
    assert np.mean(heard * sent.conj()).real == pytest.approx(1, abs=0.04)
    assert np.mean(abs(heard - sent) ** 2) == pytest.approx(results.uplink["noise"].mean(), rel=0.1)
