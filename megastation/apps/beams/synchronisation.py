"""The program that finds the SCH in a subframe's samples, and measures each slice."""

import numpy as np

from megastation.apps.beams.waveform import (
    CELL,
    CHAINS,
    SAMPLE_RATE,
    SCH_LENGTH,
    SLICES,
    sch_sequences,
)
from megastation.kernels.interface import Fields
from megastation.kernels.reference.arrays import module_of, power
from megastation.kernels.reference.ofdm import from_iq
from megastation.kernels.reference.signals import moving_sum, turns
from megastation.workloads.pipeline import Pipeline

WINDOW = 2**14  # samples that the mobile listens to
DECIMATION = 8
BODY, PREFIX = CELL.fft_size // DECIMATION, CELL.cyclic_prefix // DECIMATION
HALF = BODY // 2
PLACES = WINDOW // CELL.samples - 1  # whole symbols in a window, wherever they begin
EARLY = PREFIX // 2  # the FFT begins this far inside the prefix
SPREAD = 6  # decimated samples either side of the strongest path, that count to its power
LEAST_ENERGY = 1e-12  # a floor under E, so that silence does not divide by zero
LARGEST_OFFSET = SAMPLE_RATE / CELL.fft_size


def decimate(source: Fields) -> Fields:
    """Keep the middle eighth of the band."""
    xp, kept = module_of(source["iq"]), WINDOW // DECIMATION // 2
    bins = xp.fft.fft(from_iq(source["iq"]))
    return {
        "samples": xp.fft.ifft(xp.concatenate([bins[:, :kept], bins[:, -kept:]], 1)) / DECIMATION
    }


def find_halves(source: Fields) -> Fields:
    """Find the strongest symbol whose halves are equal, as Schmidl and Cox do.

    D is the correlation between the halves and E the second half's energy, both summed over the
    chains.

    M = |D|^2 / E^2 also soars where a strong symbol gives way to a weak one. So the plateau is
    found in |D|, and M is read there.
    """
    samples = source["samples"]
    xp = module_of(samples)
    products = moving_sum((samples[:, :-HALF] * samples[:, HALF:].conj()).sum(axis=0), HALF)
    energies = moving_sum(power(samples[:, HALF:]).sum(axis=0), HALF)
    prefix = moving_sum(xp.abs(products), PREFIX + 1).argmax()
    d, e = products[prefix + PREFIX // 2], energies[prefix + PREFIX // 2]
    return {
        "body": prefix + PREFIX,
        "metric": power(d) / xp.maximum(e, LEAST_ENERGY) ** 2,
        "frequency": -xp.angle(d) / (np.pi * BODY),
        "level": energies.max() / (HALF * CHAINS),
    }


def correlate_slices(source: Fields, halves: Fields) -> Fields:
    """Measure each slice's power.

    Each symbol, timed by the strongest one, counts for the slice whose sequence it matches best.
    """
    xp, period = module_of(source["samples"]), BODY + PREFIX
    starts = (halves["body"] - EARLY) % period + period * xp.arange(PLACES)
    times = starts[:, None] + xp.arange(BODY)
    bins = xp.fft.fft(source["samples"][:, times] * turns(halves["frequency"], times)) / BODY
    even = bins[..., xp.asarray(2 * (np.arange(SCH_LENGTH) - SCH_LENGTH // 2) % BODY)]
    matched = even[:, :, None] * xp.asarray(sch_sequences()).conj()
    profiles = power(xp.fft.ifft(matched, HALF, norm="ortho")).sum(axis=0)  # [place][slice][lag]
    wrapped = xp.concatenate([profiles[..., -SPREAD:], profiles, profiles[..., :SPREAD]], -1)
    peaks = profiles.max(axis=-1)
    is_best = peaks == peaks.max(axis=1, keepdims=True)
    powers = moving_sum(wrapped, 2 * SPREAD + 1).max(axis=-1) * is_best
    strongest = profiles.reshape(-1).argmax()
    lag = (strongest + HALF // 2) % HALF - HALF // 2
    return {
        "powers": powers.max(axis=0),
        "start": (starts[strongest // (SLICES * HALF)] + lag - PREFIX) * DECIMATION,
        "cfo_hz": halves["frequency"] * (SAMPLE_RATE / DECIMATION),
        "metric": halves["metric"],
        "level": halves["level"],
    }


def synchronisation_pipeline() -> Pipeline:
    """Its result has each slice's power and where the strongest one's prefix starts."""
    pipeline, real, whole = Pipeline(seconds=1e-3), (np.float32, ()), (np.int32, ())
    samples = pipeline.load("samples", iq=(np.int16, (CHAINS, WINDOW, 2)))
    narrow = pipeline.step(
        "Decimate", decimate, samples, samples=(np.complex64, (CHAINS, WINDOW // DECIMATION))
    )
    halves = pipeline.step(
        "HalfSymbol", find_halves, narrow, body=whole, metric=real, frequency=real, level=real
    )
    fields = {"powers": (np.float32, (SLICES,)), "cfo_hz": real, "metric": real, "level": real}
    found = pipeline.step("Correlate", correlate_slices, narrow, halves, start=whole, **fields)
    pipeline.store("found", found)
    return pipeline
