"""The modulation mapper of TS 38.211 clause 5.1: BPSK to 256-QAM, with unit mean power."""

import numpy as np

from megastation.kernels.reference import modulation as square
from megastation.kernels.reference.arrays import Array, module_of


def modulate(bits: Array, bits_per_point: int) -> Array:
    """[...][bit] to complex64 [...][point]."""
    bits = bits.astype(np.uint8, copy=False)
    if bits_per_point == 1:  # BPSK is QPSK with each bit on both axes
        bits, bits_per_point = module_of(bits).repeat(bits, 2, axis=-1), 2
    return square.modulate(bits, bits_per_point, standard=True)


def demap(symbols: Array, variance: Array, bits_per_point: int) -> Array:
    """Max-log ln(P(0) / P(1)) as [...][bit], for [...][point] with errors of complex `variance`."""
    llr = square.demap(symbols, variance, max(bits_per_point, 2), standard=True)
    return llr[..., 0::2] + llr[..., 1::2] if bits_per_point == 1 else llr
