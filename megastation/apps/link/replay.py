"""The bursts in a recording of the base station's samples, wherever they lie in it."""

from collections.abc import Iterator

from megastation.apps.link.bursts import MARGIN, Burst, burst_samples, cut
from megastation.apps.link.waveform import BURST_PAIRS, LEAD_IN, Waveform
from megastation.kernels.reference import ofdm
from megastation.kernels.reference.beacon import Beacon, find_beacon
from megastation.traffic.radio.interface import Radio

LONGEST_STRIDE = 2**18  # samples


class Replay:
    """Nobody can retune, so the receiver does, and listens to the burst again."""

    def __init__(self, waveform: Waveform, radio: Radio) -> None:
        self._waveform, self._radio = waveform, radio
        self.starts: list[int] = []  # of the bursts so far, in samples
        self.offsets: list[float] = []  # in hertz

    def bursts(self, slots: int | None) -> Iterator[Burst]:
        waveform, position, left = self._waveform, 0, slots
        while left != 0 and (found := self._next_beacon(position)):
            count = min(waveform.burst_slots, left or waveform.burst_slots)
            hertz = found.fine * waveform.sample_rate
            burst = self._listen(found.start, count, hertz)
            if drift := burst.drift(waveform.cell.frame_seconds):
                hertz += drift
                burst = self._listen(found.start, count, hertz)
            position = found.start + LEAD_IN + burst.sent * waveform.slot_samples - MARGIN
            if burst.sent:
                self.starts.append(found.start)
                self.offsets.append(hertz)
                left = left and left - burst.sent
                yield burst

    def _listen(self, start: int, slots: int, hertz: float) -> Burst:
        self._radio.retune(hertz)
        capture = self._radio.receive(burst_samples(self._waveform, slots), start - MARGIN)
        return cut(self._waveform, capture, slots, may_end=True)

    def _next_beacon(self, position: int) -> Beacon | None:
        self._radio.retune(0.0)
        # No window may hold two beacons, or the stronger would hide the first.
        longest = min(self._waveform.burst_slots * self._waveform.slot_samples, LONGEST_STRIDE)
        stride = min(4 * MARGIN, longest)
        while len((window := self._radio.receive(stride + LEAD_IN, position).iq)[0]):
            if found := find_beacon(ofdm.from_iq(window), BURST_PAIRS):
                # The window may have held only part of it.
                first = position + found.start - LEAD_IN
                around = ofdm.from_iq(self._radio.receive(3 * LEAD_IN, first).iq)
                if (found := find_beacon(around, BURST_PAIRS)) and first + found.start >= position:
                    return found._replace(start=first + found.start)
            position, stride = position + stride, longest
        return None
