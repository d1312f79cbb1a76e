"""The self-test's parts."""

import numpy as np
import pytest

from megastation.devices.cuda import check_gpu, discover, run_instructions
from megastation.kernels.interface import uplink_record
from megastation.traffic.generator import Generator
from tests.stand_ins.machine import LAST_STREAM_FIRST

SABOTAGE = """
from megastation.devices.cuda import driver, fft, probes
fft.FORWARD = 1
probes.ctas_per_sm = lambda *claim: 33
driver.Driver.priorities = lambda self: (1, 2, 3)
driver.Driver.cuStreamWaitEvent = lambda *arguments: None
probes.Flags.raise_in_graph = lambda self, stream, flag: None
probes.Bench.rises = lambda self, flag: True
"""


def test_a_sound_gpu_passes_every_check(two_gpus, make_cell):
    checks = check_gpu(discover()[0], make_cell())
    assert len(checks) == 6 and all(check.passed for check in checks), checks


def test_each_check_can_fail(machine, make_cell):
    machine.boards[0].order = LAST_STREAM_FIRST
    machine.patch_workers(SABOTAGE)
    checks = check_gpu(discover()[0], make_cell())
    assert [check.name for check in checks if check.passed] == ["launch cost"]


def test_a_worker_that_dies_is_a_failed_check(machine, make_cell):
    machine.patch_workers("import os; os._exit(3)")
    [check] = check_gpu(discover()[0], make_cell())
    assert not check.passed and "status 3" in check.detail


@pytest.mark.parametrize("kernels", ["tuned", "reference"])
def test_each_instructions_result_can_be_read(two_gpus, make_cell, kernels):
    if kernels == "reference":
        pytest.importorskip("cupy")
    cell = make_cell()
    frame = Generator(cell, 30, seed=2).frame(0)
    results = run_instructions(discover()[0], cell, frame, kernels)
    assert len({opcode for opcode, _, _ in results}) == 9
    for symbol, sent in zip(cell.uplink_data_symbols, frame.uplink_payload, strict=True):
        record = np.frombuffer(results["Decode", symbol, 0], uplink_record(cell), 1)
        np.testing.assert_array_equal(record["payload"][0], sent)
