"""Steps in a recording's timing, as where a radio dropped samples, and the recording without them.

A *stretch* is a run of slots with one timing. The DM-RS is followed from a known slot until it
moves or ends, and what is left of the recording is searched for other stretches.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise, product
from statistics import fmean, median
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.traffic.nr import frame_search
from megastation.traffic.nr.cut import Cut, slot_start
from megastation.traffic.nr.recorded_users import FixedUsers
from megastation.traffic.nr.slot_timing import (
    LONGEST_STRIDE,
    Heard,
    among_repeats,
    clock_drift,
    middle,
    paths,
)
from megastation.traffic.radio.iq_files import IqFile

_LEAST_STEP = 1 / 8  # prefixes; less is left to the receiver
_LONG_ENOUGH = 3  # slots on each side, to tell a step within the prefix from a channel's change
_MOST_DRIFT = 1e-4
_CLEAR = 4  # nats beyond the audible, since one slot that is heard by chance could hide a step
_FADED = 0.8  # of a user's last score; the repeats of its DM-RS within a symbol score less
_FRUITLESS = 8  # stretches with no new timing, after which the search ends
_MOST_NAMED = 3  # steps, in the note


class Splice(NamedTuple):
    place: int  # of its first sample, in the spliced recording
    start: int  # of that sample, in the source
    length: int


@dataclass(kw_only=True)
class Spliced(IqFile):
    """Parts of a recording at new places, with zeros between them."""

    parts: Sequence[Splice]

    @classmethod
    def of(cls, source: IqFile, parts: Sequence[Splice]) -> "Spliced":
        kept = source.path, source.sample_rate, source.pieces, source.metadata, source.is_swapped
        return cls(*kept, parts=parts)

    def __post_init__(self) -> None:
        self._source = IqFile(self.path, self.sample_rate, self.pieces, is_swapped=self.is_swapped)

    def __len__(self) -> int:
        return self.parts[-1].place + self.parts[-1].length

    def gaps(self) -> list[range]:
        """Those between the parts, and the source's own at their new places."""
        gaps = [range(a.place + a.length, b.place) for a, b in pairwise(self.parts)]
        for part, gap in product(self.parts, self._source.gaps()):
            low, high = max(gap.start - part.start, 0), min(gap.stop - part.start, part.length)
            gaps.append(range(part.place + low, part.place + high))
        return [gap for gap in gaps if gap]

    def read(
        self, start: int = 0, count: int | None = None, dtype: Any = np.complex64
    ) -> NDArray[Any]:
        stop = len(self) if count is None else min(start + count, len(self))
        samples = np.zeros((self.channels, max(stop - start, 0)), dtype)
        for part in self.parts:
            low, high = max(start, part.place), min(stop, part.place + part.length)
            if low < high:
                there = self._source.read(low - part.place + part.start, high - low, dtype)
                samples[:, low - start :][:, : there.shape[1]] = there
        return samples


def _within(cut: Cut, low: float, high: float) -> Cut:
    """The cut of only these samples, with the same indices."""
    first, stop = max(round(low), 0), min(round(high), len(cut.stream))
    stream = Spliced.of(cut.stream, [Splice(0, first, stop - first)])
    return replace(cut, stream=stream, start=cut.start - first)


def in_frame_of(cut: Cut, users: FixedUsers, slots: range) -> Cut:
    """The cut in the radio frame whose grants fit the DM-RS of these slots, whatever the rest."""
    part = _within(cut, cut.position(slots.start), cut.position(slots.stop))
    found = users.in_its_frame(part, lambda own, index: len(users.delays(own, index)))
    return replace(cut, frame=found.frame)


class Stretch(NamedTuple):
    cut: Cut
    heard: Heard  # some of its slots, with the first and the last

    @property
    def slots(self) -> int:
        return max(self.heard) + 1 - min(self.heard)

    def ending(self, sign: int) -> Cut:
        """The cut that starts with its last slot, or for -1 its first, at that slot's timing."""
        index = sign * max(sign * index for index in self.heard)
        own = self.cut.starting_at(index)
        return replace(own, start=own.start + middle(self.heard[index]))

    def delays(self, sign: int, drift: float) -> dict[int, float]:
        """Each user's delay from `ending`: the median of its nearest slots, as paths may fade."""
        order, seen = sorted(self.heard, key=lambda index: -sign * index), defaultdict(list)
        shift, end = middle(self.heard[order[0]]), self.cut.elapsed(order[0])
        for index in order:
            for user, delay in self.heard[index].items():
                if user not in seen or abs(index - order[0]) < _LONG_ENOUGH:
                    seen[user].append(delay - shift - drift * (self.cut.elapsed(index) - end))
        return {user: median(delays) for user, delays in seen.items()}

    def alone(self) -> Cut:
        """The cut of a recording that has only this stretch."""
        first, prefix = self.ending(-1), self.cut.carrier.prefix
        return _within(first, first.start, self.ending(1).position(1) + prefix)

    def later(self, frames: int) -> "Stretch":
        return self._replace(cut=replace(self.cut, frame=self.cut.frame + frames))


