"""Other programs' load, played by kernels of our own."""

import time

import pytest

import megastation
from megastation.devices.base import Joined
from megastation.devices.cuda import cuda_spec
from megastation.devices.sim.conditions import Background
from megastation.scheduler.messages import ForeignLoad

SMALL_PRODUCT = (8, 8, 8)


def until(rig, holds):
    limit = time.monotonic() + 60
    while not holds():
        assert time.monotonic() < limit
        rig.pool.wait(rig.pool.now() + 0.01)


def test_frames_run_on_the_sms_that_are_left(two_gpus, small):
    sms = cuda_spec("0", 1).sm_count(0)
    loads = [{"sms": sms - 4}, {"kernels": 20, "product": SMALL_PRODUCT}]
    scenario = {"format": 1, "rus": [small], "pool": {"background": loads}}
    report = megastation.run(scenario=scenario, devices="cuda:0", direction="both", frames=3)
    assert (report.frames.completed, report.bit_errors) == (3, 0)


def test_sms_are_held_for_their_time_and_the_scheduler_is_told(machine, open_rig):
    loads = [Background(sms=100), Background(sms=5, from_ms=1e6, until_ms=2e6)]
    rig, board = open_rig("cuda:0", background=loads), machine.boards[0]
    for sms in (100, 105, 100):
        rig.wait_until(lambda news, sms=sms: news == ForeignLoad(0, sms))
        until(rig, lambda sms=sms: board.waiting_ctas == sms)
        rig.pool.inbox.epoch -= 1000  # the clock leaps, for the pool and for the worker
        rig.pool.gpus[0].begin()

    rig.spec.host_bytes(2**23)  # to be pinned, which must not wait for the spinning kernel
    assert rig.play(2) == []
    rig.pool.devices[0].remove()
    rig.pool.devices[0].add()
    rig.wait_until(lambda news: news == Joined(0))
    rig.wait_until(lambda news: news == ForeignLoad(0, 100))
    until(rig, lambda: board.waiting_ctas == 100)
    rig.pool.gpus[0].disconnect()
    rig.pool.gpus[0].worker.close()
    assert board.waiting_ctas == 0 and "status 0" in rig.pool.gpus[0].worker.ending()


def test_products_count_from_the_last_start(machine, open_rig):
    loads = [
        Background(kernels=6, product=SMALL_PRODUCT),
        Background(kernels=5, product=SMALL_PRODUCT, from_ms=200),
        Background(kernels=1000, product=SMALL_PRODUCT, until_ms=0),
    ]
    rig, board = open_rig("cuda:0", background=loads), machine.boards[0]
    before = board.kernels
    for total in (11, 22):
        rig.pool.start()
        until(rig, lambda total=total: board.kernels - before >= total)
        assert rig.pool.now() >= 0.2
        rig.pool.wait(rig.pool.now() + 0.1)
        assert board.kernels - before == total


def test_a_background_that_cannot_be_is_refused(machine, open_rig):
    with pytest.raises(ValueError, match="device is 1; this pool has the devices 0 to 0"):
        open_rig("cuda:0", background=[Background(device=1)])
    with pytest.raises(ValueError, match=r"holds 108 SMs .* at least one of its 108"):
        open_rig("cuda:0", background=[Background(sms=100), Background(sms=8, from_ms=5)])


def test_energy_comes_from_nvmls_counter_and_links_count_their_bytes(two_gpus, small):
    options = {"set": small["set"], "devices": "cuda", "policy": "symbol", "frames": 3}
    for gpu in megastation.run(small["cell"], **options).utilisation:
        assert gpu.energy_is == "measured" and gpu.energy_j > 99 * gpu.seconds  # at 100 W
        assert gpu.sms > 0 and gpu.link_in > 0 and gpu.link_out > 0
