"""The search for a PSS at every time and frequency of a wide band.

Correlating all of them would cost some 800 complex FFT points a sample. So a cheap test, which
needs no timing, first passes one place in 40: neighbouring subcarriers of a PSS differ by a known
sign. Only those places are correlated in full.
"""

from functools import cache

import numpy as np

from megastation.kernels.nr.control import sync
from megastation.kernels.nr.control.ssb import SYNC_CENTRE
from megastation.kernels.reference.arrays import Array, module_of, power
from megastation.kernels.reference.signals import resample

LEAST_SCORE = 0.12  # white noise reaches it about once in 20,000 samples
QUICK, THOROUGH = 2.0, 1.0  # bars for the cheap test, in its standard deviations in noise
_HOPS = 4  # windows a symbol
_BAND = 32  # subcarriers that are brought to unit power together
_RUN = 64  # places that one row of the matrix product tests
_DELAYS = np.linspace(-35, 35, 48)[24:] / 256  # in symbols, to either side of the window
_LEAST_ENERGY = 96  # of the PSS's whitened subcarriers, since they span three whole bands
_BATCH = 1 << 15  # samples of windows, so that the arrays stay in the cache


def scan(
    samples: Array, sample_rate: float, spacing: float, count: int, bar: Array = QUICK
) -> Array:
    """The `count` best peaks as float64 [peak][score, time, frequency, sector], then zeros.

    The score is the share of the PSS's band and symbol that one path of it explains. The time is
    that of its first sample after the prefix, in samples; the frequency is the SSB centre's.
    """
    xp, size = module_of(samples), _window_size(sample_rate / spacing)
    stretched = resample(samples, round(len(samples) * size * spacing / sample_rate))
    stretched = stretched / xp.maximum(xp.abs(stretched).max(), 1e-30)
    found, starts = [xp.zeros((count, 4))], xp.arange(0, len(stretched) - size + 1, size // _HOPS)
    for first in range(0, len(starts), batch := -(-_BATCH // size)):
        some = starts[first : first + batch]
        windows = stretched[some[:, None] + xp.arange(size)]
        score, window, delay, place, sector = _correlate(windows, bar)
        time = (some[window] + delay * size) * (len(samples) / len(stretched))
        frequency = (place + SYNC_CENTRE - size // 2) * spacing
        found.append(xp.stack([score, time, frequency, sector], axis=1))
    peaks = xp.concatenate(found)
    return peaks[(-peaks[:, 0]).argsort()[:count]]


def _window_size(least: float) -> int:
    """A symbol's samples at the next rate whose FFT is quick."""
    sizes = (_RUN * odd << shift for odd in (1, 3, 5, 9, 15) for shift in range(24))
    return min(size for size in sizes if size >= least - 1e-6)


@cache
def _tables() -> tuple[Array, Array]:
    """The cheap test as [product][place in the run, sector], and the full one.

    That is [sector][cosine, sine][subcarrier][delay]. The PSS is real, so these serve both signs
    of a delay, with a quarter of the arithmetic of complex ramps.
    """
    pss = sync.every_pss()
    signs = np.zeros((_RUN + 128, _RUN, sync.SECTORS), np.float32)
    for place in range(_RUN):
        signs[place : place + sync.LENGTH - 1, place] = (pss[:, 1:] * pss[:, :-1]).T
    angles = 2 * np.pi * np.outer(np.arange(sync.LENGTH), _DELAYS)
    waves = pss[:, None, :, None] * np.stack([np.cos(angles), np.sin(angles)])
    return signs.reshape(len(signs), -1), waves.astype(np.float32)


def _whitened_spectra(windows: Array) -> Array:
    """Spectra as [window and half-subcarrier offset][subcarrier].

    Each band is scaled to unit power, so that spurs and strong neighbours do not dominate.
    """
    xp, size = module_of(windows), windows.shape[-1]
    ramps = xp.exp(-1j * np.pi * xp.outer(xp.asarray([size, size + 1]), xp.arange(size)) / size)
    bands = xp.fft.fft(windows[:, None] * ramps.astype(np.complex64)).reshape(-1, _BAND)
    parts = bands.view(np.float32)
    parts /= xp.sqrt(xp.einsum("bk,bk->b", parts, parts) / _BAND + 1e-12)[:, None]
    return bands.reshape(-1, size)


def _runs(values: Array, starts: Array, length: int) -> Array:
    """[start][place in the run], of a flat array."""
    xp = module_of(values)
    if xp is np:  # a CPU copies whole rows several times faster than it gathers
        return np.lib.stride_tricks.sliding_window_view(values, length)[starts]
    return values[starts[:, None] + xp.arange(length)]


def _correlate(windows: Array, bar: Array) -> tuple[Array, ...]:
    """Each peak's score, window, delay in symbols, lowest subcarrier and sector."""
    xp, size = module_of(windows), windows.shape[-1]
    signs, references = (xp.asarray(table) for table in _tables())
    flat = _whitened_spectra(windows).ravel()
    products = xp.zeros(len(flat) + _RUN, np.float32)
    products[: len(flat) - 1] = (flat[1:] * flat[:-1].conj()).real
    tested = _runs(products, xp.arange(0, len(products) - len(signs) + 1, _RUN), len(signs)) @ signs
    places, sectors = xp.divmod(
        xp.flatnonzero(tested > bar * (sync.LENGTH / 2) ** 0.5), sync.SECTORS
    )
    parts = flat.real.copy(), flat.imag.copy()
    columns = []
    for sector, reference in enumerate(references):
        passed = places[(sectors == sector) & (places % size <= size - sync.LENGTH)]
        # With cosines, the band sums to a + jc, and with sines to b + jd.
        (a, b), (c, d) = (_runs(part, passed, sync.LENGTH) @ reference for part in parts)
        lean = 2 * (b * c - a * d)  # what a later path gains, and an earlier one loses
        matches = a * a + b * b + c * c + d * d + xp.abs(lean)
        strong = xp.flatnonzero(matches > LEAST_SCORE * sync.LENGTH * _LEAST_ENERGY)
        strong = xp.unique(strong // len(_DELAYS))
        passed, delay = passed[strong], matches[strong].argmax(axis=1)
        energy = power(_runs(flat, passed, sync.LENGTH)).sum(axis=1)
        score = matches[strong, delay] / (energy * sync.LENGTH)
        kept = xp.flatnonzero(score > LEAST_SCORE)
        row, lowest = xp.divmod(passed[kept], size)
        delays = xp.copysign(xp.asarray(_DELAYS)[delay], lean[strong, delay])[kept]
        sectors_kept = xp.full(len(kept), sector)
        columns.append((score[kept], row // 2, delays, lowest + row % 2 / 2, sectors_kept))
    return tuple(xp.concatenate(column) for column in zip(*columns, strict=True))
