"""The process that owns one GPU, so that a fatal CUDA error takes nothing else with it.

Its arguments are its parent's id and the descriptor of its socket.
"""

import math
import os
import select
import signal
import socket
import sys
import threading
import time
import traceback
from contextlib import suppress
from typing import Any

from megastation.devices.clock import wake_punctually
from megastation.devices.cuda import calls, engine, probes
from megastation.devices.cuda.driver import OUT_OF_MEMORY, CudaError, Driver
from megastation.devices.cuda.fft import STATUSES
from megastation.devices.cuda.module import known_capability
from megastation.devices.cuda.protocol import (
    Answer,
    ArenaSegment,
    Connection,
    Failure,
    Ready,
    Request,
    Setup,
)
from megastation.devices.cuda.resources import WorkerResources
from megastation.kernels.cuda.compiler import CompileError
from megastation.kernels.stages import StageError
from megastation.native import native, table
from megastation.scheduler.program import Opcode, Program
from megastation.scheduler.records import FETCH

PARENT_PERIOD = 0.2


def _nvtx() -> Any:
    """The `nvtx` module if a profiler is attached, which sets this variable; or else None."""
    if os.environ.get("NVTX_INJECTION64_PATH"):
        with suppress(ImportError):
            import nvtx

            return nvtx
    return None


def _range_name(ru: int, program: Program, rows: slice, is_fetch: bool) -> str:
    ends = program.symbol_of[rows][:1] + program.symbol_of[rows][-1:]
    symbols = "-".join(map(str, dict.fromkeys(ends)))
    opcodes = [Opcode.LOAD] if is_fetch else dict.fromkeys(program.opcodes[rows])
    return f"RU {ru} symbol {symbols}: {' '.join(opcodes)}"


class Server:
    """Runs the compiled loop, and does for it what needs Python."""

    def __init__(self, gpu: WorkerResources, channel: Connection, setup: Setup) -> None:
        self._gpu, self._channel, self._engine, self._nvtx = gpu, channel, gpu.engine, _nvtx()
        self._serve, self._enqueue = native(engine.serve, True), native(calls.enqueue, True)
        self._has_tenants = bool(setup.background)
        watched = self._engine.watched = table(int, 2)
        watched[0], watched[1] = (
            fd | select.POLLIN << 32 for fd in (setup.worker_waker, channel.fileno())
        )
        self._engine.runtime_waker, self._engine.annotates = (
            setup.runtime_waker,
            self._nvtx is not None,
        )

    def run(self) -> None:
        """Serve until the runtime closes the socket, or the GPU fails."""
        driver, tenants = self._gpu.driver, self._gpu.tenants
        wake_punctually()
        while True:
            patience = engine.SHORT_SLEEP if tenants.is_busy else engine.SILENCE
            reason = self._serve(self._engine, patience if self._has_tenants else math.inf)
            made = driver.calls
            if reason >= 0:
                self._enqueue_with_python(reason)
            elif reason == engine.MESSAGE:
                self._read()
            elif reason == engine.FAILED:
                call, status = self._gpu.name_of(self._engine.failed_call), self._engine.status
                is_fft = call.startswith("cufft")
                name = STATUSES.get(status, "a cuFFT error") if is_fft else driver.name_of(status)
                raise CudaError(call, status, name)
            tenants.poll()
            self._engine.control.calls += driver.calls - made

    def _enqueue_with_python(self, id: int) -> None:
        job = self._engine.executor.jobs[id]
        frame, slot = self._gpu.tables.shared.frames[job.slot], self._gpu.slots[job.slot]
        if self._nvtx:
            rows = slice(job.start - frame.first, job.stop - frame.first)
            name = _range_name(frame.ru, slot.layout.program, rows, job.kind == FETCH)
            # NVTX keeps every distinct message for ever, so the frame's number is not in it.
            self._nvtx.push_range(name, domain="megastation", payload=frame.number)
        while not self._enqueue(self._engine, id):
            slot.array_steps[self._engine.cupy_row - frame.first](calls.lane_of(self._engine, job))
        if self._nvtx:
            self._nvtx.pop_range(domain="megastation")

    def _read(self) -> None:
        for message in self._channel.receive():
            self._engine.messages += 1
            if isinstance(message, ArenaSegment):
                self._gpu.tenants.release_sms()
                self._gpu.pin(message)
            else:
                self._gpu.tenants.begin(message.epoch)


def diagnose(error: Exception, driver: Driver | None) -> Failure:
    """Turn an error into a `Failure`. If the CUDA context has failed for good, the GPU is lost."""
    if driver is not None:
        try:
            driver.check_health()
        except CudaError as fatal:
            return Failure(
                "lost", str(error if isinstance(error, CudaError | ValueError) else fatal)
            )
    if isinstance(error, StageError):
        return Failure("stage", str(error))
    if isinstance(error, MemoryError) or (
        isinstance(error, CudaError) and error.status == OUT_OF_MEMORY
    ):
        return Failure("refused", f"out of memory ({error}); use fewer RUs or slots")
    if isinstance(error, CudaError | CompileError | ValueError | ImportError):
        return Failure("refused", str(error))
    return Failure("bug", "its worker failed\n" + "".join(traceback.format_exception(error)))


def _first_message(channel: Connection) -> Any:
    while not (messages := channel.receive()):
        select.select([channel], [], [])
    return messages[0]


def _deliver(channel: Connection, message: object) -> None:
    channel.send(message)
    while channel.unsent:
        select.select([], [channel], [])
        channel.flush()


def _follow(parent: int) -> None:
    """Exit when the parent dies.

    The socket shows that too, but is not read while a call is stuck.
    """
    while os.getppid() == parent:
        time.sleep(PARENT_PERIOD)
    os._exit(1)


def main(parent: int, connection: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_follow, args=(parent,), daemon=True).start()
    os.set_inheritable(connection, False)
    channel, driver = Connection(socket.socket(fileno=connection)), None
    try:
        message, driver = _first_message(channel), Driver()
        if isinstance(message, Request):
            _deliver(channel, Answer(getattr(probes, message.name)(driver, *message.arguments)))
            return
        gpu = WorkerResources(driver, message)
        server, resources = Server(gpu, channel, message), [i.resources for i in gpu.instructions]
        _deliver(channel, Ready(driver.sms, known_capability(driver), resources, gpu.notes))
        try:
            server.run()
        finally:
            with suppress(CudaError):
                gpu.tenants.release_sms()
    except EOFError:
        if driver is not None:
            with suppress(CudaError):
                driver.cuCtxSynchronize()  # before the memory that it copies to is unmapped
    except Exception as error:
        _deliver(channel, diagnose(error, driver))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
