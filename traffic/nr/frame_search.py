"""Where a recording's radio frames begin, by a matched filter for every slot's DM-RS.

The antennas are first turned into uncorrelated directions of equal power, so that an interferer
or a broken antenna spoils only its own. Each match is scaled to be exponential with a mean of 1
where there is no such DM-RS, and all matches that imply the same frame timing are added.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from megastation.kernels.nr import reference_signals as signals
from megastation.kernels.nr.grant import PRB, Carrier, Grant, overlap
from megastation.kernels.nr.ofdm import body_starts
from megastation.kernels.reference.arrays import Array, power
from megastation.kernels.reference.ofdm import centred_bins, to_bodies
from megastation.kernels.reference.signals import moving_sum
from megastation.traffic.nr.cut import read_padded, slot_start
from megastation.traffic.radio.iq_files import IqFile

MOST_DIRECTIONS = 8
BLOCK = 64  # FFT sizes that are searched at once, which is four slots and a little
SURE = 10  # a `margin` that chance does not reach
BEST_MATCH = 0.99  # noiseless samples must not score without limit
_STEP = 60
_MOST_PRBS, _MOST_PROBES = 32, 3
_FIRST_BLOCKS, _LOUD_BLOCKS, _SPREAD_BLOCKS, _MOST_LEVELS = 2, 3, 8, 20_000


def directions(samples: Array, most: int = MOST_DIRECTIONS) -> Array:
    """[antenna][sample] to orthonormal [direction][sample]: its strongest principal components."""
    levels = np.sqrt(power(samples).sum(axis=1, keepdims=True, dtype=float))
    even = (samples / np.where(levels > 0, levels, 1)).astype(np.complex64)
    values, vectors = np.linalg.eigh(even @ even.conj().T)
    kept = np.flatnonzero(values > 1e-4 * values[-1])[-most:]
    return (vectors[:, kept] / np.sqrt(values[kept])).conj().T @ even


def surprise(total: Array, terms: Array | float) -> Array:
    """A score s: a sum of `terms` unit exponentials reaches `total` with a chance below e^-s."""
    ratio = np.maximum(total / np.maximum(terms, 1), 1)
    return terms * (ratio - 1 - np.log(ratio))


def covered_pilots(grant: Grant, slot: int, symbol: int, cover: int) -> Array:
    """The DM-RS of the first symbol of an occasion, with a cover code in frequency."""
    sequence = signals.dmrs_sequence(grant, slot, symbol)
    return np.where(np.arange(len(sequence)) * cover % 2, -sequence, sequence)


class Match(NamedTuple):
    margin: float  # nats beyond the logarithm of the count of timings
    start: float  # a sample at which a frame would start


class _Probe(NamedTuple):
    """Some of one CDM group's pilots."""

    grant: Grant
    group: int
    # The cover codes in use there. All are matched, as one looks like the other at another delay.
    covers: frozenset[int]

    @property
    def subcarriers(self) -> range:
        return self.grant.subcarrier_range[: PRB * _MOST_PRBS]

    def template(self, slot: int, symbol: int, cover: int, size: int) -> Array:
        places = signals.dmrs_subcarriers(self.grant, self.group) - self.subcarriers.start
        row = np.zeros(PRB * self.grant.prbs, np.complex64)
        row[places] = covered_pilots(self.grant, slot, symbol, cover)
        body = to_bodies(row[: len(self.subcarriers)], size)
        whole = np.concatenate([body[-9 * size // 128 :], body])
        return whole / np.linalg.norm(whole)


def _probes(grants: Sequence[Grant]) -> list[_Probe]:
    probes: dict[tuple[range, int], _Probe] = {}
    for grant in sorted(grants, key=lambda grant: (-min(grant.prbs, _MOST_PRBS), grant.code_rate)):
        group = grant.dmrs.port(grant.ports[0]).group
        near = (g for g in grants if overlap(g.prb_range, grant.prb_range))
        ports = [other.dmrs.port(port) for other in near for port in other.ports]
        covers = frozenset(port.frequency_cover for port in ports if port.group == group)
        probes.setdefault((grant.prb_range, group), _Probe(grant, group, covers))
    return list(probes.values())


def _search_block(samples: Array, carrier: Carrier, probes: Sequence[_Probe]) -> Match:
    widest = max(len(probe.subcarriers) for probe in probes)
    size = max(1 << math.ceil(math.log2(1.3 * widest)), 128)  # of a body, at the reduced rate
    ratio, prefix = size / carrier.fft_size, 9 * size // 128
    frame = round(slot_start(carrier, carrier.slots) * ratio)
    totals, terms = np.zeros((2, frame))
    spectrum = np.fft.fft(samples - samples.mean(axis=1, keepdims=True))
    for probe in probes:
        width = len(probe.subcarriers)
        lowest = BLOCK * (probe.subcarriers.start - carrier.subcarriers // 2) - BLOCK // 2
        band = directions(spectrum.take(lowest + np.arange(BLOCK * width), axis=1, mode="wrap"))
        if not len(band):
            continue
        narrow = np.zeros((len(band), BLOCK * size), np.complex64)
        narrow[:, centred_bins(BLOCK * size, BLOCK * width) - BLOCK // 2] = band
        energy = moving_sum(power(np.fft.ifft(narrow)), size + prefix)
        scale = (1 / (energy + 1e-3 * energy.mean())).astype(np.float32)
        for slot in range(carrier.slots):
            bodies = body_starts(carrier.numerology, carrier.fft_size, slot)
            for symbol in probe.grant.occasions[:2]:
                place = round((slot_start(carrier, slot) + bodies[symbol]) * ratio) - prefix
                timings = (np.arange(scale.shape[1]) - place) % frame
                for cover in probe.covers:
                    known = np.fft.fft(probe.template(slot, symbol, cover, size), BLOCK * size)
                    heard = np.fft.ifft(narrow * known.conj())[:, : scale.shape[1]]
                    match = np.minimum(power(heard) * scale, BEST_MATCH)
                    totals[timings] -= (width - 1) * np.log1p(-match).sum(axis=0)
                    terms[timings] += len(band)
    scores = surprise(totals, terms)
    return Match(float(scores.max()) - math.log(frame), float(scores.argmax() / ratio))


def block_starts(stream: IqFile, carrier: Carrier) -> list[int]:
    """The blocks to search, in order: the first, the loudest, and some spread all along."""
    step, size = _STEP * carrier.fft_size, carrier.fft_size
    count = max(math.ceil((len(stream) - 2 * size) / step), 1)
    places = range(0, len(stream), 6 * size)[:_MOST_LEVELS]
    levels = np.zeros((count, stream.channels))
    for place in places if count > _FIRST_BLOCKS else ():
        block = min(place // step, count - 1)
        levels[block] += stream.read(place, size, complex).var(axis=1)
    # Each antenna counts alike, or the chance swings of a noisy one would hide a burst.
    shares = levels / np.maximum(levels.sum(axis=0), 1e-300)
    loudest = np.argsort(-shares.sum(axis=1))[:_LOUD_BLOCKS].tolist()
    spread = np.linspace(0, count - 1, _SPREAD_BLOCKS).astype(int).tolist()
    blocks = [*range(min(_FIRST_BLOCKS, count)), *loudest, *spread]
    return [block * step for block in dict.fromkeys(blocks)]


def find_frame(stream: IqFile, carrier: Carrier, grants: Sequence[Grant], start: int) -> Match:
    """The best frame timing, by the DM-RS in the block that begins at `start`.

    Several sets of probes are tried, since the first may be those of silent users.
    """
    samples, probes = read_padded(stream, start, BLOCK * carrier.fft_size), _probes(grants)
    best, peak = Match(-math.inf, 0), abs(samples).max()
    for first in range(0, len(probes), _MOST_PROBES)[:4] if peak else ():
        best = max(best, _search_block(samples / peak, carrier, probes[first:][:_MOST_PROBES]))
        if best.margin > SURE:
            break
    return best._replace(start=start + best.start)


def symbol_length(stream: IqFile, start: int, count: int) -> int | None:
    """The distance at which cyclic prefixes repeat, which is the FFT's size, if any shows."""
    samples = stream.read(start, count)[:MOST_DIRECTIONS]
    if samples.shape[1] < 4096 or not samples.any():
        return None
    samples = directions(samples - samples.mean(axis=1, keepdims=True), 1)
    spectra = power(np.fft.fft(samples, 2 * samples.shape[1]))
    likeness = power(np.fft.ifft(spectra)[:, : min(samples.shape[1] // 4, 2**14)]).sum(axis=0)
    # A narrowband signal correlates over many samples, so each lag is compared with those before.
    usual = moving_sum(likeness, 64) / 64
    lags = np.arange(128, len(likeness))
    peaks = lags[likeness[lags] > 20 * np.maximum(usual[lags - 100], np.median(likeness))]
    if not len(peaks):
        return None
    # Pilots on a comb repeat within the symbol too.
    longest = peaks[likeness[peaks] > likeness[peaks].max() / 8][-1]
    return int(max(peaks[peaks > 0.9 * longest], key=lambda lag: likeness[lag]))
