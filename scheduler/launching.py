"""Compiled: one round of launches from an executor's queue, by LROC.

`rules.Lroc.round` is the same rule in plain Python, and tests check that the two agree.
"""

from megastation.scheduler.jobs import (
    claim,
    is_ready,
    launch,
    launch_stop,
    running_predecessor,
)
from megastation.scheduler.records import (
    BACKGROUND,
    COALESCED,
    FITS,
    LEAST_SLACK,
    NONE,
    NORMAL,
    OVER_COMMIT,
    Executor,
    Queued,
)

# A kernel that claims more than this share of a GPU would wait until the GPU was nearly idle, or
# for ever if it claims more than all. So it may start on any free SM, and runs in waves.
WAVES_SHARE = 2 / 3
IDLE_SMS = 12  # giving back fewer than these is not worth a launch of its own


def launch_by_lroc(executor: Executor, now: float) -> None:
    rule, progress, sms = executor.shared.rule, executor.progress, executor.device.usable_sms
    is_full = False
    filling = NONE  # the part of a stage that this round has let fill the GPU
    for position in range(progress.queued):
        entry, free = executor.queue[position], max(sms - progress.held_sms, 0)
        id = entry.id
        if rule.least_slack and entry.latest_start - now < rule.urgency:
            stop = launch_stop(executor, id, executor.jobs[id].stop - id)
            launch(executor, entry, stop, NORMAL, NONE, LEAST_SLACK, now)
        elif is_full and (
            not rule.reorder or (executor.device.is_cpu and not free and filling < 0)
        ):
            break  # on a CPU every chain needs a worker
        elif has_inputs(executor, entry):
            fits = entry.sms <= free
            if entry.sms > sms * WAVES_SHARE:
                fits = free > 0 or (filling != NONE and is_same_kernel(executor, id, filling))
                if fits:
                    filling = id if executor.shared.instructions[id].has_parts else NONE
            if fits:
                launch(
                    executor, entry, stop_within(executor, id, entry.sms), NORMAL, NONE, FITS, now
                )
            is_full |= not fits

    for position in range(progress.queued if rule.over_commit and is_full else 0):
        entry = executor.queue[position]
        if entry.is_delayed and entry.id != NONE and has_inputs(executor, entry):
            stop = stop_within(executor, entry.id, entry.sms)
            launch(executor, entry, stop, BACKGROUND, NONE, OVER_COMMIT, now)
            break

    for position in range(progress.queued if rule.coalesce else 0):
        entry = executor.queue[position]
        if not entry.is_ready and entry.id != NONE:
            before = running_predecessor(executor, entry.id)
            if before != NONE and entry.sms <= executor.jobs[before].peak_sms:
                stop = stop_within(executor, entry.id, executor.jobs[before].peak_sms)
                launch(executor, entry, stop, NORMAL, NONE, COALESCED, now)


def has_inputs(executor: Executor, entry: Queued) -> bool:
    if not entry.is_ready:
        entry.is_ready = is_ready(executor, executor.jobs[entry.id])
    return entry.is_ready


def is_same_kernel(executor: Executor, chain: int, other: int) -> bool:
    """Whether two chains start with parts of one stage, which then share one claim on the SMs."""
    first, second = executor.shared.instructions[chain], executor.shared.instructions[other]
    is_same_frame = executor.jobs[chain].slot == executor.jobs[other].slot
    return is_same_frame and first.symbol == second.symbol and first.opcode == second.opcode


def stop_within(executor: Executor, id: int, reserved: int) -> int:
    """The row at which a launch stops, if it has `reserved` SMs. See `Lroc._run_within`."""
    job, count, peak = executor.jobs[id], 0, 0
    for row in range(job.start, job.stop if executor.shared.rule.coalesce else job.start + 1):
        wanted = claim(executor, row)
        if wanted > reserved or 0 < wanted < peak - IDLE_SMS:
            break
        count, peak = count + 1, max(peak, wanted)
    return launch_stop(executor, id, count)
