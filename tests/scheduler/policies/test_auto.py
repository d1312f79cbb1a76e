"""On the modelled pool, whose figures depend on the seed alone."""

from importlib.resources import files

import pytest

import megastation
from megastation.scheduler.batch_choice import BatchChoice
from megastation.tools.hard_scenarios import hard_scenario


def run(size, pool, policy="auto", frames=60, **options):
    return megastation.run(size, devices=f"sim:{pool}", policy=policy, frames=frames, **options)


@pytest.mark.parametrize(
    ("size", "pool", "options"),
    [
        ("32x8", "a100x2", {"rus": 3}),
        ("128x64", "a100x3+v100x2", {"rus": 4, "direction": "down"}),
        ("128x32", "a100x4", {"burst": True}),
        ("256x64", "a100x4", {"direction": "down"}),
    ],
)
def test_no_other_policy_is_faster(size, pool, options):
    ours = run(size, pool, frames=30, **options)
    assert ours.frames.completed == ours.frames.offered
    assert ours.latency_ms.mean >= ours.lower_bound.latency_ms
    for name in ("megastation", "frame", "symbol", "task"):
        theirs = run(size, pool, name, frames=30, **options)
        if not theirs.frames.dropped:
            assert ours.latency_ms.mean <= 1.02 * theirs.latency_ms.mean, name


def test_it_spreads_a_frame_where_that_beats_the_copy():
    ours, whole = (run("128x32", "a100x4", name, 10, burst=True) for name in ("auto", "frame"))
    assert ours.latency_ms.mean < 0.92 * whole.latency_ms.mean


@pytest.mark.parametrize(
    ("size", "direction", "rus"),
    [("paper:128x32", "up", 7), ("paper:256x64", "down", 4), ("paper:256x128", "down", 5)],
)
def test_overload_is_shed_early_and_evenly(size, direction, rus):
    options = {"direction": direction, "rus": rus}
    capacity = run(size, "a100x2", frames=30, realtime=False, **options).frames_per_s
    report = run(size, "a100x2", frames=200, **options)
    on_time = [ru.frames.completed - ru.frames.late for ru in report.per_ru]
    assert 1e3 * rus > 1.9 * capacity
    assert sum(on_time) / 0.2 >= 0.9 * capacity and min(on_time) >= 0.85 * max(on_time)
    assert report.drop_reasons["refused by the policy"] > 0.99 * report.frames.dropped


@pytest.mark.parametrize(
    ("size", "pool", "options", "most"),
    [
        ("64x16", "h100", {"rus": 5}, 0.85),  # where the launch thread is the bottleneck
        ("256x128", "h100", {}, 1.02),
        ("256x128", "h100", {"burst": True}, 1.02),
        ("256x128", "h100", {"direction": "down"}, 1.02),
        ("paper:128x32", "a100x2", {"rus": 3}, 1.02),
    ],
)
def test_batches_cost_no_latency(size, pool, options, most, monkeypatch):
    batched = run(size, pool, frames=15, **options).latency_ms.mean
    monkeypatch.setattr(BatchChoice, "best", lambda choice, sharers, is_needed: None)
    assert batched <= most * run(size, pool, frames=15, **options).latency_ms.mean


def test_one_modelled_h100_holds_256x128_with_16_bits_and_five_iterations():
    report = run("256x128", "h100", frames=100)
    assert report.notes == ["modelled with 16-bit IQ and at most 5 LDPC iteration(s)"]
    assert report.frames.late == report.frames.dropped == 0 and report.latency_ms.max < 2


def test_it_shuns_a_slow_device():
    report = run("paper:128x32", "a100x3", frames=200, faults="slow:1x8@20ms")
    assert report.latency_ms.p99 < 1.5 < report.latency_ms.max


def test_under_bursts_beside_tenants_it_misses_at_most_half_as_many_deadlines():
    scenario = files("megastation.configs") / "scenarios/bursts-tenants.json"
    ours, theirs = (
        megastation.run(scenario, policy=name, frames=100).frames for name in ("auto", "frame")
    )
    assert 2 * (ours.late + ours.dropped) <= theirs.late + theirs.dropped > 5


def test_gpus_that_tenants_have_filled_still_lend_their_links():
    scenario = files("megastation.configs") / "scenarios/tenants.json"
    ours, theirs = (
        megastation.run(scenario, policy=name, frames=100).latency_ms for name in ("auto", "frame")
    )
    assert ours.mean < theirs.mean and ours.p99 < 0.9 * theirs.p99


def test_a_frames_orders_do_not_wait_for_the_frames_that_came_with_it():
    delays = {}

    class Watching(megastation.Policy):
        def admit(self, frame, board):
            delays[frame.ru] = board.host_delay(frame)
            return megastation.Placement(board.devices[frame.ru], "frame")

        def place(self, instruction, board):
            raise AssertionError("admit has placed it")

    run("paper:64x16", "a100x3", Watching, 30, rus=3)
    assert [*delays.values()] == pytest.approx([59e-6, 118e-6, 177e-6], rel=0.01)


@pytest.mark.parametrize(
    "seed",
    [
        2006,  # small cells come just before the largest, and one GPU is a V100
        2020,  # two RUs must take turns on three unlike GPUs
        2037,  # a tenant leaves a GPU too few SMs for every frame of an RU
        2002,  # a small cell with a tight deadline comes together with a large one
    ],
)
def test_a_frame_leaves_room_for_those_that_come_after_it(seed):
    _, scenario = hard_scenario(seed)
    ours, theirs = (
        megastation.run(scenario=scenario, policy=name, frames=100, seed=seed)
        for name in ("auto", "frame")
    )
    assert ours.latency_ms.p99 <= 1.02 * theirs.latency_ms.p99
    assert ours.frames.dropped == 0
    assert ours.frames.late <= theirs.frames.late + 0.005 * ours.frames.offered


def test_it_refuses_no_frame_for_the_hosts_delay_alone():
    report = run("paper:64x16", "a100x3", frames=30, rus=8, deadline=1.5)
    assert report.frames.late == report.frames.dropped == 0


def test_more_rus_than_the_host_can_plan_for_do_not_stop_the_service():
    """Twelve frames a millisecond fill the host, so it must gain time by those it refuses."""
    frames = megastation.run("paper:128x64", rus=16, devices="sim:a100x6", frames=100).frames
    assert frames.completed - frames.late > 8 * 100


def test_a_policy_that_stops_serving_gains_no_throughput_by_it():
    class Brief(megastation.Policy):
        def admit(self, frame, board):
            return frame.frame < 10

        def place(self, instruction, board):
            return board.devices[0]

    report = megastation.run("paper:64x16", devices="sim:a100", policy=Brief(), frames=100)
    assert report.frames.completed == 10 and report.frames_per_s == pytest.approx(100, rel=0.02)
