"""Whole runs on the model."""

import json
import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import megastation
from megastation.devices.sim import Links, SimPool, parse_pool
from megastation.devices.sim.gpu import SimGpu
from megastation.scheduler.policies import BUILT_IN, MegaStation
from megastation.workloads.base import HostRu

SMALL = {"fft_size": 256, "ofdm_data_num": 192, "symbol_num_perframe": 5}


def compute(policy, gpus, links=(), **options):
    scenario = {
        "format": 1,
        "rus": [{"cell": "8x2", "set": SMALL, "direction": "both"}],
        "pool": {"devices": f"sim:a100x{gpus}", "links": dict(links)},
    }
    options |= {"compute": True, "realtime": False, "kernels": "reference", "frames": 3, "slots": 2}
    return megastation.run(scenario=scenario, policy=policy, snr=40, **options)


@pytest.fixture(scope="module")
def on_one_gpu(tmp_path_factory):
    folder = tmp_path_factory.mktemp("frame")
    report = compute("frame", 1, out=folder)
    assert report.bits > 0 and report.bit_errors == 0
    return folder


@pytest.mark.parametrize("policy", BUILT_IN)
@pytest.mark.parametrize(("gpus", "rate"), [(1, 12), (2, 12), (3, 12), (3, 0.12)])
def test_every_policy_computes_the_same_bits(policy, gpus, rate, on_one_gpu, tmp_path):
    compute(policy, gpus, {"gpu_gb_per_s": rate}, out=tmp_path)
    for name in ("decoded.npy", "downlink.npy"):
        assert np.array_equal(np.load(tmp_path / name), np.load(on_one_gpu / name))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # the kernels read unwritten memory
def test_a_missed_wait_shows_as_wrong_bits(monkeypatch):
    launch = SimGpu._launch
    monkeypatch.setattr(SimGpu, "_launch", lambda gpu, x, t: launch(gpu, replace(x, waits=()), t))
    assert compute("symbol", 2, {"peer_gb_per_s": 0.001}).bit_errors > 0


def test_a_seed_fixes_every_figure_whatever_the_hashes():
    script = (
        "import megastation\n"
        "for policy in ('auto', 'megastation', 'frame', 'symbol', 'task'):\n"
        "    for seed in (0, 1):\n"
        "        print(megastation.run('128x64', devices='sim:a100x2+v100', policy=policy, rus=3,"
        " direction='both', frames=8, seed=seed, deadline=20).latency_ms)"
    )
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": salt}, text=True
        ).splitlines()
        for salt in ("1", "2")
    )
    assert first == second and first[0] != first[1]


@pytest.mark.parametrize("direction", ["up", "down"])
def test_the_profiles_keep_the_papers_promises(direction, workload, play):
    latencies, _ = play(parse_pool("a100x4"), workload("256x128", direction), MegaStation(), 12)
    assert max(latencies) < 4e-3
    work = workload("128x64", direction)
    latencies, _ = play(parse_pool("a100x6"), work, MegaStation(), 30, burst=False, rus=8)
    assert sum(latency < 4e-3 for latency in latencies) >= 0.95 * 8 * 30


def test_a_pool_describes_itself(workload):
    [a100, h100], host_rus = parse_pool("a100+h100"), [HostRu(workload("8x2"), 1, 4e-3, True)]
    pool = SimPool([a100, h100, replace(a100, sms=50), a100], host_rus, links=Links(3))
    about = json.loads(json.dumps(pool.describe()))
    assert about["gpus"] == ["A100", "H100", "A100", "A100"] and about["extrapolated"]
    assert (about["host_time"], about["links"]["gpu_gb_per_s"]) == ("own", 3)
    assert [gpu.info.kind for gpu in pool.devices.values()] == ["A100", "H100", "A100 #3", "A100"]
