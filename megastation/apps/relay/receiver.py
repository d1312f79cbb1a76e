"""The receiver of the relay and of the user: it finds the cell, and then follows its DCIs."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from megastation.apps.cellsearch.cells import FoundCell
from megastation.apps.cellsearch.search import search
from megastation.apps.common.blocks import inputs_of, program_of
from megastation.apps.common.engine import Engine
from megastation.apps.common.pdsch import (
    DECODE,
    DEMODULATE,
    EQUALISE,
    Pdsch,
    demodulator,
    receive_blocks,
)
from megastation.apps.relay.formats import DownlinkConfig
from megastation.kernels.nr import ofdm
from megastation.kernels.nr.control import dci, pdcch, ssb
from megastation.kernels.nr.control.prefixes import prefix_products
from megastation.kernels.nr.grant import Carrier
from megastation.kernels.nr.shared_channel import SharedChannel
from megastation.kernels.reference.arrays import Array, power
from megastation.traffic.radio.impairments import frequency_offset
from megastation.traffic.radio.recording import Recording
from megastation.workloads.pipeline import Pipeline

_SEARCHED = 1.3e-3  # seconds that are held while no cell is known: a slot, and an SSB before it
_GROSS = 0.04  # a frequency error above this share of the spacing is taken from the prefixes
_LEAST_GAIN = 0.05  # the frequency loop's gain starts as a running mean's, and falls to this


@dataclass(frozen=True)
class Options:
    use_csi_rs: bool = False
    track_phase: bool = True


@dataclass
class SlotStart:
    index: int  # of a slot, from the start of frame 0
    start: int  # its first sample
    cfo_hz: float = 0


class Heard(NamedTuple):
    slot: int  # from the start of frame 0
    rnti: int
    dci_bits: Array
    channel: SharedChannel | None  # None for a DCI that we cannot follow
    payload: bytes = b""
    good: bool = False  # its CRCs hold
    points: Array = None  # as an MMSE equaliser gives them
    snr: float = 0


def timing_of(cell: FoundCell, carrier: Carrier, pss_sample: float) -> SlotStart:
    """The timing of the frame that holds the cell's first SSB, whose PSS is at that sample."""
    block, numerology = cell.first, round(np.log2(cell.spacing / 15e3))
    size = carrier.sample_rate // round(cell.spacing)
    slots, symbol = divmod(ssb.first_symbol(numerology, block.index), ofdm.SYMBOLS)
    before = block.half_frame * carrier.sample_rate // 200
    before += sum(ofdm.slot_samples(numerology, size, slot) for slot in range(slots))
    before += int(ofdm.body_starts(numerology, size, slots)[symbol])
    return SlotStart(
        block.mib.sfn * carrier.slots, round(pss_sample) - before, cell.offset.error_hz
    )


def _gross_error(products: Array, timing: SlotStart, carrier: Carrier) -> float:
    """The frequency error in hertz, if the cyclic prefixes clearly show a large one.

    Otherwise it is 0. The estimate from DM-RS is finer, but wraps sooner.
    """
    total = complex(products.sum()) * np.exp(-2j * np.pi * timing.cfo_hz / carrier.spacing_hz)
    doubt, error = float(np.sqrt(power(products).sum())), float(np.angle(total)) / (2 * np.pi)
    is_sure = abs(total) > 4 * doubt and abs(total) * abs(2 * np.pi * error) > 3 * doubt
    return error * carrier.spacing_hz if is_sure and abs(error) > _GROSS else 0


@cache
def demodulate_program(carrier: Carrier) -> Pipeline:
    return program_of([demodulator(carrier)], carrier.slot_seconds)


@lru_cache(maxsize=64)
def decode_program(channel: SharedChannel, options: Options) -> Pipeline:
    pdsch = Pdsch(channel, use_csi_rs=options.use_csi_rs, track_phase=options.track_phase)
    return program_of(receive_blocks(pdsch)[1:], channel.carrier.slot_seconds)


