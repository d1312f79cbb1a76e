"""Workers wake the runtime as seldom as they can. Its tick would hide a wake that was lost."""

import select

import pytest

import megastation
from megastation.runtime import loop, watchdog
from megastation.scheduler.policies import BUILT_IN

NEVER = 20.0  # seconds


@pytest.mark.parametrize("policy", BUILT_IN)
@pytest.mark.parametrize(
    "options",
    [
        {"devices": "cpu", "threads": 1},
        {"devices": "cpu", "threads": 3, "slots": 9, "rus": 2},
        {"devices": "cpu", "threads": 2, "burst": True},
        {"devices": "cpu:2", "threads": 2, "direction": "both"},
        {"devices": "cpu", "threads": 2, "realtime": True, "deadline": 1e5, "slots": 8},
    ],
)
def test_no_run_waits_for_the_tick(small, monkeypatch, policy, options):
    real = select.select

    def wait(readers, writers, others, seconds):
        is_for_workers = seconds is None or seconds > NEVER
        ready = real(readers, writers, others, NEVER if is_for_workers else seconds)
        assert ready[0] or not is_for_workers
        return ready

    monkeypatch.setattr(select, "select", wait)
    monkeypatch.setattr(loop, "TICK_SECONDS", 1e3)
    monkeypatch.setitem(watchdog.LEAST_SECONDS, "wall", 1e3)
    report = megastation.run(**small, **options, policy=policy, frames=60)
    assert report.frames.completed and report.block_errors == 0
