"""An emulated one-way path between two single antennas, for a stream that comes slot by slot."""

import math
from dataclasses import dataclass

import numpy as np

from megastation.kernels.nr.grant import Carrier
from megastation.traffic.radio import impairments
from megastation.traffic.radio.impairments import Samples

RICE_DB = 10.0
_RINGING = 8  # samples of the response that come before its first path, and after its last


@dataclass(frozen=True)
class Conditions:
    snr_db: float  # of one subcarrier
    cfo_hz: float = 0
    linewidth_hz: float = 0  # of both oscillators together
    delay: int = 0  # samples
    spread: float = 0  # samples in which the echoes' power falls by 1/e

    def __post_init__(self) -> None:
        if not -100 <= self.snr_db <= math.inf:
            raise ValueError(f"the SNR is {self.snr_db:g} dB; it must be at least -100")
        if not 0 <= self.linewidth_hz <= 1e7:
            raise ValueError(f"the phase noise is {self.linewidth_hz:g} Hz; it must be 0 to 1e7")


class Hop:
    """The path. Its echoes are drawn once, and scaled so that the SNR is the one asked for."""

    def __init__(self, conditions: Conditions, carrier: Carrier, rng: np.random.Generator) -> None:
        self._conditions, self._rate, self._rng = conditions, carrier.sample_rate, rng
        self._noise = 10 ** (-conditions.snr_db / 10) / carrier.fft_size
        delays, gains = impairments.fading_paths(rng, conditions.spread, RICE_DB)
        impulse = np.zeros(math.ceil(delays[-1]) + 2 * _RINGING, np.complex64)
        impulse[_RINGING] = 1
        taps = impairments.multipath(impulse, delays, gains)
        in_band = (
            np.abs(np.fft.fftfreq(carrier.fft_size)) <= carrier.subcarriers / carrier.fft_size / 2
        )
        self._taps = taps / np.sqrt(
            np.mean(np.abs(np.fft.fft(taps, carrier.fft_size)[in_band]) ** 2)
        )
        self._underway = np.zeros(conditions.delay + len(taps) - 1, np.complex64)
        self._phase = 0.0

    def carry(self, sent: Samples) -> Samples:
        """What is heard while `sent` is sent. The rest of it comes with the next call."""
        conditions, count = self._conditions, len(sent)
        line = np.concatenate([self._underway, sent])
        self._underway = line[count:]
        heard = np.zeros(count, np.complex64)
        for lag, tap in enumerate(self._taps[::-1]):
            heard += tap * line[lag : lag + count]
        phase = self._phase + 2 * np.pi * conditions.cfo_hz / self._rate * np.arange(1, count + 1)
        if conditions.linewidth_hz:
            phase += impairments.wiener_phase(self._rng, count, conditions.linewidth_hz, self._rate)
        self._phase = float(phase[-1]) % (2 * np.pi)
        return impairments.add_noise(impairments.rotate(heard, phase), self._noise, self._rng)
