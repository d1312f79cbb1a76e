"""Compiled: an executor's jobs, from waiting through the queue to their launch."""

from ctypes import sizeof
from math import inf

from megastation.native import address, c_function, fence
from megastation.scheduler.opcode_info import nominal_copy_seconds
from megastation.scheduler.plans import is_answered
from megastation.scheduler.records import (
    CHAIN,
    COPY,
    EXPORT,
    FETCH,
    IDLE,
    LAUNCHED,
    LOAD,
    MOST_STREAMS,
    NONE,
    NORMAL,
    QUEUED,
    STARTED,
    URGENT,
    WAITING,
    Executor,
    Job,
    Launched,
    Queued,
)

QUEUED_BYTES = sizeof(Queued)

memmove = c_function("memmove")


def add_job(executor: Executor, id: int, kind: int, slot: int, start: int, stop: int) -> None:
    progress, job = executor.progress, executor.jobs[id]
    job.kind, job.state, job.slot, job.start, job.stop = kind, WAITING, slot, start, stop
    job.sequence, job.arrives_at, job.after = progress.sequence, inf, NONE
    job.priority, job.stream, job.peak_sms, job.held_sms = URGENT, 0, 0, 0
    job.is_delayed, job.has_successors, job.ended_at = False, False, inf
    job.fetched, job.has_stream = start, False
    job.is_batch = kind == CHAIN and executor.shared.status[start].is_batched
    progress.sequence, progress.is_settled = progress.sequence + 1, False
    executor.shared.on_device[slot * executor.shared.device_count + executor.id].jobs += 1
    executor.waiting[progress.waiting] = id
    progress.waiting += 1


def end_job(executor: Executor, job: Job) -> None:
    job.state = IDLE
    count_job_done(executor, job.slot)


def count_job_done(executor: Executor, slot: int) -> None:
    """Count off one of a frame's jobs here. After the last, this device has answered its orders.

    The last device to answer wakes the scheduler.
    """
    on_device = executor.shared.on_device[slot * executor.shared.device_count + executor.id]
    on_device.jobs -= 1
    if not on_device.jobs:
        executor.progress.open_frames -= 1
        fence()
        on_device.answered = on_device.taken
        fence()
        executor.progress.has_news |= is_answered(executor.shared, slot)


def first_lacking(executor: Executor, start: int, stop: int, promised_will_do: bool) -> int:
    """The first of these rows that reads an earlier operand that is not here, or else `stop`.

    An operand is *promised* if a launched job will write or copy it here. With `promised_will_do`,
    that counts as being here.
    """
    shared = executor.shared
    for row in range(start, stop):
        instruction = shared.instructions[row]
        for edge in range(instruction.first_source, instruction.source_stop):
            source = shared.sources[edge]
            operand = executor.operands[source]
            is_promised = promised_will_do and operand.writer != NONE
            if source < start and not (operand.is_present or is_promised):
                return row
    return stop


def is_ready(executor: Executor, job: Job) -> bool:
    """Whether its first instruction's inputs have all committed."""
    return first_lacking(executor, job.start, job.start + 1, False) > job.start


def advance(executor: Executor, now: float) -> None:
    """Give up what is past its time, launch copies and exports, and queue the chains that can be.

    A copy starts only when its source has committed, so no device ever blocks on another.
    """
    shared, progress, changes = executor.shared, executor.progress, executor.device.changes
    if progress.is_settled and now < progress.wake_at and changes == progress.changes:
        close_up_queue(executor)
        return
    fence()
    progress.is_settled, progress.is_blocked = True, False
    progress.wake_at, progress.changes, kept = inf, changes, 0
    for position in range(progress.queued):  # give up queued chains
        entry = executor.queue[position]
        if entry.id != NONE and not is_pending(executor, executor.jobs[entry.id], now):
            entry.id, progress.left = NONE, progress.left + 1
    close_up_queue(executor)

    for position in range(progress.waiting):  # copies go first, since they promise inputs
        id = executor.waiting[position]
        job = executor.jobs[id]
        if job.kind == CHAIN or not is_pending(executor, job, now):
            continue
        if job.kind == COPY and shared.status[job.start].is_published:
            fence()
            executor.operands[job.start].writer = id
            progress.copying += nominal_copy_seconds(executor, job)
            mark_launched(executor, id)
        elif job.kind == EXPORT and executor.operands[job.start].is_present:
            mark_launched(executor, id)
        else:
            progress.is_settled = False

    for position in range(progress.waiting):  # queue chains, and keep what must wait
        id = executor.waiting[position]
        job = executor.jobs[id]
        if not is_pending(executor, job, now):
            continue
        if job.is_batch:
            fetch(executor, id, now)
        if job.kind == CHAIN and can_queue(executor, job, now):
            enqueue(executor, id)
        else:
            executor.waiting[kept] = id
            kept += 1
    progress.waiting = kept


