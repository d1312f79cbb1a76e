"""The parts of the script for a GPU's first minutes that need no GPU."""

import importlib
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import pytest

import megastation


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "benchmarks")
    return importlib.import_module


def test_a_goal_is_missed_by_a_dropped_frame_or_a_long_tail(script):
    judged = script("gpu_goals").judged
    held, dropped = (
        megastation.run("128x32", devices=f"sim:{gpu}", frames=30) for gpu in ("h100", "v100")
    )
    assert judged("", held, 2).is_met and not judged("", held, 1).is_met
    assert dropped.frames.dropped and not judged("", dropped, 100).is_met
    assert not judged("", replace(held, bit_errors=1), 2).is_right


def test_the_search_finds_the_most_that_hold_in_few_runs(script):
    for most in range(33):
        for guess in (1, 6, 32):
            tried = []

            def holds(count, most=most, tried=tried):
                tried.append(count)
                return count <= most

            assert script("gpu_goals").most_that_hold(holds, guess, 32) == most
            assert len(tried) == len(set(tried)) <= (3 if abs(most - guess) <= 1 else 10) + 1


def test_the_bundle_follows_the_projects_dependencies(script):
    wanted = " ".join(script("gpu_bundle").requirements())
    assert all(name in wanted for name in ("json5", "pydantic", "sigmf", "nvtx", "pytest"))
    assert not any(name in wanted for name in ("numba", "cupy", "cuda-toolkit"))


def test_a_bundle_is_unpacked_unless_it_is_for_another_python(script, tmp_path):
    def pack(name, member):
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr(member, "")

    unpack, to = script("gpu_bundle").unpack, tmp_path / "to"
    with pytest.raises(ValueError, match="--prepare"):
        unpack(tmp_path, to)
    pack("one-1-py3-none-any.whl", "one.py")
    pack("shared.zip", "agora/cases/a")
    unpack(tmp_path, to)
    assert (to / "site/one.py").exists() and (to / "shared/agora/cases/a").exists()
    pack("two-1-cp27-cp27-linux_x86_64.whl", "two.py")
    with pytest.raises(ValueError, match=f"for cp27, and this is cp3{sys.version_info.minor}"):
        unpack(tmp_path, to)
