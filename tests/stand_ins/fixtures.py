"""Import these into a conftest."""

import pytest

from megastation.devices.cuda import CudaUnavailable, device, discover
from megastation.runtime import profiling, watchdog
from tests.stand_ins import stand_in_gpus


@pytest.fixture
def machine(monkeypatch):
    """Two stand-in GPUs. They are slow and share the cores, which must not pass for a hang."""
    monkeypatch.setitem(watchdog.LEAST_SECONDS, "wall", 60.0)
    monkeypatch.setattr(device, "STREAMS", 2)  # profiling runs each kernel on every stream
    monkeypatch.setattr(profiling, "LAUNCHES_PER_STREAM", 1)
    with stand_in_gpus(2) as machine:
        yield machine


@pytest.fixture(params=["stand-in", pytest.param("hardware", marks=pytest.mark.gpu)])
def two_gpus(request, monkeypatch):
    """The name of a pool of two cuda devices, which share a GPU where there is only one."""
    monkeypatch.setitem(watchdog.LEAST_SECONDS, "wall", 60.0)  # CuPy may compile in mid-run
    if request.param == "stand-in":
        request.getfixturevalue("machine")
    try:
        return "cuda:0,1" if len(discover()) > 1 else "cuda:0,0"
    except CudaUnavailable as reason:
        pytest.skip(str(reason))
