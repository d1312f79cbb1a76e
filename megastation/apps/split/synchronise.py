"""The radio's search for a slot's start and its frequency offset."""

from functools import cache

import numpy as np

from megastation.apps.split.setup import CELL_ID, SSB_SYMBOL
from megastation.kernels.interface import Fields
from megastation.kernels.nr import ofdm
from megastation.kernels.nr.control.prefixes import prefix_products
from megastation.kernels.nr.control.ssb import pilot_grid
from megastation.kernels.nr.grant import Carrier
from megastation.kernels.reference.arrays import Array, module_of, power
from megastation.kernels.reference.ofdm import to_bodies
from megastation.kernels.reference.signals import shift


@cache
def _matched_filter(size: int) -> Array:
    """The PSS's matched filter, as a spectrum of twice its length."""
    return np.fft.fft(to_bodies(pilot_grid(CELL_ID, 0)[0], size), 2 * size).conj()


def synchronise(heard: Fields, slot: Fields, carrier: Carrier) -> Fields:
    """Cut the slot out at the PSS's peak, and remove the frequency offset of its prefixes."""
    samples, size = heard["iq"], carrier.fft_size
    xp, length = module_of(samples), ofdm.slot_samples(carrier.numerology, size)
    matched = xp.asarray(_matched_filter(size))
    earliest = int(ofdm.body_starts(carrier.numerology, size)[SSB_SYMBOL])
    matches = xp.fft.ifft(xp.fft.fft(samples[earliest : earliest + 2 * size]) * matched)
    aligned = samples[power(matches[: len(samples) - length]).argmax() + xp.arange(length)]
    offset = xp.angle(prefix_products(aligned, carrier).sum()) / (2 * np.pi * size)
    return {"iq": shift(aligned, -offset)}
