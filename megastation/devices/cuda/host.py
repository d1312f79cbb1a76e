"""What the devices of a `cuda` pool share, on the runtime's side."""

import logging
import mmap
import os
from collections.abc import Sequence
from contextlib import ExitStack

from megastation.devices.cuda.arena import Arena
from megastation.devices.cuda.frames import HostFrames
from megastation.devices.cuda.layout import SlotLayout
from megastation.devices.cuda.mailbox import MailboxPlace, lacking_relay
from megastation.devices.sim.conditions import Background
from megastation.devices.wall import Inbox
from megastation.native import native
from megastation.scheduler.tables import Tables
from megastation.workloads.base import HostRu

log = logging.getLogger(__name__)


class Host:
    inbox: Inbox  # the pool fills it in

    def __init__(
        self,
        arena: Arena,
        host_rus: Sequence[HostRu],
        workloads: bytes,
        background: Sequence[Background],
        devices: int,
    ) -> None:
        self.arena, self.workloads, self.background = arena, workloads, background
        self.notes: list[str] = []
        self.started = False  # before the start, one device's failure is an error of the whole pool
        self._lacking_relay = native(lacking_relay)
        layouts = {host_ru.workload: SlotLayout(host_ru.workload) for host_ru in host_rus}
        self.cleanup, self.descriptor = ExitStack(), os.memfd_create("megastation tables")
        self.cleanup.callback(os.close, self.descriptor)
        tables = self.tables = Tables([host_ru.unit for host_ru in host_rus], devices, self._share)

        arrays = 1 + max(load.array for each in layouts.values() for load in each.loads.values())
        memory = arena.allocate(sum(MailboxPlace(0, arrays).sizes(tables.shape)))
        self.mailbox_place = MailboxPlace(arena.offset_of(memory) or 0, arrays)
        self.mailbox = self.mailbox_place.open(tables.shape, lambda _: memory.ctypes.data)
        self.frames = [
            HostFrames(
                arena, self.mailbox, tables.shared, host_ru, layouts[host_ru.workload], first
            )
            for host_ru, first in zip(host_rus, tables.first_slot, strict=True)
        ]

    def _share(self, size: int) -> mmap.mmap:
        os.ftruncate(self.descriptor, size)
        return mmap.mmap(self.descriptor, size)

    def pipe(self) -> tuple[int, int]:
        """Make a non-blocking pipe that is closed with the pool."""
        ends = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        for end in ends:
            self.cleanup.callback(os.close, end)
        return ends

    def stage(self, ru: int, slot: int, symbols: Sequence[int]) -> None:
        self.frames[ru].stage(slot, symbols)

    def reserve_relays(self, splits_symbols: bool) -> None:
        """Allocate the *relays*: host buffers through which operands pass between GPUs.

        With them no GPU ever waits for another. Few operands are read outside their own symbol, so
        the others get a relay only if the policy splits symbols.
        """
        for slot, (ru, _) in enumerate(self.tables.slots):
            program, first = self.frames[ru].layout.program, self.tables.frames[slot].first
            for index, readers in enumerate(program.readers):
                is_shared = program.strand_of[index].export_mask >> index & 1
                may_cross = is_shared or (splits_symbols and readers)
                if may_cross and not self.mailbox.relays[first + index]:
                    self._add_relay(slot, first + index)

    def provide_relays(self, slot: int) -> None:
        """Allocate the relays that a slot's plan needs and lacks.

        A policy may split symbols although its `splits_symbols` is False, as a subclass might.
        """
        while (row := self._lacking_relay(self.tables.shared, self.mailbox, slot)) >= 0:
            self._add_relay(slot, row)

    def _add_relay(self, slot: int, row: int) -> None:
        frame = self.tables.frames[slot]
        buffer = self.arena.allocate(self.frames[frame.ru].layout.sizes[row - frame.first])
        self.mailbox.relays[row] = self.arena.offset_of(buffer) or 0

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            log.warning(text)
