"""A downlink neither clips nor takes its beams from pilots that do not match."""

from dataclasses import replace

import numpy as np
import pytest

import megastation
from megastation.kernels.nr.pilot_match import pilot_mismatch
from megastation.kernels.reference import headroom, mimo, ofdm
from megastation.traffic.nr.generator import SlotGenerator
from megastation.traffic.nr.slots import split_blocks
from megastation.traffic.standards import load_any_cell
from tests.stand_ins.fixtures import machine  # noqa: F401

CROWDED = {"fft_size": 64, "ofdm_data_num": 64, "symbol_num_perframe": 8}


def downlinks(tmp_path, cell, overrides, channel, devices):
    np.save(tmp_path / "h.npy", channel)
    options = {"direction": "down", "frames": 1, "snr": 50, "channel": tmp_path / "h.npy"}
    for kernels, pool in ("reference", "cpu"), ("tuned", devices):
        out = tmp_path / kernels
        report = megastation.run(
            cell, set=overrides, kernels=kernels, devices=pool, out=out, **options
        )
        assert report.blocks > 0 and report.bit_errors == 0
        yield np.load(out / "downlink.npy").astype(int)


@pytest.fixture(params=["cpu", "cuda"])
def devices(request):
    if request.param == "cuda":
        request.getfixturevalue("machine")
    return request.param


@pytest.mark.parametrize("form", ["samples", "grid"])
@pytest.mark.slow
def test_an_nr_antenna_far_stronger_than_the_rest_does_not_clip(tmp_path, devices, form):
    channel = np.exp(2j * np.pi * np.random.default_rng(0).random((1, 96, 1, 1))) * np.ones(72)
    channel[:, 5] *= 10
    reference, tuned = downlinks(tmp_path, "nr:96x1", {"prbs": 6, "input": form}, channel, devices)
    assert 16000 < np.abs(tuned).max() < 32767 and np.abs(tuned - reference).max() <= 2


def test_nor_does_a_cell_of_many_users_on_a_small_fft(tmp_path, devices):
    channel = np.fft.fft(np.eye(16))[None, :, :, None] * np.ones(64)  # every weight is the largest
    channel = channel * np.exp(2j * np.pi * np.random.default_rng(0).random((1, 1, 16, 1)))
    reference, tuned = downlinks(tmp_path, "16x16", CROWDED, channel, devices)
    assert np.abs(tuned).max() < 32767 and np.abs(tuned - reference).max() <= 2
    assert 0.7 < np.sqrt(2 * np.mean(tuned**2)) / 32768 / ofdm.LOUDEST_RMS < 1


@pytest.mark.parametrize("delay", [0, 0.5])
def test_nor_do_many_spare_points(tmp_path, devices, delay):
    """Users in line of sight all have one phase at an array's first antenna."""
    mcs = {"dl_mcs.modulation": "256QAM", "dl_mcs.code_rate": 0.88}
    sparse = {"fft_size": 2048, "ofdm_data_num": 1584, "symbol_num_perframe": 3, **mcs}
    slope = np.exp(-2j * np.pi * delay * np.arange(1584) / 2048)
    channel = np.fft.fft(np.eye(4))[None, :, :, None] * slope
    reference, tuned = downlinks(tmp_path, "4x4", sparse, channel, devices)
    assert 8000 < np.abs(tuned).max() < 32767 and np.abs(tuned - reference).max() <= 2


def test_agoras_level_is_kept_where_it_does_not_clip():
    cell = load_any_cell("32x16", CROWDED).cell
    channel = np.random.default_rng(0).normal(size=(cell.groups, 32, 16, 2)).view(complex)[..., 0]
    assert headroom.may_clip(cell) and mimo.backoff(cell, mimo.beamform(channel, 0).matrix) == 1
    assert not headroom.may_clip(load_any_cell("64x16", {}, "down").cell)


def test_a_downlink_refuses_another_slots_pilots():
    cell = load_any_cell("nr:8x2", {"prbs": 12}, "down").cell
    slot = SlotGenerator(cell, 30).frame(3)
    blocks = split_blocks(cell.pdsch, slot.downlink_payload)
    with megastation.Baseband("nr:8x2", set={"prbs": 12}) as baseband:
        assert baseband.downlink(blocks, slot.iq, slot=3).any()
        assert baseband.downlink(blocks, slot.iq, slot=3 + cell.carrier.slots).any()
        with pytest.raises(ValueError, match="slot 3, not of slot 0"):
            baseband.downlink(blocks, slot.iq)
        with pytest.raises(ValueError, match="no DM-RS"):
            baseband.downlink(blocks, np.zeros_like(slot.iq), slot=3)


@pytest.mark.parametrize(
    ("name", "prbs", "snr"),
    [("nr:1x1", 1, 20), ("nr:4x4", 2, 10), ("nr:16x8", 6, 0), ("nr:8x2", 24, -10)],
)
def test_the_right_slot_passes_and_no_other(name, prbs, snr):
    cell = load_any_cell(name, {"prbs": prbs}, "down").cell
    generator = SlotGenerator(cell, snr, "tdl-c:300ns")
    for number in range(6):
        iq = generator.frame(number).iq
        assert pilot_mismatch(cell, iq, number) is None
        assert pilot_mismatch(cell, iq, number + 7)


def test_one_user_with_another_sequence_is_named_and_a_silent_one_passes(tmp_path):
    cell = load_any_cell("nr:8x2", {"prbs": 24}, "down").cell
    first, second = cell.uplink
    apart = replace(first, prbs=12), replace(second, first_prb=12, prbs=12)
    cell = replace(cell, uplink=apart, downlink=())
    sender = replace(cell, uplink=(apart[0], replace(apart[1], dmrs=replace(second.dmrs, n_id=77))))
    assert "not user 1's" in pilot_mismatch(cell, SlotGenerator(sender).frame(0).iq, 0)
    np.save(tmp_path / "h.npy", np.ones((1, 8, 2, 288), complex) * [[1], [0]])
    assert pilot_mismatch(cell, SlotGenerator(cell, 25, tmp_path / "h.npy").frame(0).iq, 0) is None


def test_one_noisy_antenna_does_not_hide_the_pilots_of_the_others():
    cell = load_any_cell("nr:4x1", {"prbs": 6}, "down").cell
    iq = SlotGenerator(cell, 25).frame(3).iq // 16
    iq[:, 0] = np.random.default_rng(0).integers(-20_000, 20_000, iq[:, 0].shape)
    assert pilot_mismatch(cell, iq, 3) is None
    assert "that of slot 3" in pilot_mismatch(cell, iq, 5)
