"""The assembler's native half: it judges each datagram and puts its samples in their frame.

A symbol is closed when it is complete, or with the rest of its frame. A frame ends before any
symbol of a later one closes, so events come in the order of frames. Nothing is ever written to a
closed symbol. Frame numbers here are the sender's, and are compared modulo 2^32.

A packet that does not continue the numbering may come from another sender (an *intruder*), or be
the first after a gap or a restart. So it is counted as an intruder's, but kept in a frame *on
trial* until that frame shows which it is. A second packet for one place, with other samples,
likewise opens a trial that *contests* the first frame, since a sender may restart onto an open
number. A frame with too few packets is a *stray*, and is discarded.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.traffic.fronthaul.native import (
    address_of,
    copy,
    entry,
    load_u8,
    load_u16,
    load_u32,
    native,
    store_u32,
)
from megastation.traffic.fronthaul.packets import HEADER_BYTES

NEAR = 40  # frames; Agora's own window
MOST_OPEN = 4  # frames; a dead antenna completes no symbol, so only this closes its frames
HISTORY = 64  # ended frames whose packets can still be told apart as doubled or late
SILENCE_SECONDS = 1.0  # after which open frames are closed
QUIET_SECONDS = 0.5  # after which half a symbol is enough for another numbering to take over
PAUSE_SECONDS = 0.05  # after which one packet with other samples shows a restart
FIELD_BYTES = 16  # the part of the header that is used

COUNTS = (
    *("received", "missing", "duplicate", "reordered", "truncated", "foreign"),
    *("far_ahead", "late", "stray", "downlink"),
)
RECEIVED, MISSING, DUPLICATE, REORDERED, TRUNCATED, FOREIGN = range(6)
FAR_AHEAD, LATE, STRAY, DOWNLINK = range(6, 10)

UNUSED, OUTGOING = -1, -2  # in `row_of`: a guard, and a symbol that the baseband sends
ENDED, RENUMBERED = -1, -2  # in an event, in place of the row of a complete symbol
VACANT, TRIAL, OPEN = range(3)  # a frame on trial has a number that is not being followed


def record(integers: str, times: str = "") -> np.dtype[np.void]:
    fields = [(name, "i8") for name in integers.split()] + [(name, "f8") for name in times.split()]
    return np.dtype(fields, align=True)


STATE = record(
    "antennas cells rows samples takes_12_bits takes_8_bits "
    "keeps_format "  # samples stay as they arrive, for a device to unpack
    "enough "  # packets that make a frame; fewer are strays
    "length "  # of the followed sender's packets; 0 until there is one
    "floor "  # the lowest number that may still be open
    "free events "  # entries in use in those tables
    "paused "  # a frame has ended, so the events must be read before more packets are
    "heard odd_length",  # packets with an uplink header, and the last wrong length among them
    "followed_at heard_at",
)
FRAME = record(
    "status number length buffer packets "
    # if it contests a frame with the same number, that frame's packets when this one opened
    "contests",
    "touched_at",
)
EVENT = record("row number buffer width", "time")


class SortingTables(NamedTuple):
    state: NDArray[Any]  # one STATE
    frames: NDArray[Any]  # MOST_OPEN of FRAME
    events: NDArray[Any]
    counts: NDArray[np.int64]
    row_of: NDArray[np.int64]  # by symbol
    addresses: NDArray[np.int64]  # by buffer
    free: NDArray[np.int64]  # a stack of buffers, so that the warmest is used next
    seen: NDArray[np.bool_]  # [buffer][row][antenna]
    digests: NDArray[np.int64]  # the same shape; of the samples that were seen
    filled: NDArray[np.int64]  # [buffer][row]: packets
    tallies: NDArray[np.int64]  # [buffer][count]: what its packets have added to `counts`
    past_numbers: NDArray[np.int64]  # by number modulo HISTORY
    past_seen: NDArray[np.bool_]
    previous: NDArray[np.int64]  # [stream][number, row] of the last packet taken


@native
def ahead(number: int, of: int) -> int:
    return ((number - of + 2**31) & 0xFFFFFFFF) - 2**31


@native
def has_room(t: SortingTables) -> bool:
    """Whether `accept` may be called."""
    return bool(t.state[0].free > 0 and not t.state[0].paused)


@native
def locate(t: SortingTables, header: int) -> tuple[int, int]:
    """The row and antenna that a header names; the row is negative if it is no uplink packet."""
    state = t.state[0]
    symbol, cell, antenna = load_u32(header + 4), load_u32(header + 8), load_u32(header + 12)
    if symbol >= len(t.row_of) or cell >= state.cells or antenna >= state.antennas:
        return UNUSED, 0
    row, each = t.row_of[symbol], state.antennas // state.cells
    return UNUSED if row >= 0 and antenna >= each else row, cell * each + antenna


@native
def _find(t: SortingTables, number: int, contesting: bool) -> int:
    for index in range(MOST_OPEN):
        frame = t.frames[index]
        if frame.status != VACANT and frame.number == number and (frame.contests > 0) == contesting:
            return index
    return -1


@native
def find(t: SortingTables, number: int) -> int:
    return _find(t, number, False)


@native
def width_of(t: SortingTables, length: int) -> int:
    """The bytes that the samples of a packet of this length take in their frame."""
    return length - HEADER_BYTES if t.state[0].keeps_format else 4 * int(t.state[0].samples)


@native
def place_of(t: SortingTables, frame: Any, row: int, antenna: int) -> int:
    packet = row * t.state[0].antennas + antenna
    place: int = t.addresses[frame.buffer] + packet * width_of(t, frame.length)
    return place


@native
def _emit(t: SortingTables, row: int, frame: Any, time: float) -> None:
    event = t.events[t.state[0].events]
    event.row, event.number, event.buffer, event.time = row, frame.number, frame.buffer, time
    event.width = width_of(t, frame.length)
    t.state[0].events += 1


@native
def _emit_complete(t: SortingTables, frame: Any, time: float) -> None:
    """Close every complete symbol that is still open. A closed one has `filled` one past full."""
    state = t.state[0]
    for row in range(state.rows):
        if t.filled[frame.buffer, row] == state.antennas:
            t.filled[frame.buffer, row] += 1
            _emit(t, row, frame, time)


@native
def _recount(t: SortingTables, frame: Any, before: int, after: int) -> None:
    packets = t.tallies[frame.buffer, before]
    t.counts[before] -= packets
    t.counts[after] += packets
    t.tallies[frame.buffer, before] -= packets
    t.tallies[frame.buffer, after] += packets


@native
def _discard(t: SortingTables, frame: Any) -> None:
    state, kind = t.state[0], STRAY
    if frame.status == TRIAL and state.length:
        kind = LATE if -NEAR <= ahead(frame.number, state.floor) < 0 else FAR_AHEAD
    _recount(t, frame, RECEIVED, kind)
    t.free[state.free] = frame.buffer
    state.free += 1
    frame.status = VACANT


@native
def _end(t: SortingTables, frame: Any, time: float) -> None:
    state = t.state[0]
    if frame.status == TRIAL or frame.packets < state.enough:
        _discard(t, frame)
        return
    size, past = state.rows * state.antennas, frame.number % HISTORY
    t.counts[MISSING] += size - frame.packets
    t.past_numbers[past] = frame.number
    copy(address_of(t.past_seen) + past * size, address_of(t.seen) + frame.buffer * size, size)
    _emit_complete(t, frame, time)
    _emit(t, ENDED, frame, time)
    state.floor, state.paused, frame.status = (frame.number + 1) & 0xFFFFFFFF, 1, VACANT


@native
def _oldest(t: SortingTables) -> int:
    oldest = -1
    for index in range(MOST_OPEN):
        frame = t.frames[index]
        if frame.status == OPEN and (
            oldest < 0 or ahead(frame.number, t.frames[oldest].number) < 0
        ):
            oldest = index
    return oldest


@native
def _end_open(t: SortingTables, before: int, time: float) -> None:
    for _ in range(MOST_OPEN):
        index = _oldest(t)
        if index >= 0 and ahead(t.frames[index].number, before) < 0:
            _end(t, t.frames[index], time)


@native
def _end_trials(t: SortingTables, before: float) -> None:
    """Discard the frames on trial that have had no packet since `before`."""
    for index in range(MOST_OPEN):
        if t.frames[index].status == TRIAL and t.frames[index].touched_at < before:
            _discard(t, t.frames[index])


@entry
def end_all(t: SortingTables, time: float) -> None:
    _end_open(t, t.state[0].floor + NEAR, time)
    _end_trials(t, np.inf)


@native
def _open(t: SortingTables, number: int, status: int, length: int, time: float) -> int:
    """Open a frame and return its index, or -1 if it is too late for one.

    If the table is full, the stalest trial or stray makes way, or else the oldest frame.
    """
    state, chosen, least = t.state[0], -1, (OPEN + 1, 0.0)
    for index in range(MOST_OPEN):
        frame = t.frames[index]
        worth = frame.status, frame.touched_at
        fewest = state.enough if frame.status == OPEN else state.rows * state.antennas // 2 + 1
        if (frame.status == VACANT or frame.packets < fewest) and worth < least:
            chosen, least = index, worth
    if chosen < 0:
        chosen = max(_oldest(t), 0)
        if status == OPEN and ahead(number, t.frames[chosen].number) < 0:
            return -1
    frame = t.frames[chosen]
    if frame.status != VACANT:
        _end(t, frame, time)
    state.free -= 1
    frame.status, frame.number, frame.buffer, frame.packets = status, number, t.free[state.free], 0
    frame.length, frame.contests = length, 0
    for kind in range(len(COUNTS)):
        t.tallies[frame.buffer, kind] = 0
    for row in range(state.rows):
        t.filled[frame.buffer, row] = 0
        for antenna in range(state.antennas):
            t.seen[frame.buffer, row, antenna] = False
    return chosen


@native
def _is_convincing(t: SortingTables, frame: Any) -> bool:
    """Whether a frame on trial displaces a numbering that has not gone quiet.

    Doubled and delayed packets fill no more than half of it. While a frame of the old numbering is
    open, its last packets may still wait in another socket, so more is asked.
    """
    state = t.state[0]
    size = state.rows * state.antennas
    if 2 * frame.packets <= size or _oldest(t) < 0:
        return bool(2 * frame.packets > size)
    earlier = find(t, (frame.number - 1) & 0xFFFFFFFF)
    is_second = earlier >= 0 and t.frames[earlier].status == TRIAL
    return bool(frame.packets == size or (is_second and 2 * t.frames[earlier].packets > size))


@native
def _follow(t: SortingTables, first: Any, time: float) -> None:
    """Take up the numbering of a frame on trial. The frame before it may still come."""
    state = t.state[0]
    _end_open(t, state.floor + NEAR, time)
    _emit(t, RENUMBERED, first, time)
    state.floor, state.length, state.paused = (first.number - 1) & 0xFFFFFFFF, first.length, 1
    state.followed_at = time  # a joined capture's clock may go back
    for index in range(MOST_OPEN):
        frame = t.frames[index]
        is_near = 0 <= ahead(frame.number, state.floor) < NEAR
        if (
            frame.status == TRIAL
            and is_near
            and frame.length == first.length
            and not frame.contests
        ):
            frame.status = OPEN
            for kind in range(len(COUNTS)):
                _recount(t, frame, kind, RECEIVED)
    for index in range(HISTORY):
        t.past_numbers[index] = -1
    for index in range(len(t.previous)):
        t.previous[index, 0] = -1


@native
def _unpack_12_bits(to: int, source: int, samples: int) -> None:
    """Each 24-bit word is I + 4096 Q, and a step is 4 counts of int16."""
    for index in range(samples):
        word = load_u16(source + 3 * index) | load_u8(source + 3 * index + 2) << 16
        i, q = ((word & 0xFFF) ^ 0x800) - 0x800, ((word >> 12) ^ 0x800) - 0x800
        store_u32(to + 4 * index, (i << 2 & 0xFFFF) | q << 18)


@native
def _unpack_8_bits(to: int, source: int, samples: int) -> None:
    for index in range(samples):
        word = load_u16(source + 2 * index)
        store_u32(to + 4 * index, (word & 0xFF) << 8 | (word >> 8) << 24)


@native
def _digest(payload: int, size: int) -> int:
    """A digest of four words from the payload's middle, where there is no zero padding."""
    digest, middle = 0, payload + size // 8 * 4 - 8
    for word in range(4):
        digest = digest << 8 ^ load_u32(middle + 4 * word)
    return digest


