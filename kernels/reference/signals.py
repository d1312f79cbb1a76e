"""General operations on streams [...][sample]. Frequencies are in cycles per sample."""

import numpy as np

from megastation.kernels.reference.arrays import Array, module_of
from megastation.kernels.reference.ofdm import centred_bins, from_bodies, to_bodies


def phasors(radians: Array) -> Array:
    """exp(j radians) as complex64."""
    xp = module_of(radians)
    angles = radians.astype(np.float32)  # whose sine is many times faster than a complex exp
    return xp.stack([xp.cos(angles), xp.sin(angles)], axis=-1).view(np.complex64)[..., 0]


def turns(frequency: float | Array, times: Array) -> Array:
    """The phasors that remove a frequency offset from samples at those times."""
    cycles = times * frequency
    # Whole cycles are dropped first, or float32 would lose the phase of a late sample.
    return phasors(2 * np.pi * (module_of(times).rint(cycles) - cycles))


def shift(samples: Array, frequency: float | Array, start: int = 0) -> Array:
    """Shift the samples up by `frequency`. `start` is the first one's time in a longer stream."""
    return samples * turns(-frequency, start + module_of(samples).arange(samples.shape[-1]))


def moving_sum(values: Array, count: int) -> Array:
    """The sum of each `count` consecutive values along the last axis."""
    totals = values.cumsum(axis=-1, dtype=np.result_type(values.dtype, np.float64))
    sums = totals[..., count - 1 :].copy()
    sums[..., 1:] -= totals[..., :-count]
    return sums


def correlate(samples: Array, template: Array) -> Array:
    """[...][lag], for each lag at which the template lies wholly inside the samples."""
    size = 1 << (samples.shape[-1] - 1).bit_length()
    products = np.fft.fft(samples, size) * np.fft.fft(template, size).conj()
    return np.fft.ifft(products)[..., : samples.shape[-1] - template.shape[-1] + 1]


def resample(samples: Array, count: int) -> Array:
    """The same stretch of time in `count` samples, by an ideal filter. The ends wrap round."""
    given = samples.shape[-1]
    if count == given:
        return samples
    band = from_bodies(samples, centred_bins(given, min(given, count)))
    return to_bodies(band, count) * np.float32(count / given)
