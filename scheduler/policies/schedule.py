"""Compiled: when each resource of a device is busy with the frames that it has been given.

To be quick, this model is far coarser than `forecast`: a resource does one frame's work after
another's. Starts and ends are on the clock.
"""

from megastation.native import Record, Table, record, table
from megastation.scheduler.policies.forecast import (
    COMPUTE,
    INBOUND,
    OUTBOUND,
    Outline,
    ResourceSeconds,
)

RESOURCES = 3
PACKING = 1.2  # a frame keeps the next from the SMs for this many times its work


@record
class Use(Record):
    """A frame's use of one resource."""

    lead: float  # from the frame's start until there is work for it
    work: float
    tail: float  # from the end of that work to the frame's


@record
class Period(Record):
    """The latest period in which a resource is busy."""

    start: float
    end: float
    ready: float  # when the last frame's work could begin


@record
class Schedule(Record):
    """When one device's resources are busy. It outlasts changes to the rest of the pool."""

    alone: Table[float]  # by RU, a frame's latency with no other there; 0 until one is offered
    overruns: Table[float]  # by RU, the most by which frames have lately passed their forecast
    uses: Table[Use]  # by RU and resource
    booked: Table[Period]  # by resource
    tried: Table[Period]  # the same, with frames that may come
    pace: float  # seconds that a second of the board's work takes on its SMs


def new_schedule(rus: int) -> Schedule:
    by_ru = table(float, rus), table(float, rus), table(Use, rus * RESOURCES)
    return Schedule(*by_ru, table(Period, RESOURCES), table(Period, RESOURCES), 1.0)


def describe(schedule: Schedule, ru: int, outline: Outline, alone: float, slowness: float) -> None:
    """Record how the RU's frames use this device, assuming that they are like this one.

    The outline must have at least one leaf.
    """
    leaf, pace = outline.leaves[outline.leaf_count - 1], outline.crowding * slowness
    schedule.alone[ru], schedule.pace = alone, pace
    weights, after = outline.weights_ready * slowness, leaf.after * slowness
    use = schedule.uses[ru * RESOURCES + INBOUND]
    use.lead, use.work = outline.steps[0].release, outline.inbound
    use.tail = leaf.before * slowness + after - leaf.inbound
    use = schedule.uses[ru * RESOURCES + COMPUTE]
    use.lead, use.work = max(weights - outline.roots_compute * pace, 0.0), outline.compute * pace
    use.tail = after + max(outline.outbound - use.work, -leaf.compute * pace)
    use = schedule.uses[ru * RESOURCES + OUTBOUND]
    use.lead, use.work, use.tail = weights + after - leaf.outbound, outline.outbound, 0.0
    explained = leaf.release + leaf.before * slowness + after
    for row in range(ru * RESOURCES, (ru + 1) * RESOURCES):
        use = schedule.uses[row]
        use.tail = max(use.tail, 0.0)
        explained = max(explained, use.lead + use.work + use.tail)
    for row in range(ru * RESOURCES, (ru + 1) * RESOURCES):  # agree with the finer forecast
        use = schedule.uses[row]
        use.tail += max(alone - explained, 0.0)
        use.lead = min(use.lead, alone - use.work - use.tail)


def occupy(schedule: Schedule, periods: Table[Period], ru: int, start: float, share: float) -> None:
    """Add a share of a frame's work to `periods`. A negative share takes some back."""
    for resource in range(RESOURCES):
        use, period = schedule.uses[ru * RESOURCES + resource], periods[resource]
        ready, work = start + use.lead, use.work * share * (PACKING if resource == COMPUTE else 1.0)
        if work > 0 and ready > period.end:
            period.start = period.end = ready
        elif work > 0 and ready < period.start:  # some is done before the work that was there
            early = min(period.start - ready, work)
            period.start, period.end = period.start - early, period.end - early
        period.end, period.ready = period.end + work, max(period.ready, ready)


def latency_on(schedule: Schedule, ru: int, start: float) -> float:
    """The latency of one more frame, after those in `tried`."""
    wait, end = 0.0, start + schedule.alone[ru]
    for resource in range(RESOURCES):
        use, period = schedule.uses[ru * RESOURCES + resource], schedule.tried[resource]
        wait = max(wait, min(period.end + use.work + use.tail - end, end - period.start))
    return schedule.alone[ru] + wait


def begin_trial(schedule: Schedule) -> None:
    for resource in range(RESOURCES):
        to, period = schedule.tried[resource], schedule.booked[resource]
        to.start, to.end, to.ready = period.start, period.end, period.ready


def correct(schedule: Schedule, load: ResourceSeconds, now: float) -> None:
    """Cut the booked work down to what the board shows, so that errors do not add up."""
    limit(schedule.booked[INBOUND], load.inbound, now)
    limit(schedule.booked[COMPUTE], load.compute * schedule.pace * PACKING, now)
    limit(schedule.booked[OUTBOUND], load.outbound, now)


def limit(period: Period, work: float, now: float) -> None:
    period.end = min(period.end, max(now, period.ready) + work)
    period.start = min(period.start, period.end)
