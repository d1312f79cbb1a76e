"""The slots of a continuous recording: their timing, their numbers and their symbol phase.

What the cell says is tried first, and stands unless the recording shows otherwise.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

from megastation.kernels.nr.cell import NrCell
from megastation.kernels.nr.grant import FFT_SIZES, Grant
from megastation.kernels.nr.receive import receive
from megastation.kernels.nr.samples import iq_to_grid
from megastation.kernels.reference.arrays import Array
from megastation.traffic.frames import quantised
from megastation.traffic.nr import frame_search
from megastation.traffic.nr.cut import Cut
from megastation.traffic.nr.recorded_users import FixedUsers, ScheduledUsers
from megastation.traffic.nr.slot_timing import Heard, among_repeats, delays, middle, track
from megastation.traffic.nr.symbol_phase import MOST_PRBS, PhaseScores, common_offset
from megastation.traffic.nr.timing_steps import (
    Stretch,
    in_frame_of,
    steps_between,
    steps_note,
    stretches,
    without_steps,
)
from megastation.traffic.radio.iq_files import IqFile, swap_note

# in prefixes; a smaller delay is put down to the users, and not to the slot's timing
USUAL_DELAY = 0.75
# radians per symbol; an offset of 0.1 ppm stays below it, and the receiver follows it
USUAL_STEP = 0.2
_SLIGHT_JUMP = 0.06
_PHASE_PRBS = 400  # over all the slots from which the phase is taken
# the most grid values that are decoded on trial, beyond those of the likeliest phases
_TRIAL_VALUES = 2**24
_MOST_TRIALS = 64
_SWAPPED_BLOCKS = 3
_PHASE_SLOTS = 2  # a stretch of so many has one that no step damaged


class _Found(NamedTuple):
    cut: Cut
    slot: int  # the index of a slot with DM-RS
    delays: dict[int, float]
    is_sure: bool  # if not, it counts only if a block decodes


class Alignment(NamedTuple):
    cut: Cut
    slots: int
    notes: list[str]


def align(
    stream: IqFile, cell: NrCell, first_slot: int, users: FixedUsers | None = None
) -> Alignment:
    """Find a recording's slots. Raises `ValueError` for a wrong sample rate, or no whole slot.

    If `users` come from a schedule of grants, `first_slot` may lie in any radio frame.
    """
    carrier, users = cell.carrier, users or FixedUsers(cell)
    said = Cut(stream, carrier, first_slot % carrier.slots, frame=first_slot // carrier.slots)
    if cell.input == "grid":
        raise ValueError(f"{stream.path} is one stream of samples, and the cell's input is grid")
    if stream.sample_rate and abs(stream.sample_rate / carrier.sample_rate - 1) > 1e-6:
        raise ValueError(
            f"{stream.path} has {stream.sample_rate / 1e6:g} MS/s and the cell "
            f"{carrier.sample_rate / 1e6:g}; set the cell's sample_rate"
        )
    trials = _Trials(users)
    found = _find(said, trials)
    if not found or len(in_order := stretches(found.cut, users, found.slot)) < 2:
        return _aligned(said, found, trials)
    steps = steps_between(in_order, _frame_finder(said, in_order, users))
    whole = _afresh(replace(said, stream=without_steps(stream, steps)), users)
    return whole._replace(notes=[*whole.notes, steps_note(steps)])


def _find(said: Cut, trials: "_Trials") -> _Found | None:
    return _as_said(said, trials) or _search(said, trials)


def _afresh(said: Cut, users: FixedUsers) -> Alignment:
    trials = _Trials(users)
    return _aligned(said, _find(said, trials), trials)


def _frame_finder(
    said: Cut, in_order: Sequence[Stretch], users: FixedUsers
) -> Callable[[Cut], int]:
    """A function that gives the frames by which a stretch's cut is off, if its grants show that."""
    if not isinstance(users, ScheduledUsers):
        return lambda _: 0
    # Blocks decode only with the right phase, which is sought where the stated frame is likeliest.
    early = max(in_order[:2], key=lambda stretch: min(stretch.slots, _PHASE_SLOTS))
    known, passed = early.alone(), early.ending(-1).start / said.elapsed(1)
    frames = round((said.count(0) + passed - known.count(0)) / said.carrier.slots)
    with suppress(ValueError):  # it may hold no whole slot
        known = _afresh(replace(known, frame=known.frame + frames), users).cut

    def frames_off(cut: Cut) -> int:
        cut = replace(cut, offset=known.offset, step=known.step, jump=known.jump, drift=known.drift)
        return users.in_its_frame(cut, _Trials(users).decoded).frame - cut.frame

    return frames_off


