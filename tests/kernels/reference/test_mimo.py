import numpy as np
import pytest

from megastation.kernels.cell import Cell
from megastation.kernels.reference import mimo, ofdm, pilots, tracking


def gaussian(seed, *shape):
    return np.random.default_rng(seed).normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]


def test_common_pilot_starts_as_agoras():
    expected = [1, 0.9287 + 0.3708j, 0.9379 + 0.3468j]
    np.testing.assert_allclose(pilots.common_pilot(1200)[:3], expected, atol=1e-4)


def test_ofdm_has_a_true_prefix_and_comes_back():
    cell = Cell(1, 1, "PU", None, None, 60, 40, 8, 8, 6, 3, 5, receive_offset=3)
    grid = gaussian(0, 2, 40)
    samples = ofdm.quantise(ofdm.ofdm_modulate(cell, grid))
    assert not samples[:, :3].any() and not samples[:, -5:].any()
    assert (samples[:, 3:9] == samples[:, 63:69]).all()
    np.testing.assert_allclose(ofdm.ofdm_demodulate(cell, samples), grid, atol=1e-3)


def test_quantising_rounds_and_saturates():
    waveform = np.array([2 - 2j, (1.6 - 1.6j) / 32768])
    assert ofdm.quantise(waveform).tolist() == [[32767, -32768], [2, -2]]


def test_noise_comes_from_unused_bins_and_has_a_floor():
    cell = Cell(64, 1, "PU", None, None)
    bins = 0.1 * gaussian(1, 64, 2048)
    bins[:, ofdm.used_bins(cell)] += 5
    assert mimo.estimate_noise(cell, bins) == pytest.approx(0.01, rel=0.02)
    tone = 0.3 * gaussian(2, 64, 2048).clip(-1, 1)
    rounding = np.fft.fft(ofdm.from_iq(ofdm.quantise(tone)) - tone)
    assert mimo.estimate_noise(cell, 0 * bins) == pytest.approx(np.var(rounding), rel=0.03)


@pytest.mark.parametrize("beamformer", ["ZF", "MMSE", "MRC"])
@pytest.mark.parametrize("noise", [1e-5, 1e-2])
def test_outputs_are_unbiased_with_the_predicted_variance(beamformer, noise):
    channel = gaussian(3, 600, 16, 6) * np.geomspace(1, 3, 6)
    points = gaussian(4, 6, 600 * 16)
    received = mimo.apply_per_group(channel, points) + noise**0.5 * gaussian(5, 16, 600 * 16)
    weights = mimo.beamform(channel + noise**0.5 * gaussian(6, 600, 16, 6), noise, beamformer)
    error = mimo.equalise(weights.matrix, received) - points
    np.testing.assert_allclose(np.var(error, axis=1), weights.variance.mean(axis=0), rtol=0.1)
    assert abs(np.mean(error * points.conj())) < 0.01
    assert not weights.singular.any()


def test_singular_groups_are_flagged_and_harm_no_other_user():
    channel = gaussian(7, 4, 8, 3)
    channel[0] = 0
    channel[1, :, 1] = channel[1, :, 0]
    channel[2, :, 2] *= 1e-5
    weights = mimo.beamform(channel, 1e-8)
    assert weights.singular.tolist() == [True, True, False, False]
    assert np.isfinite(weights.matrix).all()
    assert (weights.variance[0] > 1).all()
    assert (weights.variance[1] > 0.5).tolist() == [True, True, False]
    assert np.isfinite(mimo.precode(weights.matrix, gaussian(8, 3, 4))).all()


def test_precoded_users_hear_only_themselves():
    channel, points = gaussian(9, 5, 8, 3), gaussian(10, 3, 20)
    weights = mimo.beamform(channel, 0.0).matrix
    heard = mimo.apply_per_group(channel.swapaxes(1, 2), mimo.precode(weights, points))
    gain = np.repeat(1 / abs(weights).max(axis=(1, 2)), 4)
    np.testing.assert_allclose(heard, gain * points, atol=1e-4)


def test_phase_drift_is_followed_across_the_wrap():
    start, step = np.array([0.2, 3.0]), np.array([-0.1, 0.15])
    turns = [np.exp(1j * (start + symbol * step))[:, None] for symbol in range(6)]
    first, last = (mimo.pilot_phase(pilots.user_pilots(2, 48) * turns[s]) for s in (0, 2))
    phase = tracking.drifted(first, last, 3, 5)
    np.testing.assert_allclose(np.exp(1j * phase), turns[5][:, 0], atol=1e-5)
