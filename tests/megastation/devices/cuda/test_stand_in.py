"""The stand-in driver refuses what it claims to refuse."""

import pytest

from megastation.devices.cuda import check_gpu, discover

MISUSE = """
import dataclasses, threading
from contextlib import suppress
import numpy as np
from megastation.devices.cuda import probes
from megastation.devices.cuda.driver import CudaError

def misuse(bench):
    driver, loaded = bench.driver, bench.instructions
    stream, area = bench.lane.stream, bench.lane.work_area
    host, freed, plain = driver.pinned(64)[1], driver.allocate(64, ""), np.zeros(64)
    driver.cuMemFree(freed)
    untimed = driver.cuEventCreate(2)
    index = loaded.computed[0]
    step = loaded.steps[index,][0]

    def launch(slot=bench.slot, **changes):
        loaded.steps[index,] = [dataclasses.replace(step, **changes)]
        loaded.bind((index,), slot)[0].run(bench.lane)

    def attempt(call):
        with suppress(CudaError):
            call()

    thread = threading.Thread(target=attempt, args=[lambda: driver.cuStreamQuery(stream)])
    thread.start()
    thread.join()
    for call in (
        lambda: driver.cuMemcpyHtoDAsync(freed, host, 64, stream),
        lambda: driver.cuMemcpyHtoDAsync(bench.slot, plain.ctypes.data, 64, stream),
        lambda: driver.cuStreamWriteValue32(stream, host, 1, 0),
        lambda: driver.cuStreamQuery(int(untimed)),
        lambda: driver.cuEventElapsedTime(untimed, untimed),
        lambda: launch(grid=(1, 65536, 1)),
        lambda: launch(block=(2048, 1, 1)),
        lambda: launch(dynamic_shared_bytes=100_000),
        lambda: launch(arguments=(0, *step.arguments[1:])),
        lambda: launch(slot=4096),
        lambda: bench.transforms.run(256, 16, 0, bench.slot, type(bench.lane)(stream, freed)),
    ):
        attempt(call)
    return True, ""

probes.CHECKS = {"misuse": misuse}
"""
REFUSALS = [
    "no context",
    "leaves allocated device memory",
    "leaves pinned host memory",
    "not an address that the GPU can reach",
    "of another kind",
    "untimed",
    "a grid past",
    "a block past",
    "more shared memory",
    "cuLaunchKernel",
    "a pointer outside",
    "work area",
]


def test_misuse_is_refused_and_logged(machine, make_cell):
    machine.patch_workers(MISUSE)
    assert check_gpu(discover()[0], make_cell()) == [("misuse", True, "")]
    for line, refusal in zip(machine.take_misuse(), REFUSALS, strict=True):
        assert refusal in line


def test_packages_newer_than_the_driver_are_refused(machine, open_rig):
    machine.patch_workers("from cuda.bindings import driver; driver.CUDA_VERSION = 14000")
    with pytest.raises(ValueError, match=r"for CUDA 14.*cuda12"):
        open_rig("cuda:0")
