"""From the samples round a PSS to the cell's identity and MIB. It branches, so the host runs it.

Samples here have the rate of `FFT_SIZE` subcarriers, and the SSB's centre near 0 Hz.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from megastation.kernels.nr.control import pbch, ssb, sync
from megastation.kernels.nr.control.pbch import Ssb
from megastation.kernels.nr.modulation import demap
from megastation.kernels.nr.ofdm import normal_prefix
from megastation.kernels.reference.arrays import Array, power
from megastation.kernels.reference.ofdm import centred_bins, from_bodies, to_bodies
from megastation.kernels.reference.signals import shift

FFT_SIZE = 256
PREFIX = normal_prefix(FFT_SIZE)
STRIDE = FFT_SIZE + PREFIX
_ADVANCE = 5  # windows start this far inside the prefix, as the strongest path may not be the first
_LEAST_PSS, _LEAST_SSS = 0.1, 0.08  # shares of their symbols' energy; noise reaches each rarely
_DELAYS = np.arange(-10, 20.1, 0.5)  # of paths, in samples after the strongest
_NEAR = np.abs(_DELAYS) <= 2
_TURNS = np.exp(2j * np.pi * np.outer(np.arange(64) / 64, np.arange(ssb.SYMBOLS)))


@dataclass(frozen=True)
class Reception:
    cell_id: int
    sss_score: float
    start: float  # the PSS's first sample after its prefix
    offset: float  # of the SSB's centre, in subcarriers, as the symbols show it within themselves
    ssb: Ssb | None = None  # the rest is known only if the PBCH's CRC held
    turn: float = 0  # in cycles: how far the centre's phase moves from one symbol to the next
    power: float = 0  # of one subcarrier, in the samples
    noise: float = 0  # likewise, with interference
    replica: Array = None  # this block's part of the samples


@cache
def _paths() -> Array:
    """The frequency response of a path at each of `_DELAYS`, as [subcarrier][delay]."""
    centred = np.arange(ssb.SUBCARRIERS) - ssb.SUBCARRIERS // 2
    return np.exp(-2j * np.pi * np.outer(centred, _DELAYS) / FFT_SIZE).astype(np.complex64)


@cache
def _pss_references(sector: int) -> tuple[Array, Array]:
    """Offsets in subcarriers, and the matched filter for each as [sample][offset]."""
    offsets = np.linspace(-0.5, 0.5, 11)
    body = to_bodies(ssb.pilot_grid(sector, 0)[0], FFT_SIZE)
    return offsets, np.stack([shift(body, each / FFT_SIZE).conj() for each in offsets], axis=1)


def _align(samples: Array, near: int, sector: int) -> tuple[int, float]:
    starts = near + np.arange(-3, 4)
    offsets, references = _pss_references(sector)
    matches = power(samples[starts[:, None] + np.arange(FFT_SIZE)] @ references)
    start, offset = np.unravel_index(matches.argmax(), matches.shape)
    return int(starts[start]), float(offsets[offset])


def _windows(start: int) -> Array:
    """[symbol][sample], rolled so that the advance leaves no phase slope."""
    window = (np.arange(FFT_SIZE) + _ADVANCE) % FFT_SIZE - _ADVANCE
    return start + STRIDE * np.arange(ssb.SYMBOLS)[:, None] + window


def _demodulate(samples: Array, start: int, offset: float) -> Array:
    bodies = shift(samples, -offset / FFT_SIZE)[_windows(start)]
    return from_bodies(bodies, centred_bins(FFT_SIZE, ssb.SUBCARRIERS))


def _scores(symbol: Array, sequences: Array) -> Array:
    """The share of the symbol's energy that each sequence explains, by a path near the start."""
    band = symbol[ssb.SYNC_BAND]
    aligned = np.ascontiguousarray(band[:, None] * _paths()[ssb.SYNC_BAND, _NEAR].conj())
    matches = power((sequences @ aligned.view(np.float32)).view(np.complex64))
    return matches.max(axis=-1) / (sync.LENGTH * power(band).sum() + 1e-30)


def _best_turn(grid: Array, known: Array) -> tuple[float, Array]:
    """How well `known` fits, and each symbol's phasor: the sender adds an unknown phase step."""
    taps = (grid * known.conj()) @ _paths().conj()
    fits = (power(_TURNS.conj() @ taps) ** 2).sum(axis=1)
    return float(fits.max()), _TURNS[fits.argmax()].astype(np.complex64)


