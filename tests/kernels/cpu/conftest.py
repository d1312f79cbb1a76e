import pytest

from tests.kernels import cells
from tests.kernels.guarded import run_guarded


@pytest.fixture(scope="session")
def run_frame():
    return run_guarded


@pytest.fixture(scope="session")
def make_cell():
    return cells.make_cell
