"""What the air and the radios do to complex sample streams [...][sample].

Each function returns a new complex64 array of the same shape. Times are in samples.
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from megastation.kernels.reference.arrays import power
from megastation.kernels.reference.signals import phasors, shift
from megastation.traffic.channels import complex_normal

Samples = NDArray[np.complex64]
SINC_TAIL = 64  # samples on each side; a fractional delay is exact over 95% of the sample rate


def multipath(samples: Samples, delays: ArrayLike, gains: ArrayLike) -> Samples:
    """The sum of copies delayed by `delays` [path], any real numbers, times `gains` [...][path].

    What moves past either end is lost.
    """
    lags, length = np.asarray(delays, float), samples.shape[-1]
    size = 1 << (length + math.ceil(np.abs(lags).max()) + 2 * SINC_TAIL).bit_length()
    places = np.rint(lags).astype(int)[:, None] + np.arange(-SINC_TAIL, SINC_TAIL + 1)
    apart = places - lags[:, None]
    taper = np.i0(10 * np.sqrt(np.maximum(1 - (apart / SINC_TAIL) ** 2, 0))) / np.i0(10)
    weights = np.asarray(gains)
    impulse = np.zeros((*weights.shape[:-1], size), np.complex64)
    for path, taps in enumerate(np.sinc(apart) * taper):
        impulse[..., places[path] % size] += weights[..., path, None] * taps
    spectrum = np.fft.fft(samples, size) * np.fft.fft(impulse)
    return np.fft.ifft(spectrum)[..., :length].astype(np.complex64)


def delay(samples: Samples, by: float) -> Samples:
    """The samples, later by any real number of samples. Zeros come in."""
    whole, length = round(by), samples.shape[-1]
    shifted = np.zeros(samples.shape, np.complex64)
    if abs(whole) < length:
        kept = samples[..., max(-whole, 0) : length - max(whole, 0)]
        shifted[..., max(whole, 0) : length + min(whole, 0)] = kept
    return shifted if by == whole else multipath(shifted, [by - whole], [1])


def fading_paths(
    rng: np.random.Generator, spread: float, rice_db: float = -math.inf, shape: tuple[int, ...] = ()
) -> tuple[NDArray[np.float64], Samples]:
    """Delays [path] and gains [*shape][path] for `multipath`, of mean power 1.

    The scattered paths are Rayleigh, and their power falls by 1/e in `spread` samples. A steady
    path at delay 0 is `rice_db` stronger than all of them together.
    """
    delays = spread * np.arange(12) / 2
    profile = np.exp(-np.arange(12) / 2)
    scattered = 1 / (1 + 10 ** (rice_db / 10))
    gains = complex_normal(rng, *shape, 12) * np.sqrt(scattered * profile / profile.sum())
    gains[..., 0] += math.sqrt(1 - scattered) * np.exp(2j * np.pi * rng.random(shape))
    return delays, gains.astype(np.complex64)


def frequency_offset(samples: Samples, hertz: float, sample_rate: float, start: int = 0) -> Samples:
    """The samples shifted up by `hertz`. `start` is the first one's index in a longer stream."""
    return np.asarray(shift(samples, hertz / sample_rate, start), np.complex64)


def wiener_phase(
    rng: np.random.Generator, count: int, linewidth: float, sample_rate: float
) -> NDArray[np.float64]:
    """Phase noise in radians: a walk from 0 by steps of variance 2 pi linewidth / rate."""
    return np.cumsum(rng.standard_normal(count)) * math.sqrt(2 * np.pi * linewidth / sample_rate)


def rotate(samples: Samples, radians: NDArray[np.float64]) -> Samples:
    return np.asarray(samples * phasors(radians), np.complex64)


def clip(samples: Samples, limit: float) -> Samples:
    """An amplifier in saturation: magnitudes stop at `limit`, and phases are kept."""
    return (samples * (limit / np.maximum(np.abs(samples), limit))).astype(np.complex64, copy=False)


def add_noise(samples: Samples, noise_power: float, rng: np.random.Generator) -> Samples:
    """Add white Gaussian noise of that power per sample."""
    noise = complex_normal(rng, *samples.shape) * math.sqrt(noise_power)
    return (samples + noise).astype(np.complex64, copy=False)


def at_snr(samples: Samples, snr_db: float, rng: np.random.Generator) -> Samples:
    """Add noise `snr_db` below the mean power of all the samples, over the whole sample rate."""
    return add_noise(samples, float(power(samples).mean()) * 10 ** (-snr_db / 10), rng)
