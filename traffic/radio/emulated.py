"""Two radios joined by an emulated channel."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.reference.arrays import power
from megastation.kernels.reference.ofdm import quantise
from megastation.traffic.radio import impairments
from megastation.traffic.radio.interface import Capture

Samples = NDArray[np.complex64]
RICE_DB = 10.0  # the beams of phased arrays leave a strong direct path
MOST_LEVEL = 0.999  # of full scale
OWN_LEAKAGE = 0.5  # of a radio's own signal, that reaches its receiver
TRANSMIT_DELAYS = (48, 83)  # samples from a timestamp to the antenna: the station's, the user's
CLOCK_SECONDS = 1.0  # the most by which the two clocks differ
READING_SECONDS = 1e-3  # the most by which a reading of a clock is off


@dataclass(frozen=True)
class Channel:
    """Each field is the flag of the same name. `snr` is 10 log10((S + I + N) / N)."""

    snr: float = 25.0  # dB, on each antenna while data is sent, over the whole sample rate
    cfo: float = 95e3  # hertz by which the user's oscillator is above the station's
    delay: float = 12.3  # samples, one way
    phase_noise: float = 1.0  # hertz of linewidth, both oscillators together
    fading: float = 0.0  # nanoseconds of delay spread; 0 for a steady channel
    clip: float = 8.0  # dB by which the amplifiers' limit is above the signal's mean power
    isolation: float = 20.0  # dB between the polarisations

    def __post_init__(self) -> None:
        for name, least, most, unit in (
            ("snr", 0.1, math.inf, "dB, as it counts the noise with the signal"),
            ("delay", 0, 1e5, "samples"),
            ("phase_noise", 0, 1e7, "Hz"),
            ("fading", 0, 1e5, "ns"),
            ("clip", -20, math.inf, "dB"),
            ("isolation", 0, math.inf, "dB"),
        ):
            if not least <= (value := getattr(self, name)) <= most:
                limits = f"at least {least:g}" if math.isinf(most) else f"{least:g} to {most:,.0f}"
                raise ValueError(
                    f"{name.replace('_', '-')} is {value:g}; it must be {limits} {unit}"
                )


class EmulatedAir:
    """The air between two radios. `level` is the signals' RMS, to which `snr` and `clip` refer."""

    def __init__(
        self,
        channel: Channel,
        sample_rate: float,
        antennas: int,
        users: int,
        level: float,
        seed: int,
    ) -> None:
        self._channel, self._rate = channel, sample_rate
        rng = self._rng = np.random.default_rng(seed)
        self._noise = level**2 / (10 ** min(channel.snr / 10, 30) - 1)
        self._limit = level * 10 ** min(channel.clip / 20, 9)
        # Antenna a shares the polarisation of user a mod K, and hears the others by leakage.
        own = np.arange(antennas)[:, None] % users == np.arange(users)
        shares = np.where(own, 1, 10 ** (-channel.isolation / 10) / max(users - 1, 1))
        turns = np.exp(2j * np.pi * rng.random(own.shape))
        self._coupling = np.sqrt(shares / shares.sum(axis=1, keepdims=True)) * turns
        self._time = 0
        self._sent: tuple[EmulatedRadio, Samples, int] | None = None
        self._steady: tuple[Samples, Samples] | None = None  # the last signal, and how it arrives
        clock = int(rng.uniform(0, CLOCK_SECONDS * sample_rate))
        self.station = EmulatedRadio(self, antennas, 0, TRANSMIT_DELAYS[0], 0.0)
        self.user = EmulatedRadio(self, users, clock, TRANSMIT_DELAYS[1], channel.cfo)

    def read_clock(self) -> int:
        return self._time + int(self._rng.random() * READING_SECONDS * self._rate)

    def send(self, sender: "EmulatedRadio", samples: Samples, at: int) -> None:
        """Only the latest transmission is on the air."""
        self._sent = sender, samples, at

    def hear(self, listener: "EmulatedRadio", count: int, at: int) -> Samples:
        heard = np.zeros((listener.channels, count), np.complex64)
        if self._sent:
            sender, samples, start = self._sent
            if sender is listener:
                arriving = OWN_LEAKAGE * samples
            else:
                arriving, start = self._propagate(sender, samples), start + int(self._channel.delay)
            low, high = max(start, at), min(start + arriving.shape[1], at + count)
            if low < high:
                part = arriving[:, low - start : high - start]
                if sender is not listener:
                    part = self._mix(part, sender.frequency - listener.frequency)
                heard[:, low - at : high - at] = part
        self._time = max(self._time, at + count)
        return impairments.add_noise(heard, self._noise, self._rng)

    def _propagate(self, sender: "EmulatedRadio", samples: Samples) -> Samples:
        """The samples as they arrive. With fading, each transmission meets new paths."""
        if self._steady and self._steady[0] is samples:
            return self._steady[1]
        coupling = self._coupling if sender is self.user else self._coupling.T
        clipped, spread = (
            impairments.clip(samples, self._limit),
            self._channel.fading * 1e-9 * self._rate,
        )
        kept = float(power(clipped).sum(dtype=np.float64) / power(samples).sum(dtype=np.float64))
        delays, gains = np.zeros(1), np.ones((*coupling.shape, 1), np.complex64)
        if spread:
            delays, gains = impairments.fading_paths(self._rng, spread, RICE_DB, coupling.shape)
        # The SNR is of what the amplifier puts out, so its loss of power is made up.
        paths = gains * coupling[..., None] / math.sqrt(kept)
        padded = np.pad(clipped, [(0, 0), (0, math.ceil(delays[-1]) + 1)])
        late = delays + self._channel.delay % 1
        arriving = np.stack([impairments.multipath(padded, late, row).sum(axis=0) for row in paths])
        self._steady = None if spread else (samples, arriving)
        return arriving

    def _mix(self, samples: Samples, hertz: float) -> Samples:
        count = samples.shape[1]
        turns = np.arange(count) * (hertz / self._rate) + self._rng.random()
        radians = 2 * np.pi * (turns - np.rint(turns))
        if linewidth := self._channel.phase_noise:
            radians += impairments.wiener_phase(self._rng, count, linewidth, self._rate)
        return impairments.rotate(samples, radians)


class EmulatedRadio:
    """Its clock is `clock` samples ahead of the air's, and its oscillator `error` hertz high."""

    def __init__(
        self, air: EmulatedAir, channels: int, clock: int, delay: int, error: float
    ) -> None:
        self._air, self._clock, self._delay, self._error = air, clock, delay, error
        self.channels, self.frequency = channels, error

    def now(self) -> int:
        return self._air.read_clock() + self._clock

    def transmit(self, samples: Samples, at: int) -> None:
        self._air.send(self, samples, at - self._clock + self._delay)

    def receive(self, count: int, at: int) -> Capture:
        """Capture samples, with less gain if they would clip, as in strong noise or a good fade."""
        heard = self._air.hear(self, count, at - self._clock)
        peak = float(np.abs(heard.view(np.float32)).max(initial=0)) / MOST_LEVEL
        return Capture(quantise(heard / max(peak, 1)))

    def retune(self, hertz: float) -> None:
        self.frequency = self._error + hertz

    def faults(self) -> dict[str, int]:
        return {}

    def close(self) -> None:
        """There is nothing to release."""
