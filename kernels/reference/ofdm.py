"""OFDM between int16 samples and subcarriers. Full scale is 1; the inverse FFT has the 1/N.

A symbol's *body* is its `fft_size` samples without the cyclic prefix.
"""

import numpy as np

from megastation.kernels.cell import Cell
from megastation.kernels.reference.arrays import Array, module_of

FULL_SCALE = 32768
# The highest RMS of an antenna's samples. I and Q then clip at 5.5 sigmas, once in 26 million.
LOUDEST_RMS = 2**0.5 / 5.5


def used_bins(cell: Cell) -> Array:
    """The FFT bin of each subcarrier."""
    centred = cell.first_subcarrier + np.arange(cell.subcarriers)
    return (centred + cell.fft_size // 2) % cell.fft_size


def unused_bins(cell: Cell) -> Array:
    return np.setdiff1d(np.arange(cell.fft_size), used_bins(cell))


def centred_bins(fft_size: int, subcarriers: int) -> Array:
    """The FFT bin of each subcarrier, if the middle one lies at 0 Hz."""
    if subcarriers > fft_size:
        raise ValueError(f"{subcarriers} subcarriers do not fit an FFT of {fft_size}")
    return (np.arange(subcarriers) - subcarriers // 2) % fft_size


def to_bodies(grid: Array, fft_size: int, bins: Array | None = None) -> Array:
    """[...][subcarrier] to [...][sample], without a prefix. By default the bins are centred."""
    xp = module_of(grid)
    spectra = xp.zeros((*grid.shape[:-1], fft_size), np.complex64)
    used = centred_bins(fft_size, grid.shape[-1]) if bins is None else bins
    spectra[..., xp.asarray(used)] = grid
    return xp.fft.ifft(spectra).astype(np.complex64, copy=False)


def from_bodies(bodies: Array, bins: Array) -> Array:
    """[...][sample], without a prefix, to the [...][subcarrier] in those bins."""
    xp = module_of(bodies)
    return xp.fft.fft(bodies).take(xp.asarray(bins), axis=-1).astype(np.complex64, copy=False)


def int16_noise(fft_size: int) -> float:
    """The power that rounding the samples to int16 leaves in a bin."""
    return fft_size / 6 / FULL_SCALE**2


def from_iq(samples: Array) -> Array:
    """int16 [...][I, Q] to complex64 [...]."""
    scaled = samples.astype(np.float32, order="C") / FULL_SCALE
    return scaled.view(np.complex64)[..., 0]


def quantise(waveform: Array) -> Array:
    """Complex [...] to int16 [...][I, Q], rounded to nearest and saturated."""
    xp = module_of(waveform)
    counts = xp.rint(xp.stack([waveform.real, waveform.imag], axis=-1) * FULL_SCALE)
    return xp.clip(counts, -FULL_SCALE, FULL_SCALE - 1).astype(np.int16)


def _window(cell: Cell, samples: Array) -> Array:
    start = cell.receive_offset + cell.cyclic_prefix
    return from_iq(samples[..., start : start + cell.fft_size, :])


def spectrum(cell: Cell, samples: Array) -> Array:
    """int16 [...][sample][I, Q] to [...][bin]: the FFT of the receive window."""
    return module_of(samples).fft.fft(_window(cell, samples))


def ofdm_demodulate(cell: Cell, samples: Array) -> Array:
    """int16 [...][sample][I, Q] to [...][subcarrier]."""
    return from_bodies(_window(cell, samples), used_bins(cell))


def ofdm_modulate(cell: Cell, grid: Array) -> Array:
    """[...][subcarrier] to complex [...][sample]: zeros, the cyclic prefix, the body, zeros."""
    xp, body = module_of(grid), to_bodies(grid, cell.fft_size, used_bins(cell))
    symbol = xp.concatenate([body[..., cell.fft_size - cell.cyclic_prefix :], body], axis=-1)
    return xp.pad(symbol, [(0, 0)] * (grid.ndim - 1) + [(cell.zero_prefix, cell.zero_postfix)])
