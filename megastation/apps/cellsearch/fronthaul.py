"""The cells in a capture of O-RAN's downlink. Its grid needs no search in time or frequency."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from megastation.apps.cellsearch.blocks import FoundSsb, is_sure
from megastation.apps.cellsearch.cells import cells_of
from megastation.apps.cellsearch.offset import Offset, nearest_gscn, raster_hz
from megastation.apps.cellsearch.search import FORMAT, LONGEST_PERIOD, undecoded_entry
from megastation.kernels.nr.control import ssb, ssb_receiver, sync
from megastation.kernels.nr.grant import PRB, Carrier
from megastation.kernels.nr.ofdm import SYMBOLS, body_starts
from megastation.kernels.reference.arrays import Array, power
from megastation.kernels.reference.ofdm import FULL_SCALE
from megastation.kernels.reference.signals import correlate, moving_sum
from megastation.traffic.nr.cut import slot_start
from megastation.traffic.oran.capture import OranCapture
from megastation.traffic.oran.options import address_name
from megastation.traffic.oran.slot_grid import SlotGrid
from megastation.traffic.oran.survey import SurveyedDirection

_LEAST_MATCH = 0.25  # the least correlation with the PSS; chance reaches it once in 10^13
_PADDING = 64  # samples on each side of an SSB, for the receiver's own search


class _Place(NamedTuple):
    eaxc: int
    frame: int
    slot: int
    symbol: int
    subcarrier: int  # the SSB's lowest


def _peaks(grid: Array) -> Iterator[tuple[int, int, int, int]]:
    """Each PSS's symbol, stream, lowest SSB subcarrier and sector.

    It correlates the phase steps between neighbouring subcarriers, which hold under any delay or
    beam.
    """
    rows = grid[: SYMBOLS - ssb.SYMBOLS + 1]
    steps = rows[..., 1:] * rows[..., :-1].conj()
    used = np.argwhere(steps.any(axis=-1))
    steps = steps[used[:, 0], used[:, 1]]
    steps /= np.maximum(abs(steps), 1e-30)
    counts = np.maximum(moving_sum(power(steps), sync.LENGTH - 1), sync.LENGTH / 2)
    for sector, pss in enumerate(sync.every_pss()):
        matches = power(correlate(steps, pss[1:] * pss[:-1])) / (counts * (sync.LENGTH - 1))
        for row, first in np.argwhere(matches > _LEAST_MATCH).tolist():
            if 0 <= first - ssb.SYNC_BAND.start <= grid.shape[-1] - ssb.SUBCARRIERS:
                symbol, stream = used[row].tolist()
                yield symbol, stream, first - ssb.SYNC_BAND.start, sector


def _blocks(slot: SlotGrid, carrier: Carrier, origin: int) -> Iterator[tuple[FoundSsb, _Place]]:
    """A slot's SSBs. Their samples count from slot `origin`, at the carrier's usual rate."""
    grid = (slot.values().astype(np.float32) / FULL_SCALE).view(np.complex64)[..., 0]
    bodies = body_starts(carrier.numerology, carrier.fft_size, slot.time.slot)
    start = slot_start(carrier, slot.time.number) - slot_start(carrier, origin)
    for symbol, stream, lowest, sector in _peaks(grid):
        own = grid[symbol : symbol + ssb.SYMBOLS, stream, lowest : lowest + ssb.SUBCARRIERS]
        wave = ssb.ssb_waveform(own * ssb_receiver.FFT_SIZE, ssb_receiver.FFT_SIZE)
        near, is_fr2 = _PADDING + ssb_receiver.PREFIX, carrier.numerology > 2
        heard = ssb_receiver.receive(np.pad(wave, _PADDING), near, sector, is_fr2)
        if heard and is_sure(heard):
            hertz = (lowest + (ssb.SUBCARRIERS - carrier.subcarriers) // 2) * carrier.spacing_hz
            sample, heard = start + int(bodies[symbol]), replace(heard, replica=None)
            place = _Place(slot.streams[stream], slot.time.frame, slot.time.slot, symbol, lowest)
            yield FoundSsb(carrier.spacing_hz, sample, hertz, 0, heard), place


def search_capture(
    capture: OranCapture,
    antenna: int | None = None,
    centre: float | None = None,
    seconds: float | None = None,
) -> dict[str, Any]:
    """The report of `Found.to_dict`, with each radio unit's link under `fronthaul`."""
    if seconds is not None and not seconds > 0:
        raise ValueError(f"the duration is {1e3 * seconds:g} ms; it must be positive")
    if centre is not None and not 0 < centre < math.inf:
        raise ValueError(f"the centre frequency is {centre:g} Hz; it must be positive")
    parts = [
        _search_link(capture, link, antenna, centre, seconds) for link in capture.links("down")
    ]
    joined = {
        key: [x for part in parts for x in part[key]] for key in ("cells", "undecoded", "fronthaul")
    }
    return parts[0] | joined


