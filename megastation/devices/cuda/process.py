"""Starting and ending a worker process."""

import os
import signal
import socket
import subprocess
import sys
from collections.abc import Sequence
from contextlib import suppress

from megastation.devices.cuda.protocol import Connection, Failure
from megastation.kernels.stages import StageError

PATIENCE = 10.0  # seconds for a worker to leave by itself, which profilers need to write their logs
HARDWARE_QUEUES = 32  # CUDA's most; with its default of 8, our streams would wait for each other


class WorkerProcess:
    """A worker that sees one GPU. It has our import path, but never runs our main script."""

    def __init__(self, uuid: str, inherited: Sequence[int] = ()) -> None:
        paths = [
            *os.environ.get("PYTHONPATH", "").split(os.pathsep),
            *map(os.path.abspath, sys.path),
        ]
        environment = {
            "CUDA_DEVICE_MAX_CONNECTIONS": str(HARDWARE_QUEUES),
            "OPENBLAS_NUM_THREADS": "1",
            **os.environ,
            "CUDA_VISIBLE_DEVICES": uuid,
            "PYTHONPATH": os.pathsep.join(dict.fromkeys(filter(None, paths))),
        }
        ours, theirs = socket.socketpair()
        with theirs:
            descriptors = [theirs.fileno(), *inherited]
            arguments = map(str, [os.getpid(), theirs.fileno()])
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "megastation.devices.cuda.worker", *arguments],
                stdin=subprocess.DEVNULL,
                stdout=2,  # a stage's prints must not spoil a JSON report
                env=environment,
                pass_fds=descriptors,
                start_new_session=True,  # Ctrl-C is for the runtime, which drains
            )
        self.pid, self.channel = self._process.pid, Connection(ours)

    def kill(self) -> None:
        self._process.kill()

    def ending(self) -> str | None:
        """How the process ended, in words; or None while it lives and may still use the GPU."""
        status = self._process.poll()
        if status is None:
            return None
        if status < 0:
            return f"its worker was ended by signal {-status} ({signal.strsignal(-status)})"
        return f"its worker exited with status {status}"

    def close(self) -> None:
        self.channel.close()
        try:
            self._process.wait(PATIENCE)
        except subprocess.TimeoutExpired:
            self.kill()
            with suppress(subprocess.TimeoutExpired):  # it is stuck in the driver for good
                self._process.wait(PATIENCE)


def error_of(failure: Failure, gpu: str) -> Exception:
    if failure.kind == "stage":
        return StageError(failure.text)
    return (RuntimeError if failure.kind == "bug" else ValueError)(f"{gpu}: {failure.text}")