class DownlinkReceiver:
    """A downlink's receiver.

    Without `timing`, it searches for an SSB of `ssb_spacing` in the middle of its carrier.
    """

    def __init__(
        self,
        downlink: DownlinkConfig,
        engine: Engine,
        options: Options,
        timing: SlotStart | None = None,
        ssb_spacing: float | None = None,
    ) -> None:
        self._downlink, self._carrier, self._engine = downlink, downlink.carrier, engine
        self._options, self._ssb_spacing = options, ssb_spacing
        self.timing = timing  # of the next slot, in `_samples`
        self.cell: FoundCell | None = None
        self._samples, self._measured = np.zeros(0, np.complex64), 0

    def hear(self, samples: Array) -> Iterator[Heard]:
        """The transport blocks of the slots that these samples complete."""
        carrier, self._samples = self._carrier, np.concatenate([self._samples, samples])
        if not (timing := self.timing or self._search()):
            return
        while True:
            slot = timing.index % carrier.slots
            length = ofdm.slot_samples(carrier.numerology, carrier.fft_size, slot)
            if timing.start + length > len(self._samples):
                break
            if timing.start > -carrier.prefix // 2:  # or it began before we listened
                yield from self._receive(timing, slot, length)
            timing.index, timing.start = timing.index + 1, timing.start + length
        used = min(max(timing.start - carrier.prefix, 0), len(self._samples))
        self._samples, timing.start = self._samples[used:], timing.start - used

    def _search(self) -> SlotStart | None:
        carrier, held = self._carrier, round(_SEARCHED * self._carrier.sample_rate)
        if len(self._samples) >= held:
            recording = Recording.of(self._samples, carrier.sample_rate, carrier.carrier_hz)
            cells = search(recording, self._ssb_spacing, insist=False, **self._engine.pool).cells
            if cells:
                self.cell = cell = cells[0]
                self.timing = timing_of(cell, carrier, cell.blocks[0].sample)
                self.timing.cfo_hz += cell.offset.place_hz
            else:
                self._samples = self._samples[-held // 4 :]
        return self.timing

    def _receive(self, timing: SlotStart, slot: int, length: int) -> Iterator[Heard]:
        carrier, downlink, early = self._carrier, self._downlink, max(-timing.start, 0)
        samples = np.zeros(ofdm.slot_samples(carrier.numerology, carrier.fft_size), np.complex64)
        samples[early:length] = self._samples[timing.start + early : timing.start + length]
        timing.cfo_hz += _gross_error(prefix_products(samples, carrier, slot), timing, carrier)
        fields = {"iq": frequency_offset(samples, -timing.cfo_hz, carrier.sample_rate)}
        outputs = self._engine.process(inputs_of(fields, slot), demodulate_program(carrier))
        grid = outputs[DEMODULATE]["grid"]
        for rnti in downlink.rntis:
            size = dci.dci_size(carrier.prbs)
            found = pdcch.find_dci(grid, downlink.coreset, slot, rnti, size, downlink.levels)
            if found and (assignment := dci.from_bits(found[0], rnti, carrier.prbs)):
                heard = Heard(timing.index, rnti, found[0], None)
                for channel in downlink.readings(assignment, rnti, grid, slot):
                    tried = self._decode(heard._replace(channel=channel), channel, grid, timing)
                    heard = tried if tried.good or heard.channel is None else heard
                    if heard.good:
                        break
                yield heard

    def _decode(
        self, heard: Heard, channel: SharedChannel, grid: Array, timing: SlotStart
    ) -> Heard:
        """Decode one PDSCH, and correct the timing and frequency by what its pilots show."""
        carrier, program = self._carrier, decode_program(channel, self._options)
        outputs = self._engine.process(
            inputs_of({"grid": grid}, timing.index % carrier.slots), program
        )
        equalised, decoded = outputs[EQUALISE], outputs[DECODE]
        if equalised["snr"] > 1:
            self._measured += 1
            left_hz = float(equalised["turn"]) * carrier.spacing_hz / ssb.SYMBOL_TIME
            timing.cfo_hz += max(1 / (self._measured + 1), _LEAST_GAIN) * left_hz
            if abs(equalised["delay"]) > carrier.prefix / 16:
                timing.start += int(np.sign(equalised["delay"]))
        return heard._replace(
            payload=bytes(decoded["payload"]),
            good=bool(decoded["good"]),
            points=equalised["points"] / (1 + equalised["variance"]),
            snr=float(equalised["snr"]),
        )