def _channel(grid: Array, known: Array) -> tuple[Array, float]:
    """The MMSE estimate for a delay profile that is itself estimated, and the noise."""
    weights, paths = power(known).sum(axis=0), _paths().astype(complex)
    count, matched = weights.sum(), (grid * known.conj()).sum(axis=0) @ paths.conj()
    gram, used = paths.conj().T * weights @ paths, known != 0
    noise = float(power(grid[used]).mean()) / 2
    for _ in range(3):
        profile = np.maximum(power(matched) / count - 2 * noise, noise / 20) / (2 * count)
        channel = paths @ np.linalg.solve(gram + np.diag(noise / profile), matched)
        noise = float(power(grid - channel * known)[used].mean() + 1e-6 * power(channel).mean())
    return channel.astype(np.complex64), noise


def receive(samples: Array, near: int, sector: int, fr2: bool) -> Reception | None:
    """`near` is within 3 samples of the PSS's start. None if there is no PSS with an SSS."""
    start, offset = _align(samples, near, sector)
    grid = _demodulate(samples, start, offset)
    scores = _scores(grid[2], sync.every_sss()[sector :: sync.SECTORS])
    if _scores(grid[0], sync.pss(sector)) < _LEAST_PSS or scores.max() < _LEAST_SSS:
        return None
    cell_id = sync.SECTORS * int(scores.argmax()) + sector
    block = _decode(grid, cell_id, (64,) if fr2 else (8, 4))
    if block is None:
        return Reception(cell_id, float(scores.max()), start, offset)
    return _measure(samples, start, offset, block, float(scores.max()))


def _without_pss(grid: Array) -> Array:
    """The grid without its PSS, which may be boosted, and which a third of other cells share."""
    return grid * (np.arange(ssb.SYMBOLS) > 0)[:, None]


def _decode(grid: Array, cell_id: int, l_maxes: tuple[int, ...]) -> Ssb | None:
    pilots = [_without_pss(ssb.pilot_grid(cell_id, index)) for index in range(8)]
    fits = [_best_turn(grid, each) for each in pilots]
    for index in sorted(range(8), key=lambda index: -fits[index][0])[:2]:
        steady = grid * fits[index][1].conj()[:, None]
        channel, noise = _channel(steady, pilots[index])
        matched = (steady * channel.conj())[ssb.pbch_places(cell_id)[0]]
        for l_max in l_maxes:
            if block := pbch.decode(demap(matched, noise, 2), cell_id, index, l_max):
                return block
    return None


def _measure(samples: Array, start: int, offset: float, block: Ssb, score: float) -> Reception:
    """Now that every value of the block is known, all of them serve as pilots."""
    sent, windows = ssb.ssb_grid(block), _windows(start)
    known, from_middle = _without_pss(sent), windows - windows.mean(axis=1, keepdims=True)
    for _ in range(3):
        grid = _demodulate(samples, start, offset)
        phases = _best_turn(grid, known)[1][:, None]
        channel, noise = _channel(grid * phases.conj(), known)
        gains = (grid * (channel * known).conj()).sum(axis=1)
        step = np.angle(gains[3] * gains[2].conj() + gains[2] * gains[1].conj())
        gains[0] = gains[1] * np.exp(-1j * step)
        model = channel * sent * np.exp(1j * np.angle(gains))[:, None]
        replica = np.zeros_like(samples)
        replica[start - PREFIX :][: ssb.SYMBOLS * STRIDE] = ssb.ssb_waveform(model, FFT_SIZE)
        replica = shift(replica, offset / FFT_SIZE)
        slope = (from_middle * (samples * replica.conj())[windows].imag).sum()
        spread = (from_middle**2 * power(replica[windows])).sum()
        used, offset = offset, offset + float(slope / spread) * FFT_SIZE / (2 * np.pi)
    delay = _DELAYS[power(channel @ _paths().conj()).argmax()]
    return Reception(
        block.cell_id,
        score,
        start + float(delay),
        offset,
        block,
        float(step) / (2 * np.pi) + used * ssb.SYMBOL_TIME,
        float(power(channel).mean()) / FFT_SIZE**2,
        noise / FFT_SIZE**2,
        replica,
    )
