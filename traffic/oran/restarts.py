"""Whether messages that go back in the numbering are a new start, or only doubled or late.

One such message cannot tell. So they are held in a *trial*, until they show a restart or the
present numbering goes on.
"""

from collections import defaultdict
from enum import Enum, auto
from typing import NamedTuple, Self
from zlib import crc32

import numpy as np

from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.traffic.oran.sections import ControlMessage, Section
from megastation.traffic.oran.slot_grid import Coverage, SlotGrid, prb_bits
from megastation.traffic.oran.transport import Message

SURE_SLOTS = 2  # late or mirrored messages come between new ones, not as so many whole slots


class MessageKind(Enum):
    """What a message is to the slot with its number."""

    NEW = auto()  # the slot is still open, and lacks it
    LATE = auto()  # the slot closed without it
    UNSEEN = auto()  # the slot's turn passed with no message at all
    COPY = auto()
    CLASH = auto()  # the slot has other samples in its place


def _fingerprint(stream: int, section: Section) -> int:
    return hash((stream, section.symbol, section.prbs.start, crc32(section.data)))


class PastSlot(NamedTuple):
    """What is remembered of a closed slot, whose samples would take too much memory."""

    covered: Coverage
    fingerprints: set[int]

    @classmethod
    def of(cls, grid: SlotGrid) -> Self:
        return cls(grid.covered, {_fingerprint(*each) for each in grid.sections + grid.overlaps})

    def kind_of(self, stream: int, sections: list[Section]) -> MessageKind:
        if not (shared := _sharing(self.covered, stream, sections)):
            return MessageKind.LATE
        is_copy = all(_fingerprint(stream, section) in self.fingerprints for section in shared)
        return MessageKind.COPY if is_copy else MessageKind.CLASH


def kind_in(grid: SlotGrid, stream: int, sections: list[Section]) -> MessageKind:
    """What a message is to a slot whose samples are at hand."""
    others = [
        section
        for section in sections
        if (stream, section) not in grid.sections and (stream, section) not in grid.overlaps
    ]
    if any(_contradicts(grid, stream, each) for each in _sharing(grid.covered, stream, others)):
        return MessageKind.CLASH
    return MessageKind.NEW if others else MessageKind.COPY


def _sharing(covered: Coverage, stream: int, sections: list[Section]) -> list[Section]:
    return [s for s in sections if covered[stream * SYMBOLS + s.symbol] & prb_bits(s.prbs)]


def _contradicts(grid: SlotGrid, stream: int, section: Section) -> bool:
    """Sections of one slot may share PRBs, but then each has zeros at the other's elements."""
    both = [SlotGrid(grid.time, (0,), grid.prbs, 0.0) for _ in range(2)]
    both[0].sections = [
        (0, s) for n, s in grid.sections if (n, s.symbol) == (stream, section.symbol)
    ]
    both[1].sections = [(0, section)]
    first, second = (each.values()[section.symbol, 0] for each in both)
    return bool(np.any(first.any(axis=-1) & second.any(axis=-1) & (first != second).any(axis=-1)))


def prb_count(covered: Coverage) -> int:
    return sum(map(int.bit_count, covered))


class Held(NamedTuple):
    """A message on trial. `number` is its slot's, if the present numbering goes on."""

    message: Message
    number: int
    kind: MessageKind
    content: list[Section] | ControlMessage


class _Evidence:
    """What a trial has for one slot's number."""

    def __init__(self) -> None:
        self.covered = defaultdict[int, int](int)  # as a `Coverage`
        self.prbs = 0
        self.clashes: set[tuple[int, int]] = set()  # places, so that a mirror's count once
        self.kinds: set[MessageKind] = set()


class RestartTrial:
    """Messages that came one after another, none of which took the numbering further.

    A slot counts as whole here once it has over half the PRBs of `usual`, the fullest so far.
    """

    def __init__(self) -> None:
        self.held: list[Held] = []
        self.data: list[Held] = []  # those of the U-plane
        self.follows_pause = False
        self.replays = False  # it has a copy of the symbol with which the numbering began
        self.is_delayed = False  # that copy came after all the originals, by the clock too
        self.is_contested = False  # it has more than stragglers
        self._slots = defaultdict[int, _Evidence](_Evidence)

    def add(self, held: Held, stream: int) -> None:
        self.held.append(held)
        if isinstance(held.content, ControlMessage):
            return
        self.data.append(held)
        self.is_contested |= held.kind not in (MessageKind.NEW, MessageKind.LATE)
        slot = self._slots[held.number]
        slot.kinds.add(held.kind)
        for section in held.content:
            place, bits = stream * SYMBOLS + section.symbol, prb_bits(section.prbs)
            slot.prbs += (bits & ~slot.covered[place]).bit_count()
            slot.covered[place] |= bits
            if held.kind is MessageKind.CLASH:
                slot.clashes.add((place, section.prbs.start))

    def is_left_by(self, message: Message, number: int, is_pause: bool, usual: int) -> bool:
        """Whether a message belongs to something else than the held ones."""
        if not self.data:
            return False
        first, last = self.data[0], self.data[-1]
        if is_pause and (number != last.number or message.symbol < last.message.symbol):
            return True
        if (number, message.symbol) == (first.number, first.message.symbol):
            return self.may_be_restart(usual)  # and this is the next
        return number < first.number

    def is_restart(self, rival: int, usual: int) -> bool:
        """Whether the latest message proves a restart. Its number's slot has `rival` PRBs."""
        slot = self._slots[self.data[-1].number]
        if len(slot.clashes) >= (1 if self.follows_pause else 2) and 2 * slot.prbs > rival:
            return True
        unseen, copied = (
            self._whole(MessageKind.UNSEEN, usual),
            self._whole(MessageKind.COPY, usual),
        )
        if self.follows_pause:
            return bool(unseen or copied)
        return unseen >= SURE_SLOTS or (self.is_delayed and copied >= SURE_SLOTS)

    def may_be_restart(self, usual: int) -> bool:
        """Whether it is a restart, given that the present numbering does not go on."""
        is_replay = self.replays and self._whole(MessageKind.COPY, usual)
        return bool(is_replay or self._whole(MessageKind.UNSEEN, usual))

    def _whole(self, kind: MessageKind, usual: int) -> int:
        return sum(kind in slot.kinds and 2 * slot.prbs > usual for slot in self._slots.values())
