import math
from contextlib import ExitStack, closing

import numpy as np
import pytest

from megastation.devices.cuda import cuda_spec
from megastation.inputs.feeds import SlotFeed, Timetable
from megastation.runtime.loop import Runtime
from megastation.settings.policy_loader import load_policy
from megastation.traffic.cells import load_cell
from megastation.traffic.generator import Generator
from megastation.workloads.base import HostRu
from megastation.workloads.cell import CellWorkload
from tests.stand_ins.fixtures import machine, two_gpus  # noqa: F401

RING, SLOTS = 5, 2


class Rig:
    """An open pool with one RU, whose every frame is checked against what was sent."""

    def __init__(self, stack, cell, devices, policy, kernels, stages, shared, fallback, background):
        self.spec = spec = cuda_spec(devices.partition(":")[2], 1)
        spec.background = background
        self.workload = CellWorkload(cell, spec.kernels(kernels, stages))
        self.host_ru = HostRu(self.workload, SLOTS, 60.0, False, spec.host_bytes)
        self.ring = [Generator(cell, 30, seed=1).frame(n) for n in range(RING)]
        if shared:
            self.ring = [*map(spec.share, self.ring)]
        self.pool = stack.enter_context(closing(spec.open([self.host_ru], 0, fallback)))
        self.runtime = Runtime([self.host_ru], self.pool, load_policy(policy))
        self.runtime.warm_up(self.source)
        self.played, self.wrong, self.downlinks = 0, [], {}

    def source(self, ru, number):
        return self.ring[number % RING]

    def play(self, count):
        """Return the frames that came out wrong or were dropped."""
        frames = range(self.played, self.played + count)
        self.played += count
        feed = SlotFeed([Timetable(self.workload.program, frames)], paced=False)
        self.runtime.play(feed, self.source, self)
        return self.wrong

    def complete(self, done):
        output = self.host_ru.outputs[done.slot]
        results, sent = self.workload.results(output), self.source(0, done.frame)
        right = results.uplink is None or (results.uplink["payload"] == sent.uplink_payload).all()
        if results.downlink is not None:
            samples = results.downlink["samples"].astype(int)
            first = self.downlinks.setdefault(done.frame % RING, samples)
            right &= np.abs(samples - first).max() <= 1
        if not right:
            self.wrong.append(done.frame)
        output[:] = 0xA5

    def drop(self, dropped):
        self.wrong.append(dropped.frame)

    def wait_until(self, is_awaited):
        """All the news up to and with the one awaited."""
        news, limit = [], self.pool.now() + 120
        while not any(map(is_awaited, news)):
            assert self.pool.now() < limit, news
            news += self.pool.wait(math.inf)
        return news


@pytest.fixture
def make_cell(small):
    return lambda direction="both", **keys: (
        load_cell(small["cell"], small["set"] | keys, direction).cell
    )


@pytest.fixture
def open_rig(make_cell):
    with ExitStack() as stack:

        def open_rig(
            devices,
            policy="auto",
            cell=None,
            kernels="tuned",
            stages=None,
            shared=True,
            fallback=False,
            background=(),
        ):
            cell = cell or make_cell()
            return Rig(
                stack, cell, devices, policy, kernels, stages or {}, shared, fallback, background
            )

        yield open_rig
