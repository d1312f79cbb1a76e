"""Losing GPUs and workers, and getting them back."""

import math
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

from megastation.devices.base import Joined
from megastation.devices.cuda import watcher
from megastation.runtime import watchdog
from megastation.runtime.profiling import Profiler
from megastation.scheduler.messages import DeviceLost, ForeignLoad
from megastation.settings.faults import Fault
from tests.stand_ins.machine import FALLEN_OFF_THE_BUS, ILLEGAL_ADDRESS


def strike_at(rig, orders, blow):
    """Strike just before device 1 is given its so-manyth order, which is then sure to be lost."""
    device, left = rig.pool.devices[1], iter(range(orders - 1, -(10**9), -1))
    send = device.send
    device.send = lambda slot, round: (next(left) or blow(), send(slot, round))


def live(rig):
    return sorted(rig.runtime.scheduler.scoreboard.devices)


def is_running(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


@pytest.mark.parametrize("policy", ["symbol", "task"])
def test_a_worker_killed_in_mid_run_costs_no_frame_and_can_be_replaced(two_gpus, open_rig, policy):
    rig = open_rig(two_gpus, policy)
    assert rig.play(5) == []
    worker = rig.pool.gpus[1].worker
    strike_at(rig, 2, lambda: os.kill(worker.pid, signal.SIGKILL))
    assert rig.play(8) == [] and live(rig) == [0]
    assert rig.runtime.scheduler.replayed_instructions > 0
    assert "signal 9" in rig.pool.describe()["notes"][0]

    rig.runtime.hot_plug.to_come += [Fault("add", 1), Fault("remove", 0)]
    rig.runtime.settle()
    assert rig.play(5) == [] and live(rig) == [1]


@pytest.mark.parametrize("status", [ILLEGAL_ADDRESS, FALLEN_OFF_THE_BUS])
def test_a_fatal_status_is_a_lost_device(machine, open_rig, status):
    rig = open_rig("cuda:0,1", "symbol")
    strike_at(rig, 3, lambda: setattr(machine.boards[1], "failure", status))
    assert rig.play(10) == [] and live(rig) == [0]


def test_an_empty_pool_falls_back_to_the_cpu(two_gpus, open_rig, make_cell):
    rig = open_rig(two_gpus, "symbol", make_cell("up"), fallback=True)
    strike_at(rig, 2, lambda: [rig.pool.devices[id].remove() for id in (0, 1)])
    assert rig.play(8) == [] and live(rig) == [2]
    assert rig.pool.describe()["notes"] == []


def test_a_stuck_source_is_found_and_not_the_gpu_that_waits_for_it(two_gpus, open_rig, monkeypatch):
    monkeypatch.setitem(watchdog.LEAST_SECONDS, "wall", 2.0)
    rig = open_rig(two_gpus, "symbol")
    source = rig.pool.gpus[0].worker  # of the first frame's weights
    os.kill(source.pid, signal.SIGSTOP)
    assert rig.play(1) == [] and live(rig) == [1] and not is_running(source.pid)


def test_a_device_can_be_slowed_hung_and_brought_back(two_gpus, open_rig):
    rig = open_rig(two_gpus)
    device, first = rig.pool.gpus[0], rig.pool.gpus[0].worker.pid
    rig.host_ru.inputs[0] = rig.ring[0]
    rig.pool.stage(0, 0, rig.workload.program.symbols)

    def seconds():
        return sum(Profiler(rig.pool, device, 0).alone())

    usual = seconds()
    device.slow(4)
    started = rig.pool.now()
    assert seconds() > 1.5 * usual and rig.pool.now() - started > 3 * usual
    device.add()
    assert rig.pool.wait(0) == [Joined(0)] and device.worker.pid == first
    assert device.control.slowness == 1

    rig.runtime.hot_plug.to_come += [Fault("hang", 0), Fault("add", 0), Fault("remove", 1)]
    rig.runtime.settle()
    assert rig.play(3) == [] and live(rig) == [0] and not is_running(first)


def test_the_watcher_follows_gpus_and_their_load(machine, open_rig, monkeypatch):
    monkeypatch.setattr(watcher, "PERIOD", 0.02)
    machine.boards[1].present = False
    rig = open_rig("cuda", "frame")
    assert list(rig.pool.devices) == [0]
    for percent in (50, 0):  # another process takes time, and no SMs
        machine.boards[0].foreign_percent = percent
        news = rig.wait_until(lambda news, time=percent / 100: news == ForeignLoad(0, 0, time))
        rig.runtime._step(rig.pool.now(), news, rig.source, rig)
        assert rig.runtime.scheduler.scoreboard.devices[0].slowness(math.inf) == 1 + percent / 100

    for board, present, awaited in (
        (1, True, Joined(1)),
        (0, False, DeviceLost(0)),
        (0, True, Joined(0)),
    ):
        machine.boards[board].present = present
        news = rig.wait_until(lambda news, awaited=awaited: news == awaited)
        rig.runtime._step(rig.pool.now(), rig.runtime._events(news), rig.source, rig)
        assert rig.play(4) == []
    assert live(rig) == [0, 1] and machine.boards[1].graph_launches


def test_a_gpu_that_leaves_renumbers_none_of_ours(machine, open_rig, monkeypatch):
    monkeypatch.setattr(watcher, "PERIOD", 0.02)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "1")
    machine.boards[2].present = True
    rig = open_rig("cuda")
    machine.boards[0].present = False
    for percent in (50, 100):  # the second is from a survey that began after the change
        machine.boards[1].foreign_percent = percent
        awaited = ForeignLoad(0, 0, percent / 100)
        news = rig.wait_until(lambda news, t=awaited.time: getattr(news, "time", t) == t)
        assert news[-1] == awaited
    assert list(rig.pool.gpus) == [0]


def test_a_gpu_without_room_is_an_error_at_the_start_and_a_note_later(machine, open_rig):
    rig = open_rig("cuda:0")
    machine.boards[0].memory_bytes = 200_000
    with pytest.raises(ValueError, match=r"GPU 0 .*out of memory.* MB .*fewer RUs or slots"):
        open_rig("cuda:1,0")
    rig.pool.devices[0].remove()
    rig.pool.devices[0].add()
    for _ in range(2):
        assert rig.wait_until(lambda news: True) == [DeviceLost(0)]
    assert "did not start: out of memory" in rig.pool.describe()["notes"][0]


def test_a_worker_ignores_ctrl_c(two_gpus, open_rig):
    rig = open_rig("cuda:0")
    os.kill(rig.pool.gpus[0].worker.pid, signal.SIGINT)
    assert rig.play(4) == [] and live(rig) == [0]


def test_a_stuck_worker_does_not_outlive_its_parent(machine, small, tmp_path):
    """The script has no main guard, and its stage goes to the worker by value."""
    script = tmp_path / "script.py"
    script.write_text(
        "import os, time, megastation\n"
        "print('started', flush=True)\n"
        "def stuck(*arrays):\n"
        "    print('stuck', flush=True)\n"
        "    time.sleep(100)\n"
        f"megastation.run(**{small}, devices='cuda:0', stages={{'ZF': stuck}})\n"
    )
    pytest.importorskip("cloudpickle")
    pytest.importorskip("cupy")
    with subprocess.Popen([sys.executable, script], stdout=-1, stderr=-2, text=True) as parent:
        lines = [parent.stdout.readline() for _ in range(2)]
        parent.kill()
    assert lines == ["started\n", "stuck\n"]
    limit = time.monotonic() + 60
    while is_running(machine.boards[0].pid):
        assert time.monotonic() < limit
        time.sleep(0.05)