@native
def _contest(t: SortingTables, held: Any, time: float) -> int:
    """The index of the frame that contests `held`. It starts anew if `held` got more packets."""
    number, packets = held.number, held.packets
    index = _find(t, number, True)
    if index >= 0 and t.frames[index].contests != packets:
        _discard(t, t.frames[index])
        index = -1
    if index < 0:
        index = _open(t, number, TRIAL, held.length, time)
        t.frames[index].contests = packets
    return index


@native
def _displaces(t: SortingTables, frame: Any, time: float) -> bool:
    """Whether a contesting frame shows a restart. If so, the other with its number ends."""
    index = find(t, frame.number)
    if index >= 0:
        held = t.frames[index]
        fewest = 1 if abs(time - held.touched_at) >= PAUSE_SECONDS else 2
        if frame.packets < max(min(t.state[0].enough, held.packets), fewest):
            return False
        _end_open(t, frame.number, time)
        _end(t, held, time)
    frame.contests = 0
    return True


@native
def _fate(t: SortingTables, number: int, row: int, antenna: int, length: int) -> int:
    """The counter for a packet, if the present numbering goes on."""
    state, past = t.state[0], number % HISTORY
    if not state.length:
        return RECEIVED
    # Only its length marks a narrow packet, so a sender is held to the length it began with.
    if length != state.length:
        return FOREIGN if length > state.length else TRUNCATED
    lead = ahead(number, state.floor)
    if 0 <= lead < NEAR:
        return RECEIVED
    if t.past_numbers[past] == number and t.past_seen[past, row, antenna]:
        return DUPLICATE
    return LATE if -NEAR <= lead < 0 else FAR_AHEAD