def _aligned(said: Cut, found: _Found | None, trials: "_Trials") -> Alignment:
    """The slots of a recording whose timing has no steps."""
    stream, users, count = said.stream, trials.users, len(said.whole_slots())
    if found is None:
        return Alignment(said, count, [_why_not_found(said, users, count)])
    if not found.delays:  # too few pilots to time, but a CRC holds
        return Alignment(found.cut, count, [])
    cut, slots, drift, heard = _timed(said, users, *found[:3])
    is_as_said = users.are_alike(cut.count(0), said.count(0)) and cut.start == 0
    notes = [swap_note(stream.path)] * (cut.stream.is_swapped != stream.is_swapped)
    phased = _with_phase(cut, drift, heard, trials, is_as_said)
    if phased and phased != cut:  # only now can the CRCs tell one frame from another
        phased = users.in_its_frame(phased, trials.decoded)
        is_as_said &= phased.frame == cut.frame
    if not is_as_said:
        notes.append(_timing_note(phased or cut, slots, users))
    if phased is None and not is_as_said:
        if not found.is_sure:
            return Alignment(said, count, [_why_not_found(said, users, count)])
        notes.append(
            f"the DM-RS in {stream.path} fits, but no symbol phase made a block decode; "
            "if the carrier is known, set carrier_hz"
        )
    if is_as_said and phased and phased.step:  # its end was not cut for this cell either
        slots = max(users.span(cut, range(slots), lambda i: bool(users.delays(cut, i))).stop, 1)
    cut = phased or cut
    return Alignment(cut, slots, notes + list(_correction_notes(cut)))


class _Trials:
    """Slots decoded by the reference receiver."""

    def __init__(self, users: FixedUsers) -> None:
        from megastation.kernels.nr.cpu.ldpc import HostDecoder  # here, because it loads LLVM

        self.users, self.cell = users, users.cell
        self._decoder = HostDecoder(self.cell.iterations)
        self._counts: dict[tuple[object, ...], int] = {}

    def grid(self, cut: Cut, index: int) -> Array:
        return iq_to_grid(self.cell, quantised(cut.symbols(index))[0], cut.number(index))

    def decoded(self, cut: Cut, index: int) -> int:
        """How many users decode. Blocks of zeros don't count: silence passes their CRC."""
        place = cut.stream.is_swapped, cut.count(index), cut.position(index)
        if (key := (*place, cut.drift, cut.offset, cut.step, cut.jump)) not in self._counts:
            grid, slot = self.grid(cut, index), cut.number(index)
            users = receive(self.users.channels(cut, index), grid, slot, decoder=self._decoder)
            self._counts[key] = sum(bool(user.ok and user.bits.any()) for user in users)
        return self._counts[key]


def _as_said(said: Cut, trials: _Trials) -> _Found | None:
    """The timing that the cell states, if a block decodes with it."""
    users = trials.users
    if (index := users.first_sent(said)) is None or not trials.decoded(said, index):
        return None
    cut = users.in_its_frame(said, trials.decoded)
    index = users.first_sent(cut) or 0
    return _Found(cut, index, users.delays(cut, index), True)


