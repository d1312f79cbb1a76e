"""The parts of the NR benchmarks that decide, with no timing."""

from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

import megastation

ROW = {"mapping": "A", "transform_precoding": "0", "spacing_khz": "30", "prbs": "273"}
ROW |= {"layers": "1", "rx_antennas": "2", "channel": "TDLA30-10"}


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return import_module


@pytest.mark.parametrize(
    ("modulation", "rate", "bits"),
    [("QPSK", "193", 14_856), ("16QAM", "658", 100_392), ("64QAM", "567", 131_176)],
)
def test_reference_channels_have_the_standards_block_sizes(script, modulation, rate, bits):
    cell = script("nr_requirements").cell_of(ROW | {"modulation": modulation, "rate_x1024": rate})
    assert megastation.Transmitter(cell).block_bytes() == [bits // 8]


def test_throughput_counts_every_transmission(script):
    nr = script("nr_requirements")
    counts = np.where(nr.OFFSETS < -3, [[2], [nr.LOST]], 1)
    assert nr.throughput(counts)[[0, -1]].tolist() == [1 / 6, 1]
    assert nr.margin_db(nr.throughput(counts)) == pytest.approx(3 + 0.5 * 0.3 / (5 / 6))
    assert (nr.margin_text(counts * 0 + 1), nr.margin_text(counts * 0 + 2)) == (
        "over 6",
        "under -2",
    )


def test_our_slot_is_the_one_that_srsran_times(script):
    race = script("nr_srsran")
    line = " PUSCH RB=273 Mod=256QAM R=0.926 rv=0 n_layers=2 - 1180.3 Mbps|  5257.9|  5279.0|"
    (size,) = megastation.Transmitter(race.CELL | {"layers": 2}).block_bytes()
    assert race.srsran_slots(line) == {2: pytest.approx((5.2579, 8 * size), rel=4e-5)}
