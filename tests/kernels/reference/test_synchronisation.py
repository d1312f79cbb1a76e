import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from megastation.kernels.reference import beacon, modulation, offsets

RATE = 122.88e6


def noise(rng, *shape):
    return (rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2)).astype(np.complex64)


def test_the_sequence_is_unlike_all_its_cyclic_shifts():
    spectrum = np.abs(np.fft.fft(beacon.sequence())) ** 2
    np.testing.assert_allclose(spectrum, beacon.LENGTH, rtol=1e-4)


@settings(max_examples=40)
@given(st.integers(0, 3000), st.floats(-435e3, 435e3), st.sampled_from([8, 100]))
def test_a_beacon_is_found_at_0_db_whatever_its_offset(start, hertz, pairs):
    rng = np.random.default_rng(start)
    sent = np.pad(beacon.beacon(pairs), (start, 3000 - start))
    heard = np.outer([1j, 0.1], sent * np.exp(2j * np.pi * hertz / RATE * np.arange(len(sent))))
    found = beacon.find_beacon(heard + noise(rng, *heard.shape) + 0.5, pairs)
    assert found.start == start
    if abs(hertz) < 400e3:
        assert found.coarse * RATE == pytest.approx(hertz, abs=70e3 / np.sqrt(pairs))
        assert found.fine * RATE == pytest.approx(hertz, abs=60e3 / pairs**1.5)


@pytest.mark.parametrize("level", [0, 1])
def test_silence_and_noise_hold_no_beacon(level):
    assert beacon.find_beacon(level * noise(np.random.default_rng(0), 1, 100_000), 8) is None


@settings(max_examples=30)
@given(st.floats(-7, 7), st.sampled_from([0, 16]))
def test_a_symbols_offset_needs_no_known_pilot_or_channel(offset, prefix):
    rng, empty = np.random.default_rng(0), np.abs(np.fft.fftfreq(256)) > 0.35
    body = np.fft.ifft(noise(rng, 8, 256) * ~empty)
    symbol = np.concatenate([body[:, 256 - prefix :], body], axis=1)
    heard = symbol * np.exp(2j * np.pi * offset * np.arange(256 + prefix) / 256)
    found = offsets.symbol_offset(heard + noise(rng, *heard.shape) / 16 / 30, empty)
    assert found == pytest.approx(offset, abs=0.01)


@pytest.mark.parametrize("bits", [2, 4, 6, 8])
def test_the_data_show_their_own_phase_through_several_turns(bits):
    rng, times = np.random.default_rng(bits), np.arange(13)
    points = modulation.modulate(rng.integers(0, 2, (13, 768 * bits), np.uint8), bits)
    phases = 0.5 * times + np.cumsum(rng.normal(0, 0.05, 13))
    heard = (points * np.exp(1j * phases)[:, None] + 0.03 * noise(rng, 13, 768)).astype("c8")
    found = offsets.common_phases(heard, np.ones(768, np.float32), times, bits)
    np.testing.assert_allclose(found, phases, atol=0.012)
