import errno
import os
from dataclasses import replace

import numpy as np
import pytest

from megastation.kernels.reference import ofdm
from megastation.traffic.agora.files import read_frames, transmitted_name, write_frames
from megastation.traffic.cells import load_cell
from megastation.traffic.frames import to_iq
from megastation.traffic.generator import Generator
from megastation.traffic.sources import implied_settings
from megastation.traffic.users import receive_downlink

SMALL = {"fft_size": 256, "ofdm_data_num": 160, "client_dl_pilot_syms": 1}
CONFIG = load_cell("4x2", SMALL | {"frame_schedule": "BGPUUUGDDD"})
CELL = CONFIG.cell
RECEIVED = "LDPC_rx_data_256_ant4.bin"


@pytest.fixture
def frames(tmp_path):
    frames = [Generator(CELL).frame(index) for index in range(3)]
    write_frames(tmp_path, CONFIG, iter(frames))
    return frames


def assert_same(read, written):
    assert len(read) == len(written)
    for ours, theirs in zip(read, written, strict=True):
        for name in ("iq", "uplink_payload", "downlink_payload"):
            array = getattr(ours, name)
            assert np.array_equal(array, getattr(theirs, name))
            assert array.flags.c_contiguous and array.flags.writeable


def test_frames_come_back_from_either_payload_layout(tmp_path, frames):
    assert load_cell(tmp_path / "config.json").cell == CELL
    assert_same(read_frames(tmp_path, CELL), frames)
    assert_same(read_frames(tmp_path, CELL, tmp_path / "orig_ul_data_256_ant2.bin")[1:], frames[1:])
    for path in tmp_path.glob("LDPC_orig_*"):
        path.unlink()
    assert_same(read_frames(tmp_path, CELL), frames)


def test_truth_may_be_absent_or_elsewhere(tmp_path, frames):
    (tmp_path / "truth").mkdir()
    for path in tmp_path.glob("*orig_ul*"):
        path.rename(tmp_path / "truth" / path.name)
    assert read_frames(tmp_path, CELL)[0].uplink_payload is None
    assert_same(read_frames(tmp_path, CELL, tmp_path / "truth"), frames)
    with pytest.raises(FileNotFoundError, match="LDPC_orig_ul_data_256_ant2"):
        read_frames(tmp_path, CELL, tmp_path)


def test_the_written_downlink_reaches_the_users_without_interference(tmp_path, frames):
    sent = np.fromfile(tmp_path / transmitted_name(CELL), np.int16).reshape(3, 3, 4, 256, 2)
    users = receive_downlink(CELL, frames[2], sent[2], np.inf, 0)
    assert np.array_equal(users.payload, frames[2].downlink_payload)
    assert users.error_power.max() < 1e-6


def test_rewriting_agoras_case_gives_its_files(shared, tmp_path):
    case = shared / "agora/cases/uldl_8x4_time_cp"
    config = load_cell(case / "config.json")
    write_frames(tmp_path, config, read_frames(case, config.cell))
    for theirs in case.glob("*.bin"):
        ours = tmp_path / theirs.name
        assert ours.stat().st_size == theirs.stat().st_size
        assert "orig" not in ours.name or ours.read_bytes() == theirs.read_bytes()
    a, b = (np.fromfile(f / transmitted_name(config.cell), np.int16) for f in (case, tmp_path))
    assert np.var(a - b) < 1e-5 * np.var(a)


def test_pilots_are_found_where_agoras_generator_puts_them(shared):
    case = shared / "agora/cases/ul_8x2_udp"
    cell = load_cell(case / "config.json").cell
    late = read_frames(case, replace(cell, schedule="BGPUU"))[0]
    assert np.array_equal(late.iq, read_frames(case, cell)[0].iq)


def test_wrong_sizes_and_missing_files_are_explained(tmp_path, frames):
    with pytest.raises(FileNotFoundError, match=f"no LDPC_rx_data_256_ant8.bin, only {RECEIVED}"):
        read_frames(tmp_path, replace(CELL, antennas=8))
    size = frames[0].uplink_payload.size
    (tmp_path / "short.bin").write_bytes(bytes(size))
    with pytest.raises(ValueError, match=f"has {size} bytes; expected {3 * size} for 3 frame"):
        read_frames(tmp_path, CELL, tmp_path / "short.bin")
    for path in tmp_path.glob("*orig_dl*"):
        path.unlink()
    with pytest.raises(FileNotFoundError, match="LDPC_orig_dl_data_256_ant2"):
        read_frames(tmp_path, CELL)
    (tmp_path / RECEIVED).write_bytes(bytes(1000))
    with pytest.raises(ValueError, match="has 1000 bytes; expected 81920"):
        read_frames(tmp_path, CELL)


