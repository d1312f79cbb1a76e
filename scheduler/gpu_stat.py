"""Compiled: each device's backlog and predicted use of SMs, which the GPUStatTable holds.

Both are worked out afresh from the open frames, so they cannot drift from what executors do.
"""

from math import inf

from megastation.scheduler.records import LOAD, POINTS, STORE, Device, Planner, Progress, Shared
from megastation.scheduler.scales import used_bytes

FRAMES_AHEAD = 4  # the least that a prediction covers, in the time of the longest frame


def survey(planner: Planner, now: float) -> None:
    """Bring the backlogs up to date. The prediction waits until someone asks for it."""
    shared = planner.shared
    planner.now, planner.is_predicted = now, False
    for id in range(shared.device_count):
        device = shared.devices[id]
        device.inbound = shared.progress[id].copying
        device.compute = device.outbound = 0.0
    for slot in range(shared.slot_count):
        frame = shared.frames[slot]
        if frame.is_open:
            for row in range(frame.first, frame.stop):
                if shared.status[row].round and shared.status[row].ended_at == inf:
                    add_load(shared, row)


def add_load(shared: Shared, row: int) -> None:
    instruction, home = shared.instructions[row], shared.status[row].home
    device = shared.devices[home]
    seconds = shared.costs[home * shared.cost_count + instruction.cost].crowded
    seconds *= shared.status[row].scale
    if instruction.kind == LOAD:
        device.inbound += seconds
    elif instruction.kind == STORE:
        device.outbound += seconds
    else:
        device.compute += seconds


def compute_seconds(device: Device) -> float:
    """The time that a device's work needs on the SMs that other programs leave us."""
    return device.compute * device.sms / device.usable_sms


def backlog(device: Device) -> float:
    """The time that a device's work needs on its SMs or a link, whichever is longest."""
    return max(compute_seconds(device), device.inbound, device.outbound)


def seconds_per_byte(device: Device, progress: Progress) -> float:
    """The time for each byte of a copy to a device, as its executor has measured it."""
    return 1 / device.link_bytes_per_second + progress.copy_slowdown


def predict(planner: Planner) -> None:
    """Predict each device's use of SMs, from every instruction that is placed and has not ended."""
    if planner.is_predicted:
        return
    shared, ahead = planner.shared, FRAMES_AHEAD * planner.longest_frame
    for id in range(shared.device_count):
        if shared.devices[id].is_attached:
            ahead = max(ahead, 2 * backlog(shared.devices[id]))
            for point in range(id * POINTS, (id + 1) * POINTS):
                planner.held[point] = 0
    planner.is_predicted, planner.point_seconds = True, ahead / POINTS
    for slot in range(shared.slot_count):
        frame = shared.frames[slot]
        if frame.is_open:
            for row in range(frame.first, frame.stop):
                shared.status[row].expected_end = planner.now
                if shared.status[row].round and shared.status[row].ended_at == inf:
                    book(planner, slot, row)


def ready_at(planner: Planner, slot: int, row: int) -> float:
    """When an instruction's symbol and placed sources are expected to be there."""
    shared = planner.shared
    frame, instruction = shared.frames[slot], shared.instructions[row]
    time = shared.status[row].arrives_at
    if time == inf:
        time = frame.start + frame.lag + instruction.air_time
    for edge in range(instruction.first_source, instruction.source_stop):
        source = shared.status[shared.sources[edge]]
        if source.round:
            time = max(time, min(source.expected_end, source.ended_at))
    return time


def copy_seconds(planner: Planner, row: int, id: int) -> float:
    """The time to copy to a device an instruction's placed inputs that it would not have."""
    shared, size = planner.shared, 0
    instruction = shared.instructions[row]
    for edge in range(instruction.first_source, instruction.source_stop):
        source = shared.sources[edge]
        if shared.status[source].round and not planner.is_headed[source * shared.device_count + id]:
            cost = shared.costs[id * shared.cost_count + shared.instructions[source].cost]
            size += used_bytes(shared.status[source].size, cost.bytes)
    return size * seconds_per_byte(shared.devices[id], shared.progress[id])


def book(planner: Planner, slot: int, row: int) -> None:
    """Add one instruction to the prediction.

    It starts once its inputs are there, or now if overdue.
    """
    shared, now = planner.shared, planner.now
    status = shared.status[row]
    cost = shared.costs[status.home * shared.cost_count + shared.instructions[row].cost]
    start = ready_at(planner, slot, row) + copy_seconds(planner, row, status.home)
    start, seconds = max(start, min(status.launched_at, now)), cost.seconds * status.scale
    if start + seconds < now:
        following = shared.status[min(row + 1, shared.frames[slot].stop - 1)]
        goes_on = following.launched_at < inf and following.chain == status.chain
        if not goes_on or row + 1 == shared.frames[slot].stop:
            start = now
    status.expected_end = start + seconds
    first = status.home * POINTS
    for point in range(next_point(planner, start), next_point(planner, status.expected_end)):
        planner.held[first + point] += cost.sms


def next_point(planner: Planner, time: float) -> int:
    """The index of the first point of the prediction at or after this time."""
    if not time > planner.now:  # a policy may pass NaN
        return 0
    points = min((time - planner.now) / planner.point_seconds, POINTS)
    return int(points) + (int(points) < points)


def free_sms_during(planner: Planner, id: int, start: float, end: float) -> int:
    """The fewest SMs that are predicted to be free at any time of an interval."""
    predict(planner)
    first, most = min(next_point(planner, start), POINTS - 1), 0
    for point in range(first, max(next_point(planner, end), first + 1)):
        most = max(most, planner.held[id * POINTS + point])
    return max(planner.shared.devices[id].usable_sms - most, 0)


def wait_seconds(planner: Planner, slot: int, row: int, id: int) -> float:
    """How long an instruction is predicted to wait for SMs there, once its inputs are ready."""
    predict(planner)
    shared = planner.shared
    claim = shared.costs[id * shared.cost_count + shared.instructions[row].cost].sms
    room = max(shared.devices[id].usable_sms - claim, 0)
    point = first = next_point(planner, ready_at(planner, slot, row))
    while point < POINTS and planner.held[id * POINTS + point] > room:
        point += 1
    return (point - first) * planner.point_seconds
