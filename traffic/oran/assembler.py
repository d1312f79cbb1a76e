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
from megastation.traffic.oran.sections import Section, control_of, user_sections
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
RESTART_SECONDS = 0.05  # after such a pause, an old number is a new start
_MOST_ANNOUNCED = 256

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
            elif grid := self._slot_of(message):
                self._take(grid, message, sections)

    def _place_of(self, message: Message) -> int:
        return (10 * message.frame + message.subframe << self._numerology) + message.slot

    def _apart(self, place: int, other: int) -> int:
        return (place - other + self._cycle // 2) % self._cycle - self._cycle // 2

    def _announce(self, message: Message) -> None:
        if not (control := control_of(message)):
            self.counts["truncated"] += 1
            return
        self.counts["control"] += 1
        ids, prbs = (section.id for section in control.sections), self.link.prbs
        if not control.sections or self._prach.announce(message, control.type, ids):
            return
        if (stream := self._indices.get(message.eaxc)) is None:
            return
        place = self._place_of(message)
        if place not in self._announced:
            if len(self._announced) >= _MOST_ANNOUNCED:
                del self._announced[next(iter(self._announced))]
            self._announced[place] = [0] * (len(self._indices) * SYMBOLS)
        for each in control.sections:
            own = range(each.first_prb, prbs, each.step)[: each.prbs or None]
            for symbol in range(SYMBOLS)[each.symbols.start : each.symbols.stop]:
                bits = 0 if each.is_scattered else prb_bits(own)
                self._announced[place][stream * SYMBOLS + symbol] |= bits

    def _slot_of(self, message: Message) -> SlotGrid | None:
        place, doubtful = self._place_of(message), self._doubtful
        ahead, pause = self._apart(place, self._place), message.time - self._heard
        is_old = ahead <= self._done - self._newest
        if self._newest < 0:
            self._newest, self._done, ahead = place, place - OPEN_SLOTS, 0
            self._place = place
        elif abs(ahead) > NEAR_SLOTS or (is_old and abs(pause) > RESTART_SECONDS):
            timely = abs(1e3 * pause * 2**self._numerology - ahead) < ahead / 4
            if not (timely or (doubtful and abs(self._apart(place, self._place_of(doubtful))) < 2)):
                self.counts["stray"] += doubtful is not None
                self._doubtful = message
                return None
            self._jump(place, ahead, message.time)
            if doubtful and not timely:
                self._doubtful = None
                self.add(doubtful)
            return self._slot_of(message)
        if doubtful:
            self.counts["stray"] += 1
            self._doubtful = None
        number, self._heard = self._newest + ahead, message.time
        if number <= self._done:
            self.counts["late"] += 1
            return None
        if ahead > 0:
            self._newest, self._place = number, place
            self._close_until(number - OPEN_SLOTS)
        if number not in self._open:
            time = SlotTime(number, *divmod(place, 10 << self._numerology))
            self._open[number] = SlotGrid(time, self.link.streams, self.link.prbs, message.time)
        return self._open[number]

    def _jump(self, place: int, ahead: int, time: float) -> None:
        """Jump to another slot. Our numbers must rise, so a step back becomes a cycle forward."""
        self.flush()
        self.counts["restarts"] += ahead <= 0
        self._newest += ahead if ahead > 0 else ahead + self._cycle
        self._place, self._heard = place, time
        self._count_lost(self._newest - OPEN_SLOTS if ahead > 0 else self._done)
        self._done = self._newest - OPEN_SLOTS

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
        if not grid or grid.missing or grid.covered[place] & bits:
            return False
        if self._doubtful or symbol < self._last_symbol[1] or self._prach.may_be_in(eaxc):
            return False
        data = payload[start : start + len(data)]
        grid.sections.append((stream, Section(id, symbol, prbs, compression, data, is_whole)))
        grid.covered[place] |= bits
        grid.ended = self._heard = time
        self._last_symbol = grid.time.number, symbol
        self.counts["received"] += 1
        return True

    def close_complete(self) -> None:
        """For a live input: close the slots that have all that they need."""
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
        self._done = number
        self.closed.append(grid)

    def _count_missing(self, missing: Coverage) -> None:
        self.counts["missing"] += sum(map(bool, missing))
        self.counts["missing_prbs"] += sum(bits.bit_count() for bits in missing)
