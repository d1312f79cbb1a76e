"""Compiled: how an executor keeps the OpcodeInfoTable, from the times that its device reports."""

from megastation.scheduler.records import LOAD, STORE, Executor, Job
from megastation.scheduler.scales import used_bytes

WINDOW_FRAMES = 32  # a mean run time is taken over about this many frames' worth of commits
COPY_SHARE = 1 / 8  # the weight of each copy in the running mean of their rate
NOTABLY_SLOW = 2.0  # times the profile


def bytes_of(executor: Executor, row: int) -> int:
    whole = executor.costs[executor.shared.instructions[row].cost].bytes
    return used_bytes(executor.shared.status[row].size, whole)


def record_chain(executor: Executor, job: Job, now: float) -> None:
    shared, costs = executor.shared, executor.costs
    frame = shared.frames[job.slot]
    for row in range(job.start, job.stop):
        like = costs[costs[shared.instructions[row].cost].like]
        like.window_seconds += shared.status[row].seconds
        like.total_seconds += shared.status[row].seconds
        like.window_scales += shared.status[row].scale
        like.total_scales += shared.status[row].scale
        if shared.instructions[row].kind == LOAD:
            like.bytes_in += bytes_of(executor, row)
        elif shared.instructions[row].kind == STORE:
            like.bytes_out += bytes_of(executor, row)
    first = costs[shared.instructions[frame.first].cost]
    first.commits += job.stop - job.start
    if first.commits - first.window_opened >= WINDOW_FRAMES * (frame.stop - frame.first):
        first.window_opened = first.commits
        close_window(executor, job.slot)
    # One chain a frame is enough, unless the last ones were slow.
    if executor.progress.slow_chains or job.start == frame.first:
        time_against_profile(executor, job, now)


def close_window(executor: Executor, slot: int) -> None:
    """Update the mean times of this slot's program, and the longest paths that follow from them."""
    shared, costs, frame = executor.shared, executor.costs, executor.shared.frames[slot]
    for row in range(frame.first, frame.stop):
        cost = costs[shared.instructions[row].cost]
        if cost.window_scales:
            cost.seconds = cost.window_seconds / cost.window_scales
            cost.window_seconds = cost.window_scales = 0.0
        cost.seconds, cost.to_end = costs[cost.like].seconds, 0.0
    for row in range(frame.stop - 1, frame.first - 1, -1):
        instruction = shared.instructions[row]
        cost = costs[instruction.cost]
        cost.to_end += cost.seconds
        for edge in range(instruction.first_source, instruction.source_stop):
            source = costs[shared.instructions[shared.sources[edge]].cost]
            source.to_end = max(source.to_end, cost.to_end)


def scale_paths(executor: Executor, slot: int) -> None:
    """Work out the longest paths to the end of a frame that has scales of its own."""
    shared, operands, frame = executor.shared, executor.operands, executor.shared.frames[slot]
    for row in range(frame.first, frame.stop):
        operands[row].to_end = 0.0
    for row in range(frame.stop - 1, frame.first - 1, -1):
        instruction = shared.instructions[row]
        operands[row].to_end += executor.costs[instruction.cost].seconds * shared.status[row].scale
        for edge in range(instruction.first_source, instruction.source_stop):
            source = operands[shared.sources[edge]]
            source.to_end = max(source.to_end, operands[row].to_end)


def seconds_together(alone: float, crowded: float, share: float, count: int) -> float:
    """The time of `count` like instructions in one launch, each claiming `share` of the SMs.

    Those that fit beside the first add nothing.
    """
    return alone + min(crowded, alone * share) * max(count - 1 / share, 0.0)


def peers(executor: Executor, job: Job, row: int) -> int:
    """How many instructions ran in one launch with this row, itself included."""
    instructions, count = executor.shared.instructions, 0
    for each in range(job.start, job.stop if job.is_batch else 0):
        count += instructions[each].stage == instructions[row].stage
    return max(count, 1)


def time_against_profile(executor: Executor, job: Job, now: float) -> None:
    """Detect a slow device, by comparing a chain's times with the profile.

    Contention slows some kernels, but a slow device slows them all, even with little to do.
    """
    shared, progress, least = executor.shared, executor.progress, 0.0
    for row in range(job.start, job.stop):
        cost = executor.costs[shared.instructions[row].cost]
        if cost.sms and cost.alone:
            count, share = peers(executor, job, row), cost.sms / executor.device.sms
            usual = seconds_together(cost.alone, cost.crowded, share, count) / count
            # A light frame may well save less than its scale says, with no fault of the device's.
            ratio = shared.status[row].seconds / usual / max(shared.status[row].scale, 1.0)
            least = min(least, ratio) if least else ratio
    jobs = progress.waiting + progress.queued + progress.launched
    is_idle = progress.open_frames == 1 if job.is_batch else jobs <= shared.frames[job.slot].strands
    if 0 < least < NOTABLY_SLOW:
        progress.slow_chains = 0
    elif least and (progress.slow_chains or is_idle):
        progress.slowness = min(least, progress.slowness) if progress.slow_chains else least
        progress.slow_chains, progress.timed_at = progress.slow_chains + 1, now
        for row in range(job.start + 1, job.stop if job.is_batch else 0):
            progress.slow_chains += shared.instructions[row].opens_strand


def nominal_copy_seconds(executor: Executor, job: Job) -> float:
    return bytes_of(executor, job.start) / executor.device.link_bytes_per_second


def record_copy(executor: Executor, job: Job) -> None:
    progress, nominal = executor.progress, nominal_copy_seconds(executor, job)
    executor.costs[executor.shared.instructions[job.start].cost].bytes_in += bytes_of(
        executor, job.start
    )
    left = progress.copying - nominal
    progress.copying = left if left > 1e-12 else 0.0  # sheds rounding residue
    if nominal:
        slowdown = (job.seconds / nominal - 1) / executor.device.link_bytes_per_second
        progress.copy_slowdown += (slowdown - progress.copy_slowdown) * COPY_SHARE
