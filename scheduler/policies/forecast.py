"""Forecasts of when a frame would end, on one device or spread over several.

Each device is three resources: its inbound link, its SMs and its outbound link. On each, a frame
ends no sooner than any symbol's release, plus all the work from that symbol on, plus what the last
symbol still needs afterwards. Times are seconds from now.
"""

from collections.abc import Sequence
from typing import NamedTuple

from megastation.scheduler.board import Load
from megastation.scheduler.costs import Costs
from megastation.scheduler.program import Opcode, Span

IDLE = Load(0.0, 0.0, 0.0)


def plus(load: Load, other: Load, times: int = 1) -> Load:
    return Load(load[0] + times * other[0], load[1] + times * other[1], load[2] + times * other[2])


class Leaf(NamedTuple):
    """A strand whose results no other reads, so that it can go anywhere."""

    symbol: int
    release: float
    before: float  # its time alone up to where it needs the weights
    after: float  # and from there on
    load: Load


class Outline:
    """A program on one kind of device, as its profile shows it.

    The roots, which end in the weights, stay on the frame's home. If not `paced`, all symbols are
    there from the start.
    """

    def __init__(self, costs: Costs, paced: bool) -> None:
        program, self.paced = costs.program, paced
        self.frame_seconds = program.frame_seconds
        self.window = program.air_time[program.symbols[-1]] if paced else 0.0
        self.leaves: list[Leaf] = []
        ends: dict[int, float] = {}
        link = sms = 0.0  # when the roots are through with each
        shared: set[int] = set()
        for strand in program.strands:
            release = program.air_time[strand.symbol] if paced else 0.0
            # A placement moves whole symbols, so a leaf must have its symbol to itself.
            if (
                not strand.export_mask
                and strand.inputs
                and not program.strands_of[strand.symbol][1:]
            ):
                self.leaves.append(_leaf(costs, strand, release))
                shared.update(strand.inputs)
                continue
            time = release
            for i in range(strand.start, strand.stop):
                time = max([time, *(ends[source] for source in program.sources[i])])
                if program.opcodes[i] == Opcode.LOAD:
                    time = max(time, link)
                    link = time + costs.crowded[i]
                    time += costs.alone[i]
                else:
                    sms = max(sms, time) + costs.crowded[i]
                    time = max(time + costs.alone[i], sms)
                ends[i] = time
        self.weights_ready = max(ends.values(), default=0.0)
        self.weight_bytes = sum(costs.result_bytes[i] for i in shared)
        self.roots_loaded = link
        self.total = _load(costs, program.whole)
        self.latency = forecast([Seat(self)]).end  # on an idle device


def _load(costs: Costs, strand: Span) -> Load:
    resources: dict[str, int] = {Opcode.LOAD: 0, Opcode.STORE: 2}
    seconds = [0.0, 0.0, 0.0]
    for index in range(strand.start, strand.stop):
        seconds[resources.get(costs.program.opcodes[index], 1)] += costs.crowded[index]
    return Load(*seconds)


def _leaf(costs: Costs, strand: Span, release: float) -> Leaf:
    join = strand.join
    before, after = sum(costs.alone[strand.start : join]), sum(costs.alone[join : strand.stop])
    return Leaf(strand.symbol, release, before, after, _load(costs, strand))


class Seat(NamedTuple):
    """A device as a frame would find it."""

    outline: Outline
    behind: Load = IDLE  # earlier frames' work that can be done now
    beside: Load = IDLE  # their work that will be released along with this frame's
    crowding: float = 1.0  # all its SMs, over those that other programs leave us
    slowness: float = 1.0  # of every kernel, over its profile
    copy_seconds: float = 0.0  # to bring it the weights


class Forecast(NamedTuple):
    end: float
    seats: tuple[int, ...]  # for each leaf; 0 is the home


def forecast(seats: Sequence[Seat]) -> Forecast:
    """Deal the leaves, last first, each to where it ends soonest. The first seat is the home.

    The home keeps any leaf that does not make the frame end later.
    """
    home, behind, beside = seats[0][:3]
    # The roots take their turn on the link.
    turn = beside.inbound * home.roots_loaded / (home.window or home.total.inbound or 1)
    weights = home.weights_ready * seats[0].slowness + behind.inbound + turn
    copying = sum(seat.copy_seconds for seat in seats[1:])
    dealt = [IDLE] * len(seats)
    choices, end = [], weights
    for position in reversed(range(len(home.leaves))):
        best = None
        for index, seat in enumerate(seats):
            leaf, own = seat.outline.leaves[position], dealt[index]
            own = Load(own[0] + leaf.load[0], own[1] + leaf.load[1], own[2] + leaf.load[2])
            time = _end(seat, leaf, own, weights, copying, index == 0)
            if best is None or time < best[0]:
                best = time, index, own
            if time <= end:
                break
        assert best is not None
        time, index, dealt[best[1]] = best
        choices.append(index)
        end = max(end, time)
    return Forecast(end, tuple(reversed(choices)))


def _end(seat: Seat, leaf: Leaf, own: Load, weights: float, copying: float, is_home: bool) -> float:
    """`own` is this leaf and all later ones on the seat; `copying` is the weights' way out."""
    outline, behind, beside, crowding, slowness, copy_seconds = seat
    release, before, after = leaf.release, leaf.before * slowness, leaf.after * slowness
    window, symbols = outline.window, len(outline.leaves) + 1
    left = min(1 - release / window + 1 / symbols, 1.0) if window else 1.0  # of what is beside

    arrives = weights if is_home else weights + copying
    link_free = behind.inbound + (outline.roots_loaded if is_home else 0.0)
    loaded = max(release, link_free) + beside.inbound * left + own.inbound
    if not is_home and release < arrives and loaded > weights:
        loaded += min(copy_seconds, arrives - release)

    ready, pace = max(release + before, arrives), crowding * slowness
    computed = max(ready, behind.compute * pace) + (beside.compute * left + own.compute) * pace
    link_out_free = max(behind.outbound, weights + copying if is_home else 0.0)
    first_store = max(ready + after - leaf.load.outbound, link_out_free)
    return max(
        loaded - leaf.load.inbound + before + after,
        computed - leaf.load.compute * slowness + after,
        first_store + beside.outbound * left + own.outbound,
    )
