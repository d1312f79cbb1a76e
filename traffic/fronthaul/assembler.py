"""From datagrams in any order to the symbols of numbered frames, for sockets and captures alike."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.interface import Bytes, aligned_bytes, round_up
from megastation.kernels.reference.packing import pack, unpack
from megastation.traffic.fronthaul import sorting
from megastation.traffic.fronthaul.packets import (
    FRAME_NUMBERS,
    HEADER_BYTES,
    Fronthaul,
    Samples,
    restore_samples,
)
from megastation.traffic.fronthaul.repair import repair

FEWEST_BUFFERS = sorting.MOST_OPEN + 1
LONGEST_UNTIMED_GAP = 2**16  # frames; a longer jump is a restart, unless as much time has passed
MOST_NAMED = 3  # missing packets that a frame's damage lists


@dataclass
class Assembly:
    """A frame with at least one closed symbol. It owns its buffer until `Assembler.release`."""

    number: int  # the sender's at first, but it rises through wraps and restarts
    sent_number: int
    buffer: int
    packed: Bytes  # [received symbol][antenna][byte]
    bits: int = 16
    damage: str | None = None

    @property
    def iq(self) -> Samples:
        """The int16 samples: a view if they came with 16 bits, and otherwise a copy."""
        if self.bits == 16:
            return self.packed.view(np.int16).reshape(*self.packed.shape[:2], -1, 2)
        return unpack(self.packed, self.bits)


class Closed(NamedTuple):
    """These symbols of a frame will not change any more."""

    frame: Assembly
    symbols: tuple[int, ...]
    time: float
    is_last: bool


class Assembler:
    """Sorts packets into frames.

    A source calls `reclaim`, then `sorting.accept` on `tables` for its packets, then `collect`.
    """

    def __init__(
        self,
        fronthaul: Fronthaul,
        buffers: int = FEWEST_BUFFERS,
        allocate: Callable[[int], Bytes] = aligned_bytes,
        streams: int = 1,
        keeps_format: bool = False,
    ) -> None:
        """With `keeps_format`, narrow samples are left as they arrive."""
        self.fronthaul, cell = fronthaul, fronthaul.cell
        rows, buffers = len(cell.received_symbols), max(buffers, FEWEST_BUFFERS)
        shape = (rows, cell.antennas, cell.samples, 2)
        # In one block, which is large enough for huge pages.
        size = round_up(2 * math.prod(shape))
        memory = allocate(buffers * size).reshape(buffers, size)[:, : 2 * math.prod(shape)]
        self._buffers, self._packets = list(memory), shape[:2]
        row_of = np.full(len(cell.schedule), sorting.UNUSED)
        row_of[list(cell.symbols("DB"))] = sorting.OUTGOING
        row_of[list(cell.received_symbols)] = range(rows)
        self.tables = sorting.SortingTables(
            state=np.zeros(1, sorting.STATE),
            frames=np.zeros(sorting.MOST_OPEN, sorting.FRAME),
            events=np.zeros((rows + 4) * sorting.MOST_OPEN, sorting.EVENT),
            counts=np.zeros(len(sorting.COUNTS), np.int64),
            row_of=row_of,
            addresses=np.array([buffer.ctypes.data for buffer in memory]),
            free=np.arange(buffers),
            seen=np.zeros((buffers, rows, cell.antennas), bool),
            digests=np.zeros((buffers, rows, cell.antennas), np.int64),
            filled=np.zeros((buffers, rows), np.int64),
            tallies=np.zeros((buffers, len(sorting.COUNTS)), np.int64),
            past_numbers=np.full(sorting.HISTORY, -1),
            past_seen=np.zeros((sorting.HISTORY, rows, cell.antennas), bool),
            previous=np.full((streams, 2), -1),
        )
        state = self.state = self.tables.state[0]
        state["antennas"], state["cells"], state["rows"] = cell.antennas, fronthaul.cells, rows
        state["samples"], state["takes_12_bits"] = cell.samples, not fronthaul.spectra
        state["takes_8_bits"] = cell.iq_bits == 8 and not fronthaul.spectra
        state["keeps_format"] = keeps_format
        state["enough"], state["free"] = cell.antennas // 2 + 1, buffers
        state["followed_at"] = state["heard_at"] = -math.inf
        self._symbols = [(symbol,) for symbol in cell.received_symbols]
        self.restarts = self.lost_frames = 0
        self._released: deque[int] = deque()
        self._latest: Assembly | None = None
        self._renumbered = True
        self._highest, self._highest_at = 0, 0.0  # of the sender's present numbering
        self._skipped: deque[int] = deque(maxlen=sorting.NEAR)  # lost so far, but may yet come
        sorting.end_all(self.tables, 0.0)  # load the code now, not when a frame is waiting

    def release(self, frame: Assembly) -> None:
        """Free a frame's buffer, once its last symbols have closed. Any thread may call it."""
        self._released.append(frame.buffer)

    def reclaim(self) -> bool:
        """Take back released buffers, and return whether there is one for a new frame."""
        while self._released:
            self.tables.free[self.state["free"]] = self._released.popleft()
            self.state["free"] += 1
        return bool(self.state["free"])

    def end_all(self, time: float) -> None:
        sorting.end_all(self.tables, time)

    def collect(self, repairs: bool = True) -> list[Closed]:
        """The symbols that have closed since the last call.

        Without `repairs`, which take milliseconds, a missing packet becomes silence.
        """
        closed: list[Closed] = []
        cell, spectra, frame = self.fronthaul.cell, self.fronthaul.spectra, None
        for row, number, buffer, width, time in self.tables.events[: self.state["events"]].tolist():
            if row == sorting.RENUMBERED:
                self._renumbered, frame = True, None
                continue
            if frame is None or frame.sent_number != number:
                frame = self._frame(number, buffer, width, time)
            if row == sorting.ENDED:
                closed.append(Closed(frame, self._close_rest(frame, repairs), time, True))
                continue
            if spectra:
                restore_samples(cell, frame.iq[row])
            closed.append(Closed(frame, self._symbols[row], time, False))
        self.state["events"] = self.state["paused"] = 0
        return closed

    def _frame(self, sent_number: int, buffer: int, width: int, time: float) -> Assembly:
        latest = self._latest
        if latest and latest.sent_number == sent_number and not self._renumbered:
            return latest
        number = latest.number + self._advance(sent_number, time) if latest else sent_number
        if latest is None:
            self._highest, self._highest_at = sent_number, time
        self._renumbered = False
        packed = self._buffers[buffer][: math.prod(self._packets) * width]
        bits = 4 * width // self.fronthaul.cell.samples
        self._latest = Assembly(
            number, sent_number, buffer, packed.reshape(*self._packets, -1), bits
        )
        return self._latest

    def _advance(self, sent_number: int, time: float) -> int:
        """Count the lost frames or the restart in a jump to this number. Returns our own step."""
        behind = (self._highest - sent_number) % FRAME_NUMBERS
        if behind <= sorting.NEAR and sent_number in self._skipped:
            self._skipped.remove(sent_number)
            self.lost_frames -= 1
            return 1
        step = (sent_number - self._highest) % FRAME_NUMBERS
        sendable = 2 * (time - self._highest_at) / self.fronthaul.cell.frame_seconds
        self._highest, self._highest_at = sent_number, time
        if not 0 < step <= min(max(LONGEST_UNTIMED_GAP, sendable), FRAME_NUMBERS // 2):
            self.restarts += 1
            self._skipped.clear()
            return 1
        self.lost_frames += step - 1
        backs = range(min(step - 1, sorting.NEAR), 0, -1)
        self._skipped.extend((sent_number - back) % FRAME_NUMBERS for back in backs)
        return step

    def _close_rest(self, frame: Assembly, repairs: bool) -> tuple[int, ...]:
        cell, seen = self.fronthaul.cell, self.tables.seen[frame.buffer]
        if b"\0" not in seen.tobytes():  # much quicker than `all`, on so little
            return ()
        missing = ~seen
        frame.packed[missing] = 0
        rows = np.flatnonzero(missing.any(axis=1))
        if self.fronthaul.spectra:
            for row in rows:
                restore_samples(cell, frame.iq[row])
        if repairs:
            repair(cell, iq := frame.iq, missing)
            if frame.bits != 16:
                frame.packed[missing] = pack(iq[missing], frame.bits)
        frame.damage = self._describe(missing)
        return tuple(cell.received_symbols[row] for row in rows)

    def _describe(self, missing: NDArray[np.bool_]) -> str:
        symbols, places = self.fronthaul.cell.received_symbols, np.argwhere(missing)
        named = [f"symbol {symbols[row]} antenna {antenna}" for row, antenna in places[:MOST_NAMED]]
        more = "; ..." if len(places) > MOST_NAMED else ""
        return f"{len(places)} of {missing.size} packets missing ({'; '.join(named)}{more})"

    def counters(self) -> dict[str, int]:
        counts = dict(zip(sorting.COUNTS, self.tables.counts.tolist(), strict=True))
        counts["missing"] += self.lost_frames * self.tables.seen[0].size
        return counts | {"lost_frames": self.lost_frames, "restarts": self.restarts}

    def why_no_frame(self) -> str:
        cell, odd = self.fronthaul.cell, int(self.state["odd_length"])
        counts = ", ".join(f"{n} {name}" for name, n in self.counters().items() if n)
        reason = f"the packets were {counts}" if counts else "there were no packets"
        if odd:
            reason += (
                f"; one had {odd} bytes, but this cell's have {HEADER_BYTES + 4 * cell.samples} "
                f"(or {HEADER_BYTES + 3 * cell.samples} with 12-bit IQ)"
            )
        return reason
