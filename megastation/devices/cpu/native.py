"""A device's queue and its workers' loop, in native code, so that workers never need the GIL."""

import ctypes
import hashlib
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

from megastation.devices.cpu.words import Hand, Job, Queue, Slot, State, Wake
from megastation.devices.host_memory import MOST_SPACES, Space
from megastation.kernels.cpu.chain import FIRST_SPACE, nanoseconds
from megastation.kernels.cpu.native import load
from megastation.kernels.cpu.vectors import I32, I64, VOID, Code, Longs, Pointer, Value, Variable

_LIBRARY = ctypes.CDLL(None)
_SOURCES = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))


def _pthread(name: str, queue: Pointer, *places: Queue) -> None:
    queue.code.call(f"pthread_{name}", I32, *(queue + place for place in places))


@contextmanager
def _locked(queue: Pointer) -> Iterator[None]:
    _pthread("mutex_lock", queue, Queue.MUTEX)
    yield
    _pthread("mutex_unlock", queue, Queue.MUTEX)


def _is_ready(job: Pointer) -> Value:
    waits, ready = job + Job.TIMES + job[Job.TIME_COUNT], Variable(job.code.index(1))
    for index in job.code.loop(job[Job.WAIT_COUNT]):
        ready.value &= waits.follow(index, I64)[Job.IS_DONE]
    return ready.value.differs(0)


def _first_link(queue: Pointer, is_wanted: Callable[[Pointer], Value]) -> Pointer:
    """The word that points to the first such pending job, or else to none."""
    code = queue.code
    link, found = Variable((queue + Queue.PENDING).address()), Variable(code.index(0))
    for _ in code.until(lambda: (code.pointer(link.value, I64)[0].equals(0)) | (found.value > 0)):
        job = code.pointer(link.value, I64).follow(0, I64)
        found.value = (wanted := is_wanted(job)).to(I64)
        link.value = wanted.select(link.value, (job + Job.NEXT).address())
    return code.pointer(link.value, I64)


@dataclass(frozen=True)
class _Function:
    sources: str = hashlib.sha256(_SOURCES).hexdigest()  # so that an edit here compiles it anew


class Submit(_Function):
    def emit(self, code: Code, queue: Longs, job: Longs) -> None:
        slot = job.follow(Job.SLOT, I64)
        with _locked(queue):
            link = _first_link(queue, lambda other: other[Job.RANK] > job[Job.RANK])
            job[Job.NEXT], link[0] = link[0], job.address()
            slot[Slot.JOBS] += 1
            slot[Slot.IS_AWAITED] |= (job[Job.WAKE] > Wake.WITH_ITS_SLOT - 1).to(I64)
            is_ready = _is_ready(job)
        with code.when(is_ready):
            _pthread("cond_signal", queue, Queue.CONDITION)


class Collect(_Function):
    def emit(self, code: Code, queue: Longs) -> None:
        with _locked(queue):
            queue[Queue.COLLECTED], queue[Queue.FINISHED] = queue[Queue.FINISHED], code.index(0)


class SetState(_Function):
    def emit(self, code: Code, queue: Longs, state: Value) -> None:
        with _locked(queue):
            queue[Queue.STATE] = queue[Queue.STATE].max(state)
        _pthread("cond_broadcast", queue, Queue.CONDITION)


