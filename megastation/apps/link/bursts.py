"""The base station's side of a burst: find its beacon, and cut what follows into slots."""

import math
import time
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from megastation.apps.link.waveform import BURST_PAIRS, LEAD_IN, Waveform
from megastation.kernels.reference import beacon, ofdm
from megastation.kernels.reference.arrays import power
from megastation.traffic.radio.interface import Capture

MARGIN = 512  # samples that are listened to before and after a burst
STILL = 0.01  # radians a slot; a slower phase drift is not worth retuning for
CHANCE = 4  # a pilot is present if it correlates with the next this many times better than noise


@dataclass(frozen=True)
class Burst:
    capture: Capture
    sent: int  # slots
    places: NDArray[np.intp]  # the indices in the burst of the slots that came whole
    iq: NDArray[np.int16]  # [slot][received symbol][antenna][sample][I, Q]
    late: int | None  # samples by which the beacon was late; None if it was not found
    steps: NDArray[np.float64]  # radians, from each slot's pilot to the next
    seconds: float  # that finding and cutting took

    def drift(self, slot_seconds: float) -> float:
        """The frequency offset that is left, in hertz; 0 if it does not matter."""
        step = float(np.angle(np.exp(1j * self.steps).sum()))
        return step / (2 * math.pi * slot_seconds) if abs(step) > STILL else 0.0


def burst_samples(waveform: Waveform, slots: int) -> int:
    """The samples to receive for a burst, starting `MARGIN` before its beacon is due."""
    return LEAD_IN + slots * waveform.slot_samples + 2 * MARGIN


def cut(waveform: Waveform, capture: Capture, slots: int, may_end: bool = False) -> Burst:
    """Find the burst's beacon, and cut what follows it into slots.

    With `may_end`, as for a recording, slots after the last pilot count as not sent.
    """
    began, cell, size = time.perf_counter(), waveform.cell, waveform.slot_samples
    found = beacon.find_beacon(ofdm.from_iq(capture.iq[:, : LEAD_IN + 2 * MARGIN]), BURST_PAIRS)
    # Starting within the prefix leaves room for paths before the strongest. It also tilts the
    # channel's phase, which subcarriers that share one estimate could not follow.
    early = cell.cyclic_prefix // 4 if cell.group_size == 1 else 0
    start = max(found.start + LEAD_IN - early, 0) if found else 0
    count = min(slots, max(capture.iq.shape[1] - start, 0) // size) if found else 0
    whole = np.ones(count, bool)
    for lost in capture.lost:
        whole[max(lost.start - start, 0) // size : max(-((start - lost.stop) // size), 0)] = False

    pairs = capture.iq.view(np.int32)[:, start : start + count * size, 0]
    symbols = pairs.reshape(cell.antennas, count, len(cell.schedule), cell.samples).transpose(
        1, 2, 0, 3
    )
    if len(cell.received_symbols) < len(cell.schedule):
        symbols = symbols[:, list(cell.received_symbols)]
    iq = np.ascontiguousarray(symbols)[..., None].view(np.int16)

    row = cell.received_symbols.index(cell.pilot_symbols[0])
    pilots = ofdm.from_iq(iq[:, row]).reshape(count, cell.antennas * cell.samples)
    products = np.vecdot(pilots[:-1], pilots[1:])
    if may_end:
        level = power(pilots[:1]).sum() * CHANCE / math.sqrt(pilots.shape[1])
        slots = min(count, int(np.flatnonzero(np.abs(products) > level).max(initial=-1)) + 2)
        whole[slots:] = False
    steps = np.angle(products[whole[:-1] & whole[1:]]).astype(np.float64)
    return Burst(
        capture,
        slots,
        np.flatnonzero(whole),
        iq if whole.all() else iq[whole],
        found.start - MARGIN if found else None,
        steps,
        time.perf_counter() - began,
    )