def _search_link(
    capture: OranCapture,
    link: SurveyedDirection,
    antenna: int | None,
    centre: float | None,
    seconds: float | None,
) -> dict[str, Any]:
    if link.numerology is None:
        # Not every spacing has an SSB, and a MIB names its carrier's.
        tried = [
            _search_link(capture, link._replace(numerology=each), antenna, centre, seconds)
            for each in link.candidates
            if each in ssb.NUMEROLOGIES
        ]
        agreed = [
            each
            for each in tried
            if any(cell["spacing_khz"] == cell["mib"]["scs_common_khz"] for cell in each["cells"])
        ]
        if len(tried) == 1 or len(agreed) == 1:
            return (agreed or tried)[0]
        raise ValueError(
            f"the packets in {capture.path} do not show the subcarrier spacing; give --spacing"
        )
    if antenna is not None and not 0 <= antenna < len(link.streams):
        raise ValueError(
            f"--antenna is {antenna}; {capture.path} has {len(link.streams)}, counted from 0"
        )
    searched = link if antenna is None else link._replace(streams=(link.streams[antenna],))
    carrier, numbers = Carrier(link.numerology, link.prbs), []
    most = (seconds or LONGEST_PERIOD) / carrier.slot_seconds
    found: dict[tuple[float, float, int], tuple[FoundSsb, _Place]] = {}
    for slot in capture.slots(searched):
        numbers.append(slot.time.number)
        if numbers[-1] - numbers[0] >= most or PRB * link.prbs < ssb.SUBCARRIERS:
            continue
        for block, place in _blocks(slot, carrier, numbers[0]):
            key = block.sample, block.hertz, block.reception.cell_id  # the same on every stream
            if key not in found or block.reception.power > found[key][0].reception.power:
                found[key] = block, place
    cells, undecoded = cells_of([block for block, _ in found.values()], centre)
    entries = []
    for cell in cells:
        first = cell.blocks[0]
        gscn = nearest_gscn(centre + first.hertz) if centre else None
        is_on_raster = centre and gscn and abs(raster_hz(gscn) - centre - first.hertz) < 1
        entry = replace(
            cell, offset=Offset(first.hertz, 0, gscn if is_on_raster else None)
        ).to_dict()
        place = found[first.sample, first.hertz, first.reception.cell_id][1]
        entry["ssb"] |= place._asdict() | {"global_sample": entry["ssb"]["pss_sample"]}
        entries.append(entry)
    slots = numbers[-1] + 1 - numbers[0] if numbers else 0
    summary = {
        "ru_address": address_name(link.radio) if link.radio else None,
        "eaxc": list(link.streams),
        "prbs": link.prbs,
        "spacing_khz": carrier.spacing_hz // 1000,
        "compression": link.compression.name,
        "compression_header": link.layout.static is None,
        "slots": len(numbers),
        "packets": capture.counts,
    }
    return {
        "format": FORMAT,
        "cells": entries,
        "undecoded": [undecoded_entry(block, centre) for block in undecoded],
        "sample_rate_hz": carrier.sample_rate,
        "frequency_hz": centre,
        "iq_swapped": False,
        "length_ms": 1e3 * slots * carrier.slot_seconds,
        "searched_ms": 1e3 * min(slots, most) * carrier.slot_seconds,
        "searched_spacings_khz": [summary["spacing_khz"]],
        "pool": None,
        "fronthaul": [summary],
    }
