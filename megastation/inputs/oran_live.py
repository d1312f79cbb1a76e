"""eCPRI over UDP as an NR cell's input, with the downlink sent back to the radio unit."""

import math
import time
from collections import deque
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from megastation.devices.base import Pool, PoolSpec
from megastation.devices.wall import WallPool
from megastation.inputs.base import Input, Receipt, frame_bytes
from megastation.inputs.listener import WAIT_MS, Listener
from megastation.inputs.overload import OverloadGuard
from megastation.inputs.packets import LONGEST_GRACE
from megastation.inputs.pinning import Pinning
from megastation.kernels.interface import Bytes
from megastation.kernels.nr.assignment import Assignment, assignment_of
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.runtime.feed import Arrival, FreeSlots
from megastation.scheduler.messages import FrameOffered, Pace, SymbolsArrived
from megastation.settings.run import Settings
from megastation.traffic.frames import Frame
from megastation.traffic.nr.config import NrConfig
from megastation.traffic.nr.generator import SlotGenerator
from megastation.traffic.oran.assembler import COUNTS, Needed
from megastation.traffic.oran.cells import SlotMaker, count_notes, damage_of, on_the_wire
from megastation.traffic.oran.options import Options
from megastation.traffic.oran.receiver import EcpriReceiver
from megastation.traffic.oran.sender import Outlet
from megastation.traffic.oran.slot_grid import SlotGrid
from megastation.traffic.oran.survey import SurveyedDirection
from megastation.traffic.oran.truth import SlotTruth
from megastation.traffic.oran.writer import Packetiser
from megastation.workloads.cell import CellHostRu

QUEUE_BYTES = 256 * 2**20  # of slots that wait; later packets wait in the socket


class ReceivedSlot(NamedTuple):
    """A slot that waits to be offered, with the sender and format for its downlink."""

    number: int
    slot: Frame
    time: float  # of its last packet, on `perf_counter`'s clock
    damage: str | None
    peer: Any
    link: SurveyedDirection


