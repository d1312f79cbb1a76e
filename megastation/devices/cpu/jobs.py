"""Python's side of a device's native queue: launches and copies go in, and commits come out."""

import struct
import time
from array import array
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import NamedTuple

from megastation.devices.cpu import native
from megastation.devices.cpu.words import Hand, Job, Queue, Slot, State, Wake
from megastation.devices.host_memory import MOST_SPACES, HostMemory, Layout, Worker
from megastation.devices.wall import Inbox
from megastation.kernels.cpu.chain import Chain, address_of
from megastation.kernels.interface import Bytes
from megastation.scheduler.messages import Committed, Copy, Launch, Priority
from megastation.workloads.base import Inputs

NEXT, ENDED, WORKER, RANK, SLOT, WAKE, WAIT_COUNT = map(
    int, (Job.NEXT, Job.ENDED, Job.WORKER, Job.RANK, Job.SLOT, Job.WAKE, Job.WAIT_COUNT)
)
FINISHED, COLLECTED, TIMES_AT = int(Queue.FINISHED), int(Queue.COLLECTED), 8 * Job.TIMES
_pair = struct.Struct("2q").pack


def _words(count: int) -> "array[int]":
    return array("q", bytes(8 * count))


def _address(words: "array[int]") -> int:
    return words.buffer_info()[0]


class Plan(NamedTuple):
    """What all jobs of one span share."""

    template: "array[int]"
    pieces: "array[int]"  # kept alive for the template, which points to it
    times: struct.Struct  # of its kernels, and then a zero
    by_instruction: Callable[[Sequence[float]], Sequence[float]]
    wakes: tuple[Wake, ...]  # by `Awaited`


def _plan(layout: Layout, start: int, stop: int, realtime: bool) -> Plan:
    pieces, is_native = _words(1), True
    positions: list[int] = []
    for chain, computed in layout.pieces(start, stop):
        if isinstance(chain, Chain):
            pieces.extend((*chain.entry, len(positions)))
            pieces[0] += 1
        else:
            is_native = False
        positions += computed
    template = _words(Job.TIMES + len(positions) + 1)
    template[Job.TIME_COUNT] = len(positions) + 1
    template[Job.PIECES] = _address(pieces) if is_native else 0
    picks = [positions.index(i) if i in positions else -1 for i in range(start, stop)]
    # While there is other work to do, only a result that someone may need is worth a wake.
    is_needed = layout.program.span(start, stop).export_mask
    # Where no deadline presses, whole frames are handed back a few at a time, while Python is warm.
    may_linger = stop - start == len(layout.program) and not realtime
    return Plan(
        template,
        pieces,
        struct.Struct(f"{len(positions) + 1}d"),
        itemgetter(*picks) if picks[1:] else lambda times: (times[picks[0]],),
        (
            Wake.NEVER,
            Wake.ONLY_IF_SHORT_OF_WORK if may_linger else Wake.WITH_ITS_SLOT,
            Wake.ALWAYS if is_needed else Wake.IF_SHORT_OF_WORK,
        ),
    )


class Entry:
    __slots__ = ("command", "plan", "seconds", "waits", "words")

    def __init__(self, command: Launch | Copy, plan: Plan | None, words: "array[int]") -> None:
        self.command, self.plan, self.words = command, plan, words
        self.seconds: Sequence[float] | None = None  # given if Python ran it
        self.waits: list[array[int]] = []  # kept alive, as the job points to them


class SlotWords:
    """It holds on to the input and output that its words point to."""

    def __init__(self) -> None:
        self._words = _words(Slot.SPACES + MOST_SPACES)
        self.address = _address(self._words)
        self.frame: Inputs | None = None
        self.output: Bytes | None = None

    def point_to(self, spaces: Sequence[Bytes], extents: Sequence[int]) -> None:
        self._spaces = spaces  # one may be a contiguous copy, which nothing else keeps
        addresses = array("q", (len(extents), *map(address_of, spaces, extents)))
        self._words[Slot.SPACE_COUNT : Slot.SPACE_COUNT + len(addresses)] = addresses


