"""Commands given straight to the model. Times are microseconds, for the `plain` GPU."""

import math
from dataclasses import replace

import pytest
from pytest import approx

from megastation.devices.sim import Background, Links, SimPool
from megastation.scheduler.messages import Committed, Copy, ForeignLoad, Launch
from megastation.workloads.base import Station

LOAD, FFT, ZF, NEXT_LOAD, STORE = 0, 1, 2, 3, 7
WEIGHTS_US = 8 * 128 * 32 * 38 / 5242.88
FFT_BYTES = 128 * (2 * 2048 + 16 * 2048 + 8 * 1216)
FFT_WAVE_US = (5 * 128 * 2048 * 11 / 10e6 + FFT_BYTES / 1e6) * 100 / 15


@pytest.fixture
def pool(plain, workload):
    def pool(gpus=1, gpu=plain, size="128x32", rus=1, **options):
        stations = [Station(workload(size), 2, 4e-3, True) for _ in range(rus)]
        pool = SimPool([gpu] * gpus, stations, **options)
        pool.start()
        return pool

    return pool


def launch(id, start, stop=None, *, device=0, stream=None, priority=1, waits=(), ru=0, frame=0):
    stream = id if stream is None else stream
    return Launch(id, device, ru, frame, 0, start, stop or start + 1, stream, priority, waits)


def commits(pool, *commands):
    for command in commands:
        device = pool.devices[command.device]
        device.launch(command) if isinstance(command, Launch) else device.copy(command)
    seen = {}
    while len(seen) < len(commands):
        seen |= {e.id: e for e in pool.wait(math.inf) if isinstance(e, Committed)}
    return [seen[command.id] for command in commands]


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
        ({"waits": (1,)}, after),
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
        return Copy(id, device, 0, 0, 0, ZF, 0)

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


def test_the_host_pays_for_each_run_before_its_commands_take_effect(pool):
    for host_time, spent in (("paper", 12), ("measured", 300)):
        charged = pool(host_time=host_time)
        charged.charge(300e-6)
        assert times(charged, launch(1, LOAD)) == approx([spent + 116])


def test_one_wait_takes_every_event_that_came_during_a_run(pool):
    busy = pool(host_time="measured")
    for id in (1, 2):
        busy.devices[0].launch(launch(id, LOAD))
    assert busy.wait(50e-6) == []
    busy.charge(1e-3)
    assert [event.id for event in busy.wait(math.inf)] == [1, 2]
    assert busy.now() == approx(1.05e-3)
    with pytest.raises(RuntimeError, match="never end"):
        busy.wait(math.inf)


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
    assert set(cpu.devices[0].resources(0).executors) == {None}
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
