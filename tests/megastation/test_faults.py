"""Devices that are pulled, drained, hung, slowed and added, with real samples where it counts."""

import csv
import itertools
import json
import random
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

import megastation
from megastation.devices.cpu import CpuDevice, device, shared_work, worker
from megastation.runtime import hot_plug, watchdog
from megastation.scheduler.tables import Tables
from megastation.traffic.cells import load_cell
from megastation.traffic.generator import Generator


def outputs(folder, small, **options):
    report = megastation.run(**small, direction="both", rus=2, frames=20, out=folder, **options)
    assert (report.frames.completed, report.bit_errors) == (40, 0)
    return report, [np.load(folder / name) for name in ("decoded.npy", "downlink.npy")]


@pytest.fixture(scope="module")
def unharmed(small, tmp_path_factory):
    return outputs(tmp_path_factory.mktemp("unharmed"), small, devices="cpu")[1]


def readers_elsewhere(tables, job):
    """Whether another device is about to copy something that this chain writes."""
    status, frame = tables.shared.status, tables.frames[job.slot]
    program = tables.units[frame.ru].program
    readers = [r for row in range(job.start, job.stop) for r in program.readers[row - frame.first]]
    return any(status[frame.first + r].home != status[job.start].home for r in readers)


MOMENTS = {
    "just after ZF": lambda tables, job: job.start <= tables.frames[job.slot].first + 2 < job.stop,
    "during a copy": readers_elsewhere,
    "anywhere": lambda tables, job: True,
}


@pytest.mark.parametrize("moment", MOMENTS)
@pytest.mark.parametrize("policy", ["auto", "megastation", "symbol", "task"])
def test_pulling_all_but_one_device_loses_nothing(
    small, tmp_path, monkeypatch, unharmed, moment, policy
):
    if moment == "during a copy":
        policy = policy if policy in ("symbol", "task") else "symbol"
    chance, pulled, execute = random.Random(f"{moment}{policy}"), [], CpuDevice._run
    frames, choosing = sorted(chance.sample(range(1, 9), 2)), threading.Lock()

    def execute_and_pull(self, job, memory):
        execute(self, job, memory)
        frame = self._tables.frames[job.slot]
        with choosing:
            is_due = len(pulled) < 2 and frame.serial and frame.number >= frames[len(pulled)]
            if not (is_due and MOMENTS[moment](self._tables, job)):
                return
            pulled.append(self)
        if moment == "during a copy":  # publish it, so that readers take what is about to be lost
            for row in range(job.start, job.stop):
                self._tables.shared.status[row].is_published = True
        self.remove()

    def reset_and_spoil(tables, id, reset=Tables.reset):
        """Its memory is rubbish from the moment that it is known to be lost."""
        reset(tables, id)
        for lost in (each for each in pulled if each.info.id == id):
            for slot in (slot for slots in lost._memory.slots for slot in slots):
                slot[:] = 0xFF

    monkeypatch.setattr(Tables, "reset", reset_and_spoil)
    monkeypatch.setattr(CpuDevice, "_run", execute_and_pull)
    # So that every chain passes through `_run`.
    monkeypatch.setattr(shared_work, "_entry", lambda *span: (worker.IN_PYTHON, 0))
    report, arrays = outputs(tmp_path, small, devices="cpu:3", threads=1, policy=policy)
    assert pulled and report.faults.replayed > 0
    assert all(map(np.array_equal, arrays, unharmed))


@pytest.mark.parametrize(
    "pool", [{"devices": "cpu:2"}, {"devices": "sim:a100x2", "compute": True, "realtime": False}]
)
@pytest.mark.parametrize(
    ("faults", "fallback"),
    [
        (["drain:1@0.3ms"], None),
        (["hang:0@0.3ms"], None),
        (["remove:0@0.3ms", "add:0@0.3ms", "slow:0x50@0.3ms", "slow:0x1@0.8ms"], None),
        (["hang:0@0.3ms", "add:0@0.3ms", "slow:0x50@0.3ms", "slow:0x1@0.8ms"], None),
        (["slow:1x4@0.2ms", "add:2@0.4ms", "remove:0@0.6ms", "add:0@0.7ms"], None),
        (["remove:0@0.3ms", "drain:1@0.4ms", "add:0@0.9ms"], "cpu"),
        (["remove:0@0.3ms", "remove:1@0.3ms"], "cpu"),
    ],
)
def test_every_kind_of_fault_gives_the_same_output(
    small, tmp_path, monkeypatch, unharmed, pool, faults, fallback
):
    monkeypatch.setitem(watchdog.LEAST_SECONDS, "wall", 0.25)
    cell = small | {"set": small["set"] | {"iq_bits": 16, "ul_mcs.decoderIter": 5}}
    report, arrays = outputs(
        tmp_path, cell, **pool, faults=faults, fallback=fallback, policy="symbol"
    )
    assert report.faults.applied == len(faults) and report.pool_changes
    assert all(map(np.array_equal, arrays, unharmed))
    if faults[0].startswith("drain"):
        assert report.faults.replayed == 0


