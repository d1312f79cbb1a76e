"""The radio as a process: one that listens until stopped, or a child that ends with its parent."""

import json
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import closing
from typing import Any, Self

from megastation.apps.common.engine import Engine
from megastation.apps.split.radio import Radio
from megastation.apps.split.wire import Plane
from megastation.traffic.fronthaul.ports import LOOPBACK, Endpoint, Ports, resolve

_LAUNCH = (
    "import json, sys; sys.path[:] = json.loads(sys.argv[1]);"
    "from megastation.apps.split.process import run_child; run_child(json.loads(sys.argv[2]))"
)
_GRACE = 3.0  # seconds that a child gets to end by itself


def listen(
    where: Endpoint, announce: Callable[[Endpoint], object], once: bool = False, **pool: Any
) -> Radio:
    """Serve until Ctrl-C or SIGTERM, or with `once` until the first server has left."""
    with closing(Ports(where, len(Plane))) as ports, Engine(slots=1, **pool) as engine:
        radio = Radio(ports, engine)
        before = signal.signal(signal.SIGTERM, signal.default_int_handler)
        try:
            announce(ports.endpoint)
            while not (once and radio.is_left):
                radio.serve(0.25)
        except KeyboardInterrupt:
            pass
        finally:
            signal.signal(signal.SIGTERM, before)
    return radio


def run_child(pool: dict[str, Any]) -> None:
    def end_with_parent() -> None:
        os.read(0, 1)  # the pipe closes however the parent ends, even by SIGKILL
        os.kill(os.getpid(), signal.SIGTERM)
        threading.Event().wait(_GRACE)  # native code, such as a compiler, may defer the signal
        os._exit(1)

    def announce(endpoint: Endpoint) -> None:
        os.write(1, b"%d\n" % endpoint.port)
        os.dup2(2, 1)  # no one reads the pipe again, and a user's policy may print

    threading.Thread(target=end_with_parent, daemon=True).start()
    listen(resolve(LOOPBACK, 0, len(Plane)), announce, **pool)


class RadioProcess:
    """A radio on free loopback ports. Ctrl-C reaches only the parent, which then ends it."""

    def __init__(self, **pool: Any) -> None:
        command = [sys.executable, "-c", _LAUNCH, json.dumps(sys.path), json.dumps(pool)]
        pipe, environment = subprocess.PIPE, {"OPENBLAS_NUM_THREADS": "1", **os.environ}
        self.child = subprocess.Popen(  # or BLAS's idle threads would spin on the server's cores
            command, stdin=pipe, stdout=pipe, env=environment, start_new_session=True
        )

    def endpoint(self) -> Endpoint:
        """Call it once. It waits until the radio listens."""
        assert self.child.stdout is not None
        if not (line := self.child.stdout.readline().strip()).isdigit():
            raise OSError("the radio's process did not start")
        return resolve(LOOPBACK, int(line), len(Plane))

    def check(self) -> None:
        if (status := self.child.poll()) is not None:
            raise OSError(f"the radio's process has ended, with the status {status}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        try:
            self.child.communicate(timeout=_GRACE)
        except subprocess.TimeoutExpired:
            self.child.kill()
            self.child.communicate()
