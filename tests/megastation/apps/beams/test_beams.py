import itertools
import json

import numpy as np
import pytest

from megastation.apps.beams import arrays, waveform
from megastation.apps.beams.air import MobileChannel
from megastation.apps.beams.data import data_pipeline
from megastation.apps.beams.mobile import Mobile
from megastation.apps.beams.synchronisation import synchronisation_pipeline
from megastation.apps.common.engine import Engine
from megastation.kernels.cpu.map_detector import MapDetector
from megastation.kernels.reference import map_detector, modulation
from megastation.traffic.channels import complex_normal
from tests.stand_ins.fixtures import machine, two_gpus  # noqa: F401


@pytest.fixture
def beams(cli):
    def run(*arguments):
        status, out, error = cli("beams", "--devices", "cpu", *arguments, "--json")
        assert status == 0, error
        return json.loads(out)

    return run


def air_of(seed, snr_db=25, cfo=0.0):
    rng = np.random.default_rng(seed)
    return MobileChannel(arrays.Rays.draw("los", rng), snr_db, cfo, rng)


def brute_force(y, h, noise):
    """For one subcarrier, from the whole distance of every word of four bits."""
    words = np.array(list(itertools.product((0, 1), repeat=4)), np.uint8)
    distances = (abs(y - modulation.modulate(words, 2) @ h.T) ** 2 / noise).sum(axis=1)
    return [distances[bit == 1].min() - distances[bit == 0].min() for bit in words.T]


@pytest.mark.parametrize("width", [None, 16])
def test_the_detector_equals_brute_force(width):
    rng, noise = np.random.default_rng(0), np.array([0.5, 2], np.float32)
    y, h = complex_normal(rng, 2, 3, 2, 32), complex_normal(rng, 2, 2, 2, 32)
    exact = np.zeros((2, 3, 32, 4))
    for run, symbol, k in np.ndindex(2, 3, 32):
        exact[run, symbol, k] = brute_force(y[run, symbol, :, k], h[run, ..., k], noise)
    np.testing.assert_allclose(map_detector.detect(y, h[:, None], noise), exact, atol=1e-4)
    counts = MapDetector(2, 3, 32, width).detect(y, h, noise)
    np.testing.assert_allclose(counts, np.clip(4 * exact, -31, 31), atol=0.501)


def test_a_mobile_that_changes_beam_inside_the_sch_still_hears_every_slice():
    for subframe, broken in itertools.product(range(4), range(5)):
        heard = (
            waveform.sch_order(subframe)[broken + 1 :] + waveform.sch_order(subframe + 1)[:broken]
        )
        assert sorted(heard) == [0, 1, 2, 3]


def test_sch_symbols_have_equal_halves_and_keep_to_an_eighth_of_the_band():
    bodies = waveform.sch_symbols()[:, 160:]
    np.testing.assert_allclose(bodies[:, :1024], bodies[:, 1024:], atol=1e-5)
    assert abs(np.fft.fft(bodies)[:, 128:-128]).max() < 1e-2


@pytest.mark.parametrize("cfo", [-250e3, 40e3])
def test_one_subframe_gives_timing_offset_and_each_slices_power(cfo):
    gains, one = np.eye(2)[..., None], np.ones(1)
    paths = arrays.Rays(0.02 * one, 0.1 * one, 0 * one, gains)
    air = MobileChannel(paths, 40, cfo, np.random.default_rng(0))
    with Engine(synchronisation_pipeline(), devices="cpu") as engine:
        found = engine.process({"samples": {"iq": air.scan(4, range(4), 2, 30)}})["found"]
    true = abs(paths.through(4)[:, 2, 0]) ** 2
    np.testing.assert_allclose(
        found["powers"] / found["powers"].max(), true / true.max(), atol=0.02
    )
    assert found["start"] == pytest.approx(air._start + 2 * 2208, abs=4)
    assert found["cfo_hz"] == pytest.approx(cfo, abs=1e3)
    assert found["metric"] == pytest.approx(1, abs=0.05)


def test_the_search_takes_2q_symbols_and_ends_near_the_best_pair(beams):
    search = beams("--searches", 40, "--rounds", 0, "--snr", 30)["search"]
    assert (search["symbols"], search["exhaustive_symbols"]) == (2 * 16, 16**2)
    assert search["within_1_db"] >= 0.95


def test_noise_is_not_taken_for_a_beam(beams):
    report = beams("--searches", 3, "--rounds", 1, "--snr", -30)
    assert (report["search"]["unheard"], report["search"]["mean_loss_db"]) == (3, None)
    assert (report["data"]["frames_lost"], report["data"]["ber"]) == (5, None)


def test_data_follow_a_turning_mobile(beams):
    data = beams("--searches", 0, "--rounds", 2, "--turn", -15, "--cfo", -260e3)["data"]
    assert (data["frames_lost"], data["bit_errors"], data["bits"]) == (0, 0, 10 * 432 * 544)
    assert data["cfo_hz"] == pytest.approx(-260e3, abs=1e3)
    assert [each["moved"] for each in data["rounds"]] == [True, True]
    assert max(each["loss_db"] for each in data["rounds"]) < 1


def test_the_converters_dc_is_not_taken_for_an_offset_where_there_is_no_noise(beams):
    data = beams("--searches", 0, "--rounds", 1, "--snr", "inf")["data"]
    assert (data["cfo_hz"], data["bit_errors"]) == (pytest.approx(100e3, abs=200), 0)


def test_gpus_pair_and_decode_as_the_tuned_kernels_do(two_gpus):  # noqa: F811
    payload = np.random.default_rng(0).integers(0, 256, (waveform.BLOCKS, 68), np.uint8)
    air = air_of(0, snr_db=8, cfo=50e3)
    with Engine(synchronisation_pipeline(), devices=two_gpus) as sync:
        mobile = Mobile(sync, air)
        mobile.settle()
        mobile.search()
        [frame] = mobile.listen(waveform.frame_samples(payload))
    assert air.paths.loss_db(mobile.pair) < 1
    wrong = []
    for devices in (two_gpus, "cpu"):
        with Engine(data_pipeline(tuned=True), devices=devices) as engine:
            wrong.append((engine.process(frame)["blocks"]["payload"] != payload).any(axis=1).sum())
    assert 0 < wrong[0] < waveform.BLOCKS / 2
    assert wrong[1] == pytest.approx(wrong[0], abs=8)


def test_the_papers_results_stand_beside_ours(beams, monkeypatch):
    monkeypatch.setattr("megastation.apps.beams.paper.WATERFALL_BLOCKS", 100)
    monkeypatch.setattr("megastation.apps.beams.paper.ROUNDS", 1)
    report = beams("--paper", "--searches", 2)
    rows = {row["quantity"]: row for row in report["results"]}
    assert report["emulated"]
    assert rows["Symbols in a search, q = 16"]["ours"] == 32
    assert (rows["Detector, coded"]["paper"], rows["Detector, coded"]["ours"] > 0) == ("1.52", True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--channel", "rain"], "one of los, nlos"),
        (["--cfo", 3e5], "less than 269,531 Hz"),
        (["--searches", -1], "searches is -1"),
        (["--snr", "nan"], "SNR is nan"),
        (["--paper", "--snr", 3], "its own channels"),
    ],
)
def test_bad_flags_are_named(cli, arguments, message):
    status, _, error = cli("beams", *arguments)
    assert status == 2
    assert message in error
