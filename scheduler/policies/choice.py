"""Compiled: `auto`'s choice of a frame's home and helpers. `auto.py` defines these words."""

from math import inf

from megastation.native import address
from megastation.scheduler.policies.admission import admits, is_refusing
from megastation.scheduler.policies.forecast import NOISE, Candidate, add, forecast
from megastation.scheduler.policies.ledger import Ledger, book
from megastation.scheduler.policies.lookahead import cost_of, expect, fourth_power
from megastation.scheduler.policies.schedule import describe, occupy
from megastation.scheduler.policies.timing import time_outline

REFUSED = -1
LEAST_GAIN = 0.03  # the share of the latency that a further helper must save
MOST_HELPERS = 7
# A full pool may have devices too crowded to be a home, whose links are free. They help a frame
# that would wait this share of its latency.
LONG_WAIT, MOST_IN_FULL_POOL = 0.15, 2
# An overrun fades by this for each frame of its RU, so that an avoided device is tried again.
OVERRUN_KEPT = 0.98
LAPSE = 1.5  # an RU is idle after this many frame times, or latencies if longer
# What counts against a home, beside the frame's time alone there.
WAIT_WEIGHT = 3.0  # a frame that waits makes those beside it and after it wait too
COMPANY_WEIGHT = 1 / 4  # of the work of the RUs that have been using it, which keeps homes steady
BUSY_WEIGHT = 1 / 64  # of its work, which settles near ties for the one that has less


def estimate_homes(ledger: Ledger) -> None:
    """Forecast the current frame on each candidate that has changed."""
    idle = ledger.candidates[ledger.candidate_count]
    for index in range(ledger.candidate_count):
        candidate, estimate = ledger.candidates[index], ledger.estimates[index]
        outline = ledger.outlines[index]
        is_timed = outline.timed_for == candidate.sms and not ledger.is_scaled
        if is_timed and estimate.is_current and address(candidate.outline) == address(outline):
            continue
        idle.outline = candidate.outline = outline
        if not is_timed:
            outline.timed_for = 0 if ledger.is_scaled else candidate.sms
            idle.slowness, idle.delay = 1.0, 0.0
            time_outline(outline, ledger.scales, candidate.all_sms, candidate.all_sms)
            outline.latency = end_on(ledger, ledger.candidate_count)
            if candidate.sms < candidate.all_sms:
                time_outline(outline, ledger.scales, candidate.sms, candidate.all_sms)
        estimate.is_current, estimate.latency = True, outline.latency
        idle.slowness, idle.delay = candidate.slowness, candidate.delay
        noise = NOISE * outline.latency
        estimate.bias = candidate.bias - min(max(candidate.bias, -noise), noise)
        estimate.alone = end_on(ledger, ledger.candidate_count) + estimate.bias
        ledger.ends[index] = max(end_on(ledger, index), end_in_turn(ledger, index)) + estimate.bias


def end_in_turn(ledger: Ledger, index: int) -> float:
    """A bound on the frame's end, where the weights are ready only after its last symbol.

    Like frames then do the rest of their work one after another. The board's load does not show
    that, since it does not say when work can be done.
    """
    candidate, outline = ledger.candidates[index], ledger.outlines[index]
    if candidate.last_outline != address(outline) or not 0 < outline.window < outline.weights_ready:
        return 0.0
    computing = outline.compute * outline.crowding * candidate.slowness
    before = min(candidate.last_end - ledger.now, busy(candidate) + outline.weights_ready)
    return before + max(computing, outline.outbound)


def find_company(ledger: Ledger, ru: int) -> None:
    for index in range(ledger.candidate_count):
        ledger.candidates[index].sharers, ledger.candidates[index].company = 1, 0.0
    for other in range(ledger.admission.ru_count):
        last = ledger.last_frames[other]
        if other != ru and last.lapses_at > ledger.now:
            ledger.candidates[last.next_home].sharers += 1
            ledger.candidates[last.next_home].company += last.cost


def harm(ledger: Ledger, index: int) -> float:
    """The frame's latency there, plus the delay that it is likely to cause others."""
    candidate, estimate = ledger.candidates[index], ledger.estimates[index]
    others = candidate.company * COMPANY_WEIGHT + busy(candidate) * BUSY_WEIGHT
    loss = max(
        estimate.alone - estimate.latency, 0.0
    )  # squared, since a few slow frames make a tail
    wait = ledger.ends[index] - estimate.alone
    return estimate.alone + loss * loss / max(estimate.latency, 1e-9) + wait * WAIT_WEIGHT + others


def end_on(ledger: Ledger, candidate: int) -> float:
    ledger.chosen[0] = candidate
    return forecast(ledger.candidates, ledger.chosen, 1, ledger.deal)


