"""The tuned CPU kernels against the reference."""

from dataclasses import replace
from functools import cache

import pytest

from megastation.kernels.nr.cell import Carrier
from megastation.kernels.nr.cpu.kernel_set import TunedNrKernels
from megastation.kernels.nr.slot import plan_of
from tests.kernels.nr import checks
from tests.kernels.nr.slots import CELLS


@cache
def tuned(cell, grain=1, width=None):
    return TunedNrKernels(plan_of(cell, grain), keep_symbols=True, width=width)


@pytest.mark.parametrize("grain", [0, 1])
@pytest.mark.parametrize("name", CELLS)
def test_every_stage_agrees_with_the_reference(name, grain):
    checks.agree_with_reference(tuned(CELLS[name], grain))


@pytest.mark.parametrize("width", [16, 32, 64])
@pytest.mark.slow
def test_every_width_agrees(width):
    checks.agree_with_reference(tuned(CELLS["odd"], 0, width))


@pytest.mark.parametrize("check", checks.BEHAVIOURS)
def test_behaviour(check):
    check(tuned(CELLS["any"], 0))


@pytest.mark.parametrize("width", [16, 32, 64])
def test_an_fft_of_384_agrees_at_every_width(width):
    cell = replace(CELLS["single"], carrier=Carrier(0, 25, 384))
    checks.agree_with_reference(tuned(cell, 0, width))


def test_layers_that_each_reach_one_antenna_decode():
    checks.layers_that_each_reach_one_antenna_decode(tuned(CELLS["crowd"], 0))
