"""Compiled: one round of launches by the rule `rules.AtOnce`, which never waits for free SMs."""

from math import inf

from megastation.scheduler.jobs import (
    launch,
    launch_stop,
    running_predecessor,
)
from megastation.scheduler.launching import has_inputs
from megastation.scheduler.records import (
    CHAIN,
    EARLY,
    KERNEL,
    MOST_STREAMS,
    NONE,
    NORMAL,
    ONE_STREAM,
    STORE,
    URGENT,
    Executor,
    Job,
)

ROUND_TRIP = 200e-6  # ample for a commit to be seen, and the next chain to get going
# A chain's Store is worth overlapping if it takes more than this share of its time on the SMs.
LEAST_STORING = 0.5
SPARE_STREAMS = 0.25  # the share of streams that waiting chains must leave idle for other frames
TIGHT_SLACK = 0.25  # of the time allowed; with less, a CPU's chain is urgent


def launch_at_once(executor: Executor, now: float) -> None:
    rule = executor.shared.rule
    if rule.stalls:
        launch_in_order(executor, now)
        return
    if rule.prioritised and not (rule.one_stream or executor.device.is_cpu):
        launch_by_deadline(executor, now)
        return
    for position in range(executor.progress.queued):
        entry = executor.queue[position]
        job = executor.jobs[entry.id]
        frame, stop = executor.shared.frames[job.slot], launch_stop(executor, entry.id, job.stop)
        if rule.one_stream:
            stream = (frame.number + 3 * frame.ru) % executor.device.streams
            launch(executor, entry, stop, NORMAL, stream, ONE_STREAM, now)
        elif has_inputs(executor, entry) or may_block_a_stream(executor, NORMAL):
            is_tight = frame.realtime and 0 <= job.latest_start - now < TIGHT_SLACK * frame.allowed
            priority = URGENT if rule.prioritised and is_tight else NORMAL
            launch(executor, entry, stop, priority, NONE, EARLY, now)


def launch_by_deadline(executor: Executor, now: float) -> None:
    """Launch on a GPU. The frame that is due first is urgent, and so is work that reads the
    weights.

    A launch cannot be taken back. So a chain stays in the queue, which is in order of slack, while
    it would wait behind another on its stream, or while its priority may yet rise.
    """
    shared, first_due = executor.shared, inf
    for slot in range(shared.slot_count):
        if shared.on_device[slot * shared.device_count + executor.id].jobs:
            first_due = min(first_due, shared.frames[slot].deadline)
    for position in range(executor.progress.queued):
        entry = executor.queue[position]
        job, head = executor.jobs[entry.id], shared.instructions[entry.id]
        is_later = shared.frames[job.slot].deadline > first_due
        is_early = head.is_pilot or head.first_source == head.source_stop
        priority = NORMAL if is_later and is_early else URGENT
        is_held = not (job.has_stream or finds_a_stream(executor, entry.id, priority))
        if not (is_held or has_inputs(executor, entry)):
            is_held = is_later and lacks_weights(executor, entry.id)
            is_held = is_held or not may_block_a_stream(executor, priority)
        stop = job.start if is_held else launch_stop(executor, entry.id, job.stop)
        if not (is_held or has_enough_under_way(executor, job, stop)):
            launch(executor, entry, stop, priority, NONE, EARLY, now)


def launch_in_order(executor: Executor, now: float) -> None:
    """Launch only the first chain, since what is left of it may have to stall all the others."""
    first = 0
    for position in range(1, executor.progress.queued):
        if comes_before(executor, executor.queue[position].id, executor.queue[first].id):
            first = position
    id = executor.queue[first].id
    for position in range(executor.progress.waiting):
        other = executor.waiting[position]
        if waits_for_another_device(executor, other, now) and comes_before(executor, other, id):
            return
    stop = launch_stop(executor, id, executor.jobs[id].stop - id)
    launch(executor, executor.queue[first], stop, NORMAL, NONE, EARLY, now)
    executor.progress.has_changed = True


def comes_before(executor: Executor, chain: int, other: int) -> bool:
    """The order of `launch_in_order`.

    All devices share it, and sources come first in it, so no two devices wait for each other.
    """
    frames, jobs = executor.shared.frames, executor.jobs
    start, others = frames[jobs[chain].slot].start, frames[jobs[other].slot].start
    return start < others or (start == others and chain < other)


def waits_for_another_device(executor: Executor, id: int, now: float) -> bool:
    job, is_waiting = executor.jobs[id], False
    if job.kind == CHAIN and job.arrives_at <= now:
        head = executor.shared.instructions[job.start]
        for edge in range(head.first_source, head.source_stop):
            operand = executor.operands[executor.shared.sources[edge]]
            is_waiting |= operand.is_imported and operand.writer == NONE
    return is_waiting


def may_block_a_stream(executor: Executor, priority: int) -> bool:
    """Whether a chain may be launched before its inputs are here, and so block a stream.

    Other frames may need that stream.
    """
    if executor.device.is_cpu or idle_share(executor, priority) > SPARE_STREAMS:
        return True
    frames = 0
    for slot in range(executor.shared.slot_count):
        frames += executor.shared.frames[slot].is_open
    return frames == 1


def has_enough_under_way(executor: Executor, job: Job, stop: int) -> bool:
    """Whether to hold back a chain that ends in a Store, as enough like it are running.

    Enough keep both the SMs and the link busy, counting those that are due no later. With more, all
    would compute before any stored, since a GPU takes kernels in order of age. Priorities do not
    help, as the link has none.
    """
    instructions, frames = executor.shared.instructions, executor.shared.frames
    if job.is_batch or instructions[stop - 1].kind != STORE:
        return False
    latency, computing, under_way = ROUND_TRIP, 0.0, 0.0
    for row in range(job.start, stop):
        cost = executor.costs[instructions[row].cost]
        latency += cost.alone
        computing += cost.crowded * (instructions[row].kind == KERNEL)
    storing = executor.costs[instructions[stop - 1].cost].crowded
    if storing <= LEAST_STORING * computing:
        return False
    for position in range(executor.progress.launched):
        other = executor.jobs[executor.launched[position].id]
        if other.kind != CHAIN or other.start == other.stop:
            continue
        is_ahead = frames[other.slot].deadline <= frames[job.slot].deadline
        is_running = other.slot == job.slot or not lacks_weights(executor, other.start)
        if instructions[other.stop - 1].kind == STORE and is_ahead and is_running:
            under_way += executor.costs[instructions[other.stop - 1].cost].crowded
    return under_way * max(computing / storing, 1.0) > latency


def lacks_weights(executor: Executor, id: int) -> bool:
    """Whether a data symbol's chain still waits for a result of the pilots, such as ZF's."""
    shared, is_lacking = executor.shared, False
    head = shared.instructions[id]
    for edge in range(head.first_source, head.source_stop):
        source = shared.sources[edge]
        is_lacking |= (
            shared.instructions[source].is_pilot and not executor.operands[source].is_present
        )
    return is_lacking and not head.is_pilot


def finds_a_stream(executor: Executor, id: int, priority: int) -> bool:
    before = running_predecessor(executor, id)
    follows = before != NONE and executor.jobs[before].priority == priority
    return follows or idle_share(executor, priority) > 0


def idle_share(executor: Executor, priority: int) -> float:
    idle = 0
    for stream in range(executor.device.streams):
        idle += not executor.tails[priority * MOST_STREAMS + stream]
    return idle / executor.device.streams
