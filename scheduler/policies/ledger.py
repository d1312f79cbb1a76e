"""Compiled: `auto`'s own account of each device, and its choice of a home and helpers by that."""

from megastation.native import Record, Table, address, record
from megastation.scheduler.policies.admission import Admission, admits
from megastation.scheduler.policies.forecast import Candidate, Outline, add, clear, forecast
from megastation.scheduler.policies.timing import time_outline

REFUSED = -1
LEAST_GAIN = 0.03  # in latency, that is worth one more copy of the weights
MOST_HELPERS = 7
BUSY_WEIGHT = 1 / 64  # of a device's work, which settles near ties for the one that has less


@record
class Booking(Record):
    """Work on a candidate that is released evenly from `start` to `end`."""

    candidate: int
    start: float
    end: float
    inbound: float
    compute: float
    outbound: float


@record
class Verdict(Record):
    """A device as a frame's home."""

    is_current: bool
    harm: float  # the frame's latency, plus the delay that it is likely to cause others
    alone: float  # when it would end with no other frame there
    latency: float  # and with no other program either, on a device that is well


@record
class Ledger(Record):
    """Candidates are the board's devices, in its order."""

    now: float
    admission: Admission
    candidates: Table[Candidate]  # and then one that stays idle
    candidate_count: int
    outlines: Table[Outline]  # by candidate, of the kind of frame at hand
    scales: Table[float]  # of that frame, if it `is_scaled`, and else all 1
    is_scaled: bool
    verdicts: Table[Verdict]
    ends: Table[float]  # by candidate, the forecast for that frame there
    bookings: Table[Booking]
    booking_count: int
    most_bookings: int
    chosen: Table[int]  # the home, and then the helpers
    deal: Table[int]  # the candidate of each leaf
    last_offered: Table[float]  # by RU
    last_latency: Table[float]


def open_accounts(ledger: Ledger, now: float) -> None:
    """Each `behind` holds all of a device's load. Move what is not yet released to `beside`."""
    ledger.now, kept = now, 0
    for index in range(ledger.candidate_count):
        clear(ledger.candidates[index].beside)
    for index in range(ledger.booking_count):
        each = ledger.bookings[index]
        if each.end > now:
            share, candidate = (
                (each.end - now) / (each.end - each.start),
                ledger.candidates[each.candidate],
            )
            add(candidate.beside, each.inbound * share, each.compute * share, each.outbound * share)
            to, kept = ledger.bookings[kept], kept + 1
            to.candidate, to.start, to.end = each.candidate, each.start, each.end
            to.inbound, to.compute, to.outbound = each.inbound, each.compute, each.outbound
    ledger.booking_count = kept
    for index in range(ledger.candidate_count):
        behind, beside = ledger.candidates[index].behind, ledger.candidates[index].beside
        behind.inbound = max(behind.inbound - beside.inbound, 0.0)
        behind.compute = max(behind.compute - beside.compute, 0.0)
        behind.outbound = max(behind.outbound - beside.outbound, 0.0)
        ledger.verdicts[index].is_current = False


def book(ledger: Ledger, candidate: int, inbound: float, compute: float, outbound: float) -> None:
    """Work that the board did not show at this time. A negative one takes some back."""
    add(ledger.candidates[candidate].beside, inbound, compute, outbound)
    ledger.verdicts[candidate].is_current, window = False, ledger.outlines[candidate].window
    if window and ledger.booking_count < ledger.most_bookings:
        booking = ledger.bookings[ledger.booking_count]
        booking.candidate, booking.start, booking.end = candidate, ledger.now, ledger.now + window
        booking.inbound, booking.compute, booking.outbound = inbound, compute, outbound
        ledger.booking_count += 1


