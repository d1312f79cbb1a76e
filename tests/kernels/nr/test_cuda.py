"""The CUDA kernels: what NVRTC makes of them, and what their source computes on the shim."""

import subprocess
import sys
from functools import cache
from pathlib import Path

import pytest

from megastation.kernels.cuda.compiler import compile_module
from megastation.kernels.cuda.steps import KernelLaunch
from megastation.kernels.nr.cell import Carrier, Dmrs, Grant, NrCell
from megastation.kernels.nr.cuda.kernel_set import CudaNrKernels
from megastation.kernels.nr.slot import plan_of
from megastation.scheduler import ctas_per_sm
from tests.kernels.cuda.conftest import nvrtc, shim  # noqa: F401
from tests.kernels.cuda.test_compiler import CAPABILITIES
from tests.kernels.nr import checks
from tests.kernels.nr.slots import CELLS, check_slot, make_slot, run_slot
from tests.stand_ins.shim import ShimKernels, build, is_available, sanitizer_environment

# The most antennas and layers, and the longest code.
LARGEST = NrCell(
    1024,
    Carrier(1, 275),
    tuple(
        Grant(275, 0, range(first, first + 4), mcs=27, rnti=first, dmrs=Dmrs(2, 2, 2, 1, 3))
        for first in (0, 4, 8)
    ),
    direction="both",
    harq=True,
)


@cache
def kernels_of(name):
    return CudaNrKernels(plan_of(CELLS.get(name, LARGEST), 0), keep_symbols=True)


@cache
def on_shim(name):
    kernels = kernels_of(name)
    return ShimKernels(kernels, library=build(kernels.module))


@pytest.mark.usefixtures("nvrtc")
@pytest.mark.parametrize(
    ("name", "arch"),
    [("largest", "sm_80"), *(("single", arch) for arch in ("sm_70", "sm_90", "sm_120"))],
)
@pytest.mark.slow
def test_kernels_compile_and_can_launch(name, arch, request):
    if arch not in request.getfixturevalue("nvrtc"):
        pytest.skip(f"this NVRTC has no {arch}")
    kernels = kernels_of(name)
    usage = compile_module(kernels.module, arch).usage
    steps = [step for op, part in kernels.plan.sources for step in kernels.steps(op, 0, part)]
    for step in (step for step in steps if isinstance(step, KernelLaunch)):
        registers, shared, spilled = usage[step.name]
        assert spilled == 0 or arch != "sm_80", step.name
        assert shared <= 48 * 1024
        assert min(step.grid) >= 1 and max(step.grid[1:]) <= 65535
        assert all(ctas_per_sm(gpu, step.block[0], registers, shared) for gpu in CAPABILITIES)


@pytest.mark.usefixtures("shim")
@pytest.mark.parametrize("name", CELLS)
def test_every_stage_agrees_with_the_reference(name):
    checks.agree_with_reference(on_shim(name))


@pytest.mark.usefixtures("shim")
@pytest.mark.parametrize("check", checks.BEHAVIOURS)
def test_behaviour(check):
    check(on_shim("any"))


@pytest.mark.parametrize("sanitizer", ["address", "thread"])
@pytest.mark.slow
def test_the_kernels_are_clean(sanitizer):
    if not is_available(sanitizer):
        pytest.skip("this needs g++ 12 or later, with its sanitizers")
    done = subprocess.run(
        [
            sys.executable,
            "-m",
            "tests.kernels.nr.test_cuda",
            build(kernels_of("odd").module, sanitizer),
        ],
        cwd=Path(__file__).parents[3],
        env=sanitizer_environment(sanitizer),
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr


if __name__ == "__main__":  # a sanitizer must be loaded into a process from its start
    sanitized = ShimKernels(kernels_of("odd"), library=sys.argv[1])
    check_slot(sanitized, make_slot(sanitized.plan))
    run_slot(sanitized, make_slot(sanitized.plan, -30, spoil=checks.with_loud_interferer))
