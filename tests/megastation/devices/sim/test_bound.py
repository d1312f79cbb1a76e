import os
import random
from dataclasses import replace

import pytest
from pytest import approx

from megastation import Policy
from megastation.devices.sim import Background, Links, load_profile
from megastation.devices.sim.bound import Demand, busy_until, dealt_until
from megastation.scheduler import AtOnce
from megastation.scheduler.policies import BUILT_IN, FrameLevel
from megastation.scheduler.policies.auto import Auto

CELLS = [
    *((size, {}) for size in ("8x2", "32x8", "64x32", "128x32", "128x64", "256x128")),
    ("16x4", {"freq_orthogonal_pilot": False}),
    ("64x16", {"client_ul_pilot_syms": 2, "client_dl_pilot_syms": 1, "iq_bits": 16}),
    ("64x64", {"symbol_num_perframe": 4}),
]


class Wanderer(Policy):
    """Keeps to one GPU for a while, so that it meets both tidy and scattered placements."""

    launching = AtOnce()

    def __init__(self, draw):
        self.draw, self.moves, self.index = draw, draw.choice((0.03, 0.15, 1)), 0

    def place(self, instruction, board):
        if self.draw.random() < self.moves:
            self.index = self.draw.randrange(len(board.devices))
        return board.devices[self.index]


def test_work_must_fit_between_its_release_and_its_tail():
    assert busy_until([Demand(0, 4, 1), Demand(1, 4, 3)]) == 9
    assert busy_until([Demand(0, 1, 0), Demand(5, 2, 3), Demand(5, 2, 4)]) == 12
    assert dealt_until([0, 3], count=4, seconds=2) == 6


@pytest.mark.parametrize("seed", range(int(os.environ.get("BOUND_SEEDS", 60))))
def test_no_frame_beats_the_bound(seed, workload, play):
    draw = random.Random(seed)

    def gpu():
        profile = load_profile(draw.choice(("v100", "a100", "h100")))
        if draw.random() < 0.5:
            links = Links(*(draw.choice((1, 12, 500)) for _ in range(3)), draw.choice((0, 30)))
            profile = replace(profile, links=links, launch_us=draw.choice((0, 4, 40)))
        return replace(profile, jitter=draw.choice((0, 0, 0.03)), sms=draw.choice((9, 108)))

    kinds = [gpu() for _ in range(draw.choice((1, 1, 2)))]
    gpus = [draw.choice(kinds) for _ in range(draw.randint(1, 5))]
    (size, overrides), burst = draw.choice(CELLS), draw.random() < 0.6
    work = workload(size, draw.choice(("up", "down", "both")), **overrides)
    held = [Background(sms=draw.choice((0, 0, 7)), until_ms=draw.choice((None, 0.2)))]
    host = draw.choice(("own", "paper"))
    for policy in (*(kind() for kind in BUILT_IN.values()), Wanderer(draw)):
        latencies, pool = play(
            gpus, work, policy, 2, burst, seed=seed, background=held, host_time=host
        )
        assert min(latencies) >= pool.lower_bound(0, burst).seconds


@pytest.mark.parametrize("direction", ["up", "down"])
@pytest.mark.parametrize("size", ["32x8", "128x32"])
def test_the_bound_is_reached_when_nothing_is_in_the_way(size, direction, workload, play, plain):
    fast = Links(gpu_gb_per_s=12)
    latencies, pool = play([plain], workload(size, direction), FrameLevel(), 1, False, links=fast)
    assert pool.lower_bound(0, False) == (approx(latencies[0], rel=0.01), "critical path")


def test_the_bound_names_what_binds(workload, play, plain):
    for binds, gpu, options in (
        ("GPU links", plain, {}),
        ("host link", plain, {"links": Links(host_gb_per_s=1)}),
        ("SMs", plain, {"background": [Background(sms=99)]}),
    ):
        latencies, pool = play([gpu], workload("128x32"), FrameLevel(), 1, **options)
        assert pool.lower_bound(0, True) == (approx(latencies[0], rel=0.1), binds)


def test_the_bound_allows_for_batches_where_launches_are_slow(workload, play, plain):
    slow = [replace(plain, launch_us=2000)]
    (apart, pool), (batched, _) = (
        play(slow, workload("128x32"), p, 1) for p in (FrameLevel(), Auto())
    )
    seconds, binds = pool.lower_bound(0, True)
    assert binds == "launch threads" and seconds <= batched[0] < min(1.3 * seconds, apart[0] / 5)


def test_more_gpus_help_only_after_a_copy_of_the_weights(workload, play, plain):
    lopsided = Links(peer_gb_per_s=0.01)
    one, four = (
        play([plain] * count, workload("128x32"), FrameLevel(), 1, links=lopsided)[1]
        for count in (1, 4)
    )
    assert four.lower_bound(0, True).seconds == approx(one.lower_bound(0, True).seconds, rel=0.05)