@native
def accept(
    t: SortingTables, stream: int, header: int, payload: int, length: int, kept: int, time: float
) -> None:
    """Take a datagram of `length` bytes, of which the first `kept` can be read.

    The payload may already lie in its place. Order is judged within each `stream`.
    """
    state, counts = t.state[0], t.counts
    if kept < FIELD_BYTES:
        counts[TRUNCATED if kept < length else FOREIGN] += 1
        return
    row, antenna = locate(t, header)
    whole, packed = HEADER_BYTES + 4 * state.samples, HEADER_BYTES + 3 * state.samples
    if row < 0:
        counts[DOWNLINK if row == OUTGOING and length == whole else FOREIGN] += 1
        return
    state.heard += 1
    state.heard_at = max(state.heard_at, time)
    is_valid = length == whole or (length == packed and state.takes_12_bits != 0)
    is_valid |= length == HEADER_BYTES + 2 * state.samples and state.takes_8_bits != 0
    if not is_valid or kept < length:
        counts[FOREIGN if length > whole else TRUNCATED] += 1
        state.odd_length = kept if is_valid else length
        return

    if state.length and time - state.followed_at >= SILENCE_SECONDS:
        _end_open(t, state.floor + NEAR, state.followed_at + SILENCE_SECONDS)
    number = load_u32(header)
    fate, index = _fate(t, number, row, antenna, length), find(t, number)
    status = OPEN if fate == RECEIVED and state.length else TRIAL
    if index >= 0 and t.frames[index].status == TRIAL:
        # What it holds came from an intruder, if the numbering has reached it or it is stale.
        trial = t.frames[index]
        if status == OPEN or time - trial.touched_at >= SILENCE_SECONDS:
            _discard(t, trial)
            index = -1
    if index < 0:
        index = _open(t, number, status, length, time)
    if index < 0:
        counts[LATE] += 1
        return
    frame = t.frames[index]
    if length != frame.length:
        counts[FOREIGN if length > frame.length else TRUNCATED] += 1
        return
    digest = _digest(payload, length - HEADER_BYTES)
    if t.seen[frame.buffer, row, antenna] and t.digests[frame.buffer, row, antenna] != digest:
        fate, frame = DUPLICATE, t.frames[_contest(t, frame, time)]
    if t.seen[frame.buffer, row, antenna]:
        counts[DUPLICATE] += 1
        return

    place = place_of(t, frame, row, antenna)
    if width_of(t, length) == length - HEADER_BYTES:
        if place != payload:
            copy(place, payload, length - HEADER_BYTES)
    elif length == packed:
        _unpack_12_bits(place, payload, state.samples)
    else:
        _unpack_8_bits(place, payload, state.samples)
    t.seen[frame.buffer, row, antenna], t.digests[frame.buffer, row, antenna] = True, digest
    t.filled[frame.buffer, row] += 1
    frame.packets, frame.touched_at = frame.packets + 1, time
    fate = fate if frame.status == TRIAL else RECEIVED
    counts[fate] += 1
    t.tallies[frame.buffer, fate] += 1
    if frame.contests:
        if not _displaces(t, frame, time):
            return
        _follow(t, frame, time)
    elif frame.status == TRIAL:
        quiet = time - state.followed_at >= QUIET_SECONDS
        if not (frame.packets >= state.enough if quiet else _is_convincing(t, frame)):
            return
        _follow(t, frame, time)
    state.followed_at = max(state.followed_at, time)
    if t.previous[stream, 0] >= 0:
        step = ahead(number, t.previous[stream, 0])
        counts[REORDERED] += step < 0 or (step == 0 and row < t.previous[stream, 1])
    if frame.packets > 1 or ahead(number, state.floor) <= 1:  # a stray sets no order
        t.previous[stream, 0], t.previous[stream, 1] = number, row

    if t.filled[frame.buffer, row] == state.antennas:
        _end_open(t, number, time)
        _end_trials(t, time)
        state.floor = number
        _emit_complete(t, frame, time)
        if frame.packets == state.rows * state.antennas:
            _end(t, frame, time)
