"""A backhaul from a recording: any FR1 cell, as far as its MIB and DCI 1_0 describe it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from megastation.apps.cellsearch.cells import FoundCell
from megastation.apps.cellsearch.search import search
from megastation.apps.common.engine import Engine
from megastation.apps.relay.forwarder import Forwarder
from megastation.apps.relay.receiver import DownlinkReceiver, Heard, Options, timing_of
from megastation.kernels.nr import reference_signals as signals
from megastation.kernels.nr.control import dci, pdcch, ssb
from megastation.kernels.nr.grant import MOST_PRBS, PRB, Carrier, Dmrs, Grant
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.shared_channel import SharedChannel
from megastation.kernels.reference.arrays import Array
from megastation.kernels.reference.signals import resample
from megastation.traffic.radio.impairments import frequency_offset
from megastation.traffic.radio.recording import Recording

_MOST_K_SSB = 23  # a higher one says that the cell has no CORESET 0
_MOST_MCS = 28  # the rest are for retransmissions


@dataclass(frozen=True)
class CommonCell:
    """A cell as its MIB shows it. Its carrier is CORESET 0's PRBs, all that DCI 1_0 reaches."""

    carrier: Carrier
    coreset: pdcch.Coreset
    dmrs_position: int
    rntis: tuple[int, ...]
    levels: tuple[int, ...] = pdcch.LEVELS

    def readings(self, found: dci.Dci, rnti: int, grid: Array, slot: int) -> list[SharedChannel]:
        """The PDSCHs that a DCI may mean, likeliest first.

        A user's symbols are configured by RRC, and are usually all those after the CORESET.
        """
        spans = [dci.default_symbols(found.time_row, self.dmrs_position)]
        if rnti != dci.SI_RNTI:
            spans.insert(0, (self.coreset.symbols, SYMBOLS - self.coreset.symbols))
        dmrs = Dmrs(position=self.dmrs_position, additional=2, n_id=self.coreset.cell_id)
        channels = []
        for span in (
            dict.fromkeys(spans) if found.mcs <= _MOST_MCS and not found.interleaved else ()
        ):
            if span and span[0] <= dmrs.position:
                grant = Grant(
                    found.prbs,
                    found.first_prb,
                    mcs=found.mcs,
                    rnti=rnti,
                    n_id=self.coreset.cell_id,
                    rv=found.rv,
                    first_symbol=span[0],
                    symbols=span[1],
                    dmrs=dmrs,
                )
                if rnti != dci.SI_RNTI or found.other_system_information:
                    start = _sequence_start(grant, grid, slot)
                    grant = replace(grant, dmrs=replace(dmrs, reference_prb=start))
                channels.append(SharedChannel(self.carrier, grant, downlink=True))
        return channels


def _sequence_start(grant: Grant, grid: Array, slot: int) -> int:
    """The PRB of point A, where the DM-RS sequence starts for all but SIB1.

    SIB1 would give it. Here it is found by correlating the received pilots.
    """
    places, per_prb = signals.dmrs_subcarriers(grant, 0), PRB // 2
    whole = replace(grant, first_prb=0, prbs=MOST_PRBS)
    fits = np.zeros(MOST_PRBS - grant.prb_range.stop + 1, complex)
    for symbol in grant.dmrs_symbols:
        heard = grid[symbol, places]
        known = signals.dmrs_sequence(whole, slot, symbol)[per_prb * grant.first_prb :]
        steps = (values[1:] * values[:-1].conj() for values in (known, heard))
        fits += np.correlate(*steps)[::per_prb]  # neighbours share their channel
    return -int(np.abs(fits).argmax())


