"""Random frames, policies, event orders and faults, against a pool that checks every operand."""

import os
import random
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import pytest

from megastation import Placement, Policy
from megastation.devices.stepped import Copy
from megastation.inputs.feeds import AirFeed, SlotFeed, Timetable
from megastation.runtime.loop import Runtime
from megastation.scheduler import AtOnce, Lroc
from megastation.scheduler.messages import DeviceLost, DropReason, Pace, SymbolsArrived
from megastation.scheduler.policies import BUILT_IN
from megastation.scheduler.program import members
from megastation.tools.random_pool import KINDS, RandomPool
from megastation.workloads.base import HostRu
from tests.scheduler.bench import random_program

SEEDS = int(os.environ.get("PROPERTY_SEEDS", "300"))


class Whimsical(Policy):
    """Gives every kind of legal answer, at random."""

    def __init__(self, chance):
        self.chance, self.batches = chance, chance.random() < 0.3
        switches = [chance.random() < 0.7 for _ in range(4)]
        self.launching = chance.choice([Lroc(*switches), AtOnce(*switches[:2])])

    def place(self, instruction, board):
        chance, devices = self.chance, board.devices
        device = chance.choice(devices)
        assert board.copy_seconds(instruction, device) >= 0
        assert board.wait_seconds(instruction, device) >= 0
        assert 0 <= device.free_sms_during(board.now, board.now + 1e-3) <= device.sms
        if chance.random() < 0.1:
            return None
        scope = chance.choices(["instruction", "symbol", "frame"], [20, 4, 1])[0]
        elsewhere = {
            chance.randrange(12): chance.choice(devices) for _ in range(chance.choice([0, 4]))
        }
        if self.batches and chance.random() < 0.5:
            return Placement(device, "frame", batch=True)
        return Placement(
            device, scope, chance.random() < 0.2, elsewhere, join=chance.random() * 1e-4
        )


class Meddling(Whimsical):
    """And launches at random too."""

    def dispatch(self, queue, board):
        chance = self.chance
        if chance.random() < 0.3:
            return super().dispatch(queue, board)
        for chain in chance.sample(list(queue), len(queue)):
            if chance.random() < 0.8:
                count, stream = chance.choice([None, 1, 2, 9]), chance.choice([None, None, 0, 7])
                queue.launch(chain, count, priority=chance.randrange(3), stream=stream)
        return None


class CheckingPool(RandomPool):
    """An operand's value is its frame's number, or None if it came from a lost device."""

    def __init__(self, kinds, host_rus, seed, faults):
        super().__init__(kinds, host_rus, seed, faults, least=0)
        self.host_rus = host_rus
        self.memory, self.host = {}, {}
        self.arrival, self.emptied = {}, 0
        self.runs, self.lost = Counter(), set()

    def _change_pool(self):
        """A lost device's memory is gone."""
        events = super()._change_pool()
        for event in (event for event in events if isinstance(event, DeviceLost)):
            for (ru, slot), devices in self.memory.items():
                devices.pop(event.device, None)
                self.lost.add((ru, self.host_rus[ru].inputs[slot], event.device))
        return events

    def execute(self, device, work):
        if work.frame < 0:
            return
        assert self.host_rus[work.ru].inputs[work.slot] == work.frame, "the slot is not its own"
        here = self.memory.setdefault((work.ru, work.slot), {}).setdefault(device, {})
        if isinstance(work, Copy):
            there = self.memory[work.ru, work.slot].get(work.source, {})
            assert work.operand in there or (work.ru, work.frame, work.source) in self.lost
            here[work.operand] = there.get(work.operand)
            return
        program = self.host_rus[work.ru].workload.program
        values = dict(here)
        for i in (i for rows in work.steps for i in rows):
            assert self.arrival[work.ru, work.frame, program.symbol_of[i]] <= self.now()
            assert all(source in values for source in program.sources[i]), "an input is missing"
            sound = all(values[source] == work.frame for source in program.sources[i])
            values[i] = work.frame if sound else None
            self.runs[work.ru, work.frame, i] += 1
            if program.opcodes[i] == "Store":
                self.host[work.ru, work.slot, i] = values[i]
        if work.is_fetch:
            here.update(values)
        elif work.steps:
            exported = members(program.span(work.start, work.stop).export_mask)
            here.update({i: values[i] for i in exported})
        else:
            self.emptied += 1


class CheckingHostRu(HostRu):
    def release(self, slot):
        if self.inputs[slot] != "profile":
            pending = [work for d in self.pool.devices.values() for work in d.pending.values()]
            assert (self.ru, slot) not in [(work.ru, work.slot) for work in pending]
        self.pool.memory.pop((self.ru, slot), None)
        super().release(slot)


