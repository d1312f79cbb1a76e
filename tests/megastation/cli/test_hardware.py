"""`devices`, `selftest`, `calibrate`, and the script that runs them all on a GPU."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import megastation
from megastation.devices.cpu import CpuSpec
from megastation.devices.cuda import discovery
from megastation.devices.sim import load_profile
from megastation.devices.sim.costs import cost_of, least_seconds, work_of
from megastation.kernels.cpu import TunedKernels
from megastation.scheduler.messages import DeviceInfo
from megastation.tools import calibration, selftest
from megastation.traffic.cells import load_cell
from megastation.workloads.cell import CellWorkload
from tests.stand_ins import stand_in_gpus

ROOT = Path(__file__).parents[3]


@pytest.fixture
def no_gpu(monkeypatch):
    def start():
        raise discovery.CudaUnavailable(discovery.NO_DRIVER)

    monkeypatch.setattr(discovery, "nvml_started", start)


def test_without_a_driver_cuda_gives_the_remedy_and_auto_says_it_uses_the_cpu(cli, no_gpu):
    status, text, errors = cli("run", "16x4", "--devices", "cuda")
    assert (status, text, errors) == (2, "", f"megastation: {discovery.NO_DRIVER}\n")
    status, _, errors = cli("run", "16x4", "--frames", 1)
    assert status == 0 and "using the CPU" in errors
    found = json.loads(cli("devices", "--json")[1])
    assert (found["gpus"], found["auto"]) == ([], "cpu") and "install" in found["cuda_unavailable"]


def test_the_selftest_passes_and_names_a_kernel_that_is_wrong(cli, monkeypatch):
    status, text, _ = cli("selftest", "--devices", "cpu", "--quick", "--json")
    assert status == 0 and len(json.loads(text)["checks"]) == 8

    read = TunedKernels.read

    def misread(self, opcode, *rest):
        fields = read(self, opcode, *rest)
        return {"grid": 1.01 * fields["grid"]} if opcode == "UpFFT" else fields

    monkeypatch.setattr(TunedKernels, "read", misread)
    status, text, _ = cli("selftest", "--devices", "cpu", "--quick")
    assert status == 1 and "FAIL  16x4: UpFFT" in text and "7 of 8 checks passed" in text


def test_a_cell_that_cannot_be_loaded_fails_only_its_own_checks(cli, monkeypatch):
    monkeypatch.setattr(selftest, "QUICK_CELLS", [("absent.json", {}), *selftest.QUICK_CELLS])
    status, text, _ = cli("selftest", "--devices", "cpu", "--quick")
    assert status == 1 and "FAIL  absent.json" in text and "8 of 10 checks passed" in text


def test_calibrate_writes_a_profile_that_sim_runs(cli, small, tmp_path, monkeypatch):
    monkeypatch.setattr(calibration, "ROUND_SECONDS", 0.01)
    out, flags = tmp_path / "here.json", [f"--set={key}={v}" for key, v in small["set"].items()]
    arguments = "calibrate", "--devices", "cpu:2", "--mimo", "16x4", *flags, "--out", out, "--json"
    assert json.loads(cli(*arguments)[1])["pool"] == f"sim:{out}x2"
    report = megastation.run(**small, devices=f"sim:{out}x2", realtime=False, frames=10)
    assert (report.clock, report.frames.completed) == ("modelled", 10)
    assert cli(*arguments)[0] == 2


def test_the_fit_recovers_a_known_profile_at_another_size():
    known = load_profile("cpu")

    def timed(size, profile):
        workload = CellWorkload(load_cell(size, {}, "both").cell)
        rows = zip(workload.program.opcodes, work_of(workload), strict=True)
        costs = [(op, work, cost_of(work, profile.stage(op), profile)) for op, work in rows]
        return [(op, work, least_seconds(cost, 1, 1e18)) for op, work, cost in costs]

    info = DeviceInfo(0, "cpu", known.sms, 1e10)
    measured = [
        calibration.Measurement(info, timed(size, known), 0, 0) for size in calibration.SIZES
    ]
    fitted, error = calibration.fit(CpuSpec(1, known.sms), measured)
    seconds = [[row[2] for row in timed("96x24", profile)] for profile in (fitted, known)]
    assert error < 0.01 and np.allclose(*seconds, rtol=0.02, atol=1e-9)


@pytest.mark.slow
def test_the_gpu_check_runs_to_its_end_on_a_stand_in(tmp_path):
    command = [sys.executable, ROOT / "benchmarks" / "gpu_check.py", "--short", "--out", tmp_path]
    command += [f"--only={name}" for name in ("selftest", "CuPy", "times", "pulled", "calibrate")]
    command += ["--only=goal real", "--only=goal ldpc"]
    with stand_in_gpus(1):
        status = subprocess.run(command, check=False).returncode
    log = (tmp_path / "log.txt").read_text()
    assert status == 0, log
    assert "stand-in" in log.lower() and "CuPy did not run" not in log
    table = (tmp_path / "results.md").read_text()
    assert "in real time, 8-bit IQ" in table and "| 20 Gbit/s | MISSED |" in table
    assert "stand-in" in load_profile(str(tmp_path / "profile.json")).name.lower()