class RecordedBackhaul:
    def __init__(self, recording: Recording, rntis: list[int], engine: Engine) -> None:
        if (centre := recording.centre) is None:
            raise ValueError("a cell's symbol phases depend on its frequency; give --frequency")
        found = search(recording, **engine.pool)
        recording = recording.swapped() if found.is_swapped else recording
        self.is_swapped = found.is_swapped  # I and Q
        self.cell = cell = _strongest(found.cells)
        block, numerology = cell.first, int(cell.spacing > 15e3)
        coreset, below = pdcch.coreset0(block.cell_id, numerology, block.mib.coreset0)
        subcarriers = PRB * (coreset.prbs / 2 - below) - ssb.SUBCARRIERS / 2
        self._middle = cell.offset.place_hz - 15e3 * block.mib.k_ssb + subcarriers * cell.spacing
        carrier = Carrier(numerology, coreset.prbs, carrier_hz=centre + self._middle)
        if abs(self._middle) + carrier.subcarriers * cell.spacing / 2 > recording.sample_rate / 2:
            raise ValueError(f"the recording is too narrow for CORESET 0 of cell {block.cell_id}")
        wanted = tuple(dict.fromkeys([dci.SI_RNTI, *rntis]))
        downlink = CommonCell(carrier, coreset, block.mib.dmrs_position, wanted)
        ratio = carrier.sample_rate / recording.sample_rate
        timing = timing_of(cell, carrier, cell.blocks[0].sample * ratio)
        while timing.start > 0:
            timing.index -= carrier.slots
            timing.start -= carrier.sample_rate // 100
        self._receiver = DownlinkReceiver(downlink, engine, Options(), timing)
        self._recording, self._carrier = recording, carrier
        self.blocks: list[dict[str, Any]] = []

    def _milliseconds(self) -> Iterator[Array]:
        """CORESET 0's band, 1 ms at a time, each filtered with its neighbours to hide seams."""
        recording, narrow = self._recording, self._carrier.sample_rate // 1000
        wide = round(recording.sample_rate / 1000)
        for start in range(0, recording.length + wide // SYMBOLS, wide):
            samples = recording.padded(start - wide, start + 2 * wide)
            centred = frequency_offset(samples, -self._middle, recording.sample_rate, start - wide)
            kept = min(narrow * (recording.length - start) // wide + narrow // SYMBOLS, narrow)
            yield resample(centred, 3 * narrow)[narrow : narrow + kept] * self._gain

    @property
    def _gain(self) -> np.float32:
        return np.float32(1 / (self._carrier.fft_size * self.cell.power**0.5))

    def relay(self, forwarder: Forwarder) -> bytes:
        """Forward the recording's blocks, and return what the user decodes, without padding."""
        delivered = bytearray()
        for samples in self._milliseconds():
            for heard in self._receiver.hear(samples):
                self.blocks.append(self._describe(heard))
                forwarder.offer(heard.payload or None, heard.good, heard.payload)
            delivered += forwarder.run_millisecond(flush=False)
        while not forwarder.is_idle:
            delivered += forwarder.run_millisecond(flush=True)
        return bytes(delivered[: forwarder.accepted])

    def _describe(self, heard: Heard) -> dict[str, Any]:
        frame, slot = divmod(heard.slot, self._carrier.slots)
        grant = heard.channel and heard.channel.grant
        names = "first_prb", "prbs", "first_symbol", "symbols", "mcs", "rv"
        return {
            "sfn": frame % 1024,
            "slot": slot,
            "rnti": heard.rnti,
            "dci_bits": "".join(map(str, heard.dci_bits)),
            "pdsch": grant and {name: getattr(grant, name) for name in names},
            "tbs": 8 * len(heard.payload) or None,
            "snr_db": round(10 * float(np.log10(heard.snr)), 1) if heard.snr else None,
            "crc_ok": heard.good,
            "payload_hex": heard.payload.hex() if heard.good else None,
        }


def _strongest(cells: list[FoundCell]) -> FoundCell:
    if not cells:
        raise ValueError(
            "the recording has no SSB, so its cell is unknown; if an earlier recording has one, "
            "give that as an --input before it"
        )
    for cell in cells:
        mib = cell.first.mib
        if mib.k_ssb <= _MOST_K_SSB and cell.spacing == 15e3 * 2**mib.scs_common:
            return cell
    first = cells[0].first
    raise ValueError(
        f"cell {first.cell_id} has no CORESET 0 (its k_SSB is {first.mib.k_ssb}), so nothing leads "
        "to its data"
        if first.mib.k_ssb > _MOST_K_SSB
        else f"cell {first.cell_id} is not an FR1 cell whose SSB and data share a spacing"
    )
