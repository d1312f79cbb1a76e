"""The bursts in a recording of the base station's samples, wherever they lie in it."""

from collections.abc import Iterator, Mapping

from megastation.apps.link import recorder
from megastation.apps.link.bursts import MARGIN, Burst, burst_samples, cut
from megastation.apps.link.waveform import BURST_PAIRS, LEAD_IN, Waveform, link_cell
from megastation.kernels.reference import ofdm
from megastation.kernels.reference.beacon import Beacon, find_beacon
from megastation.settings.run import CellSource
from megastation.traffic.radio.interface import Radio
from megastation.traffic.radio.iq_files import IqFile, swap_note
from megastation.traffic.radio.recorded import RecordedRadio

LONGEST_STRIDE = 2**18  # samples


def recorded_link(
    file: IqFile, cell: CellSource | None, overrides: Mapping[str, object], seed: int
) -> tuple[Waveform, tuple[str, ...]]:
    """The recording's waveform, and any warnings.

    The waveform follows the recording's own metadata, unless `cell` names another.

    It also sets `file.is_swapped`.
    """
    ours = recorder.description(file)
    size = f"{file.channels}x{file.channels}"
    own = ours.get("config")
    config = link_cell(own if own and cell in (None, size) else cell or size, overrides)
    waveform = Waveform(config, ours.get("seed", seed))
    if file.channels != config.cell.antennas:
        raise ValueError(
            f"{file.path} has {file.channels} channel(s) "
            f"and the cell {config.cell.antennas} antenna(s)"
        )
    if file.sample_rate and abs(file.sample_rate / waveform.sample_rate - 1) > 1e-6:
        raise ValueError(
            f"{file.path} has {file.sample_rate / 1e6:g} MS/s and the cell "
            f"{waveform.sample_rate / 1e6:g}; name the config that it was recorded with"
        )
    for file.is_swapped in (False, True):
        if Replay(waveform, RecordedRadio(file, waveform.sample_rate)).next_beacon(0):
            return waveform, (*config.notes, *[swap_note(file.path)] * file.is_swapped)
    raise ValueError(f"{file.path} holds no burst of the link: no beacon was found in it")


class Replay:
    """Finds recorded bursts. The sender cannot retune, so the receiver does, and rereads."""

    def __init__(self, waveform: Waveform, radio: Radio) -> None:
        self._waveform, self._radio = waveform, radio
        self.offsets: list[float] = []  # of the bursts so far, in hertz

    def bursts(self, slots: int | None) -> Iterator[Burst]:
        waveform, position, left = self._waveform, 0, slots
        while left != 0 and (found := self.next_beacon(position)):
            count = min(waveform.burst_slots, left or waveform.burst_slots)
            hertz = found.fine * waveform.sample_rate
            burst = self._listen(found.start, count, hertz)
            if drift := burst.drift(waveform.cell.frame_seconds):
                hertz += drift
                burst = self._listen(found.start, count, hertz)
            position = found.start + LEAD_IN + burst.sent * waveform.slot_samples - MARGIN
            if burst.sent:
                self.offsets.append(hertz)
                left = left and left - burst.sent
                yield burst

    def _listen(self, start: int, slots: int, hertz: float) -> Burst:
        self._radio.retune(hertz)
        capture = self._radio.receive(burst_samples(self._waveform, slots), start - MARGIN)
        return cut(self._waveform, capture, slots, may_end=True)

    def next_beacon(self, position: int) -> Beacon | None:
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
