"""eCPRI over UDP as an NR cell's input, with the downlink sent back to the radio unit."""

import math
import sys
import threading
import time
from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from megastation.devices.base import Pool, PoolSpec
from megastation.devices.wall import WallPool
from megastation.inputs.base import Input, Receipt, frame_bytes
from megastation.inputs.live import LONGEST_WAIT, OVERDUE_SHARE, WAIT_MS
from megastation.inputs.packets import LONGEST_SILENCE
from megastation.inputs.pinning import Pinning
from megastation.kernels.interface import Bytes
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.runtime.feed import Arrival, FreeSlots
from megastation.scheduler.messages import FrameOffered, Pace, SymbolsArrived
from megastation.settings.run import Settings
from megastation.traffic.frames import Frame
from megastation.traffic.fronthaul.ports import Ports
from megastation.traffic.nr.config import NrConfig
from megastation.traffic.nr.generator import SlotGenerator
from megastation.traffic.oran.assembler import COUNTS
from megastation.traffic.oran.cells import SlotMaker, count_notes, damage_of, on_the_wire
from megastation.traffic.oran.options import Options
from megastation.traffic.oran.receiver import Receiver
from megastation.traffic.oran.sender import Outlet
from megastation.traffic.oran.truth import SlotTruth
from megastation.traffic.oran.writer import Packetiser
from megastation.workloads.cell import CellStation
from megastation.workloads.nr import NrWorkload

QUEUE_BYTES = 256 * 2**20  # of slots that wait; later packets wait in the socket


class Heard(NamedTuple):
    number: int
    slot: Frame
    time: float  # of its last packet, on `perf_counter`'s clock
    damage: str | None
    peer: Any


