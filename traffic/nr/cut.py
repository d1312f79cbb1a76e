"""How a continuous recording is cut into slots and symbols, and what is taken off them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from megastation.kernels.nr.grant import Carrier
from megastation.kernels.nr.ofdm import SYMBOLS, body_starts, slot_samples
from megastation.kernels.reference.arrays import Array, power
from megastation.kernels.reference.signals import turns
from megastation.traffic.radio.gaps import Gaps
from megastation.traffic.radio.iq_files import IqFile

SECOND_HALF = np.arange(SYMBOLS) >= SYMBOLS // 2  # at 15 kHz, it starts with a long prefix
_MARGIN = 32  # samples on each side of a symbol, in which a fractional shift's ringing dies down
_CLEAR_DC = 2  # times the power of the middle subcarrier; chance gives that in under 1 slot in 10^6


def slot_start(carrier: Carrier, slot: int) -> int:
    """Samples from the start of slot 0. `slot` may be negative, or in a later frame."""
    numerology, size = carrier.numerology, carrier.fft_size
    subframes, within = divmod(slot, 1 << numerology)
    before = sum(slot_samples(numerology, size, each) for each in range(within))
    return subframes * carrier.sample_rate // 1000 + before


def read_padded(stream: IqFile, start: int, count: int, dtype: type = np.complex64) -> Array:
    """Read [channel][sample], with zeros outside the recording."""
    samples: Array = np.zeros((stream.channels, count), dtype)
    there = stream.read(max(start, 0), count + min(start, 0), dtype)
    samples[:, max(-start, 0) :][:, : there.shape[1]] = there
    return samples


def _dc_offsets(span: Array, size: int) -> Array:
    """Each antenna's constant part in [antenna][sample], as a column; 0 where it is not clear."""
    means = span[:, : SYMBOLS * size].reshape(len(span), SYMBOLS, size).mean(axis=2)
    steady = means.mean(axis=1, keepdims=True)
    return steady * (power(steady) > _CLEAR_DC * means.var(axis=1, keepdims=True))


@dataclass(frozen=True)
class Cut:
    """Where a recording's slots lie. A slot's index counts from the one that begins at `start`."""

    stream: IqFile
    carrier: Carrier
    first_slot: int  # the number, in its radio frame, of the slot at `start`
    start: float = 0.0
    drift: float = 0.0  # the share by which the recording's sample clock is fast
    offset: float = 0.0  # of the frequency, in subcarriers
    step: float = 0.0  # radians from each symbol to the next, beyond those of `carrier_hz`
    jump: float = 0.0  # more radians at the long prefix inside a 15 kHz slot
    frame: int = 0  # of the first slot, which matters only where grants change

    def count(self, index: int) -> int:
        """A slot's number counted from the start of frame 0, without wrapping."""
        return self.frame * self.carrier.slots + self.first_slot + index

    def number(self, index: int) -> int:
        return (self.first_slot + index) % self.carrier.slots

    def elapsed(self, index: int) -> int:
        """The samples from slot 0 of the cut to slot `index`, by the sender's clock."""
        first = self.first_slot
        return slot_start(self.carrier, first + index) - slot_start(self.carrier, first)

    def position(self, index: int) -> float:
        return self.start + self.elapsed(index) * (1 + self.drift)

    def starting_at(self, index: int) -> Self:
        frame, slot = divmod(self.count(index), self.carrier.slots)
        return replace(self, first_slot=slot, start=self.position(index), frame=frame)

    def whole_slots(self, missing: int = 0) -> range:
        """The slots of which the recording lacks no more than `missing` samples at either end."""
        mean = self.carrier.sample_rate * self.carrier.slot_seconds * (1 + self.drift)
        first, stop = (int((end - self.start) // mean) for end in (0, len(self.stream)))
        first = next(i for i in range(first - 1, first + 3) if self.position(i) >= -missing)
        last = len(self.stream) + missing
        return range(
            first, next(i for i in range(stop + 2, stop - 3, -1) if self.position(i) <= last)
        )

    def gaps(self, count: int) -> Gaps:
        """Of the first `count` slots, whose places are known to within part of a prefix."""
        return Gaps(count, self.stream.gaps(), self.position, self.carrier.prefix // 2)

    @property
    def phases(self) -> Array:
        """The phasors that take `step` and `jump` off each symbol."""
        return np.exp(-1j * (self.step * np.arange(SYMBOLS) + self.jump * SECOND_HALF))

    def symbols(self, index: int, chosen: tuple[int, ...] = tuple(range(SYMBOLS))) -> Array:
        """Complex [symbol][antenna][sample]: the normal prefix and the body, with no DC offset."""
        carrier, rows = self.carrier, list(chosen)
        length, margin = carrier.prefix + carrier.fft_size, _MARGIN if self.drift else 0
        begins = body_starts(carrier.numerology, carrier.fft_size, self.number(index))
        places = round(self.position(index)) + (begins - carrier.prefix) * (1 + self.drift)
        firsts = np.rint(places).astype(int) - margin
        size = length + 2 * margin
        span = read_padded(self.stream, int(firsts[0]), int(firsts[-1] - firsts[0]) + size, complex)
        # First, as a shift in frequency would spread it over all subcarriers.
        span -= _dc_offsets(span, carrier.fft_size)
        if self.offset:
            span *= turns(self.offset / carrier.fft_size, np.arange(span.shape[1]))
        symbols = np.stack([span[:, first : first + size] for first in firsts[rows] - firsts[0]])
        if self.drift:
            # A tenth of a sample across a slot already turns a wide carrier's edges too far.
            ramps = turns(np.fft.fftfreq(size), (firsts + margin - places)[rows, None, None])
            symbols = np.fft.ifft(np.fft.fft(symbols) * ramps)[..., margin:-margin]
        return symbols * self.phases[rows, None, None] if self.step or self.jump else symbols