class OranLive(Input):
    """eCPRI slots, received by a thread.

    A slot is offered whole, and its deadline counts from its last packet.
    """

    is_live = True

    def __init__(
        self, settings: Settings, config: NrConfig, listener: Listener, needed: Needed = ()
    ) -> None:
        """A subclass that makes the slots itself gives `needed`: the PRBs that each must have."""
        super().__init__()
        self._listener, ports = listener, listener.ports
        self.frames, self._config, self._ports = settings.frames, config, ports
        if not needed:
            self._maker = SlotMaker(config.cell, SlotTruth(config, settings.truth, settings.seed))
        self._receiver = EcpriReceiver(ports.sockets[0], config, needed or self._maker.needed)
        self._outlet = Outlet(ports.sockets[0], may_block=False)
        self._packetiser: tuple[SurveyedDirection, Packetiser] | None = None
        self._queue: deque[ReceivedSlot] = deque()
        self._most_queued = max(QUEUE_BYTES // frame_bytes(config.cell), 2)
        self._unreleased: dict[int, ReceivedSlot] = {}
        self._left = math.inf if self.frames is None else self.frames
        self._next_number = self._overdue = self._queued = 0

    def prepare(self, host_rus: Sequence[CellHostRu], spec: PoolSpec) -> None:
        [self._host_ru] = host_rus
        self._pinning = Pinning(spec, self._host_ru)
        self._example = spec.share(self._new_example())

    def _new_example(self) -> Frame:
        return SlotGenerator(self._config.cell).frame(0)

    def example(self, ru: int) -> Frame:
        return self._example

    def start(self, pool: Pool, realtime: bool, burst: bool) -> None:
        assert isinstance(pool, WallPool)
        self._pool, self._is_timed = pool, realtime and not burst
        self._overload = OverloadGuard(self._host_ru.unit.deadline, self._is_timed)
        self._listener.start(pool.inbox, self._receive)

    def _receive(self) -> bool:
        """Receive some packets, on the listener's thread. Return whether to go on."""
        listener, receiver = self._listener, self._receiver
        if len(self._queue) >= self._most_queued:
            time.sleep(WAIT_MS / 1e3)
            return self._left > 0
        grids = receiver.receive(WAIT_MS)
        listener.heard_at = -math.inf if receiver.heard_at is None else receiver.heard_at
        listener.read_until = receiver.read_until
        if is_over := listener.silence.check():
            grids += receiver.flush()
        for grid in grids:
            assert receiver.assembler
            for heard in self._heard(grid, receiver.peer, receiver.assembler.link):
                self._queue.append(heard)
                self._queued += 1
            self._pool.inbox.wake()
        return self._left > 0 and not is_over and receiver.read_until <= listener.stop_at

    def _heard(self, grid: SlotGrid, *source: Any) -> Iterator[ReceivedSlot]:
        slot = self._pinning.pinned(partial(self._maker.slot, grid, self._queued))
        yield ReceivedSlot(grid.time.number, slot, grid.ended, damage_of(grid), *source)

    @property
    def has_ended(self) -> bool:
        return self._left <= 0 or (self._listener.has_finished and not self._queue)

    def _arrived(self) -> float:
        """The first queued slot's arrival, on the pool's clock and no earlier than its start."""
        return max(self._queue[0].time - self._pool.inbox.epoch, 0.0)

    def next_time(self, free_slots: FreeSlots) -> float:
        if not self._queue or self._left <= 0:
            return math.inf
        is_damaged = self._queue[0].damage is not None
        if not self._overload.lets_through(self._pool.now(), free_slots(0) > 0, is_damaged):
            return math.inf
        return self._arrived() if self._is_timed else 0.0

    @property
    def _drops(self) -> bool:
        return self._overload.is_shedding

    def _arrivals(self, now: float, free_slots: FreeSlots) -> list[Arrival]:
        arrived, heard = min(self._arrived(), now), self._queue.popleft()
        self._overload.offered(now, now - arrived, bool(self._queue))
        self._unreleased[heard.number], self._next_number = heard, heard.number + 1
        self._left -= 1
        self._overdue += self._overload.is_overdue(now - arrived)
        self.origin, symbols = min(self.origin, arrived), self._host_ru.workload.program.symbols
        grace = 0.0 if self._drops else LONGEST_GRACE
        return [
            FrameOffered(0, heard.number, arrived, Pace.ANNOUNCED, grace=grace),
            SymbolsArrived(0, heard.number, symbols, arrived, not self._drops),
        ]

    def dropped(self, ru: int, number: int) -> None:
        self._overload.dropped(self._pool.now())

    def frame(self, ru: int, number: int) -> Frame:
        return self._unreleased[number].slot

    def completed(self, ru: int, number: int, output: Bytes) -> Receipt:
        return self._receipt(number, assignment_of(self._config.cell))

    def _receipt(self, number: int, assignment: Assignment) -> Receipt:
        heard = self._unreleased[number]
        send = partial(self._send, number, heard.peer, heard.link, assignment)
        return Receipt(None, heard.damage, send if assignment.pdsch else None)

    def _send(
        self, number: int, peer: Any, link: SurveyedDirection, own: Assignment, output: Bytes
    ) -> None:
        """Send a slot's downlink to the radio, in the uplink's format and with its number."""
        cell, grid = self._config.cell, own.results(output).downlink
        if self._packetiser is None or self._packetiser[0] != link:
            options = Options.of(self._config.config)._replace(
                compression=link.compression,
                has_header=link.layout.static is None,
                eaxc=link.streams,
            )
            packetiser = Packetiser(cell.carrier, cell.antennas, options, is_downlink=True)
            self._packetiser = link, packetiser
        assert grid is not None
        packed = on_the_wire(grid, link.compression)
        for burst in self._packetiser[1].bursts(number, range(SYMBOLS), packed):
            self._outlet.send(burst.messages, peer)

    def first_to_come(self, ru: int) -> float:
        return self._next_number

    def release(self, ru: int, number: int) -> None:
        del self._unreleased[number]

    def stop(self) -> None:
        self._listener.stop()

    def counters(self) -> dict[str, Any]:
        counts = {name: self._receiver.counts[name] for name in COUNTS}
        counts["overdue_frames"] = self._overdue
        if self._config.cell.sends:
            counts |= {"downlink_sent": self._outlet.sent, "downlink_unsent": self._outlet.unsent}
        return counts

    def notes(self) -> list[str]:
        counts = self.counters()
        notes = [*count_notes(counts), *self._listener.notes(self._left > 0)]
        if not counts["received"]:
            notes.append(f"no slot came: {self._receiver.problem}")
        elif counts["missing"] and not self._ports.has_large_buffers:
            notes.append(self._ports.buffer_note)
        return notes

    def close(self) -> None:
        self._listener.close()
