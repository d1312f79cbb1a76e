"""One user's delay, frequency offset and phase, from its own OFDM symbols."""

import math

import numpy as np

from megastation.kernels.reference.arrays import Array, power
from megastation.kernels.reference.modulation import axis_levels
from megastation.kernels.reference.signals import correlate, turns

FARTHEST_OFFSET = 8  # subcarriers
WHOLE_SHIFT_EVIDENCE = 6  # bins of noise; with less, a fade at the band's edge passes for a shift
CLEAR_PEAK = 3  # times the delay profile's mean
WEAKEST_PATH = 0.03  # of the strongest, in power
DECISION_ROUNDS = 3


def pilot_delay(samples: Array, template: Array, spread: int) -> float | None:
    """The mean lag of the template's paths in [antenna][sample]; None if none stands out.

    Paths count if they are within `spread` samples of the strongest.
    """
    profile = power(correlate(samples, template)).sum(axis=0)
    peak = int(profile.argmax())
    if not profile[peak] > CLEAR_PEAK * profile.mean():
        return None
    lags = np.arange(max(peak - spread - 2, 0), min(peak + spread + 3, len(profile)))
    floor = max(WEAKEST_PATH * profile[peak], min(2 * np.median(profile), profile[peak] / 2))
    return float(np.average(lags, weights=profile[lags] * (profile[lags] > floor)))


def symbol_offset(symbol: Array, empty: Array) -> float:
    """The frequency offset, in subcarriers, of [antenna][sample] with its cyclic prefix.

    It is the one that leaves least energy where the signal has none: in the FFT bins marked
    `empty`, and in the difference between the prefix and the symbol's end. So it needs nothing of
    the channel, and a Zadoff-Chu pilot's likeness to its own shifts cannot mislead it.
    """
    size = len(empty)
    prefix = symbol.shape[-1] - size
    density = power(np.fft.fft(symbol[:, prefix:], 2 * size)).sum(axis=0, dtype=np.float64)
    # By the autocorrelation, the empty bins' energy is a Fourier series in the offset.
    series = 2 * np.fft.ifft(density)[: size + 1]
    series[:size] *= np.fft.fft(empty) / size
    series[size] = -np.vdot(symbol[:, :prefix], symbol[:, size:])
    series[0] = 0
    if not series.any():
        return 0.0
    steps, reach = 8, max(min(FARTHEST_OFFSET, int(empty.sum()) // 2), 0.5)
    grid = np.arange(-reach * steps, reach * steps + 1).astype(int)
    energy = np.fft.fft(series, steps * size).real[grid]
    noise = np.median(density[::2][empty]) / size if empty.any() else 0.0
    energy += WHOLE_SHIFT_EVIDENCE * noise * (np.abs(grid) > steps / 2)
    offset, lags = grid[energy.argmin()] / steps, np.arange(size + 1) / size
    for _ in range(2):  # Newton's method, kept within a step of the grid
        terms = series * turns(offset, lags)
        slope, curve = (terms * lags).imag.sum(), -2 * np.pi * (terms * lags**2).real.sum()
        if curve > 0:
            offset -= float(np.clip(slope / curve, -1 / steps, 1 / steps))
    return float(offset)


def common_phases(symbols: Array, weights: Array, times: Array, bits_per_point: int) -> Array:
    """The phase of each equalised QAM symbol in [symbol][subcarrier], with no pilot.

    It is known up to one quarter turn for all, if it moves less than an eighth between symbols.
    The odd and the even subcarriers are measured apart, which shows how far to trust the result.
    """
    levels = np.sort(axis_levels(bits_per_point))
    corner = math.sqrt(2) * levels[-1]
    halves = np.stack([symbols[:, 0::2], symbols[:, 1::2]])
    halves *= corner / np.maximum(np.abs(halves), corner)
    weights = np.stack([weights[0::2], weights[1::2]])[:, None]
    fourth = -(np.square(np.square(halves)) * weights).sum(axis=-1)  # real for square QAM
    both = fourth.sum(axis=0)
    phases = (np.unwrap(np.angle(both)) + np.angle(fourth * both.conj())) / 4
    step = levels[1] - levels[0]
    for _ in range(DECISION_ROUNDS):
        upright = halves * np.exp(-1j * phases).astype(np.complex64)[..., None]
        nearest = (np.floor(upright.view(np.float32) / step) + 0.5) * step
        decided = np.clip(nearest, levels[0], levels[-1]).view(np.complex64)
        phases = phases + np.angle((upright * decided.conj() * weights).sum(axis=-1))
    return _smooth(phases.mean(axis=0), float(np.mean((phases[0] - phases[1]) ** 2)) / 4, times)


def _smooth(phases: Array, error: float, times: Array) -> Array:
    """Shrink phases towards a straight line, by the share of their scatter that is `error`."""
    if len(phases) < 4:
        return phases
    line = np.polyval(np.polyfit(times, phases, 1), times)
    scatter = float(np.sum((phases - line) ** 2)) / (len(phases) - 2)
    return line + (phases - line) * (1 - error / scatter if scatter > error else 0)
