"""The baseband's side of eCPRI over UDP: from a socket to the uplink's slots."""

import socket
import time
from collections import Counter, deque
from typing import Any

from megastation.traffic.nr.config import NrConfig
from megastation.traffic.oran.assembler import Assembler, Needed, Repeat
from megastation.traffic.oran.cells import link_of, wrong_streams
from megastation.traffic.oran.datagrams import Datagrams
from megastation.traffic.oran.options import Options
from megastation.traffic.oran.slot_grid import SlotGrid
from megastation.traffic.oran.survey import CaptureSurvey
from megastation.traffic.oran.transport import (
    LAST_FRAGMENT,
    REVISION,
    USER_PLANE,
    Message,
    Transport,
)

SILENCE_SECONDS = 0.25  # after which incomplete slots are closed
_MOST_EARLY, _MOST_KNOWN = 4096, 2**14


def _is_data(message: Message) -> bool:
    return not (message.is_control or message.is_downlink or message.filter)


class EcpriReceiver:
    """Receives the uplink's slots. Times are the kernel's, on `perf_counter`'s clock.

    The first packets show the compression and the streams, where the cell leaves them out. So
    do those after a silence, as the sender may have started again with others.
    """

    def __init__(self, channel: socket.socket, config: NrConfig, needed: Needed) -> None:
        self._datagrams, self._config, self._needed = Datagrams(channel), config, needed
        self._known: dict[tuple[int, int, bytes], Repeat] = {}  # by length, symbol and headers
        self._has_header = False
        self._slot_bits = -1  # the frame and slot of the last message that was parsed in full
        self.counts = Counter[str]()
        self._transport = Transport(self.counts)
        self._early: list[Message] = []  # messages that are kept until they show the link
        self.assembler: Assembler | None = None
        self.peer: Any = None  # where the latest data came from
        self.heard_at: float | None = None  # and when
        self.read_until = 0.0  # every packet from before this time has been read
        self._is_learning = True
        self.problem = "no uplink U-plane packet was heard"  # while there is no assembler

    def receive(self, wait_ms: int) -> list[SlotGrid]:
        """The slots that the next few packets close."""
        started = time.perf_counter()
        batch, latest = self._datagrams.receive(wait_ms), None
        for index, (data, arrived) in enumerate(batch):
            if self._take(data, arrived):
                latest = index
        if latest is not None:
            self.peer, self.heard_at = self._datagrams.sender(latest), batch[latest][1]
        self.read_until = batch[-1][1] if batch else started
        if not batch and time.perf_counter() - (self.heard_at or 0) > SILENCE_SECONDS:
            return self.flush()
        if self._early:
            self._learn(is_silent=False)
        if self.assembler:
            self.assembler.close_complete()
        return self._closed()

    def flush(self) -> list[SlotGrid]:
        """Close the open slots, whatever they lack."""
        if self._early:
            self._learn(is_silent=True)
        if self.assembler:
            self.assembler.flush()
        self._is_learning = True
        return self._closed()

    def _closed(self) -> list[SlotGrid]:
        closed = self.assembler.closed if self.assembler else deque()
        return [closed.popleft() for _ in range(len(closed))]

    def _take(self, data: bytes, arrived: float) -> bool:
        """Take a datagram, and return whether it is uplink data.

        Most have an earlier slot's headers, but for the sequence and slot numbers, and so are not
        parsed again.
        """
        assembler, timing = self.assembler, int.from_bytes(data[9:12])
        key = (
            len(data),
            timing & 63,
            data[:6] + data[7:9] + data[12 : 18 if self._has_header else 16],
        )
        if self._is_learning and assembler and key in self._known:
            self._resume(assembler)
        if self._is_learning or not assembler:
            messages = list(self._transport.of_payload(memoryview(data), arrived))
            self._early += messages
            return any(map(_is_data, messages))
        repeat = self._known.get(key) if timing >> 6 == self._slot_bits else None
        if repeat and assembler.add_repeat(repeat, memoryview(data), arrived):
            return True
        before = self.counts["received"]
        for message in self._transport.of_payload(memoryview(data), arrived):
            assembler.add(message)
        if self.counts["received"] == before:
            return False
        is_whole = data[0] == REVISION and data[1] == USER_PLANE and data[7] == LAST_FRAGMENT
        self._slot_bits = timing >> 6 if is_whole else -1
        if is_whole and assembler.repeat and len(self._known) < _MOST_KNOWN:
            self._known[key] = assembler.repeat
        return True

    def _learn(self, is_silent: bool) -> None:
        """Infer the link from the early messages. Two whole symbols show every stream."""
        data = filter(_is_data, self._early)
        symbols = {(m.frame, m.subframe, m.slot, m.symbol) for m in data}
        if len(symbols) < 4 and not is_silent and len(self._early) < _MOST_EARLY:
            return
        said, early = link_of(self._config), self._early
        options = Options.of(self._config.config)
        survey = CaptureSurvey(
            False, options._replace(radio=None, prbs=said.prbs, numerology=said.numerology)
        )
        for message in early:
            survey.add(message)
        try:
            link = survey.link()
            if len(link.streams) != len(said.streams):
                raise ValueError(f"it {wrong_streams(link, len(said.streams))}")
        except ValueError as error:
            if self.assembler is None:
                self.counts["foreign"] += len(early)
                self.problem = f"the traffic does not fit the cell, as {error}"
                early.clear()
                return
            link = self.assembler.link
        self.assembler = self.assembler or Assembler(link, self.counts, self._needed)
        if link != self.assembler.link:
            self.assembler.relink(link)
            self._known.clear()
        self._has_header = link.layout.static is None
        self._resume(self.assembler)

    def _resume(self, assembler: Assembler) -> None:
        early, self._early, self._is_learning, self._slot_bits = self._early, [], False, -1
        for message in early:
            assembler.add(message)