def busy(candidate: Candidate) -> float:
    behind, beside = candidate.behind, candidate.beside
    most = max(behind.inbound, max(behind.compute, behind.outbound))
    return most + max(beside.inbound, max(beside.compute, beside.outbound))


def least_harmful(ledger: Ledger, taken: int) -> int:
    """The candidate with the least `harm`, other than the first `taken` of `chosen`; or -1.

    With none taken this picks a home, and otherwise a helper, which must not be slow.
    """
    best = -1
    for index in range(ledger.candidate_count):
        is_open = ledger.candidates[index].slowness == 1
        if not taken:
            is_open = ledger.estimates[index].cost <= ledger.most_cost
        if taken and ledger.is_full:
            is_open &= is_left_over(ledger, index)
        for position in range(taken):
            is_open &= ledger.chosen[position] != index
        if is_open and (best < 0 or harm(ledger, index) < harm(ledger, best) - 1e-12):
            best = index
    return best


def looks_ahead(ledger: Ledger) -> bool:
    """Whether later frames are considered. Only those that come at air time can be foreseen."""
    outline = ledger.outlines[0]
    return ledger.candidate_count > 1 and outline.window > 0 and outline.leaf_count > 0


def note_sender(ledger: Ledger, ru: int, start: float, allowed: float) -> None:
    sender = ledger.outlook.senders[ru]
    sender.frame_seconds, sender.allowed = ledger.outlines[0].frame_seconds, allowed
    sender.next_at, sender.least = max(sender.next_at, start + sender.frame_seconds), inf
    for index in range(ledger.candidate_count):
        schedule, alone = ledger.outlook.schedules[index], ledger.estimates[index].alone
        describe(schedule, ru, ledger.outlines[index], alone, ledger.candidates[index].slowness)
        schedule.overruns[ru] *= OVERRUN_KEPT
        sender.least = min(sender.least, alone)


def look_ahead(ledger: Ledger, ru: int, favourite: int, start: float) -> int:
    """The least harmful of the homes that cost about the least, with the next frames counted."""
    outlook = ledger.outlook
    bound = expect(outlook, start) + fourth_power(outlook.senders[ru].least)
    least = cost_of(outlook, ru, favourite, start, ledger.ends[favourite])
    if least <= bound + outlook.margin:
        return favourite
    ledger.estimates[favourite].cost, ledger.most_cost = least, least + outlook.margin
    for index in range(ledger.candidate_count):
        if index != favourite:
            cost, alone, end = inf, ledger.estimates[index].alone, ledger.ends[index]
            latest = alone + (end - alone) * max(ledger.admission.stretch, 1.0)
            # A frame does not give up its own deadline for those that may come.
            if end <= ledger.ends[favourite] or latest <= outlook.senders[ru].allowed:
                cost = cost_of(outlook, ru, index, start, end)
            ledger.estimates[index].cost = cost
            if cost < least:
                least, ledger.most_cost = cost, cost + outlook.margin
    return least_harmful(ledger, 0)


def enter(ledger: Ledger, ru: int, index: int, start: float, share: float) -> None:
    """Add a share of the frame to a candidate's schedule."""
    if looks_ahead(ledger):
        schedule = ledger.outlook.schedules[index]
        occupy(schedule, schedule.booked, ru, start, share)


def choose_home(
    ledger: Ledger, ru: int, start: float, deadline: float, delay: float, may_refuse: bool
) -> int:
    """Choose a frame's home and book its work there. Return that candidate, or REFUSED."""
    allowed, left, ledger.most_cost = deadline - start, deadline - ledger.now, inf
    for index in range(ledger.candidate_count):
        ledger.estimates[index].is_current &= ledger.candidates[index].delay == delay
        ledger.candidates[index].delay = delay
    estimate_homes(ledger)
    find_company(ledger, ru)
    home = least_harmful(ledger, 0)
    if looks_ahead(ledger):
        note_sender(ledger, ru, start, allowed)
        if ledger.now - start >= ledger.outlines[home].window:  # a replay, with all its work to do
            start = ledger.now
        if not is_refusing(ledger.admission, ledger.now):  # or the next frames may never run
            home = look_ahead(ledger, ru, home, start)
    outline, estimate = ledger.outlines[home], ledger.estimates[home]
    last = ledger.last_frames[ru]
    last.lapses_at = ledger.now + LAPSE * max(outline.frame_seconds, estimate.latency)
    last.cost = max(outline.inbound, outline.compute * outline.crowding, outline.outbound)
    last.next_home = last.home if last.cost > outline.frame_seconds else home
    last.home, last.frame_times = home, estimate.latency / outline.frame_seconds
    if may_refuse:
        admission = ledger.admission
        admission.now, admission.alone = ledger.now, estimate.alone
        admission.cost, admission.refusals[ru].delay = last.cost, delay
        admission.has_company = busy(ledger.candidates[home]) > 0
        if not admits(admission, ru, allowed, left, ledger.ends, ledger.candidate_count):
            return REFUSED
    candidate = ledger.candidates[home]
    candidate.last_end = ledger.now + ledger.ends[home] - estimate.bias
    candidate.last_outline, candidate.pace = address(outline), outline.crowding * candidate.slowness
    if outline.window and may_meet_others(ledger, home):
        candidate.sharers = max(candidate.sharers, 2)
    book(ledger, home, outline.inbound, outline.compute, outline.outbound)
    enter(ledger, ru, home, start, 1.0)
    ledger.may_spread = ledger.candidate_count > 1 and room_for_helpers(ledger, home) > 0
    if outline.window and ledger.ends[home] - estimate.alone > LONG_WAIT * estimate.latency:
        for index in range(ledger.candidate_count):
            ledger.may_spread |= is_left_over(ledger, index)
    return home


