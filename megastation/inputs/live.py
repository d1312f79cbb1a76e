"""UDP packets as the input, with the downlink sent back to the radio unit."""

import math
import threading
from collections.abc import Sequence
from functools import partial
from typing import Any

from megastation.devices.base import Pool, PoolSpec
from megastation.devices.wall import WallPool
from megastation.inputs.base import Receipt
from megastation.inputs.listener import WAIT_MS, Listener
from megastation.inputs.overload import OverloadGuard
from megastation.inputs.packets import PacketInput
from megastation.kernels.interface import Bytes
from megastation.runtime.feed import Arrival, FreeSlots
from megastation.settings.run import Settings
from megastation.traffic.cells import CellConfig
from megastation.traffic.fronthaul.assembler import Closed
from megastation.traffic.fronthaul.ports import Endpoint, names_loopback, resolve
from megastation.traffic.fronthaul.receiver import PacketReceiver
from megastation.traffic.fronthaul.sender import PacketSockets
from megastation.traffic.fronthaul.sorting import SILENCE_SECONDS
from megastation.workloads.cell import CellHostRu, CellWorkload

SPARE_BUFFERS = 4  # for frames that wait while the runtime's thread is held up


class Live(PacketInput):
    """Agora's packets, received by a thread. A symbol arrives when the OS took its packets in."""

    is_live = True
    most_remembered = 2**10  # a real radio never repeats itself, and each takes memory for good

    def __init__(self, settings: Settings, config: CellConfig, listener: Listener) -> None:
        super().__init__(settings, config, settings.truth)
        self._listener, self._ports = listener, listener.ports
        self._notes: list[str] = []
        self._transmitter = None
        if config.cell.downlink:
            to = self.downlink_to = self._radio_unit()
            self._transmitter = PacketSockets(self.fronthaul, self._ports, to, uplink=False)
        self.overdue_frames, self._last_overdue = 0, -1
        self._freed = threading.Event()
        self._is_mid_frame = False  # whether the queue ends inside a frame

    def _radio_unit(self) -> Endpoint:
        fronthaul, own = self.fronthaul, self._ports.endpoint
        host = fronthaul.radio_host
        if own.is_loopback and not names_loopback(host):
            self._notes.append(
                f"bs_rru_addr is {host}, but the input is on loopback, so the downlink stays there"
            )
        if own.is_loopback and (self._notes or (":" in host) != (":" in own.host)):
            host = own.host
        return resolve(host, fronthaul.radio_port, fronthaul.radios, own.family)

    def prepare(self, host_rus: Sequence[CellHostRu], spec: PoolSpec) -> None:
        sockets = self._ports.sockets
        assembler = self.make_assembler(host_rus, spec, SPARE_BUFFERS, len(sockets))
        self._receiver = PacketReceiver(sockets, assembler)
        self._settled = assembler.counters()

    def start(self, pool: Pool, realtime: bool, burst: bool) -> None:
        assert isinstance(pool, WallPool)
        self._pool, self._burst = pool, burst
        self._overload = OverloadGuard(self.host_ru.unit.deadline, realtime and not burst)
        self._listener.start(pool.inbox, self._receive)

    def _receive(self) -> bool:
        """Receive some packets, on the listener's thread. Return whether to go on."""
        listener, receiver, state = self._listener, self._receiver, self.assembler.state
        closed = receiver.receive(WAIT_MS)
        self._freed.clear()
        if state["heard"] >= state["enough"]:
            listener.heard_at = float(state["heard_at"])
        if has_room := self.assembler.reclaim():  # or else some packets have yet to be looked at
            listener.read_until = receiver.read_until
        is_stopping = listener.read_until > listener.stop_at
        is_quiet = listener.read_until - float(state["followed_at"]) > SILENCE_SECONDS
        if is_over := listener.silence.check() or (is_stopping and is_quiet):
            closed += receiver.flush()
        if is_over or is_quiet or is_stopping or any(each.is_last for each in closed):
            # Counters are read only at these moments. In between, a restarted sender's packets may
            # be counted as a stranger's for a while.
            self._settled = self.assembler.counters()
        if not self._enqueue(closed) or is_over or (is_stopping and not self._is_mid_frame):
            return False
        if not has_room:
            self._freed.wait(WAIT_MS / 1e3)
        return not self.has_ended

    def _enqueue(self, closed: Sequence[Closed]) -> bool:
        """Queue these symbols. Return False at a frame that began after the run was stopped."""
        for each in closed:
            if not self._is_mid_frame and each.time > self._listener.stop_at:
                return False
            self.queue.append(each)
            self._is_mid_frame = not each.is_last
        if closed:
            self._pool.inbox.wake()
        return True

    def stop(self) -> None:
        self._listener.stop()

    def release(self, ru: int, number: int) -> None:
        super().release(ru, number)
        self._freed.set()

    @property
    def has_ended(self) -> bool:
        has_finished = self._listener.has_finished and not self.queue
        return has_finished or (not self.wants_frames and self.is_between_frames)

    def _first_time(self) -> float:
        """The first queued symbol's arrival, on the pool's clock and no earlier than its start."""
        return max(self.queue[0].time - self._pool.inbox.epoch, 0.0)

    def _is_ready(self, now: float, free_slots: FreeSlots) -> bool:
        if not self.queue:
            return False
        if not self.is_between_frames:
            return True
        if not self.wants_frames:
            return False
        if self._burst and not any(each.is_last for each in self.queue.copy()):
            return False
        is_damaged = self.queue[0].frame.damage is not None
        return self._overload.lets_through(now, free_slots(0) > 0, is_damaged)

    def next_time(self, free_slots: FreeSlots) -> float:
        return 0.0 if self._is_ready(self._pool.now(), free_slots) else math.inf

    def _arrivals(self, now: float, free_slots: FreeSlots) -> list[Arrival]:
        arrivals: list[Arrival] = []
        # One frame at most, since `free_slots` does not yet know of it.
        while not (arrivals and self.is_between_frames) and self._is_ready(now, free_slots):
            frame, time, overload = (
                self.queue[0].frame,
                min(self._first_time(), now),
                self._overload,
            )
            if self.is_between_frames:
                overload.offered(now, now - time, self.queue[-1].frame is not frame)
            if overload.is_overdue(now - time) and frame.number != self._last_overdue:
                self.overdue_frames, self._last_overdue = self.overdue_frames + 1, frame.number
            arrivals += self.announce(now if self._burst else time, not overload.is_shedding)
        return arrivals

    def dropped(self, ru: int, number: int) -> None:
        self._overload.dropped(self._pool.now())

    def completed(self, ru: int, number: int, output: Bytes) -> Receipt:
        receipt = super().completed(ru, number, output)
        if self._transmitter is None:
            return receipt
        return receipt._replace(send=partial(self._send, self.unreleased[number].sent_number))

    def _send(self, sent_number: int, output: Bytes) -> None:
        workload = self.host_ru.workload
        assert self._transmitter and isinstance(workload, CellWorkload)
        records = workload.results(output).downlink
        assert records is not None
        for symbol, samples in zip(self._outgoing, records["samples"], strict=True):
            self._transmitter.send(sent_number, symbol, samples)

    def counters(self) -> dict[str, Any]:
        counts = self._settled | {"overdue_frames": self.overdue_frames}
        if transmitter := self._transmitter:
            counts |= {"downlink_sent": transmitter.sent, "downlink_unsent": transmitter.unsent}
        return counts

    def notes(self) -> list[str]:
        notes, counts = self._notes + super().notes(), self.assembler.counters()
        notes += self._listener.notes(self.wants_frames)
        if not counts["received"]:
            notes.append(f"no frame came: {self.assembler.why_no_frame()}")
        elif counts["missing"] and not self._ports.has_large_buffers:
            notes.append(self._ports.buffer_note)
        return notes

    def close(self) -> None:
        self._listener.close()
