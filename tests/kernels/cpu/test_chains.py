"""Binding and running chains, and the cache of machine code."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from megastation.kernels.cpu import TunedKernels
from megastation.kernels.interface import Call, Place, aligned_bytes, round_up, uplink_record
from megastation.native import linker
from megastation.traffic.generator import Generator

ENCODE = """
import numpy as np
from megastation.native import linker
write, written = linker.keep_entry, []
linker.keep_entry = lambda *entry: (written.append(entry), write(*entry))
from megastation.kernels.code import LdpcCode
from megastation.kernels.cpu import LdpcEncoder
word = LdpcEncoder(LdpcCode(2, 4, 4)).encode(np.ones((1, 40), np.uint8))
assert word[0, :32].all()
print("compiled" if written else "loaded")
"""


@pytest.fixture(scope="module")
def kernels(make_cell):
    return TunedKernels(make_cell(12, 6, 8, 96, 128, "U"))


def whole_frame(kernels):
    """Calls from samples in space 0 to a record at the end of space 2, and that space's size."""
    cell, calls, end = kernels.cell, [], 0
    size = 4 * cell.antennas * cell.samples

    def call(opcode, symbol, *sources):
        nonlocal end
        result = Place(2, round_up(end), kernels.result_bytes(opcode, symbol, 0))
        calls.append(Call(opcode, symbol, 0, sources, result))
        end = result.offset + result.size
        return result

    weights = call("ZF", 0, call("PilotFFT", 0, Place(0, 0, size)))
    call("Decode", 1, call("EqDemodul", 1, call("UpFFT", 1, Place(0, size, size)), weights))
    return calls, end


def test_threads_share_a_chain_that_compiles_nothing(kernels, monkeypatch):
    monkeypatch.setattr(linker, "_engine", None)
    calls, size = whole_frame(kernels)
    chain, record = kernels.bind(calls), uplink_record(kernels.cell)

    def work(index):
        frame = Generator(kernels.cell, 40).frame(index)
        samples = aligned_bytes(frame.iq.nbytes + 2)[2:]  # aligned only as int16 must be
        samples[:] = frame.iq.ravel().view(np.uint8)
        workspace, memory = aligned_bytes(kernels.workspace_bytes), aligned_bytes(size)
        for _ in range(200):
            seconds, memory[:] = np.full(len(calls) + 1, -1.0), 0xFF
            chain(workspace, (samples, np.empty(0, np.uint8), memory), seconds)
            payload = memory[-record.itemsize :].view(record)["payload"]
            assert np.array_equal(payload, frame.uplink_payload)
            assert (seconds[:-1] >= 0).all() and seconds[:-1].any() and seconds[-1] == -1

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))


def test_bind_refuses_wrong_operands(kernels):
    call = whole_frame(kernels)[0][3]
    small = call.result._replace(size=call.result.size - 1)
    for wrong, message in (
        (call._replace(result=small), f"needs {call.result.size} bytes, not {small.size}"),
        (call._replace(sources=call.sources[:1]), "takes 2 sources, not 1"),
        (call._replace(result=call.result._replace(offset=-64)), "outside every space"),
        (call._replace(opcode="Precode"), "no kernel for 'Precode'"),
        (call._replace(opcode="ZF", part=1), "no kernel for 'ZF'"),
    ):
        with pytest.raises(ValueError, match=message):
            kernels.bind([wrong])


def test_a_chain_refuses_short_memory(kernels):
    calls, size = whole_frame(kernels)
    chain = kernels.bind(calls)
    sizes = [kernels.workspace_bytes, 2 * calls[0].sources[0].size, size, 8 * len(calls)]
    for short in range(4):
        work, samples, memory, seconds = (
            aligned_bytes(n - 8 * (i == short)) for i, n in enumerate(sizes)
        )
        with pytest.raises(ValueError, match=f"needs {sizes[short]} bytes"):
            chain(work, (samples, samples, memory), seconds.view(np.float64))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"receive_offset": 1}, "receive_offset is 1; it must be 0"),
        ({"group_size": 7}, "modulo group_size is 5"),
        ({"users": 9}, "P symbols is 1; it must be a whole number, 2 or more"),
        ({"subcarriers": 48}, "sent bits is 360; it must be a whole number, from 1 to 192"),
        ({"fft_size": 17 * 8}, "no prime factor above 13"),
    ],
)
def test_cells_that_would_overrun_are_refused(change, message, kernels):
    with pytest.raises(ValueError, match=message):
        TunedKernels(replace(kernels.cell, **change))


def start(**folders):
    inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment = inherited | {name: str(value) for name, value in folders.items()}
    command = [sys.executable, "-c", ENCODE]
    return subprocess.run(command, env=environment, check=True, capture_output=True).stdout.strip()


def test_the_cache_survives_races_and_damage(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        assert b"compiled" in list(pool.map(lambda _: start(XDG_CACHE_HOME=tmp_path), range(2)))
    assert start(XDG_CACHE_HOME=tmp_path) == b"loaded"
    first, second = sorted((tmp_path / "megastation/kernels").iterdir())
    first.write_bytes(first.read_bytes()[:-100])
    second.write_bytes(b"")
    assert start(XDG_CACHE_HOME=tmp_path) == b"compiled"
    assert start(NUMBA_CACHE_DIR=tmp_path, XDG_CACHE_HOME=tmp_path / "unused") == b"loaded"
    assert start(XDG_CACHE_HOME=tmp_path, NUMBA_CPU_NAME="generic") == b"compiled"


def test_an_unusable_cache_folder_is_done_without(tmp_path):
    (tmp_path / "file").touch()
    assert start(XDG_CACHE_HOME=tmp_path / "file") == b"compiled"


def test_a_constant_from_another_folder_is_in_the_cache_key(tmp_path):
    root = Path(__file__).parents[3]
    for name in ("megastation", "kernels", "scheduler", "traffic", "configs"):
        shutil.copytree(root / name, tmp_path / name, ignore=shutil.ignore_patterns("*.pyc"))
    shutil.copy(root / "pyproject.toml", tmp_path)
    folders = {"XDG_CACHE_HOME": tmp_path / "cache", "PYTHONPATH": tmp_path, "PYTHONSAFEPATH": 1}
    assert [start(**folders), start(**folders)] == [b"compiled", b"loaded"]
    mimo = tmp_path / "kernels/reference/mimo.py"
    mimo.write_text(mimo.read_text().replace("UNHEARD_VARIANCE = ", "UNHEARD_VARIANCE = 2 * "))
    assert start(**folders) == b"compiled"
