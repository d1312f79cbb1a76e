"""A cell's downlink, slot by slot: SSB, PDCCH and PDSCH."""

from functools import cache, partial

import numpy as np

from megastation.apps.common.blocks import inputs_of, program_of
from megastation.apps.common.engine import Engine
from megastation.apps.common.pdsch import Pdsch, transmit_blocks
from megastation.apps.relay.formats import CELL_ID, LEVEL, RNTI, Format
from megastation.kernels.nr import ofdm
from megastation.kernels.nr.control import dci, ssb
from megastation.kernels.nr.control.pbch import Mib, Ssb
from megastation.kernels.nr.control.pdcch import pdcch_grid
from megastation.kernels.reference.arrays import Array
from megastation.workloads.pipeline import Pipeline

_NO_CORESET0 = {8: 31, 64: 15}  # the k_SSB that says so, by the length of a burst


@cache
def _pdcch(format: Format, slot: int) -> Array:
    carrier = format.carrier
    bits = dci.to_bits(format.dci, RNTI, carrier.prbs)
    grid = pdcch_grid(bits, RNTI, format.coreset, LEVEL, slot, carrier.subcarriers)
    return np.pad(grid, [(0, ofdm.SYMBOLS - len(grid)), (0, 0)])


@cache
def transmit_program(format: Format) -> Pipeline:
    encode, to_grid, modulate = transmit_blocks(Pdsch(format.channel, partial(_pdcch, format)))
    blocks = encode, to_grid._replace(reports=True), modulate
    return program_of(blocks, format.carrier.slot_seconds)


def _ssb_samples(format: Format, frame: int) -> tuple[int, Array]:
    """The SSB's start in slot 0, and its samples, at the data's power density."""
    carrier, numerology = format.carrier, format.ssb_numerology
    size, l_max = carrier.sample_rate // (15_000 << numerology), 64 if numerology > 2 else 8
    block = Ssb(CELL_ID, Mib(sfn=frame % 1024, k_ssb=_NO_CORESET0[l_max]), l_max=l_max)
    first = ssb.first_symbol(numerology, block.index)
    phases = ofdm.symbol_phases(numerology, size, 0, carrier.carrier_hz)[first:][: ssb.SYMBOLS]
    grid = ssb.ssb_grid(block) * phases[:, None] * (size / carrier.fft_size) ** 0.5
    start = ofdm.body_starts(numerology, size)[first] - ofdm.normal_prefix(size)
    return int(start), ssb.ssb_waveform(grid, size)


def transmit(
    format: Format, engine: Engine, index: int, payload: bytes | None
) -> tuple[Array, Array]:
    """The samples of the `index`th slot since frame 0, and its data's points if it has any."""
    carrier, (frame, slot) = format.carrier, divmod(index, format.carrier.slots)
    samples = np.zeros(ofdm.slot_samples(carrier.numerology, carrier.fft_size, slot), np.complex64)
    if slot == 0:
        start, burst = _ssb_samples(format, frame)
        samples[start : start + len(burst)] = burst
    if payload is None:
        return samples, None
    fields = {"payload": np.frombuffer(payload, np.uint8)}
    mapped, modulated = engine.process(inputs_of(fields, slot), transmit_program(format)).values()
    samples += modulated["iq"][: len(samples)]
    return samples, mapped["grid"].take(format.channel.data_places)
