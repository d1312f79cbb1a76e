import numpy as np
import pytest

from megastation.traffic.radio import impairments

N = np.arange(512)


def pulse(at):
    return np.exp(-(((N - at) / 6.0) ** 2) + 0.4j * (N - at)).astype(np.complex64)


@pytest.mark.parametrize("by", [0, 17, -40, 3.3, -120.5, 600])
def test_a_delay_moves_a_pulse(by):
    np.testing.assert_allclose(impairments.delay(pulse(200), by), pulse(200 + by), atol=1e-5)


def test_multipath_sums_the_paths():
    heard = impairments.multipath(pulse(100), [0, 30.5], [1, 0.5j])
    np.testing.assert_allclose(heard, pulse(100) + 0.5j * pulse(130.5), atol=1e-5)


@pytest.mark.parametrize("rice_db", [-np.inf, 10])
def test_fading_keeps_the_mean_power(rice_db):
    _, gains = impairments.fading_paths(np.random.default_rng(0), 4, rice_db, (4000,))
    assert (abs(gains) ** 2).sum(axis=1).mean() == pytest.approx(1, rel=0.03)


def test_a_frequency_offset_goes_on_across_pieces():
    start = 10**10
    heard = impairments.frequency_offset(np.ones(512, np.complex64), 95e3, 122.88e6, start)
    expected = np.exp(2j * np.pi * 95e3 / 122.88e6 * (start + N))
    np.testing.assert_allclose(heard, expected, atol=1e-5)


def test_phase_noise_has_the_linewidths_steps():
    steps = np.diff(impairments.wiener_phase(np.random.default_rng(0), 50_000, 1e3, 1e7))
    assert steps.var() == pytest.approx(2 * np.pi * 1e3 / 1e7, rel=0.03)


def test_clipping_keeps_phases_and_noise_has_its_level():
    samples = np.array([0, 0.1j, -3, 3 + 4j], np.complex64)
    np.testing.assert_allclose(impairments.clip(samples, 0.5), [0, 0.1j, -0.5, 0.3 + 0.4j], 1e-6)
    noisy = impairments.at_snr(np.full(50_000, 2, np.complex64), 20, np.random.default_rng(0))
    assert noisy.var() == pytest.approx(0.04, rel=0.03)
