"""Asking one thing of a GPU, in a worker process that then ends."""

import select
from contextlib import closing
from typing import Any

from megastation.devices.cuda.discovery import Gpu
from megastation.devices.cuda.process import WorkerProcess, error_of
from megastation.devices.cuda.protocol import Failure, Request

PATIENCE = 300.0  # seconds; CuPy compiles each of its kernels on first use


def run_once(gpu: Gpu, name: str, *arguments: Any) -> Any:
    """Run the function of `probes` with this name in a new worker, and return its result."""
    with closing(WorkerProcess(gpu.uuid)) as worker:
        channel, messages = worker.channel, list[Any]()
        channel.send(Request(name, arguments))
        try:
            while not messages:
                if not any(
                    select.select([channel], [channel] * bool(channel.unsent), [], PATIENCE)
                ):
                    worker.kill()
                    messages = [Failure("lost", f"no answer in {PATIENCE:.0f} s")]
                    break
                channel.flush()
                messages = channel.receive()
        except EOFError:
            worker.close()
            messages = [Failure("lost", worker.ending() or "its worker hung up")]
    if isinstance(messages[0], Failure):
        raise error_of(messages[0], f"GPU {gpu.index} ({gpu.name})")
    return messages[0].value
