"""The records that Python shares with native workers. Each is an array of int64 words."""

from enum import IntEnum

LOCK_WORDS = 16  # room for a mutex or a condition variable, on any system


class Queue(IntEnum):
    MUTEX = 0
    CONDITION = LOCK_WORDS
    STATE = 2 * LOCK_WORDS
    ALL_IN_PYTHON = STATE + 1
    WORKERS = STATE + 2
    BELL = STATE + 3  # the descriptor that wakes the runtime
    PENDING = STATE + 4  # a list of jobs by rising rank
    FINISHED = STATE + 5  # a list of jobs, the newest first
    COLLECTED = STATE + 6  # what `Collect` last took from it


class State(IntEnum):
    RUNNING = 0
    HUNG = 1
    STOPPED = 2


class Hand(IntEnum):
    """One worker."""

    NUMBER = 0
    WORKSPACE = 1
    SCRATCH = 2
    JOB = 3  # that it holds; 0 for none


class Slot(IntEnum):
    JOBS = 0  # that have not finished
    IS_AWAITED = 1  # whether the end of the last one wakes the runtime
    SPACE_COUNT = 2
    SPACES = 3  # and on: each one's address


class Job(IntEnum):
    NEXT = 0
    IS_DONE = 1
    ENDED = 2  # nanoseconds
    WORKER = 3
    RANK = 4
    SLOT = 5
    WAKE = 6
    PIECES = 7  # a count, then each piece's interpreter, program and first time; 0 if Python's
    TIME_COUNT = 8
    WAIT_COUNT = 9
    TIMES = 10  # and on: float64 seconds, and after them the jobs that it waits for


class Wake(IntEnum):
    """When a job's end is worth waking the runtime for."""

    NEVER = 0
    ONLY_IF_SHORT_OF_WORK = 1
    WITH_ITS_SLOT = 2  # the last of the slot's jobs does, here and in those below
    IF_SHORT_OF_WORK = 3
    ALWAYS = 4
