"""The state machine, fed events by hand. The frame is Load, PilotFFT, ZF (0 to 2), then for each
data symbol Load, UpFFT, EqDemodul, Decode, Store (3 to 7, 8 to 12)."""

import math

import pytest

from megastation import Placement, Policy, PolicyError
from megastation.devices.stepped import Copy, Launch
from megastation.scheduler import AtOnce, Lroc
from megastation.scheduler.messages import (
    Complete,
    DeviceDraining,
    DeviceExpected,
    DeviceLost,
    Drop,
    FrameOffered,
    Pace,
    Priority,
    Release,
    Send,
    SymbolsArrived,
)
from tests.scheduler.bench import Bench


class First(Policy):
    def __init__(self, delayed=False, **switches):
        self.delayed, self.launching = delayed, Lroc(**{"urgency": 0.05} | switches)

    def place(self, instruction, board):
        return Placement(board.devices[0], delayed=self.delayed)


class FirstInPython(First):
    def dispatch(self, queue, board):
        super().dispatch(queue, board)


class BySymbol(Policy):
    launching = AtOnce()

    def place(self, instruction, board):
        return board.devices[instruction.symbol % len(board.devices)]


@pytest.fixture(params=[First, FirstInPython])
def first(request):
    return request.param


def test_a_device_gets_one_order_for_a_frame_and_keeps_its_time_itself():
    bench = Bench(BySymbol())
    assert bench.step(FrameOffered(0, 0, 0.0, Pace.ON_AIR)) == [(0, 3)]
    assert bench.sent(Send) == [Send(0, 0, 1)] and bench.executors[0].wake_at == 1.0
    assert bench.commit(at=0.5) == [] and bench.step(at=1.0) == [(3, 8)]
    assert bench.commit(at=2.0) == [(8, 13)] and bench.wakes == 0
    bench.commit(at=2.5)
    assert bench.sent(Complete) == [Complete(0, 0, 0, 2.5, 2.5, late=False)] and bench.wakes == 1


def test_consecutive_instructions_form_a_chain_that_waits_only_where_it_must():
    bench = Bench(BySymbol())
    assert bench.offer(0, 1) == [(0, 3), (3, 5), (5, 8)]
    pilot, front, back = bench.sent(Launch)
    assert front.waits == [] and set(back.waits) == {pilot.id, front.id}
    assert back.stream == front.stream != pilot.stream


def test_weights_are_copied_once_and_only_after_they_commit():
    bench = Bench(BySymbol(), gpus=2)
    assert bench.offer(0, 1) == [(0, 3), (3, 5)] and not bench.sent(Copy)
    assert bench.commit(0) == [(5, 8)]
    [copy], [launch] = bench.sent(Copy), bench.sent(Launch)
    assert (copy.operand, copy.source) == (2, 0) and copy.id in launch.waits


def test_each_instruction_has_three_timestamps():
    bench = Bench(First())
    bench.offer(0, at=1.0)
    bench.commit(at=1.5)
    bench.commit(at=2.0)
    times = [(s.placed_at, s.launched_at, s.ended_at) for s in bench.tables.shared.status[1:4]]
    assert times[0] == (1.0, 1.5, 2.0) and times[2] == (1.0, math.inf, math.inf)


def test_coalescing_takes_what_needs_no_more_sms(first):
    for coalesce, launches in ((True, [(5, 8)]), (False, [(5, 6)])):
        bench = Bench(first(coalesce=coalesce))
        bench.offer(0)
        bench.finish()
        bench.step(SymbolsArrived(0, 0, [1], 0.0))
        assert bench.commit() == [(4, 5)]
        assert bench.commit() == launches


def test_coalescing_follows_a_running_predecessor_on_its_stream(first):
    bench = Bench(first())
    bench.offer(0, 1)
    bench.commit()
    assert bench.commit() == [(2, 3), (5, 8)]
    zf, equalise = bench.sent(Launch)
    assert (equalise.stream, equalise.waits) == (zf.stream, [zf.id])
    assert bench.executors[0].progress.held_sms == 8  # it inherits the reservation


def crowd(policy, **options):
    """One EqDemodul runs, and another that does not fit heads the queue."""
    bench = Bench(policy, **options)
    bench.offer(0)
    bench.finish()
    bench.step(SymbolsArrived(0, 0, [1, 2], 0.0))
    bench.commit()
    return bench, bench.commit()


def test_reordering_lets_a_small_instruction_pass_one_that_does_not_fit(first):
    for reorder, launches in ((True, [(0, 1)]), (False, [])):
        bench, head = crowd(first(reorder=reorder))
        assert head == [(5, 8)]
        assert bench.offer(0, frame=1, at=1.0) == launches


def test_over_commit_launches_delayed_work_in_the_background(first):
    bench, launches = crowd(first(delayed=True))
    assert launches == [(5, 8), (10, 13)]
    assert [launch.priority for launch in bench.sent(Launch)] == [1, Priority.BACKGROUND]
    assert crowd(first(delayed=True, over_commit=False))[1] == [(5, 8)]


def test_least_slack_launches_whether_or_not_sms_are_free(first):
    for least_slack, launches in ((True, [(10, 13)]), (False, [])):
        bench, _ = crowd(first(least_slack=least_slack))
        assert bench.offer(0, frame=1, at=99.6) == [(0, 1)]  # 0.1 s before the latest start
        assert bench.commit(0, at=99.7)[: len(launches)] == launches
        assert any(work.start == 10 for _, work in bench.flying) == least_slack


