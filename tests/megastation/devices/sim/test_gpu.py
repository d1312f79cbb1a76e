"""Work given straight to the modelled hardware. Times are microseconds, for the `plain` GPU."""

import math
from dataclasses import replace
from types import SimpleNamespace

import pytest
from pytest import approx

from megastation.devices.sim import Background, Links, SimPool
from megastation.devices.sim.host_costs import OWN
from megastation.devices.stepped import Copy, Launch
from megastation.scheduler.messages import ForeignLoad
from megastation.workloads.base import HostRu

LOAD, FFT, ZF, NEXT_LOAD, STORE = 0, 1, 2, 3, 7
WEIGHTS_US = 8 * 128 * 32 * 38 / 5242.88
FFT_BYTES = 128 * (2 * 2048 + 16 * 2048 + 8 * 1216)
FFT_WAVE_US = (5 * 128 * 2048 * 11 / 10e6 + FFT_BYTES / 1e6) * 100 / 15


@pytest.fixture
def pool(plain, workload):
    def pool(gpus=1, gpu=plain, size="128x32", rus=1, **options):
        host_rus = [HostRu(workload(size), 2, 4e-3, True) for _ in range(rus)]
        pool = SimPool([gpu] * gpus, host_rus, **options)
        pool.start()
        return pool

    return pool


def launch(id, start, stop=None, *, device=0, stream=None, priority=1, waits=(), ru=0, frame=0):
    stream = id if stream is None else stream
    return device, Launch(id, ru, frame, 0, start, stop or start + 1, stream, priority, waits)


def commits(pool, *commands):
    seen = {}

    def commit(id, now, seconds):
        seen[id] = SimpleNamespace(time=now, seconds=seconds)

    for device, work in commands:
        pool.devices[device].commit = commit
        pool.devices[device].submit(work, pool.now())
    while len(seen) < len(commands):
        pool.wait(pool.now() + 1e-4)
    return [seen[work.id] for _, work in commands]


def times(pool, *commands):
    return [1e6 * event.time for event in commits(pool, *commands)]


def test_a_chain_pays_for_launch_link_kernel_and_commit(pool):
    [event] = commits(pool(), launch(1, LOAD, ZF))
    assert [1e6 * seconds for seconds in event.seconds] == approx([110, 2 + FFT_WAVE_US])
    assert 1e6 * event.time == approx(1 + 110 + 2 + FFT_WAVE_US + 5)


def test_each_gpu_has_one_launch_thread(pool, plain):
    slow = pool(2, replace(plain, launch_us=500))
    ends = times(slow, launch(1, FFT), launch(2, FFT), launch(3, FFT, device=1))
    assert [end - ends[0] for end in ends] == approx([0, 500, 0])


def test_a_stream_runs_in_order_and_waits_are_honoured(pool):
    side_by_side, after = 2 + 2 + FFT_WAVE_US + 5, 111 + 2 + FFT_WAVE_US + 5
    for options, end in (
        ({}, side_by_side),
        ({"stream": 1}, after),
        ({"stream": 1, "priority": 0}, side_by_side),
        ({"waits": [1]}, after),
    ):
        assert times(pool(), launch(1, LOAD), launch(2, FFT, **options))[1] == approx(end)


def test_a_launch_has_its_priority_on_the_sms(pool):
    def end(priority):
        held = [Background(sms=99)]
        return times(pool(background=held), launch(1, ZF), launch(2, FFT, priority=priority))

    assert end(0)[1] < end(0)[0] and end(1)[1] > end(1)[0]


def test_loads_queue_on_a_link_and_stores_go_the_other_way(pool):
    ends = times(pool(), launch(1, LOAD), launch(2, NEXT_LOAD), launch(3, STORE))
    assert ends == approx([116, 216, 3 + 10 + 32 * 286 / 5242.88 + 5])


def test_gpus_share_the_hosts_link(pool):
    loads = [launch(i, LOAD, device=i) for i in range(4)]
    assert times(pool(4), *loads) == approx([116] * 4)
    narrow = Links(host_gb_per_s=2 * 5.24288)
    assert times(pool(4, links=narrow), *loads) == approx([116, 116, 166, 216])


def test_copies_share_their_sources_link_and_their_destinations(pool):
    def copy(id, device):
        return device, Copy(id, 0, 0, 0, ZF, 0)

    assert times(pool(3), copy(1, 1), copy(2, 2)) == approx([16 + WEIGHTS_US, 16 + 2 * WEIGHTS_US])
    assert times(pool(2), launch(1, LOAD, device=1), copy(2, 1))[1] == approx(116 + WEIGHTS_US)
    slow_peers = Links(peer_gb_per_s=0.0524288)
    assert times(pool(2, links=slow_peers), copy(1, 1)) == approx([16 + 100 * WEIGHTS_US])


