"""The compiled LROC against its plain statement in Python, on seeded random cases."""

import random
from dataclasses import replace
from functools import cache

import pytest

from megastation import Placement, Policy
from megastation.devices.stepped import Copy, Launch
from megastation.native.functions import UNCOMPILED
from megastation.scheduler import Lroc
from megastation.scheduler.messages import ForeignLoad, FrameOffered, Pace
from megastation.scheduler.program import Opcode
from tests.scheduler.bench import Bench, random_program

SEEDS = range(60)
STEPS = ("least_slack", "reorder", "over_commit", "coalesce")
FRAMES = 4


class Compiled(Policy):
    def __init__(self, lroc, seed):
        self.launching, self.chance = lroc, random.Random(seed)

    def place(self, instruction, board):
        scope = self.chance.choices(["instruction", "symbol", "frame"], [2, 4, 1])[0]
        return Placement(self.chance.choice(board.devices), scope, self.chance.random() < 0.4)


class InPython(Compiled):
    def dispatch(self, queue, board):
        self.launching.round(queue, board.now)


def play(kind, lroc, seed):
    """Each device's launches with their times. Work ends in an order that only the seed sets."""
    chance = random.Random(seed)
    claims = {op: chance.choice([1, 5, 20, 35, 60, 200]) for op in Opcode if op not in "LoadStore"}
    shape = {"gpus": chance.randint(1, 2), "deadline": chance.choice([1.5, 3.0, 100.0])}
    program = random_program(chance)
    bench = Bench(kind(lroc, seed), slots=FRAMES, sms=claims, program=program, size=60, **shape)
    launches, offered = [[] for _ in bench.executors], 0
    while offered < FRAMES or bench.flying:
        pending = sorted(bench.flying, key=lambda each: (each[0], each[1].id))
        ids = {(id, work.id) for id, work in pending}
        ready = [
            (id, work)
            for id, work in pending
            if isinstance(work, Copy) or not any((id, job) in ids for job in work.waits)
        ]
        time, luck = bench.now + chance.random() * 0.05, chance.random()
        if offered < FRAMES and (not ready or luck < 0.15):
            bench.step(FrameOffered(0, offered, time, Pace.WHOLE), at=time)
            offered += 1
        elif luck > 0.97:
            bench.step(ForeignLoad(0, chance.choice([0, 25, 50])), at=time)
        else:
            bench.end([chance.choice(ready)], time)
        for id, work in bench.flying:
            if (id, work.id) not in ids or (id, work) not in pending:
                launches[id].append((time, work))
    return launches


@cache
def compiled(lroc, seed):
    return play(Compiled, lroc, seed)


@pytest.mark.parametrize("off", [None, *STEPS])
def test_the_compiled_lroc_makes_the_same_launches_as_the_python_one(off):
    lroc = Lroc(urgency=0.3, **{off: False} if off else {})
    for seed in SEEDS:
        assert compiled(lroc, seed) == play(InPython, lroc, seed), seed


@pytest.mark.parametrize("step", STEPS)
def test_each_step_changes_the_launches_of_many_cases(step):
    whole = Lroc(urgency=0.3)
    without = replace(whole, **{step: False})
    assert sum(compiled(whole, seed) != compiled(without, seed) for seed in SEEDS) >= 10


def test_the_cases_use_normal_and_background_streams_and_copies():
    made = [w for seed in SEEDS for each in compiled(Lroc(urgency=0.3), seed) for _, w in each]
    assert {work.priority for work in made if isinstance(work, Launch)} == {1, 2}
    assert any(isinstance(work, Copy) for work in made)


def test_the_compiled_functions_do_the_same_uncompiled(monkeypatch):
    lroc = Lroc(urgency=0.3)
    expected = [compiled(lroc, seed) for seed in range(5)]
    monkeypatch.setenv(UNCOMPILED, "1")
    assert [play(Compiled, lroc, seed) for seed in range(5)] == expected
