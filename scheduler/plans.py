"""Compiled: how the scheduler opens a frame, writes its plan, and finds that it has ended."""

from math import inf

from megastation.native import Table, fence
from megastation.scheduler.gpu_stat import add_load, book
from megastation.scheduler.records import (
    ALL_BYTES,
    ANNOUNCED,
    NO_REASON,
    NONE,
    ON_AIR,
    Executor,
    Planner,
    Shared,
)

ON_TIME = 1e-9  # a symbol no later than this has kept pace; it absorbs rounding
DELAY_SHARE = 1 / 4  # the weight of each frame in the running mean of the host's delay
MOST_DELAY_STEP = 0.4e-3


def open_frame(planner: Planner, slot: int, number: int, start: float, pace: int) -> None:
    shared = planner.shared
    frame = shared.frames[slot]
    frame.number, frame.start, frame.lag = number, start, 0.0
    frame.deadline, frame.may_be_late = start + frame.allowed, not frame.realtime
    frame.is_announced, frame.is_scaled = pace == ANNOUNCED, False
    frame.unannounced = frame.stop - frame.first if frame.is_announced else 0
    for row in range(frame.first, frame.stop):
        delay = shared.instructions[row].air_time if pace == ON_AIR else 0.0
        shared.status[row].arrives_at = inf if pace == ANNOUNCED else start + delay
        shared.status[row].scale, shared.status[row].size = 1.0, ALL_BYTES
    clear_plan(planner, slot)


def scale_frame(planner: Planner, slot: int, scales: Table[float], sizes: Table[int]) -> None:
    """Set the scales and sizes of a frame that has just been opened."""
    frame = planner.shared.frames[slot]
    frame.is_scaled = True
    for row in range(frame.first, frame.stop):
        planner.shared.status[row].scale = scales[row - frame.first]
        planner.shared.status[row].size = sizes[row - frame.first]


def clear_plan(planner: Planner, slot: int) -> None:
    """Clear a slot's plan, for a new frame or a replay. No executor may have a job of it."""
    shared = planner.shared
    frame = shared.frames[slot]
    frame.serial += 1
    frame.is_open, frame.needs_replay = True, False
    frame.unplaced, frame.round, frame.member_count = frame.stop - frame.first, 1, 0
    frame.give_up_at = inf if frame.may_be_late or frame.unannounced else frame.deadline
    for row in range(frame.first, frame.stop):
        status = shared.status[row]
        status.round, status.home = 0, NONE
        status.is_joined = status.is_batched = status.is_published = False
        status.launched_at = status.ended_at = inf
    for index in range(frame.first * shared.device_count, frame.stop * shared.device_count):
        planner.is_headed[index] = False


def announce(planner: Planner, slot: int, symbol: int, time: float) -> None:
    """Record a symbol's arrival. If it is later than its air time, extend the deadline as much."""
    shared = planner.shared
    frame = shared.frames[slot]
    fence()
    for row in range(frame.first, frame.stop):
        if shared.instructions[row].symbol == symbol and shared.status[row].arrives_at == inf:
            slower = time - frame.start - frame.lag - shared.instructions[row].air_time
            if slower > ON_TIME:
                frame.lag += slower
                frame.deadline += slower
            shared.status[row].arrives_at = time
            frame.unannounced -= 1
    if not (frame.unannounced or frame.may_be_late) and frame.give_up_at == inf:
        frame.give_up_at = frame.deadline
    fence()


def place(
    planner: Planner, slot: int, start: int, stop: int, device: int, why: int, delayed: bool
) -> None:
    """Put on a device those of the rows `start` to `stop - 1` that have none."""
    shared = planner.shared
    frame, on_device = shared.frames[slot], shared.on_device[slot * shared.device_count + device]
    for row in range(start, stop):
        status, instruction = shared.status[row], shared.instructions[row]
        if status.round:
            continue
        if on_device.planned_for != frame.serial:
            on_device.planned_for = frame.serial
            shared.members[slot * shared.device_count + frame.member_count] = device
            frame.member_count += 1
        status.home, status.round, status.placed_at = device, frame.round, planner.now
        status.placed_because, status.is_delayed = why, delayed
        frame.unplaced -= 1
        add_load(shared, row)
        if planner.is_predicted:
            book(planner, slot, row)
        planner.is_headed[row * shared.device_count + device] = True
        for edge in range(instruction.first_source, instruction.source_stop):
            planner.is_headed[shared.sources[edge] * shared.device_count + device] = True


