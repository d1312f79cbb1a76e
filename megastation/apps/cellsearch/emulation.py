"""Cells on an emulated channel, for the demonstration."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from megastation.kernels.nr.control.pbch import Mib, Ssb
from megastation.kernels.nr.control.ssb import ssb_grid, ssb_waveform
from megastation.kernels.nr.ofdm import normal_prefix
from megastation.traffic.radio.impairments import Samples, add_noise, frequency_offset

DEMO_RATE = 15.36e6


class EmulatedCell(NamedTuple):
    ssb: Ssb
    spacing: float
    place_hz: float
    error_hz: float
    pss_sample: int
    snr_db: float  # on one subcarrier


DEMO = (
    EmulatedCell(Ssb(500, Mib(sfn=784), index=1), 15e3, -4.5e6, 2_300, 8_860, 20),
    EmulatedCell(Ssb(17, Mib(sfn=31, k_ssb=6), index=1), 15e3, -4.5e6, -900, 8_866, 10),
    EmulatedCell(Ssb(901, Mib(sfn=207, scs_common=1), 5, l_max=8), 30e3, 3e6, 8_000, 19_800, 0),
)


def emulate(
    senders: Sequence[EmulatedCell], sample_rate: float, count: int, seed: int = 0
) -> Samples:
    """One SSB from each sender, in noise. The rate must be a multiple of 128 subcarriers."""
    noise_power = 1e-4
    samples = add_noise(np.zeros(count, np.complex64), noise_power, np.random.default_rng(seed))
    for sender in senders:
        size = round(sample_rate / sender.spacing)
        burst = ssb_waveform(ssb_grid(sender.ssb), size)
        burst *= (noise_power * size * 10 ** (sender.snr_db / 10)) ** 0.5
        burst = frequency_offset(burst, sender.place_hz + sender.error_hz, sample_rate)
        samples[sender.pss_sample - normal_prefix(size) :][: len(burst)] += burst
    return samples
