"""Compiled: the executor, which is the paper's per-GPU scheduler. The same runs on every device.

A device calls `step` whenever anything may have changed, and at `progress.wake_at`. It carries out
the jobs that `next_job` gives it, each after the launched writers of its inputs, and calls `commit`
as each one ends, except for a fetch. `records.Job` describes the kinds of job.
"""

from ctypes import sizeof

from megastation.native import address, fence
from megastation.scheduler.at_once import launch_at_once
from megastation.scheduler.jobs import (
    add_job,
    advance,
    count_job_done,
    end_job,
    mark_launched,
    memmove,
    take_launch,
)
from megastation.scheduler.launching import launch_by_lroc
from megastation.scheduler.opcode_info import bytes_of, record_chain, record_copy, scale_paths
from megastation.scheduler.records import (
    AT_ONCE,
    BY_LROC,
    CHAIN,
    COPY,
    EXPORT,
    FETCH,
    MOST_STREAMS,
    NONE,
    PRIORITIES,
    SKIPPED,
    STARTED,
    TRIAL,
    TRIAL_ROUND,
    Executor,
    Job,
    Launched,
    Order,
)

LAUNCHED_BYTES = sizeof(Launched)


def step(executor: Executor, now: float) -> None:
    """Take new orders, queue the jobs that are ready, and launch by the policy's rule."""
    progress, rule = executor.progress, executor.shared.rule
    progress.steps += 1
    while progress.orders < executor.device.orders:
        fence()
        take_order(executor, executor.orders[progress.orders % executor.most_orders], now)
        progress.orders += 1
    if progress.known_sms != executor.device.usable_sms:
        progress.known_sms, progress.has_changed = executor.device.usable_sms, True

    advance(executor, now)
    while progress.has_changed and progress.queued:
        progress.has_changed = False
        if rule.kind == BY_LROC:
            launch_by_lroc(executor, now)
        elif rule.kind == AT_ONCE:
            launch_at_once(executor, now)
        else:
            progress.asks = progress.has_news = True
        advance(executor, now)  # what was launched may let further chains into the queue


def take_order(executor: Executor, order: Order, now: float) -> None:
    shared, slot = executor.shared, order.slot
    frame = shared.frames[slot]
    on_device = shared.on_device[slot * shared.device_count + executor.id]
    if on_device.serial != frame.serial:
        on_device.serial, on_device.begun_at = frame.serial, now
        for row in range(frame.first, frame.stop):
            operand = executor.operands[row]
            operand.writer = NONE
            operand.is_imported = operand.is_exported = False
            operand.is_present = shared.status[row].size == SKIPPED  # so that nothing waits for it
        if frame.is_scaled:
            scale_paths(executor, slot)
    on_device.taken += 1
    executor.progress.open_frames += not on_device.jobs
    on_device.jobs += 1  # the order itself, so that one that brings no work is answered too
    if order.round == TRIAL_ROUND:
        launch_trials(executor, slot)
    else:
        add_chains(executor, slot, order.round, now)
    count_job_done(executor, slot)


def add_chains(executor: Executor, slot: int, round: int, now: float) -> None:
    """Make this round's chains, and the copies and exports that the plan now calls for."""
    shared, here = executor.shared, executor.id
    frame, chain = shared.frames[slot], NONE
    for row in range(frame.first, frame.stop):
        status, instruction = shared.status[row], shared.instructions[row]
        if not 0 < status.round <= round:
            continue
        if status.size == SKIPPED:
            if status.round == round and status.home == here:
                status.ended_at, status.seconds, status.chain = now, 0.0, NONE
                executor.costs[shared.instructions[frame.first].cost].commits += 1
            continue
        for edge in range(instruction.first_source, instruction.source_stop):
            source = shared.sources[edge]
            writer, operand = shared.status[source], executor.operands[source]
            is_remote = writer.home != status.home and writer.size != SKIPPED
            if not (0 < writer.round <= round and is_remote):
                continue
            if status.home == here and not operand.is_imported:
                operand.is_imported = True
                add_job(executor, source, COPY, slot, source, source + 1)
            elif writer.home == here and not operand.is_exported:
                operand.is_exported = True
                if executor.device.has_relays:
                    add_job(executor, shared.row_count + source, EXPORT, slot, source, source + 1)
                elif operand.is_present:
                    executor.progress.has_published = True
        if status.round == round and status.home == here:
            continues = chain != NONE and executor.jobs[chain].stop == row
            if not continues or (instruction.opens_strand and not status.is_joined):
                chain = row
                add_job(executor, chain, CHAIN, slot, row, row)
            executor.jobs[chain].stop = row + 1
            executor.jobs[chain].is_delayed |= status.is_delayed


