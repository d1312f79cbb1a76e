"""A machine with stand-in GPUs, for this process and every process that it starts."""

import ctypes
import mmap
import os
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tests.stand_ins import libraries

HERE = Path(__file__).parent
MOST_GPUS = 8
FALLEN_OFF_THE_BUS, ILLEGAL_ADDRESS = 999, 700
SHUFFLED, PAUSED, LAST_STREAM_FIRST, IN_TURN = range(4)


class Board(ctypes.Structure):
    """One GPU, which a test may change at any time. `driver/machine.h` has the same layout."""

    _fields_ = [
        (name, ctypes.c_int64)
        for name in (
            "present",
            "failure",  # the status that every call gives from now on
            "memory_bytes",
            "capability",  # 80 for 8.0
            "foreign_percent",
            "pid",  # of the last process to start on it
            "nvml_failures",  # how many more times NVML fails to find it, for no lasting reason
            "order",  # in which it takes the streams that can run
            "calls",  # to the driver and cuFFT
            "graph_launches",
            "graph_nodes",  # in those
            "value_writes",
            "kernels",
            "waiting_ctas",  # of running kernels that watch host memory
        )
    ]


class _Shared(ctypes.Structure):
    _fields_ = [
        ("seed", ctypes.c_int64),
        ("cuda_version", ctypes.c_int64),
        ("nvml_starts", ctypes.c_int64),
        ("nvml_surveys", ctypes.c_int64),
        ("boards", Board * MOST_GPUS),
    ]


class Machine:
    def __init__(self, folder, count, seed):
        self._folder = folder
        with (folder / "machine").open("w+b") as file:
            file.truncate(ctypes.sizeof(_Shared))
            self.shared = _Shared.from_buffer(mmap.mmap(file.fileno(), 0))
        self.shared.seed, self.shared.cuda_version = seed, 13000
        self.boards = self.shared.boards
        for index, board in enumerate(self.boards):
            board.present, board.memory_bytes, board.capability = index < count, 8 * 2**30, 80

    def attached(self):
        return [str(index) for index, board in enumerate(self.boards) if board.present]

    def patch_workers(self, source):
        """Workers that start from now on run this Python first."""
        (self._folder / "patch.py").write_text(source)

    def take_misuse(self):
        """What the stand-ins have refused. Any that is left at the end fails the test."""
        return self._take("misuse")

    def cupy_uses(self):
        """What the workers asked of CuPy, as a name and its keywords on each line."""
        return set(self._take("cupy"))

    def _take(self, name):
        log = self._folder / name
        lines = log.read_text().splitlines() if log.exists() else []
        log.unlink(missing_ok=True)
        return lines


@contextmanager
def stand_in_gpus(count, seed=0):
    """Skips the test where the stand-ins cannot be built."""
    from unittest import mock  # here, as every worker imports this package and both are slow

    import pytest

    if lacking := libraries.missing():
        pytest.skip(f"stand-in GPUs need {lacking}")
    built = libraries.build()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        machine = Machine(folder, count, seed)
        paths = [HERE / "site", HERE.parents[1], *filter(None, [os.environ.get("PYTHONPATH")])]
        environment = {
            "STAND_IN_GPUS": str(folder),
            "STAND_IN_LIBRARIES": str(built),
            # Workers are many, and each would compile the checkout anew where it has no bytecode.
            "PYTHONPYCACHEPREFIX": str(built / "bytecode"),
            "PYTHONDONTWRITEBYTECODE": "",
            "PYTHONPATH": os.pathsep.join(map(str, paths)),
        }
        stack.enter_context(mock.patch.dict(os.environ, environment))
        os.environ.pop("CUDA_VISIBLE_DEVICES", None)
        _use_nvml(stack, built / libraries.NVML)
        stack.enter_context(
            mock.patch("megastation.devices.cuda.discovery.attached", machine.attached)
        )
        yield machine
        misuse = machine.take_misuse()
        assert not misuse, "the stand-ins were misused:\n" + "\n".join(dict.fromkeys(misuse))


def _use_nvml(stack, path):
    """A library cannot be unloaded, so a real NVML is loaded first, to keep its name."""
    from unittest import mock

    import pynvml

    with suppress(OSError):  # the stand-in then takes the name, and outside a test finds no driver
        ctypes.CDLL(libraries.NVML)
    stack.enter_context(mock.patch.object(pynvml, "nvmlLib", ctypes.CDLL(str(path))))
    stack.enter_context(mock.patch.object(pynvml, "_nvmlGetFunctionPointer_cache", {}))
