"""NVRTC's own PTX for an H100, on an interpreter that checks bounds and alignment."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import megastation
from megastation.devices.cuda.kernel_sets import GpuSlotKernels
from megastation.devices.host import HostSpec
from megastation.kernels.cuda.kernel_set import CudaKernels
from megastation.kernels.cuda.module import Module
from megastation.kernels.interface import Sounded, Tracking
from megastation.traffic.agora.files import read_frames
from megastation.traffic.cells import load_cell
from tests.kernels.cuda.cells import CELLS, check_frame, frame_of, kernels_of, make_cell, run_frame
from tests.stand_ins.ptx import Interpreter, PtxError, ptx_of
from tests.stand_ins.shim import ShimKernels

pytestmark = pytest.mark.usefixtures("nvrtc")

PRIMITIVES = Module("""
__constant__ int PRIMES[4] = {2, 3, 5, 7};
extern "C" __global__ void __launch_bounds__(64) mix(const float* x, float* y, int* k, int* total) {
  __shared__ int counts[8];
  const int t = threadIdx.x, i = 64 * blockIdx.x + t;
  if (t < 8) counts[t] = 0;
  __syncthreads();
  int own[16];
  for (int n = 0; n < 16; ++n) own[(5 * n + t) % 16] = n;
  int steps = 0;
  for (unsigned n = i + 1; n != 1; n = n % 2 ? 3 * n + 1 : n / 2) ++steps;
  atomicAdd(&counts[steps % 8], 1);
  atomicAdd(total, steps);
  __syncthreads();
  const float floats[] = {sinf(x[i]), expf(x[i] / 9), logf(fabsf(x[i])), atan2f(x[i], 3.0f)};
  const int ints[] = {steps, own[steps % 16], counts[t % 8], PRIMES[steps % 4],
                      __shfl_down_sync(~0u, steps, 3), __shfl_sync(~0u, steps, 2, 8),
                      __popc(__ballot_sync(~0u, steps % 2)), __clz(steps), int(x[i]) / 7,
                      int(__brev(i) >> 25), int(1000003ll * i * i * i % 1009)};
  for (int n = 0; n < 4; ++n) y[4 * i + n] = floats[n];
  for (int n = 0; n < 11; ++n) k[11 * i + n] = ints[n];
}""")


def on_ptx(kernels, ptx=None):
    interpreter = Interpreter(ptx or ptx_of(kernels.module))
    return ShimKernels(kernels, library=interpreter), interpreter


@cache
def agoras_case(shared):
    case = shared / "agora/cases/ul_8x2_udp"
    cell = load_cell(case / "config.json").cell
    kernels = CudaKernels(cell)
    return kernels, ptx_of(kernels.module), read_frames(case, cell)[0]


def test_one_of_agoras_cases_is_decoded(shared):
    kernels, ptx, frame = agoras_case(shared)
    uplink = run_frame(on_ptx(kernels, ptx)[0], frame).uplink
    np.testing.assert_array_equal(uplink["payload"], frame.uplink_payload)
    assert uplink["decoded"].all()


def planted(ptx, kernel, old, new):
    start = ptx.index(old, ptx.index(f".entry {kernel}("))
    return ptx[:start] + new + ptx[start + len(old) :]


def test_a_planted_fault_spoils_agoras_case(shared):
    kernels, ptx, frame = agoras_case(shared)
    wrong = planted(ptx, "estimate_channel", "sub.f32", "add.f32")
    uplink = run_frame(on_ptx(kernels, wrong)[0], frame).uplink
    assert (uplink["payload"] != frame.uplink_payload).any() and not uplink["decoded"].all()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("%ctaid.x", "%nctaid.x", "is outside the .* bytes of mix_param"),
        ("[mix_param_0];", "[mix_param_0]; add.s64 %rd1, %rd1, 2;", "misaligned"),
        ("bar.sync", "wgmma.fence", "mix: `wgmma.fence 0`: the interpreter does not know"),
    ],
)
def test_a_stray_access_or_an_unknown_instruction_is_named(old, new, message):
    ptx = ptx_of(PRIMITIVES)
    if "%rd1" in new:
        new = new.replace("%rd1", ptx[: ptx.index(f", {old}")].split()[-1])
    with pytest.raises(PtxError, match=message):
        mix(planted(ptx, "mix", old, new))


def mix(ptx):
    x = np.random.default_rng(0).normal(0, 40, 128).astype(np.float32)
    x[:2] = 1e9, -3e7  # their sines take the long way, through a table and a local array
    arrays = x, np.zeros((128, 4), np.float32), np.zeros((128, 11), np.int32), np.zeros(1, np.int32)
    Interpreter(ptx).launch("mix", (2, 1, 1), (64, 1, 1), arrays)
    return arrays


def test_the_interpreter_computes_what_cuda_documents():
    def collatz(n):
        return 0 if n == 1 else 1 + collatz(3 * n + 1 if n % 2 else n // 2)

    x, floats, ints, total = mix(ptx_of(PRIMITIVES))
    with np.errstate(over="ignore"):
        right = np.sin(x.astype(float)), np.exp(x / 9), np.log(abs(x)), np.arctan2(x, 3)
    np.testing.assert_allclose(floats.T, right, rtol=2e-6, atol=1e-7)
    steps = [collatz(i + 1) for i in range(128)]
    for i, step in enumerate(steps):
        cta, warp = steps[i // 64 * 64 :][:64], steps[i // 32 * 32 :][:32]
        assert ints[i].tolist() == [
            step,
            next(n for n in range(16) if (5 * n + i) % 16 == step % 16),
            sum(each % 8 == i % 8 for each in cta),
            [2, 3, 5, 7][step % 4],
            steps[i + 3] if i % 32 < 29 else step,
            steps[i // 8 * 8 + 2],
            sum(each % 2 for each in warp),
            32 - step.bit_length(),
            int(int(x[i]) / 7),
            int(f"{i:07b}"[::-1], 2),
            1000003 * i**3 % 1009,
        ]
    assert total == sum(steps)


def test_every_kernel_agrees_with_the_reference():
    kernels, interpreter = on_ptx(kernels_of("odd"))
    check_frame(kernels)
    assert set(interpreter.launches) == set(kernels.module.kernels)


@pytest.mark.usefixtures("shim")
def test_several_iterations_of_the_decoder_give_what_its_source_does():
    frame, kernels = frame_of(CELLS["odd"], 13), ShimKernels(kernels_of("odd"))
    [soft], symbol = run_frame(kernels, frame).demodulated, kernels.cell.uplink_data_symbols[0]
    ours, theirs = (k.run("Decode", symbol, 0, soft) for k in (on_ptx(kernels)[0], kernels))
    iterations = run_frame(kernels, frame).uplink["iterations"]
    assert len(np.unique(iterations)) > 2 and iterations.max() == kernels.cell.uplink.iterations
    np.testing.assert_array_equal(ours, theirs)


def test_stores_touch_few_more_sectors_than_they_fill():
    """With the tiles of 256x128, and samples of 12 bits."""
    cell = replace(make_cell(64, 32, 32, 64, 128, "UD", bits=6, code=(2, 7)), iq_bits=12)
    (kernels, interpreter), frame = on_ptx(CudaKernels(cell)), frame_of(cell)
    np.testing.assert_array_equal(run_frame(kernels, frame).uplink["payload"], frame.uplink_payload)
    llrs, words = 64 * 6, 3 + len(Tracking) + len(Sounded)  # each word has a sector of its own
    assert interpreter.store_overhead("demap_users") < 1.01 * (llrs + 32 * words) / (
        llrs + 4 * words
    )
    for name in (
        "unpack_samples",
        "equalise_points",
        "form_gram",
        "form_weights",
        "precode_points",
    ):
        assert interpreter.store_overhead(name) < 1.01, name


@pytest.mark.slow
def test_an_nr_slot_carries_its_bits_both_ways(monkeypatch):
    """A model that computes runs each instruction once, on whatever kernels the host is given."""
    interpreters = []

    def slot_kernels(*arguments):
        kernels, interpreter = on_ptx(GpuSlotKernels("tuned", *arguments).tuned)
        interpreters.append(interpreter)
        return kernels

    monkeypatch.setattr(HostSpec, "slot_kernels", lambda *_: slot_kernels)
    keywords = {"set": {"prbs": 4}, "direction": "both", "frames": 1, "snr": 35}
    report = megastation.run("nr:8x2", devices="sim:h100", compute=True, realtime=False, **keywords)
    assert report.frames.completed == 1 and report.bits > 0 and report.bit_errors == 0
    assert {user.direction for user in report.per_ru[0].users if user.bits} == {"up", "down"}
    assert len(interpreters[-1].launches) > 8