def launch_trials(executor: Executor, slot: int) -> None:
    """Launch the profiler's trials: the same instructions several times, across all streams."""
    device = executor.device
    for number in range(device.trials):
        id = 2 * executor.shared.row_count + number
        add_job(executor, id, TRIAL, slot, device.trial_start, device.trial_stop)
        job = executor.jobs[id]
        job.priority, job.stream = number % PRIORITIES, number // PRIORITIES % device.streams
        mark_launched(executor, id)


def next_job(executor: Executor) -> int:
    """Hand the device the earliest launch that it has not yet taken, or NONE."""
    for position in range(executor.progress.launched):
        if executor.launched[position].priority != STARTED:
            id = take_launch(executor, executor.launched[position])
            if executor.jobs[id].kind == FETCH:
                forget_launch(executor, position)
            return id
    return NONE


def forget_launch(executor: Executor, position: int) -> None:
    launched, progress = executor.launched, executor.progress
    progress.launched -= 1
    later = (progress.launched - position) * LAUNCHED_BYTES
    memmove(address(launched[position]), address(launched[position + 1]), later)


def set_end_times(executor: Executor, job: Job, now: float) -> None:
    """Set when each instruction of a chain ended, working back from `now` by their times."""
    shared, last_stage, time = executor.shared, 0, now
    for row in range(job.start, job.stop if job.is_batch else 0):
        last_stage = max(last_stage, shared.instructions[row].stage)
    for stage in range(last_stage, -1, -1):
        for row in range(job.stop - 1, job.start - 1, -1):
            if not job.is_batch or shared.instructions[row].stage == stage:
                shared.status[row].ended_at = time
                time -= shared.status[row].seconds


def commit(executor: Executor, id: int, now: float) -> None:
    """Record that a job has ended.

    The device has set the copy's or each instruction's `seconds`.
    """
    shared, progress, job = executor.shared, executor.progress, executor.jobs[id]
    launched, position = executor.launched, 0
    while launched[position].id != id:
        position += 1
    progress.heard_at, progress.has_changed = now, True
    forget_launch(executor, position)
    for each in range(position, progress.launched if job.has_successors else 0):
        successor = executor.jobs[launched[each].id]
        if successor.after == id:
            successor.after, successor.held_sms = NONE, successor.peak_sms
            progress.held_sms += successor.held_sms
    progress.commits += 1
    progress.held_sms -= job.held_sms
    job.ended_at = now
    fence()  # results must be visible before they are published

    if job.kind == CHAIN:
        if executor.tails[job.priority * MOST_STREAMS + job.stream] == id + 1:
            executor.tails[job.priority * MOST_STREAMS + job.stream] = 0
        set_end_times(executor, job, now)
        for row in range(job.start, job.stop):
            status, operand = shared.status[row], executor.operands[row]
            operand.is_present = True
            if not executor.device.has_relays:
                status.is_published = True
                progress.has_published |= operand.is_exported
        record_chain(executor, job, now)
    elif job.kind == COPY:
        executor.operands[job.start].is_present = True
        record_copy(executor, job)
    elif job.kind == EXPORT:
        shared.status[job.start].is_published = progress.has_published = True
        executor.costs[shared.instructions[job.start].cost].bytes_out += bytes_of(
            executor, job.start
        )
    end_job(executor, job)
