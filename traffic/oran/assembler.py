"""From one direction's messages to slots, in order, with what is missing from each.

Sequence numbers are not used, since senders number their packets in an order of their own.
"""

from collections import Counter, deque
from collections.abc import Callable, Sequence
from functools import reduce
from operator import or_
from typing import NamedTuple

from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.traffic.nr.slot_time import SlotTime
from megastation.traffic.oran.restarts import (
    Held,
    MessageKind,
    PastSlot,
    RestartTrial,
    kind_in,
    prb_count,
)
from megastation.traffic.oran.sections import ControlMessage, Section, control_of, user_sections
from megastation.traffic.oran.slot_grid import Coverage, SlotGrid, prb_bits
from megastation.traffic.oran.survey import SUBFRAMES, PrachFilter, SurveyedDirection
from megastation.traffic.oran.transport import ECPRI, Message

COUNTS = (
    *("received", "missing", "missing_prbs", "duplicate", "reordered", "late", "stray"),
    *("truncated", "foreign", "control", "prach", "other_direction", "other_stream"),
    *("lost_slots", "restarts"),
)
OPEN_SLOTS = 4  # an incomplete slot waits until the slot this much later has begun
NEAR_SLOTS = 40  # a jump of more slots is believed only if the clock, or the next packet, agrees
RESTART_SECONDS = 0.05  # after such a pause, a slot with an old number is a new start
_MOST_ANNOUNCED, _MOST_HELD = 256, 2**16

Needed = Sequence[int] | Callable[[int], Sequence[int]]  # or one for each slot's number


class Repeat(NamedTuple):
    """An eCPRI message of one section, as it comes again in every slot."""

    eaxc: int
    stream: int
    section: Section
    bits: int  # of its PRBs
    start: int  # of its data


