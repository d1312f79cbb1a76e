"""No access out of bounds or misaligned and no race in a CTA; and that either would be seen."""

import pytest

from megastation.kernels.cuda.module import Module
from tests.kernels.cuda.cells import kernels_of
from tests.kernels.cuda.sanitized import run_sanitized
from tests.stand_ins.shim import is_available


@pytest.fixture(autouse=True)
def sanitizers():
    if not (is_available("address") and is_available("thread")):
        pytest.skip("this needs g++ 12 or later, with its sanitizers")


@pytest.mark.parametrize(
    ("name", "sanitizer"),
    [
        ("odd", "address"),
        ("crowd", "address"),
        ("odd", "thread"),
        ("time", "thread"),
    ],
)
@pytest.mark.slow
def test_the_kernels_are_clean(name, sanitizer):
    done = run_sanitized(name, sanitizer)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("line", "sanitizer", "report"),
    [
        ("if (Code::ends_layer(row.INDEX)) __syncthreads();", "thread", "data race"),
        ("if (FFT_SIZE % COPY_STRETCH != 0 && place >= FFT_SIZE) return;", "address", "window.cuh"),
    ],
)
@pytest.mark.slow
def test_a_missing_barrier_or_guard_is_reported(line, sanitizer, report):
    source = kernels_of("full").module.source
    assert source.count(line) == 1
    done = run_sanitized("full", sanitizer, Module(source.replace(line, "")))
    assert done.returncode != 0 and report in done.stderr, done.stderr
