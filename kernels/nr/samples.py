"""Between a cell's int16 symbols, their grids, and a continuous slot. Full scale is 1.

A symbol of samples has the normal prefix only; a long prefix's extra samples are left out.
"""

from collections.abc import Sequence
from operator import le

import numpy as np

from megastation.kernels.nr import ofdm
from megastation.kernels.nr.cell import NrCell, layers_by_prb
from megastation.kernels.nr.grant import PRB, Carrier
from megastation.kernels.nr.shared_channel import SharedChannel
from megastation.kernels.reference.arrays import Array, module_of, power
from megastation.kernels.reference.ofdm import (
    FULL_SCALE,
    LOUDEST_RMS,
    centred_bins,
    from_bodies,
    from_iq,
    int16_noise,
    to_bodies,
)

DOWNLINK_RMS = 1 / 8  # the RMS of the mean antenna: 18 dB below full scale, before `backoff`
WINDOW_ROWS, PREFIX_PIECES = 16, 9  # what `window_start` compares


def symbol_turns(cell: NrCell, slot: int) -> Array:
    """The phasor that the sender applies to each symbol; 1 for a grid, whose radio does that."""
    carrier = cell.carrier
    hertz = carrier.carrier_hz if cell.input == "samples" else 0
    return ofdm.symbol_phases(carrier.numerology, carrier.fft_size, slot, hertz)


def rounding_noise(cell: NrCell) -> float:
    """The noise power that rounding to int16 leaves on a subcarrier."""
    return int16_noise(cell.carrier.fft_size if cell.input == "samples" else 1)


def downlink_gain(cell: NrCell, pdsch: Sequence[SharedChannel]) -> float:
    """The amplitude of a layer's point, summed in power over the antennas."""
    layers = layers_by_prb([channel.grant for channel in pdsch]) / cell.antennas
    if not pdsch:
        return 0.0
    if cell.input == "grid":
        return float(DOWNLINK_RMS / np.sqrt(layers.max()))
    return float(DOWNLINK_RMS * cell.carrier.fft_size / np.sqrt(PRB * layers.sum()))


def measured_symbols(cell: NrCell, pdsch: Sequence[SharedChannel]) -> list[int]:
    """The symbols whose `levels` set the slot's `backoff`.

    For a grid these are all. For samples, one symbol stands for all those in which no user has more
    data.
    """
    if cell.input == "grid":
        return list(range(ofdm.SYMBOLS))
    counts = list(zip(*(channel.data_counts for channel in pdsch), strict=True))
    chosen: list[int] = []
    for symbol in sorted(map(counts.index, set(counts)), key=lambda s: (-sum(counts[s]), s)):
        if not any(all(map(le, counts[symbol], counts[other])) for other in chosen):
            chosen.append(symbol)
    return sorted(chosen)


def levels(cell: NrCell, grid: Array) -> Array:
    """How near [...][subcarrier] is to clipping: for a grid the largest square of I or Q, and for
    samples the sum of the powers.
    """
    if cell.input == "grid":
        return module_of(grid).maximum(grid.real**2, grid.imag**2).max(axis=-1)
    return power(grid).sum(axis=-1)


def loudest_level(cell: NrCell) -> float:
    """The most that `levels` may be, if int16 is not to clip."""
    if cell.input == "grid":
        return (1 - 2 / FULL_SCALE) ** 2
    return float(LOUDEST_RMS * cell.carrier.fft_size) ** 2


def backoff(cell: NrCell, parts: Array) -> Array:
    """One gain, 1 at most, for the whole slot. `parts` has the `levels` of each band."""
    loudest = (parts.max(axis=0) if cell.input == "grid" else parts.sum(axis=0)).max()
    return (loudest_level(cell) / module_of(parts).maximum(loudest, loudest_level(cell))) ** 0.5


def window_start(carrier: Carrier, iq: Array) -> int:
    """The sample of the prefix at which FFTs of int16 [...][sample][I, Q] should start.

    A late user spoils the start of the prefix, and an early one the end of the symbol. Where
    neither does, the prefix equals that end. The window starts in the middle of that stretch.
    """
    xp, rows = module_of(iq), iq.reshape(-1, *iq.shape[-2:])
    count = min(len(rows), WINDOW_ROWS)
    rows = rows[xp.asarray(np.arange(count) * len(rows) // count)].astype(np.float32)
    apart = (rows[:, : carrier.prefix] - rows[:, carrier.fft_size :]) ** 2 + 1
    apart = apart.reshape(count, PREFIX_PIECES, -1).sum(axis=2)
    apart = (apart / apart.sum(axis=1, keepdims=True)).sum(axis=0)
    weights = (apart.min() / apart) ** 4
    middle = float(weights @ xp.arange(0.5, PREFIX_PIECES) / weights.sum())
    return int(middle * carrier.prefix / PREFIX_PIECES + 0.25)


def to_subcarriers(cell: NrCell, iq: Array) -> Array:
    """int16 [...][sample][I, Q], or packed PRBs, to [...][subcarrier], with the symbol phase on."""
    if cell.packing and iq.dtype == np.uint8:
        return from_iq(cell.packing.unpack(iq))
    if cell.input == "grid":
        return from_iq(iq)
    carrier, start = cell.carrier, window_start(cell.carrier, iq)
    # What the window takes of the prefix goes where it repeats, which leaves every phase alone.
    pieces = (
        iq[..., carrier.prefix : start + carrier.fft_size, :],
        iq[..., start : carrier.prefix, :],
    )
    bodies = from_iq(module_of(iq).concatenate(pieces, axis=-2))
    return from_bodies(bodies, centred_bins(carrier.fft_size, carrier.subcarriers))


def to_samples(cell: NrCell, grid: Array) -> Array:
    """The reverse of `to_subcarriers`, as complex [...][sample] that is not yet rounded."""
    if cell.input == "grid":
        return grid
    bodies = to_bodies(grid, cell.carrier.fft_size)
    return module_of(grid).concatenate([bodies[..., -cell.carrier.prefix :], bodies], axis=-1)


def iq_to_grid(cell: NrCell, iq: Array, slot: int = 0) -> Array:
    """All 14 symbols' int16 [symbol][antenna][sample][I, Q] to [antenna][symbol][subcarrier]."""
    turns = module_of(iq).asarray(symbol_turns(cell, slot).conj())
    return to_subcarriers(cell, iq).swapaxes(0, 1) * turns[:, None]


def split_slot(cell: NrCell, waveform: Array, slot: int = 0) -> Array:
    """A continuous [antenna][sample][...] to [symbol][antenna][sample][...]."""
    carrier = cell.carrier
    starts = ofdm.body_starts(carrier.numerology, carrier.fft_size, slot)
    if waveform.shape[1] != (needed := starts[-1] + carrier.fft_size):
        raise ValueError(f"slot {slot} has {needed} samples, not {waveform.shape[1]}")
    symbols = [waveform[:, start - carrier.prefix : start + carrier.fft_size] for start in starts]
    return module_of(waveform).stack(symbols)


def join_slot(cell: NrCell, symbols: Array, slot: int = 0) -> Array:
    """The reverse of `split_slot`. A long prefix is filled from the end of its symbol."""
    carrier, pieces = cell.carrier, []
    lengths = ofdm.prefixes(carrier.numerology, carrier.fft_size, slot)
    for symbol, length in zip(symbols, lengths, strict=True):
        pieces += [symbol[:, -length : -carrier.prefix], symbol]
    return module_of(symbols).concatenate(pieces, axis=1)