def _search(said: Cut, trials: _Trials) -> _Found | None:
    users, doubtful = trials.users, None
    for grants in users.probes():
        found = _search_for(said, grants)
        if found and isinstance(users, ScheduledUsers):
            found = _with_grants(found, trials)
        if found and found.is_sure:
            return found
        doubtful = doubtful or found
    return doubtful


def _with_grants(found: _Found, trials: _Trials) -> _Found | None:
    """Measure the delays again with a slot's own grants; the search used any with such pilots."""
    users, cut = trials.users, found.cut
    cut = users.in_its_frame(replace(cut, start=cut.start + middle(found.delays)), trials.decoded)
    if not users.delays(cut, found.slot):  # a step in timing may hide the slots that were judged
        cut = in_frame_of(cut, users, range(found.slot - 1, found.slot + 3))
    nearest = sorted(cut.whole_slots(cut.carrier.prefix), key=lambda i: abs(i - found.slot))
    for index in islice((i for i in nearest if users.channels(cut, i)), _MOST_TRIALS):
        if seen := users.delays(cut, index):
            return _Found(cut, index, seen, found.is_sure)
    return None


def _search_for(said: Cut, grants: Sequence[Grant]) -> _Found | None:
    carrier, plain, doubtful = said.carrier, said.stream, []
    starts = frame_search.block_starts(plain, carrier)
    swapped = replace(plain, is_swapped=not plain.is_swapped)
    for stream, start in (
        *((plain, start) for start in starts),
        *((swapped, start) for start in starts[:_SWAPPED_BLOCKS]),
    ):
        margin, frame = frame_search.find_frame(stream, carrier, grants, start)
        cut = Cut(stream, carrier, 0, round(frame), frame=said.frame)
        is_sure = margin > frame_search.SURE
        slots = cut.whole_slots(carrier.fft_size)
        if is_sure and not slots:
            raise _no_whole_slot(cut)
        before = int(start / carrier.sample_rate / carrier.slot_seconds)
        near = slots[max(before - 2, 0) : before + 6] if margin > -2 else ()
        if heard := [index for index in near if delays(cut, grants, index)]:
            cut = among_repeats(cut, grants, heard[:3])
            found = ((i, delays(cut, grants, i)) for i in heard)
            index, seen = max(found, key=lambda each: len(each[1]))
            if is_sure and seen:
                return _Found(cut, index, seen, True)
            doubtful += [(margin, _Found(cut, index, seen, False))] * bool(seen)
    return max(doubtful, key=lambda each: each[0])[1] if doubtful else None


def _no_whole_slot(cut: Cut) -> ValueError:
    index = cut.whole_slots().start
    return ValueError(
        f"{cut.stream.path} holds no whole slot: it has {len(cut.stream):,} samples, and slot "
        f"{cut.number(index)} runs from sample {cut.position(index):,.0f} to "
        f"{cut.position(index + 1):,.0f}"
    )