class JobQueue:
    """Workers take only jobs that are ready: the most urgent, and of those the first placed.

    `serve` is for workers, and all else for the runtime's thread.
    """

    def __init__(
        self, memory: HostMemory, layouts: Sequence[Layout], workers: int, inbox: Inbox
    ) -> None:
        self._memory, self._layouts, self._inbox = memory, layouts, inbox
        self._native = native.functions()
        self._queue = _words(max(Queue) + 1)
        self._queue[Queue.WORKERS], self._queue[Queue.BELL] = workers, inbox.rope
        self._address = _address(self._queue)
        native.initialise(self._address)
        self._slots = [[SlotWords() for _ in slots] for slots in memory.slots]
        self._plans: dict[tuple[Layout, int, int, bool], Plan] = {}
        self._by_id: dict[int, Entry] = {}
        self._by_address: dict[int, Entry] = {}
        self._clock_offset = time.perf_counter() - time.clock_gettime(time.CLOCK_MONOTONIC)

    def set_state(self, state: State) -> None:
        self._native.set_state(_pair(self._address, state))

    @property
    def state(self) -> State:
        return State(self._queue[Queue.STATE])

    def run_all_in_python(self, wanted: bool) -> None:
        self._queue[Queue.ALL_IN_PYTHON] = wanted

    def launch(self, command: Launch) -> None:
        station, slot = self._memory.stations[command.ru], self._slots[command.ru][command.slot]
        key = self._layouts[command.ru], command.start, command.stop, station.unit.realtime
        plan = self._plans.get(key) or self._plans.setdefault(key, _plan(*key))
        entry = Entry(command, plan, plan.template[:])
        for id in command.waits:
            if earlier := self._by_id.get(id):
                entry.waits.append(earlier.words)
                entry.words.append(_address(earlier.words))
        entry.words[WAIT_COUNT] = len(entry.waits)
        frame, output = station.inputs[command.slot], station.outputs[command.slot]
        if slot.frame is not frame or slot.output is not output:
            slot.frame, slot.output = frame, output
            slot.point_to(self._memory.spaces(command.ru, command.slot), key[0].extents)
        self._submit(entry, command.priority, plan.wakes[command.awaited])

    def copy(self, command: Copy) -> None:
        wake = Wake.IF_SHORT_OF_WORK
        self._submit(Entry(command, None, _words(Job.TIMES)), Priority.URGENT, wake)

    def _submit(self, entry: Entry, priority: int, wake: Wake) -> None:
        command, words = entry.command, entry.words
        words[RANK], words[WAKE] = (priority << 56) + command.id, wake
        words[SLOT], address = self._slots[command.ru][command.slot].address, _address(words)
        self._by_id[command.id] = self._by_address[address] = entry
        self._native.submit(_pair(self._address, address))

    def collect(self) -> list[Committed]:
        if not self._queue[FINISHED]:
            return []
        self._native.collect(_pair(self._address, 0))
        address, commits = self._queue[COLLECTED], []
        offset = self._clock_offset - self._inbox.epoch
        while address:
            entry = self._by_address.pop(address)
            id, words, plan, seconds = entry.command.id, entry.words, entry.plan, entry.seconds
            del self._by_id[id]
            if seconds is None:
                assert plan is not None
                seconds = plan.by_instruction(plan.times.unpack_from(words, TIMES_AT))
            commits.append(Committed(id, words[ENDED] * 1e-9 + offset, seconds, words[WORKER]))
            address = words[NEXT]
        commits.reverse()
        return commits

    def serve(self, worker: Worker, run: Callable[[Launch | Copy], Sequence[float]]) -> None:
        """Work until the queue stops. `run` takes the jobs that native code cannot."""
        hand = _words(len(Hand))
        hand[Hand.NUMBER] = worker.number
        hand[Hand.WORKSPACE], hand[Hand.SCRATCH] = map(
            address_of, (worker.workspace, worker.scratch)
        )
        while True:
            self._native.serve(_pair(self._address, _address(hand)))
            if not hand[Hand.JOB]:
                return
            entry = self._by_address[hand[Hand.JOB]]
            entry.seconds = run(entry.command)