def test_a_frame_with_unlaunched_work_is_dropped_once_the_rest_has_landed():
    bench = Bench(First(least_slack=False), deadline=4.0)
    bench.offer(0, 1, 2)
    assert bench.executors[0].wake_at == 4.0
    assert bench.step(at=4.0) == [] and not bench.commands
    assert bench.commit() == []
    assert bench.commands == [Drop(0, 0, 0.0, "deadline"), Release(0, 0, 0)]


@pytest.mark.parametrize(("policy", "realtime"), [(BySymbol(), True), (First(), False)])
def test_a_frame_completes_late_if_all_is_launched_or_time_is_not_real(policy, realtime):
    bench = Bench(policy, deadline=4.0, realtime=realtime)
    bench.offer(0, 1, 2)
    bench.step(at=5.0)
    bench.finish()
    assert bench.sent(Complete) == [Complete(0, 0, 0, 5.0, 5.0, late=True)]


def test_slow_symbols_move_the_deadline_back():
    bench = Bench(BySymbol(), deadline=4.0)
    bench.offer(0)
    bench.step(at=4.0)
    assert not bench.commands
    bench.step(SymbolsArrived(0, 0, [1], 11.0), at=11.0)
    bench.step(SymbolsArrived(0, 0, [2], 12.0), at=12.0)
    bench.commit(at=13.9)
    assert bench.sent(Complete) == [Complete(0, 0, 0, 13.9, 13.9, late=False)]


def test_a_frame_that_finds_no_slot_is_dropped():
    bench = Bench(First(), slots=1)
    bench.offer(0)
    bench.offer(0, frame=1, at=3.0)
    assert bench.commands == [Drop(0, 1, 3.0, "no free slot"), Release(0, 1, None)]


def test_committed_weights_that_die_with_their_device_are_computed_again():
    bench = Bench(BySymbol(), gpus=2)
    bench.offer(0)
    bench.finish()
    assert bench.step(DeviceLost(0)) == [(0, 3)]
    assert bench.flying[0][0] == 1 and bench.scheduler.replayed_instructions == 3


def test_a_replay_waits_for_what_other_devices_have_launched():
    bench = Bench(BySymbol(), gpus=2)
    bench.offer(0, 1)
    assert bench.step(DeviceLost(0)) == []
    assert bench.commit() == [(0, 3), (3, 5), (5, 8)]


@pytest.mark.parametrize("realtime", [False, True])
def test_only_a_frame_with_no_deadline_waits_for_a_device_that_is_coming(realtime):
    bench = Bench(BySymbol(), realtime=realtime)
    bench.offer(0, 1, 2)
    bench.step(DeviceExpected(True), DeviceLost(0))
    assert bench.sent(Drop) == [Drop(0, 0, 0.0, "no device")] * realtime
    bench.step(bench.added(0), DeviceExpected(False))
    bench.finish()
    assert len(bench.sent(Complete)) == (not realtime)


def test_a_draining_device_finishes_its_frames_and_is_then_let_go():
    bench = Bench(BySymbol(), gpus=2)
    bench.offer(0, 1, 2)
    bench.step(DeviceDraining(0))
    assert set(bench.scheduler.scoreboard.devices) == {0, 1}
    bench.finish()
    assert set(bench.scheduler.scoreboard.devices) == {1} and bench.sent(Complete)
    assert bench.scheduler.replayed_instructions == 0


def test_work_that_is_put_off_goes_out_in_a_later_order():
    class Hesitant(BySymbol):
        def place(self, instruction, board):
            return super().place(instruction, board) if board.now or instruction.is_pilot else None

    bench = Bench(Hesitant(), gpus=2)
    assert bench.offer(0, 1, 2) == [(0, 3)] and bench.commit() == []
    assert bench.step(at=bench.scheduler.wake_at) == [(8, 13), (3, 5), (5, 8)]
    assert bench.sent(Send) == [Send(0, 0, 2), Send(1, 0, 2)] and len(bench.sent(Copy)) == 1


def test_the_board_predicts_from_the_plan():
    seen = {}

    class Looking(First):
        def place(self, instruction, board):
            [device] = board.devices
            if (instruction.frame, instruction.opcode) == (1, "ZF"):
                seen["free"] = [device.free_sms_during(t, t + 0.02) for t in (0.04, 0.24, 0.5)]
                seen["wait"] = board.wait_seconds(instruction, device)
                seen["ready"] = board.inputs(instruction)[0].ready_at
            return device

    Bench(Looking()).step(*(FrameOffered(0, n, 0.0, Pace.ON_AIR) for n in range(2)))
    assert seen["free"] == [10, 2, 10]  # during the Loads, the first frame's ZF, and after it
    assert seen["ready"] == pytest.approx(0.2) and seen["wait"] == pytest.approx(0.1, abs=0.05)


def test_the_board_is_read_only():
    class Meddler(Policy):
        def place(self, instruction, board):
            board.devices[0].free_sms = 99

    with pytest.raises(PolicyError, match="Meddler raised AttributeError on Load of symbol 0"):
        Bench(Meddler()).offer(0)


def test_a_frame_that_the_host_itself_held_up_completes_late():
    bench = Bench(First(least_slack=False), deadline=4.0)
    arrival = SymbolsArrived(0, 0, [0, 1, 2], 0.0, overdue=True)
    bench.step(FrameOffered(0, 0, 0.0, Pace.ANNOUNCED), arrival, at=9.0)
    bench.finish()
    assert bench.sent(Complete) == [Complete(0, 0, 0, 9.0, 9.0, late=True)]