def close_up_queue(executor: Executor) -> None:
    """Remove from the queue the entries that have been launched or given up."""
    progress, queue, position, kept = executor.progress, executor.queue, 0, 0
    while position - kept < progress.left:
        if queue[position].id != NONE:
            move(queue[position], queue[kept], 1)
            kept += 1
        position += 1
    if progress.left:
        move(queue[position], queue[kept], progress.queued - position)
        progress.queued, progress.left = progress.queued - progress.left, 0


def move(first: Queued, to: Queued, count: int) -> None:
    memmove(address(to), address(first), count * QUEUED_BYTES)


def is_pending(executor: Executor, job: Job, now: float) -> bool:
    """Whether a job is still to be launched. If its time has passed, this gives it up."""
    if job.state != WAITING and job.state != QUEUED:
        return False
    give_up_at = executor.shared.frames[job.slot].give_up_at
    if give_up_at <= now:
        if job.has_stream:  # its fetches must end before the slot is free, so it is launched empty
            job.stop = job.start
            mark_launched(executor, job.start)
        else:
            end_job(executor, job)
        executor.progress.has_changed = True
        return False
    executor.progress.wake_at = min(executor.progress.wake_at, give_up_at)
    return True


def fetch(executor: Executor, id: int, now: float) -> None:
    """Launch a batch's Loads whose symbols have arrived. Neighbours among those are one copy."""
    shared, batch, last = executor.shared, executor.jobs[id], NONE
    while batch.fetched < batch.stop:
        row, instruction = batch.fetched, shared.instructions[batch.fetched]
        if instruction.kind == LOAD:
            arrives_at = shared.status[row].arrives_at
            if arrives_at > now:
                executor.progress.wake_at = min(executor.progress.wake_at, arrives_at)
                return
            fence()  # the samples were written before their time of arrival
            if not batch.has_stream:
                is_urgent = shared.rule.prioritised and not instruction.is_pilot
                take_stream(executor, id, URGENT if is_urgent else NORMAL, NONE)
                batch.has_stream = True
            if last == NONE or not follows(executor, row, executor.jobs[last].stop - 1):
                last = shared.row_count + row
                job = executor.jobs[last]
                job.kind, job.slot, job.start, job.ended_at = FETCH, batch.slot, row, inf
                job.priority, job.stream = batch.priority, batch.stream
                mark_launched(executor, last)
            executor.jobs[last].stop = row + 1
        batch.fetched += 1


def follows(executor: Executor, load: int, earlier: int) -> bool:
    """Whether the bytes of `load` come right after those of `earlier` in the frame's input."""
    first, second = executor.shared.instructions[earlier], executor.shared.instructions[load]
    return second.stage == first.stage and second.symbol == first.symbol + 1


def can_queue(executor: Executor, job: Job, now: float) -> bool:
    """Whether a chain's symbols have arrived, and its first instruction's inputs are promised.

    A batch or a CPU's chain is never cut, so all its instructions' inputs must be.
    """
    if job.arrives_at == inf:
        last = -inf
        for row in range(job.start, job.stop):
            last = max(last, executor.shared.status[row].arrives_at)
        job.arrives_at = last
        if last < inf and executor.shared.frames[job.slot].is_announced:
            fence()  # the samples were written before their time of arrival
    if job.arrives_at > now:
        executor.progress.wake_at = min(executor.progress.wake_at, job.arrives_at)
        return False
    stop = job.stop if executor.device.is_cpu or job.is_batch else job.start + 1
    has_inputs = first_lacking(executor, job.start, stop, True) == stop
    executor.progress.is_blocked |= not has_inputs
    return has_inputs


def claim(executor: Executor, row: int) -> int:
    return executor.costs[executor.shared.instructions[row].cost].sms


def enqueue(executor: Executor, id: int) -> None:
    """Insert a chain in the queue, which is ordered by latest start and then by fewer SMs."""
    progress, job = executor.progress, executor.jobs[id]
    to_end = executor.costs[executor.shared.instructions[job.start].cost].to_end
    if executor.shared.frames[job.slot].is_scaled:
        to_end = executor.operands[job.start].to_end
    job.state, job.latest_start = QUEUED, executor.shared.frames[job.slot].deadline - to_end
    position, sms = progress.queued, claim(executor, job.start)
    while position:
        ahead = executor.queue[position - 1]
        wins_a_tie = ahead.sms < sms or (ahead.sms == sms and ahead.sequence < job.sequence)
        if ahead.latest_start < job.latest_start or (
            ahead.latest_start == job.latest_start and wins_a_tie
        ):
            break
        position -= 1
    move(executor.queue[position], executor.queue[position + 1], progress.queued - position)
    entry = executor.queue[position]
    entry.id, entry.latest_start, entry.sms, entry.sequence = (
        id,
        job.latest_start,
        sms,
        job.sequence,
    )
    entry.is_ready, entry.is_delayed = is_ready(executor, job), job.is_delayed
    progress.queued += 1
    progress.has_changed = True


