"""Compiled: the paper's Algorithm 1, which places each instruction by the SMs that will be free.

Where the paper is silent, it is read in its own favour:
- A symbol's predecessors are those of its first instruction that reads another symbol's result. So
  data symbols go where ZF is, and pilots where the first pilot is, as in the authors' release.
- A symbol stays whole on the GPU that was chosen for all of its duration.
"""

from megastation.scheduler.gpu_stat import (
    backlog,
    copy_seconds,
    free_sms_during,
    predict,
    ready_at,
    wait_seconds,
)
from megastation.scheduler.plans import place
from megastation.scheduler.records import (
    BESIDE_INPUTS,
    DELAYED,
    MOST_FREE,
    NONE,
    SHORTER_WAIT,
    Planner,
)


def place_by_free_sms(planner: Planner, slot: int, alpha: float, frame_seconds: float) -> None:
    """Place all of a frame. Its first instruction seeks room for `frame_seconds`."""
    predict(planner)
    shared = planner.shared
    frame = shared.frames[slot]
    for row in range(frame.first, frame.stop):
        if shared.status[row].round:
            continue
        instruction = shared.instructions[row]
        is_symbol = instruction.opens_symbol and row > frame.first
        reader = instruction.meeting if is_symbol else row
        stop = frame.stop if is_symbol else row + 1
        start = max(ready_at(planner, slot, reader), planner.now)
        seconds = frame_seconds if row == frame.first else run_seconds(planner, row, stop, reader)
        end = start + seconds

        chosen, why = freest(planner, reader, start, end), BESIDE_INPUTS
        if not has_room(planner, chosen, start, end, alpha):
            local, chosen, why = chosen, freest(planner, NONE, start, end), MOST_FREE
            if not has_room(planner, chosen, start, end, alpha):
                place(planner, slot, row, frame.stop, least_occupied(planner), DELAYED, True)
                return
            copying = copy_seconds(planner, reader, chosen)
            if local != NONE and wait_seconds(planner, slot, reader, local) < copying:
                chosen, why = local, SHORTER_WAIT
        for each in range(row, stop):
            if shared.instructions[each].symbol == instruction.symbol:
                place(planner, slot, each, each + 1, chosen, why, False)


def run_seconds(planner: Planner, start: int, stop: int, reader: int) -> float:
    """The mean time of the rows from `start` to `stop` that belong to `start`'s symbol.

    It is for the first live device that has an input of `reader`, or else the first live one.
    """
    shared, seconds, chosen = planner.shared, 0.0, NONE
    for id in range(shared.device_count - 1, -1, -1):
        if shared.devices[id].is_live and (chosen == NONE or holds_input(planner, reader, id)):
            chosen = id
    for row in range(start, stop):
        instruction = shared.instructions[row]
        if instruction.symbol == shared.instructions[start].symbol:
            cost = shared.costs[chosen * shared.cost_count + instruction.cost]
            seconds += cost.seconds * shared.status[row].scale
    return seconds


def holds_input(planner: Planner, reader: int, id: int) -> bool:
    shared, instruction = planner.shared, planner.shared.instructions[reader]
    holds = False
    for edge in range(instruction.first_source, instruction.source_stop):
        holds |= planner.is_headed[shared.sources[edge] * shared.device_count + id]
    return holds


def freest(planner: Planner, reader: int, start: float, end: float) -> int:
    """The device with the most SMs free throughout.

    With a `reader`, it must have an input of it.
    """
    best, most = NONE, -1
    for id in range(planner.shared.device_count):
        device = planner.shared.devices[id]
        is_candidate = device.is_live and device.usable_sms > most
        if is_candidate and (reader == NONE or holds_input(planner, reader, id)):
            free = free_sms_during(planner, id, start, end)
            if free > most:
                best, most = id, free
    return best


def has_room(planner: Planner, id: int, start: float, end: float, alpha: float) -> bool:
    if id == NONE:
        return False
    return free_sms_during(planner, id, start, end) > alpha * planner.shared.devices[id].usable_sms


def least_occupied(planner: Planner) -> int:
    devices, best = planner.shared.devices, NONE
    for id in range(planner.shared.device_count):
        if devices[id].is_live and (best == NONE or backlog(devices[id]) < backlog(devices[best])):
            best = id
    return best