def judge(ledger: Ledger) -> None:
    idle = ledger.candidates[ledger.candidate_count]
    for index in range(ledger.candidate_count):
        candidate, verdict = ledger.candidates[index], ledger.verdicts[index]
        outline = ledger.outlines[index]
        is_timed = outline.timed_for == candidate.sms and not ledger.is_scaled
        if is_timed and verdict.is_current and address(candidate.outline) == address(outline):
            continue
        idle.outline = candidate.outline = outline
        idle.sms = idle.all_sms = candidate.all_sms
        if not is_timed:
            idle.slowness, outline.timed_for = 1.0, 0 if ledger.is_scaled else candidate.sms
            time_outline(outline, ledger.scales, idle.sms, idle.sms)
            outline.latency = end_on(ledger, ledger.candidate_count)
            if candidate.sms < idle.sms:
                time_outline(outline, ledger.scales, candidate.sms, idle.sms)
        verdict.is_current, verdict.latency = True, outline.latency
        idle.sms, idle.slowness = candidate.sms, candidate.slowness
        verdict.alone, ledger.ends[index] = (
            end_on(ledger, ledger.candidate_count),
            end_on(ledger, index),
        )
        verdict.harm = 2 * ledger.ends[index] - verdict.latency + busy(candidate) * BUSY_WEIGHT


def end_on(ledger: Ledger, candidate: int) -> float:
    ledger.chosen[0] = candidate
    return forecast(ledger.candidates, ledger.chosen, 1, ledger.deal)


def busy(candidate: Candidate) -> float:
    behind, beside = candidate.behind, candidate.beside
    most = max(behind.inbound, max(behind.compute, behind.outbound))
    return most + max(beside.inbound, max(beside.compute, beside.outbound))


def least_harmful(ledger: Ledger, taken: int) -> int:
    """Other than the first of those `chosen`. A helper must not be slow."""
    best = -1
    for index in range(ledger.candidate_count):
        is_open = not taken or ledger.candidates[index].slowness == 1
        for position in range(taken):
            is_open &= ledger.chosen[position] != index
        if is_open and (
            best < 0 or ledger.verdicts[index].harm < ledger.verdicts[best].harm - 1e-12
        ):
            best = index
    return best


def choose_home(ledger: Ledger, ru: int, allowed: float, left: float, may_refuse: bool) -> int:
    """Book a frame that has `left` of its `allowed` time, and return its candidate, or REFUSED."""
    judge(ledger)
    home = least_harmful(ledger, 0)
    outline, verdict = ledger.outlines[home], ledger.verdicts[home]
    ledger.last_offered[ru], ledger.last_latency[ru] = ledger.now, verdict.latency
    if may_refuse:
        admission = ledger.admission
        admission.now, admission.alone = ledger.now, verdict.alone
        admission.cost = max(outline.inbound, max(outline.compute, outline.outbound))
        admission.has_company = busy(ledger.candidates[home]) > 0
        if not admits(admission, ru, allowed, left, ledger.ends, ledger.candidate_count):
            return REFUSED
    book(ledger, home, outline.inbound, outline.compute, outline.outbound)
    return home


def choose_helpers(ledger: Ledger, home: int, slots: int) -> bool:
    """Return whether `deal` gives other candidates some leaves. It uses as few as pay their way."""
    outline, most = ledger.outlines[home], min(room_for_helpers(ledger, home, slots), MOST_HELPERS)
    if most < 1:
        return False
    judge(ledger)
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
    return best > 1


def room_for_helpers(ledger: Ledger, home: int, slots: int) -> int:
    """A forecast knows nothing of frames to come, so the pool must have room for them too."""
    outline, rus, filled = ledger.outlines[home], 0, 0.0
    for ru in range(ledger.admission.ru_count):
        latency = ledger.last_latency[ru]
        if latency and ledger.now - ledger.last_offered[ru] < 2 * max(
            outline.frame_seconds, latency
        ):
            rus, filled = rus + 1, filled + latency / outline.frame_seconds
    if outline.window:
        return int((ledger.candidate_count - filled) / max(rus, 1) + 0.5)
    return ledger.candidate_count // (max(rus, 1) * slots) - 1