@pytest.mark.parametrize("scale", [8, 1e-5, 1e30])
def test_files_of_any_scale_give_the_same_samples(tmp_path, frames, scale):
    (np.fromfile(tmp_path / RECEIVED, np.float32) * np.float32(scale)).tofile(tmp_path / RECEIVED)
    read, written = read_frames(tmp_path, CELL)[1].iq, frames[1].iq
    gain = np.abs(read.astype(float)).max() / np.abs(written.astype(float)).max()
    assert gain > 0.49 and np.abs(read - gain * written).max() <= 1.5


def test_a_glitch_saturates_and_nan_is_refused(tmp_path, frames):
    samples = np.memmap(tmp_path / RECEIVED, np.float32, shape=(3, 10, 4, 256, 2))
    samples[0, 2, 0, 1] = [3e38, -1e6]
    samples[1, 3, 0, 0] = np.nan
    read = read_frames(tmp_path, CELL)
    assert read[0].iq[0, 0, 1].tolist() == [32767, -32768] and read[0].iq[1:].std() > 200
    with pytest.raises(ValueError, match=r"frame 1 .* NaN"):
        read[1]
    os.truncate(tmp_path / RECEIVED, 100)
    with pytest.raises(ValueError, match="became shorter"):
        read[2]


def test_to_iq_takes_every_form():
    iq = Generator(CELL).frame(0).iq
    assert to_iq(CELL, iq)[0] is iq
    whole = np.zeros((10, 4, 256), complex)
    whole[2:6] = ofdm.from_iq(iq)
    read_only = np.frombuffer(iq.tobytes(), np.int16).reshape(iq.shape)
    forms = [whole, whole[2:6].astype(">c8"), iq / 32768, iq.astype(">i2"), read_only]
    for form in forms + [np.asfortranarray(form) for form in forms]:
        converted, gain = to_iq(CELL, form)
        assert np.array_equal(converted, iq) and gain == 1
        assert converted.dtype == np.int16
        assert converted.flags.c_contiguous and converted.flags.writeable


@pytest.mark.parametrize("exponent", [-100, -8, 15, 100])
def test_to_iq_rescales_what_would_clip_or_fade(exponent):
    iq = Generator(CELL).frame(0).iq
    converted, gain = to_iq(CELL, ofdm.from_iq(iq) * 2.0**exponent)
    assert np.array_equal(converted, iq) and gain == 2.0**-exponent


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.zeros((4, 256, 4), complex), r"\(4, 256, 4\).*\(10, 4, 256\).*\(4, 4, 256\)"),
        (np.zeros((4, 4, 256, 2), np.int32), "int32"),
        (np.full((4, 4, 256), np.nan, complex), "NaN"),
    ],
)
def test_to_iq_refusals(array, cause):
    with pytest.raises(ValueError, match=cause):
        to_iq(CELL, array)


def test_files_of_the_develop_branch(tmp_path):
    padded = {"cp_size": 8, "ofdm_tx_zero_prefix": 4, "ofdm_rx_zero_prefix_bs": 4}
    cell = load_cell(CONFIG.config, padded).cell
    frame, received = Generator(cell).frame(0), np.zeros((10, 4, 256, 2), "<i2")
    received[2:6] = frame.iq[:, :, 12:]
    received.tofile(tmp_path / "ul_rx_data_256_bsant4_ueant2.bin")
    frame.uplink_payload.tofile(tmp_path / "ul_ldpc_data_256_ue2.bin")
    frame.downlink_payload.tofile(tmp_path / "dl_ldpc_data_256_ue2.bin")
    frame.iq[:, :, :12] = 0
    assert_same(read_frames(tmp_path, cell), [frame])
    assert_same(read_frames(tmp_path, cell, tmp_path / "dl_ldpc_data_256_ue2.bin"), [frame])
    assert implied_settings(tmp_path) == {"agora_branch": "develop"}


def test_a_failed_write_leaves_the_earlier_files_and_no_others(tmp_path, frames):
    def until_the_disk_fills():
        yield frames[1]
        raise OSError(errno.ENOSPC, "No space left on device")

    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(OSError, match="No space left on device; nothing was written"):
        write_frames(tmp_path, CONFIG, until_the_disk_fills())
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
