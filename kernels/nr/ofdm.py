"""The OFDM modem of TS 38.211 clauses 5.3.1 and 5.4, with the normal cyclic prefix.

A grid is [...][symbol][subcarrier], and its middle subcarrier lies at 0 Hz. The inverse FFT has
the 1/N. `slot` counts from the start of the radio frame.
"""

import numpy as np

from megastation.kernels.reference.arrays import Array, module_of
from megastation.kernels.reference.ofdm import centred_bins, from_bodies, to_bodies

SYMBOLS = 14  # in a slot


def sample_rate(numerology: int, fft_size: int) -> int:
    return (15_000 << numerology) * fft_size


def normal_prefix(fft_size: int) -> int:
    if fft_size < 128 or fft_size % 128:
        raise ValueError(f"fft_size is {fft_size}; whole prefixes need a multiple of 128")
    return 9 * fft_size // 128


def _subframe_prefixes(numerology: int, fft_size: int) -> Array:
    """The prefix of each symbol in a subframe. The first of each half millisecond is longer."""
    first = np.arange(SYMBOLS << numerology) % (7 << numerology) == 0
    return normal_prefix(fft_size) + first * (fft_size << numerology) // 128


def prefixes(numerology: int, fft_size: int, slot: int = 0) -> Array:
    """The samples in each symbol's cyclic prefix."""
    return _subframe_prefixes(numerology, fft_size).reshape(-1, SYMBOLS)[slot % (1 << numerology)]


def body_starts(numerology: int, fft_size: int, slot: int = 0) -> Array:
    """Each symbol's first sample after its prefix, counted from the start of the slot."""
    return np.cumsum(prefixes(numerology, fft_size, slot) + fft_size) - fft_size


def slot_samples(numerology: int, fft_size: int, slot: int = 0) -> int:
    return int(body_starts(numerology, fft_size, slot)[-1]) + fft_size


def symbol_phases(numerology: int, fft_size: int, slot: int, carrier_hz: float) -> Array:
    """What the sender multiplies each symbol by: complex64 [symbol]."""
    starts = np.cumsum(_subframe_prefixes(numerology, fft_size) + fft_size) - fft_size
    seconds = starts.reshape(-1, SYMBOLS) / sample_rate(numerology, fft_size)
    return np.exp(-2j * np.pi * carrier_hz * seconds[slot % len(seconds)]).astype(np.complex64)


def join_symbols(bodies: Array, numerology: int, slot: int = 0) -> Array:
    """[...][symbol][sample] without prefixes to the slot's [...][sample] with them."""
    size = bodies.shape[-1]
    lengths = prefixes(numerology, size, slot)
    order = np.concatenate([s * size + np.arange(-n, size) % size for s, n in enumerate(lengths)])
    return bodies.reshape(*bodies.shape[:-2], -1).take(module_of(bodies).asarray(order), axis=-1)


def ofdm_modulate(
    grid: Array, numerology: int, fft_size: int, slot: int = 0, carrier_hz: float = 0
) -> Array:
    """[...][symbol][subcarrier] to the slot's complex64 [...][sample]."""
    phases = module_of(grid).asarray(symbol_phases(numerology, fft_size, slot, carrier_hz))
    return join_symbols(to_bodies(grid * phases[:, None], fft_size), numerology, slot)


def ofdm_demodulate(
    waveform: Array,
    subcarriers: int,
    numerology: int,
    fft_size: int,
    slot: int = 0,
    carrier_hz: float = 0,
    advance: int = 0,
) -> Array:
    """[...][sample], from the slot's first sample on, to [...][symbol][subcarrier].

    Each window starts `advance` samples inside the prefix, which tolerates an early signal.
    """
    xp, needed = module_of(waveform), slot_samples(numerology, fft_size, slot)
    if waveform.shape[-1] < needed:
        raise ValueError(f"the slot has {needed} samples, but {waveform.shape[-1]} were given")
    if not 0 <= advance <= normal_prefix(fft_size):
        raise ValueError(f"advance is {advance}; it must be from 0 to {normal_prefix(fft_size)}")
    window = (np.arange(fft_size) + advance) % fft_size - advance
    order = body_starts(numerology, fft_size, slot)[:, None] + window
    grid = from_bodies(
        waveform.take(xp.asarray(order), axis=-1), centred_bins(fft_size, subcarriers)
    )
    return grid * xp.asarray(symbol_phases(numerology, fft_size, slot, carrier_hz).conj())[:, None]