def test_held_sms_slow_kernels_and_are_reported(pool):
    busy = pool(background=[Background(sms=95, from_ms=1, until_ms=2)])
    assert busy.wait(math.inf) == [ForeignLoad(0, 95)] and busy.now() == 1e-3
    assert times(busy, launch(1, FFT)) == approx([1000 + 1 + 2 + 3 * FFT_WAVE_US + 5])
    assert busy.wait(math.inf) == [ForeignLoad(0, 0)] and busy.now() == 2e-3


def test_foreign_kernels_run_in_turn_and_delay_ours(pool):
    # 100 tiles fill the GPU for one wave.
    flops, traffic = 2 * 1280 * 1280 * 512, 4 * (1280 * 1280 + 512 * (1280 + 1280))
    each = 2 + (flops / 10e6 + traffic / 1e6) / 0.9
    load = Background(kernels=3, product=(1280, 1280, 512))
    assert times(pool(background=[load]), launch(1, FFT)) == approx([each + FFT_WAVE_US + 5])
    for until_ms, count in ((None, 3), (1.5 * each / 1e3, 2)):
        busy = pool(background=[replace(load, until_ms=until_ms)])
        assert busy.wait(1.0) == []
        assert 1e6 * busy.last_foreign_kernel_end == approx(count * each)


def test_the_host_pays_for_its_work_before_an_order_takes_effect(pool):
    own = 2 * OWN.offer + OWN.end + 5 * OWN.policy_call + 3 * OWN.refusal
    for host_time, first, second in (("own", own, 2 * own), ("paper", 12e-6, 12e-6)):
        charged = pool(host_time=host_time)
        for times, spent in ((1, first), (2, second)):  # both in one run
            charged.charge(2 * times, times, 5 * times, 3 * times)
            assert charged.now() == approx(spent)


def test_measured_time_is_all_that_the_thread_does_outside_the_model(pool, monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr("megastation.devices.sim.pool.thread_time", lambda: clock.now)
    measured = pool(host_time="measured")
    measured.devices[0].commit = lambda *_: setattr(clock, "now", clock.now + 7.0)
    measured.devices[0].submit(launch(1, LOAD)[1], 0.0)
    clock.now += 1e-3  # in a sink, say, with no order to follow
    assert measured.wait(0.0) == [] and measured.now() == 1e-3
    clock.now += 2e-3
    measured.charge(1, 0, 1, 0)
    assert measured.now() == approx(3e-3) == measured.thread_seconds()
    with pytest.raises(RuntimeError, match="never end"):
        measured.wait(math.inf)


def test_luck_depends_on_seed_ru_frame_and_instruction_only(pool, plain):
    def run(*commands, seed=0):
        noisy = pool(2, replace(plain, jitter=0.1), rus=2, seed=seed)
        return round(1e6 * commits(noisy, *commands)[-1].seconds[-1], 6)

    first = run(launch(1, FFT))
    assert run(launch(7, FFT, frame=3), launch(9, LOAD, ZF, device=1)) == first
    others = [run(launch(1, FFT), seed=1), run(launch(1, FFT, ru=1)), run(launch(1, NEXT_LOAD + 1))]
    frames = [run(launch(1, FFT, frame=frame)) for frame in range(1, 300)]
    assert first not in others and len(set(frames)) > 280
    assert min(frames) >= 2 + FFT_WAVE_US
    assert sum(frames) / len(frames) == approx(1.1 * (2 + FFT_WAVE_US), rel=0.02)


def test_a_cpus_workers_each_run_one_kernel(pool, plain):
    cpu = pool(gpu=replace(plain, compute_capability=None, sms=2, launch_us=0))
    assert set(cpu.devices[0].resources(0).grids) == {None}
    each = 2 + FFT_WAVE_US * 15 / 100 * 2
    assert times(cpu, *(launch(i, FFT) for i in range(3))) == approx(
        [each + 5] * 2 + [2 * each + 5]
    )


def test_a_pool_that_cannot_be_is_refused(pool, plain):
    with pytest.raises(ValueError, match=r"2 frame slots need .* GB .* has 0.1 GB"):
        pool(gpu=replace(plain, memory_gb=0.1), size="256x128")
    with pytest.raises(ValueError, match="on device 1; the pool has 0 to 0"):
        pool(background=[Background(device=1)])
    with pytest.raises(ValueError, match="holds 100 SMs of device 0 at 1 ms"):
        pool(background=[Background(sms=50), Background(sms=50, from_ms=1)])
    with pytest.raises(ValueError, match="host_time"):
        pool(host_time="fast")
