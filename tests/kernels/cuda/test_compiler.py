"""What NVRTC makes of the kernels, and the cache of its cubins."""

import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from megastation.kernels.cuda import compiler
from megastation.kernels.cuda.compiler import CompileError, CompilerMissing, Usage, compile_module
from megastation.kernels.cuda.kernel_set import CudaKernels
from megastation.kernels.cuda.module import Module
from megastation.kernels.cuda.steps import KernelLaunch
from megastation.scheduler import ctas_per_sm
from megastation.traffic.cells import load_cell
from tests.kernels.cuda.cells import CELLS, kernels_of, make_cell

CAPABILITIES = ("7.0", "7.5", "8.0", "8.6", "8.9", "9.0", "12.0")
KERNELS = {
    "256x128": lambda: CudaKernels(load_cell("256x128", direction="both").cell, 4),
    # The most antennas and users of a config, and the longest code.
    "largest": lambda: CudaKernels(make_cell(1024, 512, 64, 3200, 4096, "U", bits=8, code=(1, 46))),
}
SPILLING = Module("""
extern "C" __global__ void __launch_bounds__(32) look_up(int* values) {
  __shared__ int common[10];
  int own[64];
  for (int i = 0; i < 64; ++i) own[values[i] & 63] = i;
  common[values[0]] = own[values[1]];
  __syncthreads();
  values[0] = common[values[2]];
}""")


def launches(kernels):
    cell = kernels.cell
    keys = [("PilotFFT", 0, 0), *(("ZF", 0, part) for part in range(kernels.zf_parts))]
    keys += [(op, s, 0) for s in cell.symbols("U") for op in ("UpFFT", "EqDemodul", "Decode")]
    keys += [(op, s, 0) for s in cell.symbols("D") for op in ("Encode", "Modul", "Precode", "iFFT")]
    return {step for key in keys for step in kernels.steps(*key) if isinstance(step, KernelLaunch)}


@pytest.mark.parametrize(
    ("name", "arch"),
    [
        *(("odd", arch) for arch in ("sm_70", "sm_80", "sm_90", "sm_120")),
        *((name, "sm_80") for name in ("time", "mrc", "wide", *KERNELS)),
    ],
)
@pytest.mark.slow
def test_kernels_compile_and_can_launch(name, arch, nvrtc):
    if arch not in nvrtc:
        pytest.skip(f"this NVRTC has no {arch}")
    kernels = KERNELS[name]() if name in KERNELS else kernels_of(name)
    compiled = compile_module(kernels.module, arch)
    assert compiled.cubin.startswith(b"\x7fELF")
    assert {step.name for step in launches(kernels)} == set(compiled.usage)
    for step in launches(kernels):
        registers, shared, spilled = compiled.usage[step.name]
        assert spilled == 0 or arch != "sm_80", step.name
        assert shared + step.dynamic_shared_bytes <= 48 * 1024
        assert min(step.grid) >= 1 and max(step.grid[1:]) <= 65535 and step.block[1:] == (1, 1)
        assert all(ctas_per_sm(gpu, step.block[0], registers, shared) for gpu in CAPABILITIES)


def test_the_odd_and_wide_cells_have_every_kernel():
    compiled = {*kernels_of("odd").module.kernels, *kernels_of("wide").module.kernels}
    assert all(set(kernels_of(name).module.kernels) <= compiled for name in CELLS)


def test_usage_is_read_and_the_cache_survives_races_and_damage(nvrtc, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(compile_module, [SPILLING] * 2, ["sm_80"] * 2)
    assert first.usage == second.usage
    assert first.usage["look_up"]._replace(registers=0) == Usage(0, 40, 256)
    [entry] = (tmp_path / "megastation/kernels").iterdir()
    entry.write_bytes(entry.read_bytes()[:-100])
    assert compile_module(SPILLING, "sm_80") == first
    monkeypatch.setattr(compiler, "_compile", None)
    assert compile_module(SPILLING, "sm_80") == first


def test_an_unusable_cache_folder_is_done_without(nvrtc, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file"))
    assert compile_module(SPILLING, "sm_90").usage["look_up"].registers > 0


def test_faults_are_named(nvrtc, monkeypatch):
    with pytest.raises(CompileError, match=r"cannot compile for sm_13, only for .*sm_80"):
        compile_module(SPILLING, "sm_13")
    with pytest.raises(CompileError, match='"nothing" is undefined'):
        compile_module(Module("__global__ void f() { nothing(); }"), "sm_80")
    monkeypatch.setitem(sys.modules, "cuda.bindings.nvrtc", None)
    with pytest.raises(CompilerMissing, match=r"install megastation\[cuda12\]"):
        compile_module(SPILLING, "sm_80")


def test_kernels_are_plain_data():
    kernels = kernels_of("odd")
    copy = pickle.loads(pickle.dumps(kernels))
    assert {copy.module} == {kernels.module} and launches(copy) == launches(kernels)
    steady = CudaKernels(load_cell("256x128").cell)
    assert steady.steps("PilotFFT", 0, 0) == steady.steps("PilotFFT", 3, 0)
    assert steady.steps("EqDemodul", 4, 0) == steady.steps("EqDemodul", 13, 0)
    assert steady.work("EqDemodul", 4, 0).flops == 8 * 256 * 128 * 1216


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"receive_offset": 1}, "receive_offset is 1; it must be 0"),
        ({"group_size": 7}, "modulo group_size is 2"),
        ({"users": 9}, "P symbols is 1; it must be a whole number, 3 or more"),
        ({"subcarriers": 8}, "sent bits is 128; it must be a whole number, from 1 to 64"),
    ],
)
def test_cells_that_would_overrun_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        CudaKernels(replace(CELLS["full"], **change))


def test_an_instruction_that_the_cell_lacks_is_refused():
    for key in (("Precode", 1, 0), ("ZF", 0, 3), ("EqDemodul", 0, 0)):
        with pytest.raises(ValueError, match=f"no kernel for '{key[0]}'"):
            kernels_of("full").steps(*key)