class _Follower:
    """Follows the DM-RS from one slot to one side, for as long as its timing holds."""

    def __init__(self, cut: Cut, users: FixedUsers, index: int, heard: Heard) -> None:
        self._cut, self._users, self._heard, self.last = cut, users, heard, index
        self._shift = 0.0  # of the last slot
        self._drift = clock_drift(cut, heard)
        self._delays = dict(heard[index])  # each user's last, less that shift
        self._scores: dict[int, float] = {}  # by user, for each of its pilots
        self._paths = paths(cut, users.grants(cut, index), index)  # each user's last

    def _holds(self, index: int) -> bool | None:
        """Whether that slot has the timing of the last; None if it has no DM-RS there."""
        cut, grants = self._cut, self._users.grants(self._cut, index)
        shift = self._shift + self._drift * (cut.elapsed(index) - cut.elapsed(self.last))
        guess = round(shift)
        there = replace(cut, start=cut.start + guess)
        found = {u: path for u, path in paths(there, grants, index).items() if path.by > _CLEAR}
        if not found:
            return None
        # Where two paths take turns as the strongest, one slot or the other shows both.
        known = [user for user in found if user in self._delays]
        moves = {user: found[user].delay + guess - self._delays[user] - shift for user in known}
        if known and not any(
            abs(moves[user]) < _LEAST_STEP * cut.carrier.prefix
            or found[user].has_neighbour(-moves[user])
            or self._paths[user].has_neighbour(moves[user])
            for user in known
        ):
            return False
        pilots = {grant.rnti: grant.prbs * len(grant.occasions) for grant in grants}
        scores = {user: path.by / pilots[user] for user, path in found.items()}
        is_faded = all(
            score < _FADED * self._scores.get(u, math.inf) for u, score in scores.items()
        )
        if is_faded and among_repeats(there, grants, [index], _CLEAR) != there:
            return False
        self._heard[index] = {user: path.delay + guess for user, path in found.items()}
        self._shift, self.last = shift + fmean(moves.values() or [0]), index
        self._delays |= {user: at - self._shift for user, at in self._heard[index].items()}
        self._paths |= found
        # They fall only slowly, as a step inside the DM-RS lowers one slot's like a repeat's.
        self._scores |= {u: max(s, (s + 3 * self._scores.get(u, 0)) / 4) for u, s in scores.items()}
        if len(self._heard) < 32 or len(self._heard) % 32 == 0:
            self._drift = clock_drift(cut, self._heard)
        return True

    def _next_holds(self, slots: range) -> bool:
        """Whether the first of these slots that has any DM-RS keeps the timing."""
        sent = (index for index in slots if self._users.channels(self._cut, index))
        answers = map(self._holds, islice(sent, LONGEST_STRIDE))
        return next((answer for answer in answers if answer is not None), False)

    def follow(self, stop: int, sign: int) -> None:
        """Go towards the slot before `stop` in ever longer strides, and from a miss one by one."""
        first, careful = self.last, 0
        while (left := sign * (stop - self.last) - 1) > 0:
            stride = min(abs(self.last - first) // 4 + 1, LONGEST_STRIDE, left)
            stride, careful = 1 if careful else stride, max(careful - 1, 0)
            if not self._next_holds(range(self.last + sign * stride, stop, sign)):
                if stride == 1:
                    return
                careful = stride


def _stretch(cut: Cut, users: FixedUsers, near: Sequence[int], slots: range) -> Stretch | None:
    """The stretch within `slots` that has the clearest of the slots `near`."""

    def score(own: Cut, index: int) -> float:
        found = paths(own, users.grants(own, index), index).values()
        return max((path.by for path in found), default=0)

    best, index = max(((score(cut, i), i) for i in near if i in slots), default=(0, 0))
    if best <= 0:
        return None
    # After a step, one port's DM-RS may pass for another's.
    cut = replace(cut, start=cut.start + round(middle(users.delays(cut, index))))
    cut = among_repeats(cut, users.grants(cut, index), [index], _CLEAR)
    if not (found := users.delays(cut, index)):
        return None
    heard = {index: found}
    for stop, sign in (slots.stop, 1), (slots.start - 1, -1):
        _Follower(cut, users, index, heard).follow(stop, sign)
    return Stretch(cut, heard)


def _between(before: Stretch | None, after: Stretch | None, users: FixedUsers) -> Stretch | None:
    """A stretch between two others. None stands for an end of the recording."""
    near = before.ending(1) if before else after and after.ending(-1)
    assert near
    stream, carrier, prefix = near.stream, near.carrier, near.carrier.prefix
    low = near.position(1) if before else 0
    high = after.ending(-1).start if after else len(stream)
    if high - low < 0.75 * near.elapsed(1):
        return None
    # A slot that lost its end is overlapped by the next.
    earliest = near.start + 2 * prefix if before else -prefix
    latest = after.ending(-1).position(1) - 2 * prefix if after else len(stream) + prefix
    rest, low = _within(near, low, high).stream, max(round(low), 0)
    starts = frame_search.block_starts(rest, carrier)
    slot_length, frame_length = near.elapsed(1), near.elapsed(carrier.slots)
    for grants, start in ((grants, start) for grants in users.probes() for start in starts):
        margin, frame = frame_search.find_frame(rest, carrier, grants, start)
        if margin <= frame_search.SURE:
            continue
        frames = round((low + frame - near.position(-near.first_slot)) / frame_length)
        cut = Cut(stream, carrier, 0, low + round(frame), frame=near.frame + frames)
        end = low + min(start + frame_search.BLOCK * carrier.fft_size, len(rest))
        around = max(low + start - slot_length, earliest), min(end + slot_length, latest)
        if not (tried := _within(cut, *around).whole_slots()):
            continue
        cut = in_frame_of(cut, users, tried)
        if found := _stretch(cut, users, tried, _within(cut, earliest, latest).whole_slots()):
            return found
    return None


def _lost(before: Stretch, after: Stretch, drift: float) -> float:
    """The samples that are missing between two stretches; negative if there are too many."""
    last, first = replace(before.ending(1), drift=drift), after.ending(-1)
    old, new = before.delays(1, drift), after.delays(-1, drift)
    moved = median([new[user] - old[user] for user in new if user in old] or [0])
    return last.position(first.count(0) - last.count(0)) - first.start - moved


def _in_next_frame(before: Stretch, after: Stretch) -> Stretch:
    """`after` in the radio frame that leaves the fewest samples missing."""
    carrier = after.cut.carrier
    lost = _lost(before, after, 0) + after.cut.elapsed(1) / 2
    return after.later(-int(lost // slot_start(carrier, carrier.slots)))


def _drift(in_order: Sequence[Stretch]) -> tuple[float, float]:
    """The clock's drift in the longest stretch, and how far off that may be."""
    cut, heard = max(in_order, key=lambda each: each.slots)
    length = cut.elapsed(max(heard) + 1) - cut.elapsed(min(heard))
    return clock_drift(cut, heard), min(_LEAST_STEP * cut.carrier.prefix / length, _MOST_DRIFT)


def _wander(in_order: Sequence[Stretch], drift: float) -> float:
    """The most that a user's delay varies within a stretch, as paths fade."""
    seen = defaultdict(list)
    for place, (cut, heard) in enumerate(in_order):
        for index, found in heard.items():
            for user, delay in found.items():
                seen[place, user].append(delay - drift * cut.elapsed(index))
    return max(max(delays) - min(delays) for delays in seen.values())


def _moves(before: Stretch, after: Stretch, least: float, clock: tuple[float, float]) -> bool:
    """Whether the timing moves by `least` samples more than the `_drift` of the clock explains."""
    (drift, doubt), unseen = clock, after.ending(-1).start - before.ending(1).start
    return abs(_lost(before, _in_next_frame(before, after), drift)) > least + doubt * unseen


def _joined(before: Stretch, after: Stretch) -> Stretch:
    cut, heard = _in_next_frame(before, after)
    later, moved = cut.count(0) - before.cut.count(0), dict(before.heard)
    for index, found in heard.items():
        shift = cut.position(index) - before.cut.position(index + later)
        moved[index + later] = {user: delay + shift for user, delay in found.items()}
    return Stretch(before.cut, moved)


def _with_steps_only(in_order: list[Stretch]) -> list[Stretch]:
    """The stretches, with neighbours joined unless there is a clear step between them."""
    prefix, clock = in_order[0].cut.carrier.prefix, _drift(in_order)

    def merged(
        in_order: list[Stretch], least: Callable[[Stretch, Stretch], float]
    ) -> list[Stretch]:
        kept = in_order[:1]
        for each in in_order[1:]:
            is_step = _moves(kept[-1], each, least(kept[-1], each), clock)
            kept.append(each if is_step else _joined(kept.pop(), each))
        return kept

    def beyond_fading(before: Stretch, after: Stretch) -> float:
        is_long = min(before.slots, after.slots) >= _LONG_ENOUGH
        return min((_LEAST_STEP if is_long else 0.5) * prefix + wander, prefix)

    in_order = merged(in_order, lambda *_: _LEAST_STEP * prefix)
    wander = _wander(in_order, clock[0])
    return merged(in_order, beyond_fading)


def stretches(cut: Cut, users: FixedUsers, index: int) -> list[Stretch]:
    """The recording's stretches in order, with a step after each but the last.

    Slot `index` has DM-RS. If it is too faint to follow, there are none.
    """
    prefix = cut.carrier.prefix
    if not (first := _stretch(cut, users, range(index - 1, index + 2), cut.whole_slots(prefix))):
        return []
    in_order: list[Stretch | None] = [None, first, None]
    at = fruitless = 0
    while at < len(in_order) - 1 and fruitless < _FRUITLESS:
        before, after = in_order[at : at + 2]
        if not (found := _between(before, after, users)):
            at += 1
            continue
        in_order.insert(at + 1, found)
        pairs = [(a, b) for a, b in ((before, found), (found, after)) if a and b]
        is_new = all(_moves(a, b, _LEAST_STEP * prefix, _drift([a, b])) for a, b in pairs)
        fruitless = 0 if is_new else fruitless + 1
    return _with_steps_only([each for each in in_order if each])


class TimingStep(NamedTuple):
    before: Cut  # it starts with the last slot before the step
    after: Cut  # and this with the first slot after it
    lost: int  # samples; negative if there are too many


def steps_between(
    in_order: Sequence[Stretch], frames_off: Callable[[Cut], int]
) -> list[TimingStep]:
    """The steps between these stretches.

    The DM-RS shows a loss only up to whole radio frames. `frames_off` gives the rest, if it is
    known: the frames to add to the cut of a stretch alone.
    """
    steps, drift = [], _drift(in_order)[0]
    before = in_order[0].later(frames_off(in_order[0].alone()))
    for each in in_order[1:]:
        after = _in_next_frame(before, each)
        after = after.later(max(frames_off(after.alone()), 0))
        steps.append(
            TimingStep(before.ending(1), after.ending(-1), round(_lost(before, after, drift)))
        )
        before = after
    return steps


def without_steps(stream: IqFile, steps: Sequence[TimingStep]) -> IqFile:
    """The recording with every slot at its time, and zeros for the slots that it lacks.

    A step lies in the end of one slot or the start of another. Each gets all the samples of its own
    timing, so the one that is whole decodes.
    """
    parts, start, shift = [], 0, 0
    for before, after, lost in steps:
        following = round(after.start)
        stop = min(max(round(before.position(1)), following), following + lost)
        parts.append(Splice(start + shift, start, stop - start))
        start, shift = following, shift + lost
    return Spliced.of(stream, [*parts, Splice(start + shift, start, len(stream) - start)])


def steps_note(steps: Sequence[TimingStep]) -> str:
    named = [
        f"{abs(lost):,} {'missing' if lost > 0 else 'too many'} between samples "
        f"{max(before.start, 0):,.0f} and {after.position(1):,.0f}"
        for before, after, lost in steps[:_MOST_NAMED]
    ]
    more = f", and {len(steps) - _MOST_NAMED:,} more" * (len(steps) > _MOST_NAMED)
    return (
        f"the timing of {steps[0].before.stream.path} has {len(steps):,} step(s), as when a radio "
        f"drops samples: {', '.join(named)}{more}. The timing was followed, but slots that lack "
        "samples may fail"
    )