class Assembler:
    """Sorts one direction's messages into slots, and appends each closed slot to `closed`.

    `needed` has, by symbol, a bit for each PRB that the caller will read. Those and whatever the
    C-plane announced count as missing if they do not come.
    """

    def __init__(self, link: SurveyedDirection, counts: Counter[str], needed: Needed = ()) -> None:
        assert link.numerology is not None
        self.link, self.counts, self.closed = link, counts, deque[SlotGrid]()
        self._numerology, self._cycle = link.numerology, SUBFRAMES << link.numerology
        self._indices = {eaxc: index for index, eaxc in enumerate(link.streams)}
        self._needed = needed
        self._prach = PrachFilter()
        self._announced: dict[int, Coverage] = {}  # by the slot's place in the cycle of frames
        self._open: dict[int, SlotGrid] = {}  # by number
        self._newest = self._place = -1  # its number, and its place in the cycle
        self._heard = 0.0
        self._done = -1  # the number of the last that was closed
        self._last_symbol = -1, -1
        self._first = self._furthest = -1, -1  # of this numbering: a slot's number, and a symbol
        self._past: dict[int, PastSlot] = {}  # by number, as far back as `NEAR_SLOTS`
        self._last_closed: SlotGrid | None = None
        self._usual = 0  # the PRBs of the fullest slot that this numbering has closed
        self._trial: RestartTrial | None = None
        self._doubtful: Message | None = None
        self._latest: SlotGrid | None = None  # that took a message
        self.repeat: Repeat | None = None  # that message, if it can be repeated

    def _needed_in(self, number: int) -> Coverage:
        own = self._needed(number) if callable(self._needed) else self._needed
        return list(own) * len(self._indices)

    def relink(self, link: SurveyedDirection) -> None:
        """With no slot open, take as many streams with other names or another compression."""
        self.link, self.repeat = link, None
        self._indices = {eaxc: index for index, eaxc in enumerate(link.streams)}

    def add(self, message: Message) -> None:
        link, counts = self.link, self.counts
        if message.is_downlink != link.is_downlink:
            counts["other_direction"] += 1
        elif link.radio not in (None, message.radio):
            counts["other_stream"] += 1
        elif message.subframe > 9 or message.slot >> self._numerology:
            counts["foreign"] += 1
        elif message.is_control:
            self._announce(message)
        elif self._prach.is_prach(message):
            counts["prach"] += 1
        elif message.eaxc not in self._indices:
            counts["other_stream"] += 1
        else:
            sections = user_sections(message, link.layout.static)
            if not sections or any(section.prbs.stop > link.prbs for section in sections):
                counts["foreign"] += 1
            else:
                self._sort(message, sections)

    def _place_of(self, message: Message) -> int:
        return (10 * message.frame + message.subframe << self._numerology) + message.slot

    def _apart(self, place: int, other: int) -> int:
        return (place - other + self._cycle // 2) % self._cycle - self._cycle // 2

    def _announce(self, message: Message) -> None:
        if not (control := control_of(message)):
            self.counts["truncated"] += 1
            return
        self.counts["control"] += 1
        ids = (section.id for section in control.sections)
        if not control.sections or self._prach.announce(message, control.type, ids):
            return
        if message.eaxc in self._indices:
            self._sort_control(message, control)

    def _sort_control(self, message: Message, control: ControlMessage) -> None:
        """Hold an announcement that may be for a slot after a restart."""
        ahead = self._apart(self._place_of(message), self._place)
        number = self._newest + ahead
        is_near = self._newest >= 0 and abs(ahead) <= NEAR_SLOTS
        if is_near and (self._trial or (number, message.symbol) < self._furthest):
            kind = MessageKind.NEW if number > self._done else MessageKind.LATE
            self._hold(Held(message, number, kind, control))
        else:
            self._expect(message, control)

    def _expect(self, message: Message, control: ControlMessage) -> None:
        place, stream, prbs = self._place_of(message), self._indices[message.eaxc], self.link.prbs
        if place not in self._announced:
            if len(self._announced) >= _MOST_ANNOUNCED:
                del self._announced[next(iter(self._announced))]
            self._announced[place] = [0] * (len(self._indices) * SYMBOLS)
        for each in control.sections:
            own = range(each.first_prb, prbs, each.step)[: each.prbs or None]
            for symbol in range(SYMBOLS)[each.symbols.start : each.symbols.stop]:
                bits = 0 if each.is_scattered else prb_bits(own)
                self._announced[place][stream * SYMBOLS + symbol] |= bits

    def _sort(self, message: Message, sections: list[Section]) -> None:
        """Take a U-plane message, or hold it if it may be from after a restart."""
        if (number := self._number_of(message)) is None:
            return
        is_pause, position = (
            abs(message.time - self._heard) > RESTART_SECONDS,
            (number, message.symbol),
        )
        if self._trial and self._trial.is_left_by(message, number, is_pause, self._fullest()):
            self._settle()
            self._sort(message, sections)
            return
        before, self._heard, trial = self._heard, message.time, self._trial
        goes_on = number > self._done and position >= self._furthest
        if goes_on and not (trial or is_pause):
            self._put(number, message, sections)
            return
        kind = self._kind_of(number, self._indices[message.eaxc], sections)
        if goes_on and kind is MessageKind.NEW:
            self._dismiss()
            self._put(number, message, sections)
            return
        replays = kind is MessageKind.COPY and position == self._first
        if kind is MessageKind.COPY and not (is_pause or replays or (trial and trial.is_contested)):
            self.counts["duplicate" if number > self._done else "late"] += 1
            return
        trial = self._hold(Held(message, number, kind, sections))
        trial.follows_pause |= is_pause
        if replays and not trial.replays:
            trial.replays, trial.is_delayed = True, message.time > before
        rival = self._open.get(number) or self._past.get(number)
        if trial.is_contested and trial.is_restart(
            prb_count(rival.covered) if rival else 0, self._fullest()
        ):
            self._restart(trial)

    def _number_of(self, message: Message) -> int | None:
        """The number of a message's slot, after any jump to it. None while a jump is in doubt."""
        place, doubtful = self._place_of(message), self._doubtful
        ahead, pause = self._apart(place, self._place), message.time - self._heard
        if self._newest < 0:
            self._newest, self._done, ahead = place, place - OPEN_SLOTS, 0
            self._place, self._heard = place, message.time
        elif abs(ahead) > NEAR_SLOTS:
            timely = abs(1e3 * pause * 2**self._numerology - ahead) < ahead / 4
            is_confirmed = (
                doubtful is not None
                and abs(self._apart(place, self._place_of(doubtful))) < 2
                and message._replace(time=doubtful.time)
                != doubtful  # a mirror's copy is no witness
            )
            if not (timely or is_confirmed):
                self.counts["stray"] += doubtful is not None
                self._doubtful = message
                return None
            self._doubtful = None
            self._settle()
            self._jump(place, message.time)
            if doubtful and timely:
                self.counts["stray"] += 1
            elif doubtful:
                self.add(doubtful)
            return self._number_of(message)
        if doubtful:
            self.counts["stray"] += 1
            self._doubtful = None
        return self._newest + ahead

    def _jump(self, place: int, time: float) -> None:
        """Jump to another slot. Our numbers must rise, so a step back becomes a cycle forward."""
        ahead = self._apart(place, self._place)
        self._close_until(self._newest)
        self._newest += ahead if ahead > 0 else ahead + self._cycle
        self._place, self._heard = place, time
        if ahead > 0:
            self._count_lost(self._newest - OPEN_SLOTS)
        else:
            self.counts["restarts"] += 1
            self._first, self._usual = (-1, -1), 0
        self._done = self._newest - OPEN_SLOTS

    def _kind_of(self, number: int, stream: int, sections: list[Section]) -> MessageKind:
        if grid := self._open.get(number):
            return kind_in(grid, stream, sections)
        if not (past := self._past.get(number)):
            return MessageKind.NEW if number > self._done else MessageKind.UNSEEN
        kind, last = past.kind_of(stream, sections), self._last_closed
        # Live, a slot may close just before a section that shares its PRBs comes.
        if kind is MessageKind.CLASH and last and last.time.number == number:
            return kind if kind_in(last, stream, sections) is kind else MessageKind.LATE
        return kind

    def _fullest(self) -> int:
        return self._usual or max((prb_count(g.covered) for g in self._open.values()), default=0)

    def _hold(self, held: Held) -> RestartTrial:
        if self._trial and len(self._trial.held) >= _MOST_HELD:
            self._dismiss()
        self._trial = self._trial or RestartTrial()
        self._trial.add(held, self._indices[held.message.eaxc])
        return self._trial

    def _settle(self) -> None:
        """End the trial, as nothing more will come of it or of the numbering before it."""
        while self._trial and self._trial.may_be_restart(self._fullest()):
            self._restart(self._trial)
        self._dismiss()

    def _dismiss(self) -> None:
        """Give the held messages to the present numbering."""
        trial, self._trial = self._trial, None
        for message, number, _, content in trial.held if trial else ():
            if isinstance(content, ControlMessage):
                self._expect(message, content)
            else:
                self._put(number, message, content)
            self._latest = self.repeat = None  # they tell of the message that was added last

    def _restart(self, trial: RestartTrial) -> None:
        """Begin a new numbering with the held messages."""
        first, last, self._trial = trial.data[0].message, trial.data[-1].number, None
        # What the sender announced before it stopped is not due after it.
        for place in [each for each in self._announced if self._apart(each, self._place) > 0]:
            del self._announced[place]
        self._jump(self._place_of(first), first.time)
        for message, number, kind, content in trial.held:
            if isinstance(content, ControlMessage):
                self._sort_control(message, content)
            elif (
                kind is MessageKind.COPY and number > last + 1
            ):  # a mirror's, from before the restart
                self.counts["duplicate"] += 1
            else:
                self._sort(message, content)
        self._latest = self.repeat = None

    def _put(self, number: int, message: Message, sections: list[Section]) -> None:
        if number <= self._done:
            self.counts["late"] += 1
            return
        if number not in self._open:
            place = self._place_of(message)
            if number > self._newest:
                self._newest, self._place = number, place
                self._close_until(number - OPEN_SLOTS)
            time = SlotTime(number, *divmod(place, 10 << self._numerology))
            self._open[number] = SlotGrid(time, self.link.streams, self.link.prbs, message.time)
            if self._first == (-1, -1):
                self._first = number, message.symbol
        self._furthest = max(self._furthest, (number, message.symbol))
        self._take(self._open[number], message, sections)

    def _take(self, grid: SlotGrid, message: Message, sections: list[Section]) -> None:
        stream, is_news = self._indices[message.eaxc], False
        for section in sections:
            place, bits = stream * SYMBOLS + section.symbol, prb_bits(section.prbs)
            if not grid.covered[place] & bits:
                grid.sections.append((stream, section))
            elif (stream, section) in grid.sections or (stream, section) in grid.overlaps:
                continue
            elif len(grid.overlaps) < 4 * len(grid.covered):
                grid.overlaps.append((stream, section))
            else:
                continue
            grid.covered[place] |= bits
            is_news = True
        self.counts["received" if is_news else "duplicate"] += 1
        if is_news:
            symbol, grid.ended = (grid.time.number, message.symbol), message.time
            self.counts["reordered"] += symbol < self._last_symbol
            self._last_symbol, self._latest, self.repeat = symbol, grid, None
            start = ECPRI.size + (8 if self.link.layout.static else 10)
            if len(sections) == 1 and section.symbol == message.symbol:
                self.repeat = Repeat(message.eaxc, stream, section, bits, start)

    def add_repeat(self, repeat: Repeat, payload: memoryview, time: float) -> bool:
        """Take a message for the same slot as the last, or return False to leave it to `add`."""
        eaxc, stream, (id, symbol, prbs, compression, data, is_whole), bits, start = repeat
        grid, place = self._latest, stream * SYMBOLS + symbol
        if not grid or grid.missing or self._trial or grid.covered[place] & bits:
            return False
        if self._doubtful or symbol < self._last_symbol[1] or self._prach.may_be_in(eaxc):
            return False
        data = payload[start : start + len(data)]
        grid.sections.append((stream, Section(id, symbol, prbs, compression, data, is_whole)))
        grid.covered[place] |= bits
        grid.ended = self._heard = time
        self._last_symbol = grid.time.number, symbol
        if self._last_symbol > self._furthest:
            self._furthest = self._last_symbol
        self.counts["received"] += 1
        return True

    def close_complete(self) -> None:
        """For a live input: close the slots that have all that they need."""
        trial = self._trial
        if trial and (
            wanted_in := {held.number for held in trial.data if held.kind is MessageKind.NEW}
        ):
            if trial.is_contested or not wanted_in <= self._open.keys():
                return  # or the held messages would be late, if they prove to be no restart
            self._dismiss()  # a slot must not wait for a message that has come
        while self._open and self._needed:
            grid = self._open[number := min(self._open)]
            wanted = self._needed_in(number)
            due = self._announced.get(number % self._cycle) or wanted
            if number == self._newest and not any(due):  # nothing says when it is whole
                return
            has = zip(due, wanted, grid.covered, strict=True)
            if any((announced | needed) & ~covered for announced, needed, covered in has):
                return
            self._close_until(number)

    def flush(self, is_end: bool = False) -> None:
        self._settle()
        if is_end and self._open:
            self._close_until(self._newest - 1)
            self._close(self._open.pop(self._newest), is_last=True)
        self._close_until(self._newest)
        if is_end and self._doubtful:
            self.counts["stray"] += 1

    def _close_until(self, last: int) -> None:
        for number in sorted(number for number in self._open if number <= last):
            self._close(self._open.pop(number))
        self._count_lost(last)

    def _count_lost(self, last: int) -> None:
        """Count slots that were announced and never came. Unannounced ones, as in TDD, are not."""
        if last <= self._done:
            return
        for place in list(self._announced):
            if 0 < self._apart(place, self._done % self._cycle) <= last - self._done:
                self.counts["lost_slots"] += 1
                self._count_missing(self._announced.pop(place))
        self._done = last

    def _close(self, grid: SlotGrid, is_last: bool = False) -> None:
        number, is_first = grid.time.number, not self.counts["slots"]
        self._count_lost(number - 1)
        announced = self._announced.pop(number % self._cycle, None)
        heard = [reduce(or_, grid.covered[symbol::SYMBOLS]) for symbol in range(SYMBOLS)]
        due = announced or heard * len(grid.streams)
        due = list(map(or_, due, self._needed_in(number))) if self._needed else due
        grid.missing = [bits & ~covered for bits, covered in zip(due, grid.covered, strict=True)]
        symbols = [symbol for symbol, bits in enumerate(heard) if bits]
        # Where a capture starts or stops, its edge symbol too may lack some streams.
        outside = set(range(symbols[0] + 1) if is_first and not announced else ())
        outside |= set(range(symbols[-1], SYMBOLS) if is_last else ())
        lacking = {place % SYMBOLS for place, bits in enumerate(grid.missing) if bits}
        grid.is_cut = bool(lacking & (outside - set(symbols) if self._needed else outside))
        self._count_missing(
            [
                bits
                for place, bits in enumerate(grid.missing)
                if not (grid.is_cut and place % SYMBOLS in outside)
            ]
        )
        self.counts["slots"] += 1
        self._done, self._last_closed = number, grid
        self._past[number], self._usual = (
            PastSlot.of(grid),
            max(self._usual, prb_count(grid.covered)),
        )
        while (oldest := next(iter(self._past))) < number - NEAR_SLOTS:
            del self._past[oldest]
        self.closed.append(grid)

    def _count_missing(self, missing: Coverage) -> None:
        self.counts["missing"] += sum(map(bool, missing))
        self.counts["missing_prbs"] += sum(bits.bit_count() for bits in missing)
