"""The program that turns one window of channel responses into a Doppler spectrum."""

import numpy as np

from megastation.kernels.interface import Fields
from megastation.kernels.reference.arrays import Array, module_of, power
from megastation.kernels.reference.signals import turns
from megastation.workloads.pipeline import Pipeline

OVERSAMPLING = 4
DIRECT_WITHIN_DB = 10  # of the strongest path; the earliest such path is the direct one
TAPS_BEFORE = 2  # taps before the direct one, which a near target's main lobe reaches
TAPER_SPREAD = 1.5  # a path's power over all taps, divided by that in its strongest tap
FAINTEST = 1e-30


def _taper(count: int) -> Array:
    """A Hann window without its zeros."""
    return np.hanning(count + 2)[1:-1].astype(np.float32)


def _frequencies(count: int) -> Array:
    """Each subcarrier's frequency in cycles per tap, from the middle of the band."""
    return (np.arange(count) - (count - 1) / 2) / count


def tap_count(subcarriers: int) -> int:
    """The taps kept: the direct one, a quarter of the response after it, and TAPS_BEFORE."""
    return 1 + subcarriers // 4 + TAPS_BEFORE


def _strongest_lags(responses: Array) -> Array:
    """Where each response's impulse response peaks, in taps."""
    xp, size = module_of(responses), OVERSAMPLING * responses.shape[-1]
    profiles = xp.log(power(xp.fft.ifft(responses, size)) + FAINTEST)
    peaks, rows = profiles.argmax(axis=-1), xp.arange(len(profiles))
    before, top, after = (profiles[rows, (peaks + step) % size] for step in (-1, 0, 1))
    # A tapered peak is nearly Gaussian, so its logarithm is nearly a parabola.
    return (
        peaks + (after - before) / xp.maximum(4 * top - 2 * (before + after), 1e-6)
    ) / OVERSAMPLING


def anchor_of(response: Array) -> Array:
    """The reference for alignment: one response, tapered, with its direct path at tap 0."""
    tapered = response / np.abs(response).max() * _taper(len(response))
    profile = power(np.fft.ifft(tapered, OVERSAMPLING * len(response)))
    is_peak = (profile >= np.roll(profile, 1)) & (profile >= np.roll(profile, -1))
    strong = np.flatnonzero(is_peak & (profile >= profile.max() / 10 ** (DIRECT_WITHIN_DB / 10)))
    earliest = strong[((strong - profile.argmax() + len(profile) // 2) % len(profile)).argmin()]
    return tapered * turns(-earliest / OVERSAMPLING, _frequencies(len(response)))


def impulse_responses(source: Fields) -> Fields:
    """Undo each slot's timing error, and divide by its direct path.

    That path does not move, so its phase is the oscillators' alone. A slot of zeros stays so.
    """
    responses = source["responses"]
    xp, count = module_of(responses), responses.shape[-1]
    lags = _strongest_lags(responses * source["anchor"].conj())
    aligned = responses * turns(-lags[:, None], xp.asarray(_frequencies(count)))
    taps = xp.fft.ifft(aligned * xp.asarray(_taper(count)))
    taps = taps[:, xp.asarray(np.r_[: tap_count(count) - TAPS_BEFORE, -TAPS_BEFORE:0])]
    direct = taps[:, :1]
    return {"taps": taps * direct.conj() / xp.maximum(power(direct), FAINTEST)}


def doppler_power(source: Fields) -> Fields:
    """The Doppler spectrum, from the lowest frequency up, relative to the direct path.

    It is summed over all taps but the direct one.
    """
    taps = source["taps"]
    xp = module_of(taps)
    weights = xp.asarray(_taper(len(taps)))[:, None] * (power(taps[:, :1]) > 0)
    weights /= xp.maximum(weights.sum(), FAINTEST)
    moving = taps[:, 1:] - (weights * taps[:, 1:]).sum(axis=0)
    spectra = power(xp.fft.fft(weights * moving, axis=0)).sum(axis=1)
    return {"power": xp.fft.fftshift(spectra) / TAPER_SPREAD}


def doppler_pipeline(window: int, subcarriers: int, seconds: float) -> Pipeline:
    pipeline = Pipeline(seconds)
    slots = pipeline.load(
        "slots",
        responses=(np.complex64, (window, subcarriers)),
        anchor=(np.complex64, (subcarriers,)),
    )
    shape = (window, tap_count(subcarriers))
    taps = pipeline.step("Align", impulse_responses, slots, taps=(np.complex64, shape))
    pipeline.store(
        "spectrum", pipeline.step("Doppler", doppler_power, taps, power=(np.float32, (window,)))
    )
    return pipeline
