"""The whole receiver against closed forms for zero-forcing in Rayleigh fading."""

from math import comb

import numpy as np
import pytest

import megastation
from megastation.kernels.reference import blocks
from megastation.tools.sweeps.statistics import mean_and_margin, wilson
from megastation.traffic.cells import load_cell
from megastation.traffic.generator import Generator


def rayleigh_ber(snr_per_bit, diversity):
    """Proakis's formula for maximal-ratio combining."""
    mu = (snr_per_bit / (1 + snr_per_bit)) ** 0.5
    series = sum(comb(diversity - 1 + k, k) * ((1 + mu) / 2) ** k for k in range(diversity))
    return ((1 - mu) / 2) ** diversity * series


@pytest.mark.parametrize("pilots", ["clean", "noisy"])
@pytest.mark.parametrize(("antennas", "snr_db"), [(4, 12), (6, 6)])
def test_uncoded_qpsk_has_the_diversity_m_minus_k_plus_1(antennas, snr_db, pilots):
    users, size, s = 4, f"{antennas}x4", 10 ** (snr_db / 10)
    overrides = {"ul_mcs.modulation": "QPSK", "frame_schedule": ["PU"]}
    cell = load_cell(size, overrides).cell
    noisy, clean, shares = Generator(cell, snr_db), Generator(cell, np.inf), []
    with megastation.Baseband(size, set=overrides, devices="cpu") as baseband:
        for index in range(150):
            frame = noisy.frame(index)
            iq = frame.iq.astype(np.float32) / 32768
            if pilots == "clean":  # the same channel, at the gain that this frame was given
                twin = clean.frame(index)
                iq[0] = twin.iq[0] / 32768 * abs(frame.channel[0, 0, 0] / twin.channel[0, 0, 0])
            symbols = baseband.uplink(iq, details=True).symbols
            coded = blocks.encode_payload(cell.uplink, frame.uplink_payload, cell.scrambled)
            sent = blocks.fill_points(cell.uplink, coded, cell.subcarriers).astype(np.complex64)
            shares.append(np.mean(symbols.view(np.float32) * sent.view(np.float32) < 0))
    effective = s if pilots == "clean" else s**2 / ((users + 1) * s + 1)
    measured, margin = mean_and_margin(shares)
    expected = rayleigh_ber(effective / 2, antennas - users + 1)
    assert abs(measured - expected) < 1.5 * margin < 0.1 * expected


def test_intervals_match_published_values():
    assert wilson(81, 263) == pytest.approx((0.2553, 0.3662), abs=1e-4)  # Newcombe, 1998
    assert wilson(0, 20) == pytest.approx((0, 0.1611), abs=1e-4)
    values = [0.0, 2.0] * 8
    assert mean_and_margin(values)[1] == pytest.approx(2.131 * np.std(values, ddof=1) / 4, rel=1e-3)
