"""The parts of `benchmarks/peers.py` that decide, with no timing."""

import json
import os
from importlib import import_module
from pathlib import Path

import pytest

from megastation.kernels.code import LdpcCode
from megastation.traffic.cells import load_cell
from megastation.traffic.generator import Generator

BENCHMARKS = Path(__file__).parents[3] / "benchmarks"
# As printed by srsRAN 25.10.
SRSRAN_OUTPUT = """\
 Percentiles:                   |  50th  |  75th  |  90th  |  99th  | 99.9th |99.99th | Worst  |
 BG=1 LS=104 cb_len=2496 R=0.917|   101.6|    99.8|    97.3|    76.4|     0.2|     0.2|     0.2|
 BG=1 LS=104 cb_len=6864 R=0.333|    19.3|    18.5|    17.9|     0.2|     0.2|     0.2|     0.2|
"""


@pytest.fixture
def benchmark_module(monkeypatch):
    monkeypatch.syspath_prepend(BENCHMARKS)
    return import_module


def test_a_fifth_more_time_is_a_regression(benchmark_module, tmp_path):
    stored, path = benchmark_module("stored_ratios"), tmp_path / "ratios.json"
    stored.write(path, 64, "one", {"a up": 0.5, "a down": 0.4})
    stored.write(path, 32, "other", {"a up": 0.9})
    ratios = stored.read(path, 64, ["a up", "a down"])
    assert stored.regressions(ratios, {"a up": 0.53, "a down": 0.2}) == []
    [message] = stored.regressions(ratios, {"a up": 0.5, "a down": 0.48})
    assert message == "a down takes 0.48 yardsticks, 20% more than 0.40"
    with pytest.raises(ValueError, match="no ratio for a down with 32-byte vectors"):
        stored.read(path, 32, ["a up", "a down"])
    path.write_text(json.dumps({"format": 2, "widths": {}}))
    with pytest.raises(ValueError, match="of format 1"):
        stored.read(path, 64, [])


def test_srsrans_output_is_read(benchmark_module, monkeypatch):
    pytest.importorskip("pyfftw")
    monkeypatch.setattr("os.environ", {})  # the yardstick sets variables as it loads
    peers = benchmark_module("peer_libraries")
    seconds = peers.srsran_block_seconds(SRSRAN_OUTPUT, LdpcCode(1, 104, 46))
    assert seconds == pytest.approx(2288 / 19.3e6)
    with pytest.raises(peers.MissingPeerError, match="no rate"):
        peers.srsran_block_seconds(SRSRAN_OUTPUT, LdpcCode(1, 384, 46))


@pytest.mark.parametrize("direction", ["up", "down"])
def test_a_contender_must_get_the_frame_right(direction, benchmark_module, monkeypatch):
    own = benchmark_module("own_frame")
    monkeypatch.setattr(own, "RING_BYTES", 0)
    cell = load_cell("16x4", direction=direction).cell
    right, wrong = (Generator(cell, snr_db).frame(0) for snr_db in (25, -20))
    assert len(own.OwnFrame(cell, right, None).seconds()) == (4 if cell.uplink else 5)
    with pytest.raises(RuntimeError, match="has bit errors"):
        own.OwnFrame(cell, wrong, None)


def test_the_peak_is_measured_with_a_chain_that_has_no_operands(benchmark_module):
    assert 1e6 < benchmark_module("peak").peak(16, floats=True) < 1e13


@pytest.mark.parametrize("script", sorted(BENCHMARKS.glob("*.py")), ids=lambda path: path.stem)
def test_every_benchmark_still_imports(script, benchmark_module, monkeypatch):
    monkeypatch.setattr("os.environ", dict(os.environ))
    if "import torch" in script.read_text():
        pytest.skip("it loads PyTorch")
    try:
        assert benchmark_module(script.stem).__doc__
    except ModuleNotFoundError as error:
        assert error.name in ("pyfftw", "scipy")
        pytest.skip(f"it needs {error.name}")
