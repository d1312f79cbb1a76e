"""The mailbox: what the runtime and the workers share beside the scoreboard.

Host memory is named by its offset in the arena.
"""

from collections.abc import Callable
from ctypes import sizeof
from itertools import accumulate
from typing import NamedTuple

from megastation.native import Record, Table, address, c_function, fence, record, table_at
from megastation.scheduler.plans import post
from megastation.scheduler.records import SKIPPED, Executor, Shared
from megastation.scheduler.tables import Shape

write = c_function("write")


@record
class WorkerFlags(Record):
    """The flags and counters through which the runtime controls one worker."""

    # Written by the runtime.
    epoch: float  # by `time.perf_counter`, which on Linux is the monotonic clock
    slowness: float
    wakes: int
    messages: int  # sent on its socket since the set-up
    is_halted: bool
    is_paused: bool
    # Written by the worker.
    is_stepping: bool
    is_asleep: bool
    calls: int  # to the driver and cuFFT


@record
class Mailbox(Record):
    """Where each slot's buffers lie, and each worker's `WorkerFlags`."""

    arrays: int  # the most that a frame's input has
    controls: Table[WorkerFlags]  # by device
    outputs: Table[int]  # by slot
    sample_bits: Table[int]  # by slot
    inputs: Table[int]  # by slot, and then by array
    relays: Table[int]  # by row: the buffer through which the operand passes between GPUs, or 0


class MailboxPlace(NamedTuple):
    """Where the mailbox lies in the arena, so that another process can open it."""

    offset: int
    arrays: int

    def sizes(self, shape: Shape) -> list[int]:
        words = shape.slots, shape.slots, shape.slots * self.arrays, shape.rows
        return [sizeof(WorkerFlags) * shape.devices, *(8 * count for count in words)]

    def open(self, shape: Shape, address_of: Callable[[int], int]) -> Mailbox:
        controls, *others, _ = accumulate(self.sizes(shape), initial=address_of(self.offset))
        words = (table_at(int, start) for start in others)
        return Mailbox(self.arrays, table_at(WorkerFlags, controls), *words)


def wake(control: WorkerFlags, worker_waker: int) -> None:
    """Wake a worker. That takes a system call only if it sleeps."""
    control.wakes += 1
    fence()
    if control.is_asleep:
        write(worker_waker, address(control), 1)


def send(
    executor: Executor, control: WorkerFlags, worker_waker: int, slot: int, round: int
) -> None:
    post(executor, slot, round)
    wake(control, worker_waker)


def pause(control: WorkerFlags, wanted: bool) -> bool:
    """Ask the worker to stay out of its executor, or stop asking. Return whether it is out now."""
    fence()
    control.is_paused = wanted
    fence()
    return not control.is_stepping


def lacking_relay(shared: Shared, mailbox: Mailbox, slot: int) -> int:
    """The row of an operand that the slot's plan copies between GPUs but has no relay; or -1."""
    frame = shared.frames[slot]
    for row in range(frame.first, frame.stop):
        instruction, reader = shared.instructions[row], shared.status[row]
        for edge in range(instruction.first_source, instruction.source_stop):
            source = shared.sources[edge]
            crosses = reader.round > 0 and shared.status[source].home != reader.home
            is_read = reader.size != SKIPPED and shared.status[source].size != SKIPPED
            if crosses and is_read and not mailbox.relays[source]:
                return source
    return -1