def may_meet_others(ledger: Ledger, home: int) -> bool:
    """Whether the frame has to wait, or some frames cannot have a whole device to themselves."""
    rus, spare, estimate = 0, 0, ledger.estimates[home]
    for index in range(ledger.candidate_count):
        spare += ledger.candidates[index].sms == ledger.candidates[index].all_sms
    for ru in range(ledger.admission.ru_count):
        if ledger.last_frames[ru].lapses_at > ledger.now:
            rus, spare = rus + 1, spare - int(ledger.last_frames[ru].frame_times) - 1
    return (rus > 1 and spare < 0) or ledger.ends[home] - estimate.alone > NOISE * estimate.latency


def is_left_over(ledger: Ledger, index: int) -> bool:
    """Whether other programs hold some of a device's SMs, and no RU has it as a home."""
    is_free = ledger.candidates[index].sms < ledger.candidates[index].all_sms
    for ru in range(ledger.admission.ru_count):
        last = ledger.last_frames[ru]
        is_free &= last.home != index or last.lapses_at <= ledger.now
    return is_free


def choose_helpers(ledger: Ledger, ru: int, home: int) -> bool:
    """Deal leaves to helpers, if they cut the latency by `LEAST_GAIN`. Return whether they do.

    `ledger.deal` then has each leaf's candidate.
    """
    outline, most = ledger.outlines[home], min(room_for_helpers(ledger, home), MOST_HELPERS)
    ledger.is_full = most < 1
    if ledger.is_full and not outline.window:
        return False
    most = MOST_IN_FULL_POOL if ledger.is_full else most
    ledger.candidates[home].last_outline = 0  # what it keeps of the frame is not yet known
    estimate_homes(ledger)
    beside = ledger.candidates[home].beside
    add(beside, -outline.inbound, -outline.compute, -outline.outbound)  # its own booking
    soonest, best = end_on(ledger, home), 1
    for count in range(2, most + 2):
        ledger.chosen[count - 1] = least_harmful(ledger, count - 1)
        if ledger.chosen[count - 1] < 0:
            break
        end = forecast(ledger.candidates, ledger.chosen, count, ledger.deal)
        if end < soonest * (1 - LEAST_GAIN):
            soonest, best = end, count
    forecast(ledger.candidates, ledger.chosen, best, ledger.deal)
    add(beside, outline.inbound, outline.compute, outline.outbound)
    for position in range(1, best):
        dealt = ledger.candidates[ledger.chosen[position]].dealt
        book(ledger, ledger.chosen[position], dealt.inbound, dealt.compute, dealt.outbound)
        book(ledger, home, -dealt.inbound, -dealt.compute, -dealt.outbound)
        share = dealt.compute / max(ledger.outlines[ledger.chosen[position]].compute, 1e-12)
        enter(ledger, ru, ledger.chosen[position], ledger.now, share)
        enter(ledger, ru, home, ledger.now, -share)
    return best > 1


def room_for_helpers(ledger: Ledger, home: int) -> int:
    """How many helpers a frame may have, leaving room for frames that its forecast cannot see."""
    outline, rus, filled, whole = ledger.outlines[home], 0, 0.0, 0
    for ru in range(ledger.admission.ru_count):
        last = ledger.last_frames[ru]
        if last.lapses_at > ledger.now:
            rus, filled = rus + 1, filled + last.frame_times
            whole += int(last.frame_times) + 1
    if outline.window and rus > 1:  # another RU's frame would find no device to itself
        return (ledger.candidate_count - whole) // rus
    if outline.window:
        return int(ledger.candidate_count - filled + 0.5)
    return ledger.candidate_count // (max(rus, 1) * ledger.slots) - 1
