"""The baseband's side of eCPRI over UDP: from a socket to the uplink's slots."""

import select
import socket
import struct
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any

from megastation.traffic.fronthaul.ports import SO_TIMESTAMPNS
from megastation.traffic.nr.config import NrConfig
from megastation.traffic.oran.assembler import Assembler
from megastation.traffic.oran.cells import link_of, wrong_streams
from megastation.traffic.oran.options import Options
from megastation.traffic.oran.slot_grid import SlotGrid
from megastation.traffic.oran.survey import Survey
from megastation.traffic.oran.transport import Message, Transport

SILENCE_SECONDS = 0.25  # after which incomplete slots are closed
_STAMP = struct.Struct("qq")
_LARGEST, _MOST_READS, _MOST_EARLY = 2**16, 64, 4096


class Receiver:
    """Times are the kernel's, on `perf_counter`'s clock.

    The first packets show the compression and the streams, where the cell leaves them out.
    """

    def __init__(self, channel: socket.socket, config: NrConfig, needed: Sequence[int]) -> None:
        self._socket, self._config, self._needed = channel, config, needed
        self._poller = select.poll()
        self._poller.register(channel, select.POLLIN)
        self.counts = Counter[str]()
        self._transport = Transport(self.counts)
        self._early: list[Message] = []  # until they show the link
        self.assembler: Assembler | None = None
        self.peer: Any = None  # where the latest data came from
        self.heard_at: float | None = None  # and when
        self.is_idle = True  # the last call found no packet
        self.problem = "no uplink U-plane packet was heard"  # while there is no assembler

    def receive(self, wait_ms: int) -> list[SlotGrid]:
        """The slots that the next few packets close."""
        offset, self.is_idle = time.perf_counter() - time.time(), not self._poller.poll(wait_ms)
        for _ in range(0 if self.is_idle else _MOST_READS):
            try:
                data, stamps, _, peer = self._socket.recvmsg(_LARGEST, 64, socket.MSG_DONTWAIT)
            except BlockingIOError:
                break
            stamp = (_STAMP.unpack(each) for _, kind, each in stamps if kind == SO_TIMESTAMPNS)
            arrived = next((s + 1e-9 * ns + offset for s, ns in stamp), time.perf_counter())
            for message in self._transport.of_payload(memoryview(data), arrived):
                self._take(message, peer)
        is_silent = self.is_idle and time.perf_counter() - (self.heard_at or 0) > SILENCE_SECONDS
        if self.assembler is None and self._early:
            self._learn(is_silent)
        if not (assembler := self.assembler):
            return []
        assembler.flush() if is_silent else assembler.close_complete()
        return [assembler.closed.popleft() for _ in range(len(assembler.closed))]

    def _take(self, message: Message, peer: Any) -> None:
        if self.assembler:
            before = self.counts["received"]
            self.assembler.add(message)
            is_data = self.counts["received"] > before
        else:
            self._early.append(message)
            is_data = not (message.is_control or message.is_downlink or message.filter)
        if is_data:
            self.peer, self.heard_at = peer, message.time

    def _learn(self, is_silent: bool) -> None:
        """Once two whole symbols have passed, every stream has been seen."""
        data = (m for m in self._early if not (m.is_control or m.is_downlink or m.filter))
        symbols = {(m.frame, m.subframe, m.slot, m.symbol) for m in data}
        if len(symbols) < 4 and not is_silent and len(self._early) < _MOST_EARLY:
            return
        said, early, self._early = link_of(self._config), self._early, []
        options = Options.of(self._config.config)
        survey = Survey(
            False, options._replace(radio=None, prbs=said.prbs, numerology=said.numerology)
        )
        for message in early:
            survey.add(message)
        try:
            link = survey.link()
            if len(link.streams) != len(said.streams):
                raise ValueError(f"it {wrong_streams(link, len(said.streams))}")
        except ValueError as error:
            self.counts["foreign"] += len(early)
            self.problem = f"the traffic does not fit the cell, as {error}"
            return
        self.assembler = Assembler(link, self.counts, self._needed)
        for message in early:
            self.assembler.add(message)
