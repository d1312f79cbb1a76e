"""From PSS peaks to decoded SSBs. Each is taken out of the samples, to uncover weaker cells."""

import heapq
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np

from megastation.kernels.nr.control import ssb_receiver
from megastation.kernels.nr.control.scan import scan
from megastation.kernels.nr.control.ssb import SYMBOL_TIME
from megastation.kernels.nr.control.ssb_receiver import FFT_SIZE, Reception
from megastation.kernels.reference.arrays import Array
from megastation.kernels.reference.signals import resample, shift

PEAKS = 256  # that one scan gives at most
_LEAD = 192  # narrowband samples before the PSS, in which the filter's ringing dies down
_TONE = 5  # a bin above this many times the spectrum's upper quartile is a spur
_SURE_SSS = 0.22  # an SSS score that noise reaches less than once in 10^9 tries


class Peak(NamedTuple):
    rank: float  # minus the score, so that the best peak sorts first
    time: float
    frequency: float
    sector: int
    spacing: float


@dataclass(frozen=True)
class FoundSsb:
    spacing: float
    sample: float  # the PSS's first sample after its prefix
    hertz: float  # of the SSB's centre, from the recording's
    turn: float  # the phase rotation of that centre in the recording, in cycles a symbol
    reception: Reception

    def placed(self, start: int, scale: float) -> "FoundSsb":
        """The block in a recording's terms.

        It was found in the recording's samples from `start` on, divided by `scale`.
        """
        heard = self.reception
        heard = replace(heard, power=heard.power * scale**2, noise=heard.noise * scale**2)
        return replace(self, sample=self.sample + start, reception=heard)


def is_sure(heard: Reception) -> bool:
    """Whether a cell sent it: its PBCH's CRC holds, or its SSS is clear.

    A PSS is too little. The three are one sequence, shifted by 43 subcarriers, so each also fits
    two thirds of another's beside it, however clean the signal is.
    """
    return heard.ssb is not None or heard.sss_score >= _SURE_SSS


def peaks_of(table: Array, spacing: float, start: int) -> list[Peak]:
    rows = table[table[:, 0] > 0].tolist()
    return [
        Peak(-score, start + t, hertz, int(sector), spacing) for score, t, hertz, sector in rows
    ]


@cache
def _lengths(sample_rate: float, spacing: float) -> tuple[int, int]:
    """The length of about six symbols, in samples at the recording's rate and the SSB's.

    It is chosen so that both are nearly whole numbers.
    """
    ratio = sample_rate / (FFT_SIZE * spacing)
    narrow = min(range(1536, 2048), key=lambda n: round(abs(n * ratio - round(n * ratio)), 6))
    return round(narrow * ratio), narrow


def find_blocks(samples: Array, sample_rate: float, peaks: list[Peak]) -> list[FoundSsb]:
    """The SSBs at these peaks, and those that they hid. They are subtracted from `samples`.

    `samples` must reach two symbols before each peak and eight after it.
    """
    queue = sorted(peaks)
    blocks: list[FoundSsb] = []
    tried: list[Peak] = []
    while queue:
        peak = heapq.heappop(queue)
        if any(_same(peak, other, sample_rate) for other in tried):
            continue
        tried.append(peak)
        wide, narrow = _lengths(sample_rate, peak.spacing)
        first = round(peak.time - _LEAD * wide / narrow)
        if not 0 <= first <= len(samples) - wide:
            continue
        stretch, cycles = samples[first : first + wide], peak.frequency / sample_rate
        band = _without_tones(resample(shift(stretch, -cycles), narrow))
        heard = ssb_receiver.receive(band, _LEAD, peak.sector, fr2=peak.spacing > 60e3)
        if heard is None or not is_sure(heard):
            continue
        sample = first + heard.start * wide / narrow
        hertz = peak.frequency + heard.offset * peak.spacing
        turn = heard.turn + peak.frequency / peak.spacing * SYMBOL_TIME
        block = FoundSsb(peak.spacing, sample, hertz, turn, replace(heard, replica=None))
        # A block that is found again is only the residue of its subtraction.
        if any(other.reception.ssb and same_block(block, other, sample_rate) for other in blocks):
            continue
        blocks.append(block)
        if heard.ssb is not None:
            stretch -= shift(resample(heard.replica, wide), cycles)
            tried = [other for other in tried if abs(other.time - peak.time) > wide]
            around = max(first - wide // 2, 0)
            again = scan(samples[around : first + wide], sample_rate, peak.spacing, PEAKS)
            for uncovered in [peak, *peaks_of(again, peak.spacing, around)]:
                heapq.heappush(queue, uncovered)
    return blocks


def _without_tones(band: Array) -> Array:
    """Remove narrow peaks from the spectrum. An SSB fills its band evenly, so they are spurs."""
    spectrum = np.fft.fft(band)
    size = np.abs(spectrum)
    return np.fft.ifft(np.where(size > _TONE * np.quantile(size, 0.75), 0, spectrum))


def _same(one: Peak, other: Peak, sample_rate: float) -> bool:
    return (
        abs(one.time - other.time) * one.spacing * FFT_SIZE < 3 * sample_rate
        and abs(one.frequency - other.frequency) < 0.6 * one.spacing
        and (one.sector, one.spacing) == (other.sector, other.spacing)
    )


def same_cell(one: FoundSsb, other: FoundSsb) -> bool:
    identity = one.reception.cell_id, one.spacing
    near = abs(one.hertz - other.hertz) < 2 * one.spacing
    return identity == (other.reception.cell_id, other.spacing) and near


def same_block(one: FoundSsb, other: FoundSsb, sample_rate: float) -> bool:
    return same_cell(one, other) and abs(one.sample - other.sample) * one.spacing < 2 * sample_rate