class OranLive(Input):
    """A thread receives. A slot is offered whole, and its deadline counts from its last packet.

    Slots that were held up would be dropped if offered together, so they go one at a time and
    complete late. After `LONGEST_WAIT`, the usual rules for dropping return.
    """

    is_live = True

    def __init__(self, settings: Settings, config: NrConfig, ports: Ports) -> None:
        super().__init__()
        self.frames, self._config, self._ports = settings.frames, config, ports
        self._maker = SlotMaker(config.cell, SlotTruth(config, settings.truth, settings.seed))
        self._receiver = Receiver(ports.sockets[0], config, self._maker.needed)
        self._outlet = Outlet(ports.sockets[0], may_block=False)
        self._packetiser: Packetiser | None = None
        self._queue: deque[Heard] = deque()
        self._most_queued = max(QUEUE_BYTES // frame_bytes(config.cell), 2)
        self._unreleased: dict[int, Heard] = {}
        self._left = math.inf if self.frames is None else self.frames
        self._next_number = self._overdue = 0
        self._fell_silent = self._is_closing = False
        self._thread = threading.Thread(target=self._listen, name="fronthaul", daemon=True)

    def prepare(self, stations: Sequence[CellStation], spec: PoolSpec) -> None:
        [self._station] = stations
        self._pinning = Pinning(spec, self._station)
        self._example = spec.share(SlotGenerator(self._config.cell).frame(0))

    def example(self, ru: int) -> Frame:
        return self._example

    def start(self, pool: Pool, realtime: bool, burst: bool) -> None:
        assert isinstance(pool, WallPool)
        self._pool, self._drops = pool, realtime and not burst
        self._patience = OVERDUE_SHARE * self._station.unit.deadline
        self._thread.start()
        print(f"listening on {self._ports.endpoint.describe(1)}", file=sys.stderr, flush=True)

    def _listen(self) -> None:
        receiver, inbox, count = self._receiver, self._pool.inbox, 0
        try:
            while not (self._is_closing or self._fell_silent or self.has_ended):
                if len(self._queue) >= self._most_queued:
                    time.sleep(WAIT_MS / 1e3)
                    continue
                for grid in receiver.receive(WAIT_MS):
                    slot = self._pinning.pinned(partial(self._maker.slot, grid, count))
                    heard = Heard(
                        grid.time.number, slot, grid.ended, damage_of(grid), receiver.peer
                    )
                    self._queue.append(heard)
                    count += 1
                    inbox.wake()
                if receiver.is_idle and receiver.heard_at is not None:
                    self._fell_silent = time.perf_counter() - receiver.heard_at > LONGEST_SILENCE
            inbox.wake()
        except BaseException as error:
            inbox.post(error)

    @property
    def has_ended(self) -> bool:
        return self._left <= 0 or (self._fell_silent and not self._queue)

    def _arrived(self) -> float:
        """Packets from before the pool was warm count from then."""
        return max(self._queue[0].time - self._pool.inbox.epoch, 0.0)

    def next_time(self, free_slots: FreeSlots) -> float:
        if not self._queue or self._left <= 0:
            return math.inf
        if not self._drops:
            return 0.0 if free_slots(0) else math.inf
        is_timely = self._pool.now() - self._arrived() <= self._patience and free_slots(0)
        return 0.0 if is_timely or not self._unreleased else self._arrived() + LONGEST_WAIT

    def _arrivals(self, now: float, free_slots: FreeSlots) -> list[Arrival]:
        arrived, heard = min(self._arrived(), now), self._queue.popleft()
        is_overdue = self._patience < now - arrived < LONGEST_WAIT
        self._unreleased[heard.number], self._next_number = heard, heard.number + 1
        self._left, self._overdue = self._left - 1, self._overdue + is_overdue
        self.origin, symbols = min(self.origin, arrived), self._station.workload.program.symbols
        return [
            FrameOffered(0, heard.number, arrived, Pace.ANNOUNCED),
            SymbolsArrived(0, heard.number, symbols, arrived, is_overdue),
        ]

    def frame(self, ru: int, number: int) -> Frame:
        return self._unreleased[number].slot

    def completed(self, ru: int, number: int, output: Bytes) -> Receipt:
        heard = self._unreleased[number]
        send = partial(self._send, number, heard.peer) if self._config.cell.sends else None
        return Receipt(None, heard.damage, send)

    def _send(self, number: int, peer: Any, output: Bytes) -> None:
        """In the uplink's format, and with the number of the slot that it was precoded from."""
        cell, workload, assembler = (
            self._config.cell,
            self._station.workload,
            self._receiver.assembler,
        )
        assert assembler and isinstance(workload, NrWorkload)
        link, grid = assembler.link, workload.assignment.results(output).downlink
        if self._packetiser is None:
            options = Options.of(self._config.config)._replace(
                compression=link.compression,
                has_header=link.layout.static is None,
                eaxc=link.streams,
            )
            self._packetiser = Packetiser(cell.carrier, cell.antennas, options, is_downlink=True)
        assert grid is not None
        packed = on_the_wire(grid, link.compression)
        for burst in self._packetiser.bursts(number, range(SYMBOLS), packed):
            self._outlet.send(burst.messages, peer)

    def first_to_come(self, ru: int) -> float:
        return self._next_number

    def release(self, ru: int, number: int) -> None:
        del self._unreleased[number]

    def stop(self) -> None:
        self._left = 0

    def counters(self) -> dict[str, Any]:
        counts = {name: self._receiver.counts[name] for name in COUNTS}
        counts["overdue_frames"] = self._overdue
        if self._config.cell.sends:
            counts |= {"downlink_sent": self._outlet.sent, "downlink_unsent": self._outlet.unsent}
        return counts

    def notes(self) -> list[str]:
        counts = self.counters()
        notes = list(count_notes(counts))
        if self._fell_silent and self._left > 0:
            notes.append(f"the run ended after {LONGEST_SILENCE:g} s without a packet")
        if not counts["received"]:
            notes.append(f"no slot came: {self._receiver.problem}")
        elif counts["missing"] and not self._ports.has_large_buffers:
            notes.append(self._ports.buffer_note)
        return notes

    def close(self) -> None:
        self._is_closing = True
        if self._thread.is_alive():
            self._thread.join()
        self._ports.close()