class Serve(_Function):
    """Finish the job in hand, and go on until the queue stops or a job is Python's to run."""

    def emit(self, code: Code, queue: Longs, hand: Longs) -> None:
        for _ in code.until(lambda: code.index(0) > 0):
            with code.when(hand[Hand.JOB].differs(0)):
                self._finish(queue, hand)
            self._take(queue, hand)
            with code.when(hand[Hand.JOB].equals(0)):
                code.ir.ret_void()
            job = hand.follow(Hand.JOB, I64)
            with code.when(job[Job.PIECES].equals(0) | queue[Queue.ALL_IN_PYTHON].differs(0)):
                code.ir.ret_void()
            self._run(job, hand)

    def _take(self, queue: Pointer, hand: Pointer) -> None:
        code = queue.code
        hand[Hand.JOB] = code.index(0)
        with _locked(queue):
            for _ in code.until(
                lambda: hand[Hand.JOB].differs(0) | queue[Queue.STATE].equals(State.STOPPED)
            ):
                link = _first_link(queue, _is_ready)
                has_work = link[0].differs(0) & queue[Queue.STATE].equals(State.RUNNING)
                with code.when(has_work):
                    hand[Hand.JOB], link[0] = link[0], link.follow(0, I64)[Job.NEXT]
                with code.when(~has_work):
                    _pthread("cond_wait", queue, Queue.CONDITION, Queue.MUTEX)
            is_more = _first_link(queue, _is_ready)[0].differs(0)
        with code.when(is_more):  # a finished job may have freed several
            _pthread("cond_signal", queue, Queue.CONDITION)

    def _run(self, job: Pointer, hand: Pointer) -> None:
        code, slot, pieces = job.code, job.follow(Job.SLOT, I64), job.follow(Job.PIECES, I64)
        arguments = code.local(I64, 2 + FIRST_SPACE + MOST_SPACES)  # as `Interpreter` takes them
        bases = arguments + 2
        bases[0], bases[1] = code.index(0), hand[Hand.WORKSPACE]
        for space in code.loop(slot[Slot.SPACE_COUNT]):
            bases[FIRST_SPACE + space] = slot[Slot.SPACES + space]
        bases[FIRST_SPACE + Space.SCRATCH] = hand[Hand.SCRATCH]
        for index in code.loop(pieces[0]):
            piece = pieces + 1 + 3 * index
            arguments[0], arguments[1] = piece[1], (job + Job.TIMES + piece[2]).address()
            code.call(piece[0], VOID, arguments)

    def _finish(self, queue: Pointer, hand: Pointer) -> None:
        code, job = queue.code, hand.follow(Hand.JOB, I64)
        slot, rings = job.follow(Job.SLOT, I64), Variable(code.index(0) > 0)
        job[Job.ENDED], job[Job.WORKER] = nanoseconds(code, time.CLOCK_MONOTONIC), hand[Hand.NUMBER]
        with _locked(queue), code.when(queue[Queue.STATE].equals(State.RUNNING)):
            job[Job.IS_DONE] = code.index(1)
            job[Job.NEXT], queue[Queue.FINISHED] = queue[Queue.FINISHED], job.address()
            slot[Slot.JOBS] -= 1
            rings.value = slot[Slot.JOBS].equals(0) & slot[Slot.IS_AWAITED].differs(0)
            slot[Slot.IS_AWAITED] &= (~rings.value).to(I64)
            rings.value |= (wake := job[Job.WAKE]).equals(Wake.ALWAYS)
            with code.when(
                wake.equals(Wake.IF_SHORT_OF_WORK) | wake.equals(Wake.ONLY_IF_SHORT_OF_WORK)
            ):
                rings.value |= ~self._has_work_for_all(queue)
        with code.when(rings.value):
            code.call("write", I64, queue[Queue.BELL].to(I32), queue, code.index(1))

    def _has_work_for_all(self, queue: Pointer) -> Value:
        ready = Variable(queue.code.index(0))

        def is_enough(job: Pointer) -> Value:
            ready.value += _is_ready(job).to(I64)
            return ready.value.equals(queue[Queue.WORKERS])

        return _first_link(queue, is_enough)[0].differs(0)


class Functions(NamedTuple):
    """Each takes its arguments packed as int64. Only `serve` lets go of the GIL."""

    submit: Callable[[bytes], None]
    collect: Callable[[bytes], None]
    set_state: Callable[[bytes], None]
    serve: Callable[[bytes], None]


@cache
def functions() -> Functions:
    brief, long = ctypes.PYFUNCTYPE(None, ctypes.c_char_p), ctypes.CFUNCTYPE(None, ctypes.c_char_p)
    submit, collect, set_state = (brief(load(each())) for each in (Submit, Collect, SetState))
    return Functions(submit, collect, set_state, long(load(Serve())))


def initialise(queue: int) -> None:
    """The locks of the queue at this address."""
    _LIBRARY.pthread_mutex_init(ctypes.c_void_p(queue + 8 * Queue.MUTEX), None)
    _LIBRARY.pthread_cond_init(ctypes.c_void_p(queue + 8 * Queue.CONDITION), None)
