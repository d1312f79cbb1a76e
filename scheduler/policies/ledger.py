"""Compiled: the ledger, `auto`'s own record of each device's work and of when it can start."""

from megastation.native import Record, Table, record
from megastation.scheduler.policies.admission import Admission
from megastation.scheduler.policies.forecast import Candidate, Outline, add, clear
from megastation.scheduler.policies.lookahead import Outlook
from megastation.scheduler.policies.schedule import correct

MOST_UNSEEN = 1e-3  # seconds of work that may be taken to have ended, although the board shows it
SURE_SHARE = 0.7  # of the SMs' time that is counted as work done, since kernels pack imperfectly
BIAS_FADES = 0.06  # seconds in which a bias fades, so that an avoided device is tried again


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
class HomeEstimate(Record):
    """The forecast for the current frame, with one device as its home."""

    is_current: bool
    bias: float  # the correction that its forecasts include
    alone: float  # when it would end with no other frame there
    latency: float  # the same with no other program, and the device not slowed
    cost: float  # `lookahead`'s cost, to this frame and those expected after it


@record
class LastFrame(Record):
    """An RU's last frame. Its next is expected to be like it."""

    lapses_at: float  # when the RU is taken to be idle
    home: int
    next_home: int  # the same or, if one device cannot keep up with the RU, the one before
    cost: float  # its work on its busiest resource
    frame_times: float  # its latency, in frame times


@record
class Ledger(Record):
    """All the state of `auto`'s compiled code. Candidates are the board's devices, in its order."""

    now: float
    admission: Admission
    outlook: Outlook
    candidates: Table[Candidate]  # and then one that stays idle
    candidate_count: int
    outlines: Table[Outline]  # by candidate, of the kind of frame at hand
    scales: Table[float]  # of that frame, if it `is_scaled`, and else all 1
    is_scaled: bool
    is_full: bool  # the pool has no room for helpers, but for devices that are left over
    slots: int  # of its RU
    may_spread: bool  # whether the pool has room to give it helpers
    estimates: Table[HomeEstimate]
    most_cost: float  # the most `HomeEstimate.cost` that its home may have
    ends: Table[float]  # by candidate, the forecast for that frame there
    bookings: Table[Booking]
    booking_count: int
    most_bookings: int
    chosen: Table[int]  # the home, and then the helpers
    deal: Table[int]  # the candidate of each leaf
    last_frames: Table[LastFrame]  # by RU


def update_ledger(ledger: Ledger, now: float) -> None:
    """Bring the ledger up to `now`.

    On entry each candidate's `behind` has all its load. What is not yet released moves to `beside`.
    """
    passed, ledger.now, kept = now - ledger.now, now, 0
    fading = 1 + passed / BIAS_FADES
    for index in range(ledger.candidate_count):
        candidate = ledger.candidates[index]
        correct(ledger.outlook.schedules[index], candidate.behind, now)
        candidate.loading += candidate.beside.inbound - passed
        candidate.computing += candidate.beside.compute - SURE_SHARE * passed / max(
            candidate.pace, 1.0
        )
        clear(candidate.beside)
        candidate.bias = candidate.bias / fading if candidate.biased_for == candidate.sms else 0.0
        candidate.biased_for = candidate.sms
    for index in range(ledger.booking_count):
        each = ledger.bookings[index]
        if each.end > now:
            share = (each.end - now) / (each.end - each.start)
            candidate = ledger.candidates[each.candidate]
            add(candidate.beside, each.inbound * share, each.compute * share, each.outbound * share)
            to, kept = ledger.bookings[kept], kept + 1
            to.candidate, to.start, to.end = each.candidate, each.start, each.end
            to.inbound, to.compute, to.outbound = each.inbound, each.compute, each.outbound
    ledger.booking_count = kept
    for index in range(ledger.candidate_count):
        candidate = ledger.candidates[index]
        behind, beside = candidate.behind, candidate.beside
        shown, counted = behind.inbound - beside.inbound, candidate.loading - beside.inbound
        behind.inbound = candidate.loading = still_to_do(shown, counted, 1.0)
        shown, counted = behind.compute - beside.compute, candidate.computing - beside.compute
        behind.compute = candidate.computing = still_to_do(shown, counted, candidate.pace)
        behind.outbound = max(behind.outbound - beside.outbound, 0.0)
        ledger.estimates[index].is_current = False


def still_to_do(shown: float, counted: float, pace: float) -> float:
    """The work that is left, from what the board has `shown` and what we have `counted`.

    The board shows work until its whole chain has ended, so our own count may be the truer.
    """
    return max(min(shown, max(counted, shown - MOST_UNSEEN / max(pace, 1.0))), 0.0)


def book(ledger: Ledger, candidate: int, inbound: float, compute: float, outbound: float) -> None:
    """Add work to a candidate that the board does not yet show. Negative amounts take some back."""
    add(ledger.candidates[candidate].beside, inbound, compute, outbound)
    ledger.estimates[candidate].is_current, window = False, ledger.outlines[candidate].window
    if window and ledger.booking_count < ledger.most_bookings:
        booking = ledger.bookings[ledger.booking_count]
        booking.candidate, booking.start, booking.end = candidate, ledger.now, ledger.now + window
        booking.inbound, booking.compute, booking.outbound = inbound, compute, outbound
        ledger.booking_count += 1
