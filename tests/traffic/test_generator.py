import struct
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from megastation.kernels.reference import ofdm
from megastation.traffic.agora.mac import crc24, mac_packets
from megastation.traffic.cells import load_cell
from megastation.traffic.channels import open_channel
from megastation.traffic.fading import Aperture, subcarrier_spacing
from megastation.traffic.generator import Generator

SMALL = {"fft_size": 256, "ofdm_data_num": 160, "symbol_num_perframe": 5}
CELL = load_cell("4x2", SMALL, "both").cell


def test_frames_depend_only_on_seed_ru_and_index_on_any_thread():
    generator = Generator(CELL, seed=3)
    with ThreadPoolExecutor(4) as pool:
        frames = list(pool.map(generator.frame, range(12)))
    for index, frame in enumerate(frames):
        assert np.array_equal(frame.iq, Generator(CELL, seed=3).frame(index).iq)
        arrays = frame.iq, frame.downlink_payload, frame.uplink_payload, frame.channel
        assert all(a.flags.c_contiguous and a.flags.writeable for a in arrays)
    frames += [Generator(CELL, seed=3, ru=1).frame(0), Generator(CELL, seed=4).frame(0)]
    data = [block[10:].tobytes() for f in frames for s in f.uplink_payload for block in s]
    assert len(set(data)) == len(data)


def test_mac_header():
    assert crc24(np.frombuffer(b"123456789", np.uint8)) == 0xCDE703
    block = Generator(CELL).frame(7).downlink_payload[1, 0]
    check = crc24(block[10:]) & 0xFFFF
    assert struct.unpack("<5H", block[:10]) == (7, 1, 0, len(block) - 10, check)


def test_mac_header_is_agoras(shared):
    path = shared / "agora/cases/ul_32x8_freq_64qam/LDPC_orig_ul_data_2048_ant8.bin"
    theirs = np.fromfile(path, np.uint8).reshape(2, 8, 286)
    assert np.array_equal(mac_packets(0, theirs[..., 10:]), theirs)


@pytest.mark.parametrize(
    ("size", "snr", "channel"),
    [
        ("32x1", 60, "rayleigh"),
        ("32x8", 0, "rayleigh"),
        ("64x16", 25, "tdl-c:1us"),
        ("64x33", 25, "flat"),
        ("128x128", 50, "rayleigh"),
    ],
)
def test_measured_snr_is_the_asked_one(size, snr, channel):
    cell = load_cell(size, {"symbol_num_perframe": 6}).cell
    bins = ofdm.spectrum(cell, Generator(cell, snr, channel).frame(0).iq[-2:])
    noise = np.var(bins[..., ofdm.unused_bins(cell)])
    signal = (np.var(bins[..., ofdm.used_bins(cell)]) - noise) / cell.users
    assert 10 * np.log10(signal / noise) == pytest.approx(snr, abs=0.3)


def test_noise_is_white_and_independent_between_antennas_and_symbols():
    cell = load_cell("16x1").cell
    bins = ofdm.spectrum(cell, Generator(cell, -100).frame(0).iq)
    rows = bins.reshape(-1, cell.fft_size)
    assert abs(np.corrcoef(rows) - np.eye(len(rows))).max() < 0.1
    bands = np.var(rows.reshape(len(rows), 8, -1), axis=(0, 2))
    assert bands.max() / bands.min() < 1.05


@pytest.mark.parametrize(("bits", "step", "peak"), [(8, 256, 32512), (12, 4, 8188), (16, 1, 32767)])
def test_samples_fill_the_converter_without_clipping(bits, step, peak):
    iq = Generator(load_cell("4x2", SMALL | {"iq_bits": bits}).cell, np.inf).frame(0).iq
    assert not (iq % step).any()
    assert abs(iq.astype(int)).max() == peak
    assert np.count_nonzero(abs(iq) == peak) < 3


def test_the_uplink_has_a_true_prefix_where_the_receiver_looks():
    padding = {"cp_size": 16, "ofdm_tx_zero_prefix": 30, "ofdm_rx_zero_prefix_bs": 20}
    iq = Generator(load_cell("4x2", SMALL | padding).cell, np.inf).frame(0).iq
    assert not iq[:, :, :20].any() and iq[:, :, 20:36].any()
    assert np.array_equal(iq[:, :, 20:36], iq[:, :, 276:292])


@pytest.mark.parametrize(("group", "used", "fade"), [(2, 160, 16), (32, 160, 32), (8, 168, 16)])
def test_rayleigh_fades_are_whole_groups(group, used, fade):
    cell = load_cell("4x2", SMALL | {"pilot_sc_group_size": group, "ofdm_data_num": used}).cell
    response = Generator(cell).frame(0).channel[0, 0]
    changes = np.flatnonzero(np.diff(np.repeat(response, used // len(response)))) + 1
    assert changes.tolist() == list(range(fade, used, fade))


@pytest.mark.parametrize("model", "abcde")
def test_tdl_has_the_asked_delay_spread(model):
    cell = load_cell("128x64", SMALL).cell
    response = open_channel(Aperture.of(cell), f"tdl-{model}:100ns")(0, np.random.default_rng(0))
    response = response.response(0, 0).astype(complex)
    strength = np.mean(abs(response[1:]) ** 2 + abs(response[:-1]) ** 2) / 2
    correlation = abs(np.mean(response[1:] * response[:-1].conj())) / strength
    spread = np.sqrt(2 * (1 - correlation)) / (2 * np.pi * subcarrier_spacing(cell))
    assert strength == pytest.approx(1, abs=0.03)
    assert spread == pytest.approx(100e-9, rel=0.03)
    assert (np.var(abs(response) ** 2) < 0.4) == (model in "de")  # a line of sight fades less


def test_a_channel_file_is_cycled_and_keeps_the_users_powers(tmp_path):
    responses = np.random.default_rng(0).normal(size=(2, 4, 2, 160, 2)) @ [1e-30, 1e-30j]
    responses[:, :, 1] *= 0.1
    np.save(tmp_path / "h.npy", responses)
    generator = Generator(CELL, channel=tmp_path / "h.npy")
    for index in range(3):
        gain = generator.frame(index).channel / responses[index % 2]
        np.testing.assert_allclose(gain, abs(gain).mean(), rtol=1e-5)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.ones((4, 2, 160), complex), r"\(4, 2, 160\).*\(frames, 4, 2, 160\)"),
        (np.ones((1, 4, 2, 160)), "complex"),
        (np.zeros((1, 4, 2, 160), complex), "all zeros"),
        (np.full((1, 4, 2, 160), np.nan, complex), "NaN"),
        (np.array([{}]), "pickles"),
    ],
)
def test_bad_channel_files(tmp_path, array, cause):
    np.save(tmp_path / "h.npy", array)
    with pytest.raises(ValueError, match=cause):
        Generator(CELL, channel=tmp_path / "h.npy")


@pytest.mark.parametrize(
    ("argument", "cause"),
    [
        ({"snr_db": np.nan}, "SNR"),
        ({"seed": -1}, "seed"),
        ({"channel": "rician"}, "rayleigh, flat"),
        ({"channel": "tdl-a:100"}, "100ns"),
    ],
)
def test_bad_arguments(argument, cause):
    with pytest.raises(ValueError, match=cause):
        Generator(CELL, **argument)
