"""Finding GPUs, and what is said when there are none."""

import ctypes
import math
import time
from contextlib import closing
from dataclasses import replace

import pytest

from megastation.devices.cuda import CudaUnavailable, cuda_spec, discover, discovery, watcher
from megastation.devices.cuda.watcher import foreign_time
from megastation.devices.pools import parse_devices
from tests.stand_ins import stand_in_gpus
from tests.stand_ins.machine import FALLEN_OFF_THE_BUS


def boards_of(gpus):
    return [int(gpu.uuid[-1]) for gpu in gpus]


def test_without_a_driver_cuda_gives_the_remedy_and_auto_the_cpu(monkeypatch):
    def refuse(name):
        raise OSError(name)

    monkeypatch.setattr(ctypes, "CDLL", refuse)
    with pytest.raises(CudaUnavailable, match=r"^no NVIDIA driver was found; install one[^.\n]*$"):
        parse_devices("cuda")
    notes = []
    assert type(parse_devices("auto", note=notes.append)).__name__ == "CpuSpec"
    assert "no NVIDIA driver" in notes[0]


def test_a_missing_package_is_named_with_its_extra(machine, monkeypatch):
    monkeypatch.setitem(discovery.PACKAGES, "absent.module", "some-package")
    with pytest.raises(CudaUnavailable, match=r'some-package; run pip install "\.\[cuda12\]"'):
        cuda_spec("", 1)


def test_a_gpu_is_described(machine):
    machine.boards[1].foreign_percent = 30
    gpu = discover()[1]
    assert (gpu.index, gpu.compute_capability, gpu.memory_bytes, gpu.load) == (1, "8.0", 2**33, 0.3)
    assert "stand-in" in gpu.name and gpu.pcie_bytes_per_second == pytest.approx(31.5e9, 0.01)


@pytest.mark.parametrize(
    ("listed", "boards"),
    [
        ("2,0", [2, 0]),
        ("1, 7,0", [1]),
        ("GPU-stand-in-2,1", [2, 1]),
        ("", []),
        ("-1", []),
        ("GPU-", []),
    ],
)
def test_only_visible_gpus_are_used(monkeypatch, listed, boards):
    with stand_in_gpus(3):
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", listed)
        if boards:
            assert boards_of(cuda_spec("", 1).gpus) == boards
            assert boards_of(cuda_spec("0, 0", 1).gpus) == boards[:1] * 2
        else:
            with pytest.raises(CudaUnavailable, match="CUDA_VISIBLE_DEVICES"):
                discover()


def test_a_mig_instance_has_its_own_memory(machine, monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "MIG-stand-in")
    [gpu] = discover()
    assert (gpu.uuid, gpu.memory_bytes, gpu.free_bytes, gpu.load) == (
        "MIG-stand-in",
        2**30,
        2**30,
        None,
    )


def test_only_a_loss_or_repeated_failures_take_a_gpu_away(machine, monkeypatch):
    def after_surveys(count):
        count += machine.shared.nvml_surveys
        while machine.shared.nvml_surveys < count:
            time.sleep(0.002)

    monkeypatch.setattr(watcher, "PERIOD", 0.002)
    monkeypatch.setattr(watcher, "PERIODS_TO_RETRY", math.inf)
    gpus, seen = discover(), []
    starts = machine.shared.nvml_starts
    thread = watcher.Watcher(gpus, False, set, lambda: seen.append(len(thread.changes.pop())))
    with closing(thread):
        for failures, counts in ((4, []), (4, []), (5, [1, 2])):
            machine.boards[1].nvml_failures = failures
            after_surveys(failures + 3)
            assert seen == counts
        machine.boards[0].failure = FALLEN_OFF_THE_BUS
        after_surveys(2)
        assert seen == [1, 2, 1] and machine.shared.nvml_starts == starts + 1


def test_a_gpu_that_is_lost_or_too_old_hides_no_other():
    with stand_in_gpus(3) as machine:
        machine.boards[0].failure, machine.boards[1].capability = FALLEN_OFF_THE_BUS, 61
        assert boards_of(cuda_spec("", 1).gpus) == [2]
        for detail, why in (("0", "lost"), ("2,1", r"below 7\.0"), ("3", "there is no GPU 3")):
            with pytest.raises(CudaUnavailable, match=why):
                cuda_spec(detail, 1)
        machine.shared.cuda_version = 11080
        with pytest.raises(CudaUnavailable):
            discover()


@pytest.mark.parametrize("detail", ["a", "0,", "-1", "0;1", "0," * 64 + "0"])
def test_a_bad_list_is_refused_before_any_gpu_is_sought(detail):
    with pytest.raises(ValueError, match="as in cuda:0,1"):
        cuda_spec(detail, 1)


def test_spares_and_cpu_widths_are_refused(machine):
    with pytest.raises(ValueError, match="no spare"):
        cuda_spec("", 1).open([], spares=1)
    with pytest.raises(ValueError, match="tuned or reference"):
        cuda_spec("", 1).kernels("tuned:32", {})


def test_load_is_foreign_only_where_ours_can_be_told_from_it(machine):
    gpu = replace(discover()[0], load_by_process={10: 0.5, 11: 0.25, 12: 0.125})
    assert (foreign_time(gpu, {10, 12}), foreign_time(gpu, {7})) == (0.25, 0)