def _timed(
    said: Cut, users: FixedUsers, cut: Cut, index: int, found: dict[int, float]
) -> tuple[Cut, int, float, Heard]:
    """The cut, its count of slots, the drift that the delays show, and some slots with DM-RS."""
    prefix, widest = cut.carrier.prefix, max(grant.prbs for grant in users.grants(cut, index))
    drift, heard = track(cut, partial(users.grants, cut), index, found)
    # A small drift may come from a fading channel, so it is left for the CRCs to judge.
    sure = (
        drift
        if abs(drift * (cut.elapsed(max(heard)) - cut.elapsed(min(heard)))) > prefix / 2
        else 0
    )
    cut = replace(cut, start=cut.start + middle(found) - sure * cut.elapsed(index), drift=sure)
    if not (slots := cut.whole_slots(prefix + 1)):
        raise _no_whole_slot(cut)
    is_cut_to_slots = said.position(len(said.whole_slots())) == len(said.stream)
    is_near = abs(cut.position(slots[0])) <= (
        prefix + 1 if is_cut_to_slots else USUAL_DELAY * prefix
    )
    is_alike = users.are_alike(cut.count(slots[0]), said.count(0))
    is_as_said = is_near and is_alike and bool(said.whole_slots())
    if is_as_said:
        cut = replace(cut.starting_at(slots[0]), start=0)
        first, count = slots[0], len(cut.whole_slots(prefix if sure else 0))
    else:
        span = users.span(cut, slots, lambda i: i in heard or bool(users.delays(cut, i)))
        first, count = (span.start, len(span)) if span else (index, 1)
        cut = cut.starting_at(first)
        cut = replace(cut, start=round(cut.start))
    wanted = max(_PHASE_PRBS // min(widest, MOST_PRBS), 2)
    chosen = [i - first for i in sorted(heard) if 0 <= i - first < count][:wanted]
    again = {i: seen for i in chosen if (seen := users.delays(cut, i))}
    return (
        cut,
        count,
        drift,
        again or {min(max(index - first, 0), count - 1): dict.fromkeys(found, 0.0)},
    )


def _with_phase(
    cut: Cut, drift: float, heard: Heard, trials: _Trials, is_as_said: bool
) -> Cut | None:
    """The cut with the phase corrections under which most users decode, or None if none does."""
    cell, channels = trials.cell, {index: trials.users.channels(cut, index) for index in heard}
    audible = {
        index: {c: seen[c.grant.rnti] for c in channels[index] if c.grant.rnti in seen}
        for index, seen in heard.items()
    }
    slots = sorted(heard, key=lambda index: -sum(not c.grant.rv for c in audible[index]))
    if not any(audible.values()):
        return None
    best, most, index = cut, trials.decoded(cut, slots[0]), slots[0]
    has_one_pilot = all(len(c.grant.occasions) == 1 for own in channels.values() for c in own)
    plain = replace(cut, offset=0 if most == len(channels[index]) else common_offset(cut, slots))
    options = []
    for base in [plain, replace(plain, drift=drift)][: 1 + (drift != cut.drift)]:
        grids = [(cut.number(i), trials.grid(base, i), audible[i]) for i in slots]
        options.append((base, PhaseScores(cell.carrier, grids)))
    options.sort(key=lambda option: -option[1].best)
    for other, index in () if most else _guesses(cell, cut, options, slots):
        if most := trials.decoded(other, index):
            best = other
            break
    if not most:
        return None
    # The receiver follows some of the step, so other users may decode only nearer their own.
    for base, scores in options:
        step, jump = scores.centred((best.step, best.jump))
        is_large = abs(jump) > USUAL_STEP or (abs(step) > USUAL_STEP and has_one_pilot)
        is_free = best is not cut or is_large or (not is_as_said and abs(step) > USUAL_STEP / 2)
        other, must_gain = (
            replace(base, step=step, jump=jump),
            base is not options[0][0] or not is_free,
        )
        needed = most + must_gain
        if needed <= len(channels[index]) and (count := trials.decoded(other, index)) >= needed:
            best, most = other, count
    base, scores = options[0]
    for step, jump in map(scores.centred, scores.candidates()[: _ambiguous(cell)]):
        other = replace(base, step=step, jump=jump)
        if most < len(heard[index]) and (count := trials.decoded(other, index)) > most:
            best, most = other, count
    # Near the edge of decoding, a slight change may gain a block by chance.
    is_slight = abs(best.step) < USUAL_STEP and abs(best.jump) < _SLIGHT_JUMP
    is_slight &= (best.offset, best.drift) == (0, cut.drift)
    return cut if is_as_said and is_slight else best


def _ambiguous(cell: NrCell) -> int:
    """The count of phases that have the same fourth power."""
    return 4 if cell.carrier.numerology else 16


def _guesses(
    cell: NrCell, cut: Cut, options: Sequence[tuple[Cut, PhaseScores]], slots: Sequence[int]
) -> Iterator[tuple[Cut, int]]:
    """Cuts to try, with a slot: the likeliest phases on two slots, and more if slots are small."""
    ambiguous = _ambiguous(cell)
    ranked = [
        [replace(base, step=step, jump=jump) for step, jump in scores.candidates()[:_MOST_TRIALS]]
        for base, scores in options
    ]
    for index in slots[:2]:
        yield cut, index
        yield from ((guess, index) for guesses in ranked for guess in guesses[:ambiguous])
    more = _TRIAL_VALUES // (14 * cell.carrier.subcarriers * (cell.antennas + 8 * cell.layers))
    later = ((guess, index) for index in slots[:6] for guess in (cut, *ranked[0][:ambiguous]))
    yield from islice(later, more)
    yield from ((guess, slots[0]) for guess in ranked[0][ambiguous:more])


def _timing_note(cut: Cut, slots: int, users: FixedUsers) -> str:
    rest = len(cut.stream) - round(cut.position(slots))
    after = f"; the {rest:,} samples after them hold no whole slot with that DM-RS" * (rest > 0)
    start = max(cut.start, 0)
    first = cut.count(0) if isinstance(users, ScheduledUsers) else cut.first_slot
    return (
        f"by its DM-RS, {cut.stream.path} has {slots:,} slot(s) from sample {start:,.0f} on, "
        f"of which the first is slot {first}{after}"
    )


def _correction_notes(cut: Cut) -> Iterator[str]:
    path = cut.stream.path
    if cut.step or cut.jump:
        jump = f", and by {cut.jump:+.2f} more at symbol 7" if cut.jump else ""
        yield (
            f"the symbol phase of {path} is not that of carrier_hz {cut.carrier.carrier_hz:.12g}: "
            f"it turns by {cut.step:+.3f} rad more from each symbol to the next{jump}, "
            "which was taken off"
        )
    if cut.offset:
        yield f"{path} is {cut.offset * cut.carrier.spacing_hz:+,.0f} Hz off, which was taken off"
    if cut.drift:
        yield f"the sample clock of {path} is {1e6 * cut.drift:+.2f} ppm off, which was followed"


def _why_not_found(said: Cut, users: FixedUsers, count: int) -> str:
    """A note on why no slot was found. It raises if the stated timing cannot be used either."""
    stream, carrier, grants = said.stream, said.carrier, next(users.probes())
    starts = frame_search.block_starts(stream, carrier)[:_SWAPPED_BLOCKS]
    lengths = (frame_search.symbol_length(stream, start, 2**18) for start in starts)
    others = (  # the DM-RS shows where prefixes are too few or faint
        size
        for size in FFT_SIZES
        if carrier.subcarriers <= size != carrier.fft_size
        and frame_search.find_frame(stream, replace(carrier, fft_size=size), grants, 0).margin
        > frame_search.SURE
    )
    length = next(filter(None, lengths), None) or next(others, None)
    if length and abs(length / carrier.fft_size - 1) > 0.005:
        length = next((size for size in FFT_SIZES if abs(length / size - 1) < 0.005), length)
        advice = "set the cell's sample_rate or numerology"
        raise ValueError(
            f"the sample rate does not fit: the symbols in {stream.path} have {length} samples, "
            f"and the cell's {carrier.fft_size}. At {carrier.spacing_hz // 1000} kHz that is "
            f"{length * carrier.spacing_hz / 1e6:g} MS/s, not {carrier.sample_rate / 1e6:g}; "
            + (advice if length in FFT_SIZES else "resample it to a rate of NR's")
        )
    if not count:
        raise ValueError(
            f"{stream.path} has {len(stream):,} samples, and a slot has {said.elapsed(1):,}"
        )
    cause = (
        "its symbols have the cell's length, so check the DM-RS's n_id, n_scid and ports, the "
        "PRBs, and that it is within a third of a subcarrier of the carrier's centre"
        if length
        else "it shows no OFDM symbols either, so the signal is faint or missing"
    )
    return (
        f"no timing or slot number fits the DM-RS in {stream.path}, which was read as starting "
        f"with slot {said.count(0)}; {cause}"
    )
