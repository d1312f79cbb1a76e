"""Who sends in each slot of a continuous recording: a cell's own users, or those of a file."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

from megastation.kernels.nr.cell import Grant, NrCell, SharedChannel
from megastation.traffic.nr.cut import Cut
from megastation.traffic.nr.slot_timing import delays

_EARLY_SLOTS, _LATE_SLOTS = 4, 2  # by which a frame's number is judged
_MOST_PROBED = 12
_CLEAR_SHARE = 0.85  # of blocks; slots that are alike in every frame do not reach it
_MOST_FRAMES = 1024

Decoded = Callable[[Cut, int], int]  # the count of users who decode in a slot


class FixedUsers:
    def __init__(self, cell: NrCell) -> None:
        self.cell = cell

    def channels(self, cut: Cut, index: int) -> Sequence[SharedChannel]:
        return self.cell.pusch

    def grants(self, cut: Cut, index: int) -> list[Grant]:
        return [channel.grant for channel in self.channels(cut, index)]

    def delays(self, cut: Cut, index: int) -> dict[int, float]:
        return delays(cut, self.grants(cut, index), index)

    def first_sent(self, cut: Cut) -> int | None:
        """The index of a whole slot that should decode, and at best the first."""
        return 0 if cut.whole_slots() else None

    def probes(self) -> Iterator[Sequence[Grant]]:
        """Sets of grants whose DM-RS may be searched for in any slot, the likeliest first."""
        yield self.cell.uplink

    def in_its_frame(self, cut: Cut, decoded: Decoded) -> Cut:
        """The cut with its radio frame's number, which the DM-RS does not show."""
        return cut

    def span(self, cut: Cut, slots: range, is_heard: Callable[[int], bool]) -> range:
        """The run of `slots` that is to be read. It is empty if none is heard."""
        first, last = (next(filter(is_heard, order), None) for order in (slots, reversed(slots)))
        return range(0) if first is None or last is None else range(first, last + 1)

    def are_alike(self, first: int, second: int) -> bool:
        """Whether two slots' `Cut.count` mean the same."""
        return not (first - second) % self.cell.carrier.slots


class ScheduledUsers(FixedUsers):
    """Users from a file. `uplinks` is by `Cut.count`, and `scheduled` has all slots to be read."""

    def __init__(self, cell: NrCell, uplinks: Mapping[int, Sequence[Grant]], scheduled: range):
        super().__init__(cell)
        self._uplinks, self._counts, self._scheduled = uplinks, sorted(uplinks), scheduled
        self._channels = lru_cache(256)(lambda count: cell.channels(uplinks.get(count, ()), False))

    def channels(self, cut: Cut, index: int) -> Sequence[SharedChannel]:
        return self._channels(cut.count(index))

    def _sent(self, cut: Cut) -> list[int]:
        """The indices of the whole slots that have uplink grants."""
        slots, counts = cut.whole_slots(cut.carrier.prefix), self._counts
        first, stop = (bisect_left(counts, cut.count(i)) for i in (slots.start, slots.stop))
        return [count - cut.count(0) for count in counts[first:stop]]

    def first_sent(self, cut: Cut) -> int | None:
        return next(iter(self._sent(cut)), None)

    def probes(self) -> Iterator[Sequence[Grant]]:
        """The first slots' grants, and then those that have the most pilots in all."""
        yield [grant for count in self._counts[:_EARLY_SLOTS] for grant in self._uplinks[count]]
        examples, pilots = dict[object, Grant](), Counter[object]()
        for grant in (grant for grants in self._uplinks.values() for grant in grants):
            examples[key := (grant.first_prb, grant.prbs, grant.ports[0], grant.dmrs)] = grant
            pilots[key] += grant.prbs
        ranked = [examples[key] for key, _ in pilots.most_common(2 * _MOST_PROBED)]
        yield from filter(None, (ranked[:_MOST_PROBED], ranked[_MOST_PROBED:]))

    def in_its_frame(self, cut: Cut, decoded: Decoded) -> Cut:
        """The cut in the frame where most blocks decode, or else where most DM-RS shows.

        Frames that meet more grants are tried first, and among equals the nearest to `cut`.
        """
        slots, length = cut.whole_slots(cut.carrier.prefix), cut.carrier.slots
        lowest = (self._counts[0] - cut.first_slot - slots.stop) // length
        frames = range(lowest, (self._counts[-1] - cut.first_slot - slots.start) // length + 1)
        near = sorted(frames, key=lambda frame: abs(frame - cut.frame))[:_MOST_FRAMES]
        cuts = (replace(cut, frame=frame) for frame in near)
        choices = [(own, sent) for own in cuts if (sent := self._sent(own))]
        if len(choices) == 1:
            return choices[0][0]
        best, highest = cut, (0.0, 0.0)
        for own, sent in sorted(choices, key=lambda choice: -len(choice[1])):
            tried = sent[:_EARLY_SLOTS] + sent[_EARLY_SLOTS:][-_LATE_SLOTS:]
            if (score := self._score(own, tried, decoded)) > highest:
                best, highest = own, score
            if score[0] >= _CLEAR_SHARE * len(tried):
                break
        return best

    def _score(self, cut: Cut, indices: Sequence[int], decoded: Decoded) -> tuple[float, float]:
        """The shares of users who decode and who are heard, each added up over these slots."""
        blocks = heard = 0.0
        for tries, index in enumerate(indices):
            grants, is_hopeful = self.grants(cut, index), blocks or tries < 2
            share = len(self.delays(cut, index)) / len(grants)
            heard += 2 * share - 1
            if share and is_hopeful:  # a retransmission need not decode by itself
                blocks += min(decoded(cut, index) / max(sum(not g.rv for g in grants), 1), 1)
            if heard < -1:
                break
        return blocks, heard

    def span(self, cut: Cut, slots: range, is_heard: Callable[[int], bool]) -> range:
        first, stop = (end - cut.count(0) for end in (self._scheduled.start, self._scheduled.stop))
        return range(max(first, slots.start), min(stop, slots.stop))

    def are_alike(self, first: int, second: int) -> bool:
        return first == second
