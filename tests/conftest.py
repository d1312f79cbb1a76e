import gc
import os
import re
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
# At Python's own pace, collecting garbage takes a tenth of the tests' time.
gc.set_threshold(20_000, 10, 100)


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="also run tests/exhaustive.txt")


@pytest.hookimpl(tryfirst=True)  # so that `-m` sees the marks
def pytest_collection_modifyitems(config, items):
    for item in items:
        if {"machine", "two_gpus"} & set(item.fixturenames):  # each starts worker processes
            item.add_marker("slow")
    lines = Path(__file__).with_name("exhaustive.txt").read_text().splitlines()
    listed = re.compile("|".join(line for line in lines if not line.startswith("#")))
    if not config.getoption("exhaustive"):
        config.hook.pytest_deselected(items=[item for item in items if listed.search(item.nodeid)])
        items[:] = [item for item in items if not listed.search(item.nodeid)]


@pytest.fixture(scope="session")
def shared():
    """The folder of outside test data beside the checkout."""
    folder = Path(os.environ.get("MEGASTATION_SHARED") or Path(__file__).parents[2] / "shared")
    if not (folder / "agora").is_dir():
        pytest.skip("the outside test data is not beside this checkout")
    return folder


@pytest.fixture(scope="session")
def small():
    """Keywords for a quick cell. Tests share it so that its kernels are compiled once."""
    overrides = {"fft_size": 256, "ofdm_data_num": 192, "symbol_num_perframe": 5}
    return {"cell": "16x4", "set": overrides}


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run the command in this process. Return its exit status, output and error output."""
    from megastation.cli import main

    def run(*arguments):
        monkeypatch.setattr("sys.argv", ["megastation", *map(str, arguments)])
        with pytest.raises(SystemExit) as ended:
            main()
        return (ended.value.code or 0, *capsys.readouterr())

    return run
