"""Random legal cells through `run`. Set NR_SEEDS to try more of them."""

import os

import numpy as np
import pytest

import megastation
from megastation.traffic.nr.config import load_nr_cell
from tests.kernels.nr.random_cells import random_config

SEEDS = range(int(os.environ.get("NR_SEEDS", "6")))


@pytest.mark.parametrize("kernels", ["tuned", "reference"])
@pytest.mark.parametrize("seed", SEEDS)
def test_no_block_is_lost_at_a_high_snr(seed, kernels):
    config = random_config(seed)
    channel = "tdl-a" if config["numerology"] < 3 else "rayleigh"  # see the limits in the docs
    options = {"snr": 45, "channel": channel, "seed": seed, "frames": 2}
    report = megastation.run(config, devices="cpu", kernels=kernels, **options)
    assert (report.blocks, report.block_errors) == (4 * len(config["users"]), 0)


@pytest.mark.parametrize("kernels", ["tuned", "reference"])
@pytest.mark.parametrize("seed", SEEDS)
def test_silence_fails_every_crc(tmp_path, seed, kernels):
    config = random_config(seed) | {"direction": "up"}
    cell = load_nr_cell(config).cell
    np.save(tmp_path / "iq.npy", np.zeros((1, 14, cell.antennas, cell.samples, 2), np.int16))
    report = megastation.run(config, input=tmp_path / "iq.npy", devices="cpu", kernels=kernels)
    assert report.blocks == report.failed_blocks == cell.users


def test_a_code_rate_too_high_to_decode_is_noted():
    keys = {"layers": 4, "mcs": 27, "mcs_table": 2, "ptrs": {}}
    (note,) = load_nr_cell("nr:8x1", keys).notes
    assert "user 0's uplink" in note and "0.983" in note
    assert not load_nr_cell("nr:8x1", keys | {"overhead": 6}).notes