def test_an_empty_pool_drops_with_a_reason_until_a_device_returns(tmp_path):
    faults = ["remove:0@10.5ms", "add:0@20.5ms"]
    report = megastation.run("64x16", devices="sim:a100", faults=faults, frames=30, out=tmp_path)
    with (tmp_path / "frames.csv").open() as file:
        dropped = [row for row in csv.DictReader(file) if row["outcome"] == "dropped"]
    assert [int(row["frame"]) for row in dropped] == list(range(10, 21))
    assert report.drop_reasons == {"no device": 11} and report.blame == {"a lost device": 11}
    assert [change.devices for change in report.pool_changes] == [[], [0]]


@pytest.mark.parametrize("devices", ["cpu", "sim:a100"])
def test_without_real_time_the_source_waits_for_a_device_that_is_coming(small, devices):
    faults = ["remove:0@0.5ms", "add:0@50ms"]
    report = megastation.run(**small, devices=devices, realtime=False, faults=faults, frames=200)
    assert (report.faults.applied, report.frames.completed) == (2, 200)


@pytest.mark.parametrize("devices", ["cpu:2", "sim:a100x2"])
def test_without_real_time_no_frame_is_dropped_as_one_device_joins_and_the_last_drains(devices):
    faults = ["remove:1@1ms", "add:1@20ms", "drain:0@20ms"]
    pool = {"devices": devices, "realtime": False, "faults": faults}
    report = megastation.run("nr:8x2", set={"prbs": 24}, frames=600, **pool)
    assert (report.faults.applied, report.frames.completed) == (3, 600)


@pytest.mark.parametrize("devices", ["cpu:2", "sim:a100x2"])
def test_a_device_that_hangs_as_it_joins_is_found_or_started_anew(small, monkeypatch, devices):
    monkeypatch.setitem(watchdog.LEAST_SECONDS, "wall", 0.25)
    for more in ([], ["add:2@4ms"]):
        faults = ["add:2@2ms", "hang:2@2ms", *more]
        pool = {"devices": devices, "realtime": False, "faults": faults}
        report = megastation.run(**small, **pool, policy="symbol", frames=300)
        assert report.frames.completed == 300 and not report.bit_errors
        assert report.pool_changes[-1].devices == [0, 1, 2][: 2 + len(more)]


def test_a_gpu_that_returns_is_still_known_to_be_shared():
    seen = set()

    class Watching(megastation.Policy):
        def place(self, instruction, board):
            seen.update(device.sms for device in board.devices if device.id == 1)
            return megastation.Placement(board.devices[0], "frame")

    pool = {"devices": "sim:a100x2", "background": [{"device": 1, "sms": 100}]}
    scenario = {"format": 1, "rus": [{"cell": "8x2", "offset_ms": 0.1}], "pool": pool}
    faults = ["remove:1@2ms", "add:1@4ms"]
    megastation.run(scenario=scenario, policy=Watching, faults=faults, frames=8)
    assert seen == {8}


def test_a_worker_that_never_returns_is_an_error(small, monkeypatch):
    for module, name in (
        (watchdog, "PYTHON_SECONDS"),
        (hot_plug, "STOPPING_SECONDS"),
        (device, "LEAVING_SECONDS"),
    ):
        monkeypatch.setattr(module, name, 0.01)
    calls, let_go = itertools.count(), threading.Event()

    def zero_force(channel, noise):
        if next(calls) == 8:
            let_go.wait()
        return np.linalg.pinv(channel)

    with pytest.raises(TimeoutError, match="has hung and cannot be stopped"):
        megastation.run(**small, devices="cpu:2", threads=1, stages={"ZF": zero_force})
    let_go.set()


@pytest.mark.parametrize("policy", ["auto", "frame", "megastation"])
def test_the_watchdog_finds_a_hang_and_no_frame_is_dropped(policy):
    report = megastation.run(
        "paper:128x32", devices="sim:a100x3", rus=2, faults="hang:0@11.4ms", policy=policy
    )
    [change] = report.pool_changes
    assert change.devices == [1, 2] and change.time_ms < 20
    assert report.frames.dropped == 0 and report.faults.replayed > 0


@pytest.mark.parametrize(
    ("pool", "cause"),
    [
        ({"links": {"gpu_gb_per_s": 1}}, "link from the host"),
        ({"background": [{"device": 0, "sms": 106}]}, "queue of device 0"),
    ],
)
def test_late_and_dropped_frames_are_blamed_and_no_slow_pool_passes_for_hung(pool, cause):
    scenario = {"format": 1, "rus": [{"cell": "128x32"}], "pool": {"devices": "sim:a100", **pool}}
    report = megastation.run(scenario=scenario, policy="frame", frames=40)
    assert sum(report.blame.values()) == report.frames.late + report.frames.dropped > 30
    assert next(iter(report.blame)) == cause and not report.pool_changes


