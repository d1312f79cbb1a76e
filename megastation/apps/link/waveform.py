"""The link's cell, and the bursts that its user sends: a beacon, a gap and a run of slots."""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.reference import beacon, blocks, ofdm
from megastation.settings.run import CellSource
from megastation.traffic.agora.keys import DEFAULTS
from megastation.traffic.cells import CellConfig, load_cell
from megastation.traffic.generator import _pilot_points, payloads

PAPER_RATE = 122.88e6
SYMBOLS = 14
LEVEL = 0.15  # RMS of each stream, where the converter's full scale is 1
BURST_PAIRS = 8  # in the beacon before each burst
GAP = 128  # samples after that beacon
LEAD_IN = BURST_PAIRS * beacon.PAIR + GAP
MOST_BURST_SLOTS = 64
BURST_SAMPLES = 2**21  # of all antennas together, unless two slots have more
PAYLOADS = 17  # distinct slots, so that a stale result cannot pass as right
DEADLINE_SLOTS = 3


def link_cell(source: CellSource, overrides: Mapping[str, object]) -> CellConfig:
    """The link's cell. `1x1` and `2x2` are the paper's slot; a config gives its uplink."""
    if isinstance(source, str) and (size := re.fullmatch(r"(\d{1,4})[xX](\d{1,4})", source)):
        if not 1 <= (users := int(size[2])) < SYMBOLS:
            raise ValueError(f"the cell is {source}; a slot has room for 1 to {SYMBOLS - 1} users")
        source = {
            "bs_radio_num": int(size[1]),
            "ue_radio_num": users,
            "sample_rate": PAPER_RATE,
            "fft_size": 1024,
            "ofdm_data_num": 768,
            "cp_size": 72,
            "frame_schedule": [("P" * users).ljust(SYMBOLS, "U")],
            "ul_mcs": {"modulation": "16QAM", "code_rate": 0.333},
        }
    try:
        config = load_cell(source, overrides, "up")
    except ValueError:
        if "U" in (schedule := load_cell(source, overrides).cell.schedule):
            raise
        raise ValueError(f"the link carries the uplink, and {schedule} has no U symbol") from None
    if config.cell.spatial_streams:  # the link listens to every user in every slot
        config = load_cell(source, {**overrides, "spatial_streams": config.cell.users}, "up")
    # The radio keys do matter to the link, and it finds its own timing, so those notes go.
    idle = re.compile(r"setting (frequency|\w*gain\w*) has no effect|ofdm_rx_zero_prefix_bs is")
    return CellConfig(
        replace(config.cell, receive_offset=config.cell.zero_prefix),
        config.config,
        tuple(note for note in config.notes if not idle.match(note)),
    )


class Waveform:
    """What the user sends. Slot i of every burst carries payload i modulo `distinct`."""

    def __init__(self, config: CellConfig, seed: int, distinct: int = PAYLOADS) -> None:
        cell = self.cell = config.cell
        self.seed, self.distinct = seed, distinct
        self.sample_rate = float(config.config.get("sample_rate", DEFAULTS["sample_rate"]))
        self.spacing = self.sample_rate / cell.fft_size
        self.slot_samples = len(cell.schedule) * cell.samples
        fitting = BURST_SAMPLES // (self.slot_samples * max(cell.antennas, cell.users))
        self.burst_slots = min(max(fitting, 2), MOST_BURST_SLOTS)
        # NR's slot has a longer prefix now and then, which Agora's has not.
        nominal = 15e3 / self.spacing * 1e-3 * len(cell.schedule) / SYMBOLS
        self.deadline = DEADLINE_SLOTS * max(nominal, cell.frame_seconds)

    @cached_property
    def payloads(self) -> NDArray[np.uint8]:
        """[slot of a burst][data symbol][user][byte]."""
        ring = np.array([payloads(self.cell, self.seed, 0, i)[0] for i in range(self.distinct)])
        return ring[np.arange(self.burst_slots) % self.distinct]

    def points(self, slot: int) -> NDArray[np.complex64]:
        """[received symbol][user][subcarrier]."""
        cell, points = self.cell, _pilot_points(self.cell)
        assert cell.uplink is not None
        coded = blocks.encode_payload(cell.uplink, self.payloads[slot], cell.scrambled)
        rows = [cell.received_symbols.index(symbol) for symbol in cell.uplink_data_symbols]
        # Spare points that were all alike would add up to a peak that the radio clips.
        count = cell.subcarriers * cell.uplink.bits_per_point - coded.shape[-1]
        spare = np.random.default_rng(0).integers(0, 2, (*coded.shape[:-1], count), np.uint8)
        filled = np.concatenate([coded, spare], axis=-1)
        points[rows] = blocks.fill_points(cell.uplink, filled, cell.subcarriers)
        return points

    def beacon(self, pairs: int, channels: int) -> NDArray[np.complex64]:
        """[channel][sample]; only the first channel sends it."""
        samples = np.zeros((channels, pairs * beacon.PAIR), np.complex64)
        samples[0] = LEVEL * beacon.beacon(pairs)
        return samples

    def burst(self, slots: int) -> NDArray[np.complex64]:
        """[user][sample]."""
        cell = self.cell
        ring = np.zeros(
            (cell.users, min(slots, self.distinct), len(cell.schedule), cell.samples), np.complex64
        )
        for slot in range(ring.shape[1]):
            symbols = ofdm.ofdm_modulate(cell, self.points(slot)).swapaxes(0, 1)
            ring[:, slot][:, list(cell.received_symbols)] = symbols
        ring *= LEVEL * cell.fft_size / math.sqrt(cell.subcarriers)
        lead_in = np.pad(self.beacon(BURST_PAIRS, cell.users), [(0, 0), (0, GAP)])
        run = ring[:, np.arange(slots) % self.distinct].reshape(cell.users, -1)
        return np.concatenate([lead_in, run], axis=1)
