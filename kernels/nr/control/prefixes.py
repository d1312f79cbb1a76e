"""The frequency offset that a slot's cyclic prefixes show."""

import numpy as np

from megastation.kernels.nr.grant import Carrier
from megastation.kernels.nr.ofdm import body_starts
from megastation.kernels.reference.arrays import Array, module_of


def prefix_products(samples: Array, carrier: Carrier, slot: int = 0) -> Array:
    """The products of a slot's prefix samples, conjugated, with the samples that they repeat.

    The angle of their sum is the frequency offset, with 2 pi for one subcarrier.
    """
    size, middle = carrier.fft_size, np.arange(-3 * carrier.prefix // 4, -carrier.prefix // 6)
    places = body_starts(carrier.numerology, size, slot)[:, None] + middle
    places = module_of(samples).asarray(places)
    return samples[places + size] * samples[places].conj()