def place_row(planner: Planner, slot: int, row: int, device: int) -> None:
    """A short form of `place`, since each argument from Python costs more than the work."""
    place(planner, slot, row, row + 1, device, NO_REASON, False)


def place_joined(
    planner: Planner, slot: int, device: int, why: int, delayed: bool, continues: Table[bool]
) -> None:
    """Place a whole frame on one device. `continues` marks the strands that join the chain before.

    On a GPU all its chains are then batches.
    """
    frame, is_batched = planner.shared.frames[slot], not planner.shared.devices[device].is_cpu
    place(planner, slot, frame.first, frame.stop, device, why, delayed)
    for row in range(frame.first, frame.stop):
        planner.shared.status[row].is_joined = continues[row - frame.first]
        planner.shared.status[row].is_batched = is_batched


def close_round(planner: Planner, slot: int) -> int:
    """List the devices that are to get an order for this round. Return how many there are.

    All the frame's devices do, as one with no new work may have an operand to hand over.
    """
    shared = planner.shared
    frame, count = shared.frames[slot], 0
    for member in range(frame.member_count):
        device = shared.members[slot * shared.device_count + member]
        on_device = shared.on_device[slot * shared.device_count + device]
        if on_device.planned_for == frame.serial:
            on_device.ordered += 1
            shared.devices[device].planned += 1
            planner.listed[count] = device
            count += 1
    frame.round += 1
    return count


def post(executor: Executor, slot: int, round: int) -> None:
    """Put an order in an executor's ring. It is usually the only message for a frame."""
    order = executor.orders[executor.device.orders % executor.most_orders]
    order.slot, order.round = slot, round
    fence()
    executor.device.orders += 1
    fence()


def is_answered(shared: Shared, slot: int) -> bool:
    """Whether every device has finished or given up all its work for this slot."""
    for member in range(shared.frames[slot].member_count):
        device = shared.members[slot * shared.device_count + member]
        on_device = shared.on_device[slot * shared.device_count + device]
        if (
            on_device.planned_for == shared.frames[slot].serial
            and on_device.answered != on_device.ordered
        ):
            return False
    return True


def note_host_delay(planner: Planner, slot: int) -> None:
    """Update the RU's mean delay from a plan to its executor's taking it.

    A step up is limited, so that one stall of the host counts for little.
    """
    shared, frame = planner.shared, planner.shared.frames[slot]
    status, mean = shared.status[frame.first], planner.host_delays[frame.ru]
    if status.round and frame.is_complete:
        delay = (
            shared.on_device[slot * shared.device_count + status.home].begun_at - status.placed_at
        )
        planner.host_delays[frame.ru] += min(delay - mean, MOST_DELAY_STEP) * DELAY_SHARE


def collect(planner: Planner, now: float) -> int:
    """Close and list the slots whose frames have ended, the earliest first. Return how many."""
    shared, listed, count = planner.shared, planner.listed, 0
    for slot in range(shared.slot_count):
        frame = shared.frames[slot]
        if not frame.is_open or (frame.unplaced and frame.give_up_at > now):
            continue
        if not is_answered(shared, slot):
            continue
        fence()
        last = frame.start
        for row in range(frame.first, frame.stop):
            if shared.status[row].ended_at > last:
                last = shared.status[row].ended_at
        frame.is_open, frame.is_complete, frame.stored_at = False, last < inf, last
        note_host_delay(planner, slot)
        position = count
        while position and shared.frames[listed[position - 1]].stored_at > last:
            listed[position] = listed[position - 1]
            position -= 1
        listed[position] = slot
        count += 1
    return count
