"""A change of sample rate for one stretch of samples."""

import numpy as np

from megastation.kernels.nr.ofdm import from_bodies, to_bodies
from megastation.kernels.reference.arrays import Array, module_of


def resample(samples: Array, count: int) -> Array:
    """The same stretch of time in `count` samples, by an ideal filter. The ends wrap round."""
    given = samples.shape[-1]
    if count == given:
        return samples
    return to_bodies(from_bodies(samples, min(given, count)), count) * np.float32(count / given)


def shift(samples: Array, cycles: float) -> Array:
    """Higher by `cycles` a sample."""
    xp = module_of(samples)
    return samples * xp.exp(2j * np.pi * cycles * xp.arange(samples.shape[-1])).astype(np.complex64)