class ShufflingFeed:
    """Announces the symbols of half the frames, and some of those late, out of order and twice."""

    def __init__(self, feed, pool, chance):
        self.feed, self.pool, self.chance, self.held = feed, pool, chance, []

    origin = 0.0

    @property
    def has_ended(self):
        return self.feed.has_ended and not self.held

    def next_time(self, free_slots):
        return min([self.feed.next_time(free_slots), *(event.time for event in self.held)])

    def take(self, now, free_slots):
        events = [event for event in self.held if event.time <= now]
        self.held = [event for event in self.held if event.time > now]
        for offer in self.feed.take(now, free_slots):
            air_time = self.pool.host_rus[offer.ru].workload.program.air_time
            times = {s: offer.time + t * (offer.pace == Pace.ON_AIR) for s, t in air_time.items()}
            if self.chance.random() < 0.5:
                events.append(offer)
                self.pool.arrival |= {(offer.ru, offer.frame, s): t for s, t in times.items()}
                continue
            events.append(replace(offer, pace=Pace.ANNOUNCED))
            for symbol, time in times.items():
                luck = self.chance.random()
                later = [time + self.chance.random() * 1e-3] * (luck < 0.1)
                for each in later + [time] * (luck > 0.05):
                    self.held.append(SymbolsArrived(offer.ru, offer.frame, [symbol], each))
        for event in events:
            if isinstance(event, SymbolsArrived):
                self.pool.arrival.setdefault((event.ru, event.frame, *event.symbols), now)
        return events


class CheckingSink:
    def __init__(self, pool):
        self.pool, self.ends = pool, {}

    def complete(self, done):
        program = self.pool.host_rus[done.ru].workload.program
        for store in members(program.store_mask):
            assert self.pool.host[done.ru, done.slot, store] == done.frame
        assert done.latency >= 0
        self.end(done, "completed")

    def drop(self, dropped):
        self.end(dropped, dropped.reason)

    def end(self, command, outcome):
        assert (command.ru, command.frame) not in self.ends
        self.ends[command.ru, command.frame] = outcome


def trial(seed):
    chance = random.Random(seed)
    realtime, faults = chance.random() < 0.5, chance.choice([0, 0, 0.01, 0.05])
    host_rus = []
    for _ in range(chance.randint(1, 3)):
        workload = type("Work", (), {"program": random_program(chance), "output_bytes": 0})()
        deadline = chance.choice([2e-4, 6e-4, 2e-3])
        host_rus.append(CheckingHostRu(workload, chance.randint(1, 4), deadline, realtime))
    pool = CheckingPool(chance.choices(list(KINDS), k=chance.randint(1, 4)), host_rus, seed, faults)
    for ru, host_ru in enumerate(host_rus):
        host_ru.ru, host_ru.pool = ru, pool
    kind = chance.choice([*BUILT_IN.values(), *[Whimsical, Meddling] * 2])
    runtime = Runtime(host_rus, pool, kind(chance) if issubclass(kind, Whimsical) else kind())
    tables = [Timetable(host_ru.workload.program, range(8)) for host_ru in host_rus]
    feed = ShufflingFeed(AirFeed(tables) if realtime else SlotFeed(tables, False), pool, chance)
    sink = CheckingSink(pool)
    runtime.warm_up(lambda ru, number: "profile")
    runtime.play(feed, lambda ru, number: number, sink)
    return SimpleNamespace(**locals())


@pytest.mark.parametrize("first", range(0, SEEDS, 50))
def test_every_frame_ends_once_and_leaves_nothing_behind(first):
    for seed in range(first, first + 50):
        run = trial(seed)
        ends, scoreboard = run.sink.ends, run.runtime.scheduler.scoreboard
        assert sorted(ends) == [(ru, n) for ru in range(len(run.host_rus)) for n in range(8)], seed
        for ru, host_ru in enumerate(run.host_rus):
            assert run.runtime.scheduler.free_slots(ru) == host_ru.unit.slots, seed
        scoreboard.begin_step(run.pool.now())
        scoreboard.survey()
        for device in scoreboard.devices.values():
            state, row = device.progress, device.row
            assert not any((state.held_sms, state.open_frames, state.launched, state.waiting)), seed
            assert not any((state.queued, row.inbound, row.compute, row.outbound)), seed
            assert not any(device.executor.tails[:96]), seed
        if not run.realtime:
            assert set(ends.values()) <= {"completed", DropReason.NO_DEVICE}, seed
        if not run.faults:
            assert set(run.pool.runs.values()) <= {1}, seed


def test_the_trials_reach_every_outcome():
    runs = [trial(seed) for seed in range(120)]
    outcomes = {outcome for run in runs for outcome in run.sink.ends.values()}
    assert outcomes >= {"completed", DropReason.DEADLINE, DropReason.NO_SLOT, DropReason.NO_DEVICE}
    assert any(run.pool.emptied for run in runs), "no batch was given up after its first fetch"
    assert any(run.runtime.scheduler.replayed_instructions for run in runs)
    assert any(
        None in run.pool.host.values() or max(run.pool.runs.values(), default=0) > 1 for run in runs
    )


def test_a_seed_replays_exactly():
    assert trial(7).sink.ends == trial(7).sink.ends
    assert trial(7).pool.now() == trial(7).pool.now()


def test_a_runtime_that_was_broken_off_in_a_step_refuses_to_go_on():
    run = trial(3)
    tables = [Timetable(host_ru.workload.program, range(8, 9)) for host_ru in run.host_rus]

    def interrupt(ru, number):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run.runtime.play(SlotFeed(tables, False), interrupt, run.sink)
    with pytest.raises(ValueError, match="broke this pool off"):
        run.runtime.play(SlotFeed([], False), interrupt, run.sink)