def test_a_baseband_loses_and_regains_devices(small):
    frame = Generator(load_cell(small["cell"], small["set"]).cell).frame(0)
    with megastation.Baseband(**small, devices="cpu:2", policy="symbol") as baseband:
        for event in ("remove:0", "add:0", "drain:1", "slow:0x2"):
            baseband.fault(event)
            assert np.array_equal(baseband.uplink(frame.iq), frame.uplink_payload)
        baseband.fault("remove:0")
        with pytest.raises(ValueError, match="dropped: no device"):
            baseband.uplink(frame.iq)
        baseband.fault("add:1")
        assert np.array_equal(baseband.uplink(frame.iq), frame.uplink_payload)


@pytest.mark.parametrize(
    ("faults", "cause"),
    [
        (["pull:1@3ms"], "must be like"),
        (["remove:1"], "must be like"),
        (["slow:1@3ms"], "must be like"),
        (["slow:1x0.5@3ms"], "factor from 1"),
        (["remove:2@3ms"], "the pool has 0 to 1"),
        (["add:1@3ms"], "in the pool and well"),
        (["remove:1@3ms", "hang:1@4ms"], "has been removed"),
    ],
)
def test_a_bad_fault_is_refused_before_the_run(faults, cause):
    with pytest.raises(ValueError, match=cause):
        megastation.run("8x2", devices="sim:a100x2", faults=faults)


def test_a_fault_after_the_end_is_noted():
    report = megastation.run("8x2", devices="sim:a100x2", faults=["remove:1@1s"], frames=3)
    assert report.faults.applied == 0 and "before the fault remove:1@1000ms" in report.notes[-1]


def test_the_papers_experiment_drops_nothing_and_recovers_at_once(cli, tmp_path):
    status, text, _ = cli("resilience", "--period", 40.5, "--out", tmp_path, "--json")
    report = json.loads(text)
    phases = report["resilience"]["phases"]
    assert (status, report["frames"]["dropped"], report["faults"]["applied"]) == (0, 0, 6)
    assert [phase["devices"] for phase in phases] == [5, 4, 3, 2, 3, 4, 5]
    assert all(phase["recovery_ms"] <= 10 and phase["frames_per_s"] > 2800 for phase in phases)
    assert "modelled" in (tmp_path / "figures" / "resilience.svg").read_text()
    assert json.loads((tmp_path / "report.json").read_text()) == report


def test_resilience_exits_1_if_a_frame_is_wrong(cli):
    flags = "--devices", "cpu:2", "--period", 30, "--rus", 1
    status, text, _ = cli("resilience", "16x4", *flags)
    assert status == 0 and "0 frames unaccounted for; 0 blocks wrong" in text
    assert cli("resilience", "16x4", *flags, "--snr", -5)[0] == 1


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_drains_the_run_and_leaves_whole_files(tmp_path, number):
    command = [sys.executable, "-m", "megastation", "run", "16x4", "--devices", "cpu", "--json"]
    command += ["--frames", "100000", "--out", tmp_path]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        table = tmp_path / "frames.csv"
        while process.poll() is None and not (table.exists() and table.stat().st_size > 500):
            time.sleep(0.02)
        process.send_signal(number)
        report = json.loads(process.communicate(timeout=60)[0])
    assert process.returncode == 0 and report["interrupted"] and report["bit_errors"] == 0
    count = report["frames"]["offered"]
    assert (
        count == len(np.load(tmp_path / "decoded.npy")) == len(table.read_text().splitlines()) - 1
    )
    assert 0 < count < 100000 and (tmp_path / "report.json").exists()


@pytest.mark.parametrize(("pause", "status"), [(0, 0), (0.4, 130)])
def test_signals_that_come_together_count_as_one(cli, monkeypatch, tmp_path, pause, status):
    def signal_twice(*_):
        signal.raise_signal(signal.SIGTERM)
        time.sleep(pause)
        signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr("megastation.cli.progress.TerminalProgress.running", signal_twice)
    assert cli("run", "8x2", "--devices", "sim", "--out", tmp_path)[0] == status
    assert (tmp_path / "report.json").exists() == (status == 0)


def test_a_killed_run_leaves_arrays_that_load_with_their_rows(tmp_path):
    command = [sys.executable, "-m", "megastation", "run", "16x4", "--devices", "cpu"]
    with subprocess.Popen([*command, "--frames", "100000", "--out", tmp_path]) as process:
        table = tmp_path / "frames.csv"
        while process.poll() is None and not (table.exists() and table.stat().st_size > 500):
            time.sleep(0.02)
        process.kill()
    assert len(np.load(tmp_path / "decoded.npy")) >= len(table.read_text().splitlines()) - 1 > 5
