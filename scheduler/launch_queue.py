"""An executor's queue of chains that may be launched, as a policy's own `dispatch` sees it."""

from collections.abc import Iterator

from sortedcontainers import SortedList

from megastation.native import native
from megastation.scheduler import jobs
from megastation.scheduler.at_once import launch_at_once
from megastation.scheduler.board import Device, Instruction
from megastation.scheduler.errors import PolicyError
from megastation.scheduler.records import BACKGROUND, NONE, NORMAL, QUEUED, URGENT
from megastation.scheduler.scoreboard import Scoreboard


class QueuedChain(Instruction):
    """A chain in the queue. As an `Instruction`, it is the chain's first one.

    The first one's inputs are on the device, or are being written there by launched work.
    """

    __slots__ = ("_job", "_key", "_queue", "_sms")

    def __init__(self, queue: "Queue", id: int) -> None:
        self._queue, self._job = queue, queue._executor.jobs[id]
        job = self._job
        frame = self._frame = queue._scoreboard.frames[job.slot]
        self._index = job.start - frame.row.first
        self._sms = queue.device._state.costs[frame.ru].sms[self._index :][: job.stop - job.start]
        self._key = job.latest_start, self._sms[0], job.sequence

    @property
    def latest_start(self) -> float:
        """The deadline, less the predicted time from this instruction to the frame's end."""
        return self._key[0]

    @property
    def sms(self) -> tuple[int, ...]:
        """The SMs that each of its instructions claims."""
        return self._sms

    @property
    def ready(self) -> bool:
        """Whether the first instruction's inputs have all committed."""
        operands, first = self._queue._executor.operands, self._frame.row.first
        sources = self.program.sources[self._index]
        return all(operands[first + source].is_present for source in sources)

    @property
    def delayed(self) -> bool:
        return self._job.is_delayed

    @property
    def sms_ahead(self) -> int | None:
        """The claim of the running predecessor whose stream it would follow, if there is one."""
        executor = self._queue._executor
        before = self._queue._running_predecessor(executor, self._job.start)
        return None if before == NONE else executor.jobs[before].peak_sms


class Queue:
    """One device's chains, ordered by latest start and then by fewer SMs.

    Its executor is paused while a policy uses it.
    """

    def __init__(self, device: Device, scoreboard: Scoreboard) -> None:
        self._device, self._scoreboard, self._executor = device, scoreboard, device._state.executor
        self._advance, self._launch = native(jobs.advance), native(jobs.launch)
        self._launch_stop, self._launch_at_once = native(jobs.launch_stop), native(launch_at_once)
        self._running_predecessor = native(jobs.running_predecessor)
        self._launches, self._is_paused = 0, False  # the scheduler sets the latter for `dispatch`

    def __repr__(self) -> str:
        head = [*self][:1] if self._is_paused else []
        return f"the queue of {self._device}" + "".join(f", headed by {chain}" for chain in head)

    def __len__(self) -> int:
        if self._is_paused:
            self._advance(self._executor, self._scoreboard.now)
        return self._executor.progress.queued

    def __iter__(self) -> Iterator[QueuedChain]:
        """Iterate over the chains that are queued now. Launching meanwhile is safe."""
        self._check_paused()
        entries = self._executor.queue
        chains = [QueuedChain(self, entries[position].id) for position in range(len(self))]
        # Sorted here too, so that the Python LROC also checks the compiled queue's order.
        return iter(SortedList(chains, key=lambda chain: chain._key))

    @property
    def device(self) -> Device:
        return self._device

    def launch(
        self,
        chain: QueuedChain,
        count: int | None = None,
        *,
        priority: int = NORMAL,
        stream: int | None = None,
        reason: str = "",
    ) -> None:
        """Launch a chain, or at most its first `count` instructions; the rest is queued again.

        `priority` is 0 (urgent), 1 or 2 (background). Without a `stream`, the chain follows its
        running predecessor or takes an idle stream. Stream numbers wrap round. The `reason`
        goes in the trace.
        """
        self._check_paused()
        if not self._holds(chain):
            raise PolicyError(f"launched {chain!r}, which is not in the queue of {self._device}")
        if count is not None and not (isinstance(count, int) and count >= 1):
            raise PolicyError(f"launched {count!r} instructions of {chain}; the least is 1")
        if not (isinstance(priority, int) and URGENT <= priority <= BACKGROUND):
            raise PolicyError(f"gave {chain} the priority {priority!r}; it must be 0, 1 or 2")
        if stream is not None and not isinstance(stream, int):
            raise PolicyError(f"gave {chain} the stream {stream!r}; it must be an integer")
        executor, id, length = self._executor, chain._job.start, len(chain.sms)
        stop = self._launch_stop(executor, id, min(count or length, length))
        stream = NONE if stream is None else stream % executor.device.streams
        why = chain._frame.reason(reason)
        entries = (executor.queue[position] for position in range(executor.progress.queued))
        entry = next(entry for entry in entries if entry.id == id)
        self._launch(executor, entry, stop, priority, stream, why, self._scoreboard.now)
        self._launches += 1

    def _check_paused(self) -> None:
        if not self._is_paused:
            raise PolicyError(f"used the queue of {self._device} outside its dispatch")

    def _holds(self, chain: object) -> bool:
        if not (isinstance(chain, QueuedChain) and chain._queue is self):
            return False
        return chain._job.state == QUEUED and chain._job.sequence == chain._key[2]