def mark_launched(executor: Executor, id: int) -> None:
    job, entry = executor.jobs[id], executor.launched[executor.progress.launched]
    job.state, entry.id, entry.priority = LAUNCHED, id, job.priority
    executor.progress.launched += 1
    executor.unstarted[job.priority] += 1


def take_launch(executor: Executor, entry: Launched) -> int:
    """Mark a launch as taken by the device, and return its job's id."""
    executor.unstarted[entry.priority] -= 1
    entry.priority = STARTED
    return entry.id


def running_predecessor(executor: Executor, id: int) -> int:
    """A launched chain that writes an input of this one's first instruction, or NONE.

    It must be the last on its stream, so that this one could follow it there.
    """
    instruction = executor.shared.instructions[executor.jobs[id].start]
    for edge in range(instruction.first_source, instruction.source_stop):
        operand = executor.operands[executor.shared.sources[edge]]
        if not operand.is_present and operand.writer != NONE:
            writer = executor.jobs[operand.writer]
            if executor.tails[writer.priority * MOST_STREAMS + writer.stream] == operand.writer + 1:
                return operand.writer
    return NONE


def launch_stop(executor: Executor, id: int, count: int) -> int:
    """The row at which a launch of at most `count` instructions stops.

    A chain may wait only at its start, so it is cut before any later instruction that would wait.
    """
    shared, job = executor.shared, executor.jobs[id]
    if job.is_batch:
        return job.stop
    stop, head = min(job.start + count, job.stop), shared.instructions[job.start]
    for row in range(job.start + 1, job.start if executor.device.is_cpu else stop):
        for edge in range(
            shared.instructions[row].first_source, shared.instructions[row].source_stop
        ):
            source = shared.sources[edge]
            is_new = source < job.start and not executor.operands[source].is_present
            for head_edge in range(head.first_source, head.source_stop):
                is_new &= shared.sources[head_edge] != source
            if is_new:
                return row
    return stop


def take_stream(executor: Executor, id: int, priority: int, stream: int) -> None:
    """Put a job on a stream. With NONE, it follows its running predecessor or takes an idle one."""
    job, before = executor.jobs[id], running_predecessor(executor, id)
    if stream == NONE and before != NONE and executor.jobs[before].priority == priority:
        stream = executor.jobs[before].stream
    if stream == NONE:
        stream = job.sequence % executor.device.streams  # if none is idle
        for each in range(executor.device.streams - 1, -1, -1):
            if not executor.tails[priority * MOST_STREAMS + each]:
                stream = each
    executor.tails[priority * MOST_STREAMS + stream] = id + 1
    job.priority, job.stream = priority, stream


def launch(
    executor: Executor, entry: Queued, stop: int, priority: int, stream: int, why: int, now: float
) -> None:
    """Launch a queued chain up to `stop`; the rest waits as a chain of its own."""
    id, entry.id = entry.id, NONE
    shared, progress, job = executor.shared, executor.progress, executor.jobs[id]
    progress.left += 1
    if stop < job.stop:
        add_job(executor, stop, CHAIN, job.slot, stop, job.stop)
        executor.jobs[stop].is_delayed, job.stop = job.is_delayed, stop

    if job.has_stream:
        priority, stream = job.priority, job.stream
    take_stream(executor, id, priority, stream)

    for row in range(job.start, stop):
        status, instruction = shared.status[row], shared.instructions[row]
        status.chain, status.launched_because, status.launched_at = job.start, why, now
        status.priority, status.stream, status.worker = job.priority, job.stream, NONE
        job.peak_sms = max(job.peak_sms, claim(executor, row))
        for edge in range(instruction.first_source, instruction.source_stop):
            source = shared.sources[edge]
            operand = executor.operands[source]
            if source < job.start and not (operand.is_present or operand.is_imported):
                job.after = max(job.after, operand.writer)
        executor.operands[row].writer = id
        if progress.is_blocked and instruction.last_reader >= stop:
            progress.is_settled = False
    if job.after == NONE:
        job.held_sms = job.peak_sms
        progress.held_sms += job.held_sms
    else:
        executor.jobs[job.after].has_successors = True
    mark_launched(executor, id)
