"""Compiled: early refusal of frames that cannot make their deadline, in fair shares between RUs."""

from megastation.native import Record, Table, record

MOST_OWED = 8  # refusals by which one RU may be behind another before the rest is forgotten
# A forecast wait is stretched by a factor that rises with each frame that misses its deadline, and
# falls with each that does not. It settles where this share of those admitted miss.
MISSING_SHARE = 0.02
STRETCH_STEP = 0.04
LEAST_STRETCH = 0.9  # where it starts; low, since only admitted frames can correct it
MOST_STRETCH = 4.0
# On a shared device, a frame is expected to lose this share of its time alone for each unit of
# stretch.
UNFORESEEN = 0.1


@record
class Refusals(Record):
    """One RU's recent refusals."""

    count: int
    lapse_at: float
    asked_at: float
    delay: float  # the host's delay for its frames


@record
class Admission(Record):
    refusals: Table[Refusals]
    ru_count: int
    stretch: float
    # What follows is of the frame that is being decided, on its home device.
    now: float
    alone: float  # its forecast with no other frame there
    cost: float  # how much later each further frame on a device would end
    has_company: bool


def admits(
    admission: Admission, ru: int, allowed: float, left: float, ends: Table[float], devices: int
) -> bool:
    """Whether to admit a frame, which has `left` of its `allowed` seconds until its deadline.

    `ends` has its forecast latency on each device.
    """
    now, own, most, owed = admission.now, admission.refusals[ru], 0, 0
    for other in range(admission.ru_count):
        if admission.refusals[other].lapse_at <= now:
            admission.refusals[other].count = 0
        most = max(most, admission.refusals[other].count)
    refused, own.asked_at = max(own.count, most - MOST_OWED), now
    later = 0.0  # how much later the host gets to those RUs
    for other in range(admission.ru_count):
        if admission.refusals[other].count > refused and admission.refusals[other].asked_at != now:
            owed, later = owed + 1, max(later, admission.refusals[other].delay - own.delay)

    # It must fit behind a frame from each RU that has been refused more often.
    end = ranked(ends, devices, owed % devices) + owed // devices * admission.cost + later
    wait, slack = max(end - admission.alone, 0.0), left - admission.alone
    if slack >= 0 and admission.has_company:
        slack -= (admission.stretch - LEAST_STRETCH) * UNFORESEEN * admission.alone
    elif wait < 1e-9:
        return True  # no other frame is in its way, so refusing it would gain nothing
    if wait * admission.stretch <= slack:
        return True
    own.count, own.lapse_at = refused + 1, now + 2 * allowed
    return False


def is_refusing(admission: Admission, now: float) -> bool:
    """Whether any RU's frame has lately been refused."""
    found = False
    for ru in range(admission.ru_count):
        found |= admission.refusals[ru].lapse_at > now
    return found


def ranked(values: Table[float], count: int, rank: int) -> float:
    """The value that would be at this place if they were sorted."""
    found = values[0]
    for index in range(count):
        below = 0
        for other in range(count):
            below += values[other] < values[index] or (
                values[other] == values[index] and other < index
            )
            if below > rank:
                break
        if below == rank:
            found = values[index]
    return found


def stretched(stretch: float, has_missed: bool) -> float:
    """The new stretch, after an admitted frame has ended."""
    stretch *= 1 + STRETCH_STEP * (has_missed - MISSING_SHARE)
    return min(max(stretch, LEAST_STRETCH), MOST_STRETCH)
