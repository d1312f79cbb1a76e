from dataclasses import replace
from functools import cache

import pytest

from megastation.devices.sim import Links, SimPool, load_profile
from megastation.devices.sim.profile import StageFit
from megastation.inputs.feeds import AirFeed, SlotFeed, Timetable
from megastation.runtime.loop import Runtime
from megastation.traffic.cells import load_cell
from megastation.workloads.base import HostRu
from megastation.workloads.cell import CellWorkload


@cache
def _workload(size, direction="up", **overrides):
    paper = {"iq_bits": 8, "ul_mcs.decoderIter": 1}
    return CellWorkload(load_cell(size, overrides, direction, paper).cell)


class Latencies(list):
    def complete(self, done):
        self.append(done.latency)

    def drop(self, dropped):
        pass


@pytest.fixture(scope="session")
def workload():
    return _workload


@pytest.fixture(scope="session")
def plain():
    """A GPU with round numbers and no jitter. A 128x32 symbol takes 100 us on its link."""
    return replace(
        load_profile("a100"),
        sms=100,
        tflops=10,
        memory_gb_per_s=1000,
        launch_us=1,
        kernel_us=2,
        commit_us=5,
        jitter=0,
        links=Links(5.24288, 5.24288, 1000, 10),
        stages={"default": StageFit(launches=1, step_ns=0, efficiency=1)},
    )


@pytest.fixture(scope="session")
def play():
    """Runs frames under a policy, and returns their latencies and the pool."""

    def play(gpus, work, policy, frames=3, burst=True, rus=1, **options):
        host_rus = [HostRu(work, 1 if burst else 6, 4e-3, False) for _ in range(rus)]
        pool, latencies = SimPool(gpus, host_rus, **options), Latencies()
        runtime = Runtime(host_rus, pool, policy)
        runtime.warm_up(lambda ru, frame: None)
        tables = [Timetable(work.program, range(frames))] * rus
        feed = SlotFeed(tables, False) if burst else AirFeed(tables)
        runtime.play(feed, lambda ru, frame: None, latencies)
        return latencies, pool

    return play
