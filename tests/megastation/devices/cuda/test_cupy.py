"""The reference kernels and users' stages. On the stand-in, NumPy takes CuPy's place."""

import inspect
import json
import re
import subprocess
import sys
import threading
from functools import reduce

import numpy as np
import pytest

import megastation
from megastation.devices.cuda import cuda_spec, to_host
from megastation.kernels.reference import mimo, modulation
from megastation.kernels.stages import StageError
from megastation.workloads.base import HostRu
from megastation.workloads.cell import CellWorkload
from tests.stand_ins.numpy_cupy import cupy as numpy_cupy

cupy = pytest.importorskip("cupy")
PILOTS = {"symbol_num_perframe": 9, "client_ul_pilot_syms": 2, "client_dl_pilot_syms": 1}


def zero_force(channel, noise):
    return mimo.beamform(channel, noise).matrix


class Equaliser:
    def __init__(self, cell):
        self.cell = cell

    def __call__(self, spectra, channel, weights, noise):
        variance = mimo.unbiased(weights, channel, noise, None).variance.T
        variance = variance.repeat(self.cell.group_size, axis=1)
        symbols = mimo.equalise(weights, spectra)
        return modulation.demap(symbols, variance, self.cell.uplink_bits_per_point)


def precode(points, channel, weights, noise):
    return mimo.precode(weights, points)


def smooth(channel, noise):
    return 0.99 * channel


STAGES = {"ZF": zero_force, "EqDemodul": Equaliser, "Precode": precode}


def lacking_in_cupy(uses):
    lacking = []
    for name, *keywords in map(str.split, uses):
        found = reduce(lambda owner, part: getattr(owner, part, None), name.split("."), cupy)
        if found is None:
            lacking.append(name)
        elif keywords:
            try:
                known = inspect.signature(found).parameters
            except ValueError:  # compiled: its first line of documentation is its signature
                known = re.findall(r"\w+", found.__doc__.splitlines()[0])
            lacking += [f"{name} {keyword}" for keyword in keywords if keyword not in known]
    return lacking


def results(folder, **keywords):
    report = megastation.run(direction="both", frames=3, snr=30, out=folder, **keywords)
    assert report.bit_errors == 0
    return np.load(folder / "decoded.npy"), np.load(folder / "downlink.npy").astype(int)


@pytest.mark.parametrize(
    "choice",
    [{"kernels": "reference"}, {"stages": STAGES}, {"stages": {"Precode": precode}}],
    ids=["reference", "all stages", "one stage"],
)
def test_cupy_gives_what_the_cpu_gives(two_gpus, small, tmp_path, request, choice):
    cell = {"cell": small["cell"], "set": small["set"] | PILOTS}
    bits, samples = results(tmp_path / "gpu", **cell, devices=two_gpus, policy="symbol", **choice)
    right_bits, right_samples = results(
        tmp_path / "cpu", **cell, devices="cpu", kernels="reference"
    )
    np.testing.assert_array_equal(bits, right_bits)
    assert np.linalg.norm(samples - right_samples) < 2e-3 * np.linalg.norm(right_samples)
    if "stand-in" in request.node.name:
        uses = request.getfixturevalue("machine").cupy_uses()
        assert {"cuda.Stream.from_external", "concatenate axis"} <= uses
        assert lacking_in_cupy(uses) == []


@pytest.mark.parametrize(
    "choice",
    [{"csi": "perfect"}, {"kernels": "reference"}, {"stages": STAGES | {"PilotFFT": smooth}}],
    ids=["perfect", "reference", "stages"],
)
def test_turns_calibration_and_impairments_give_what_the_cpu_gives(
    two_gpus, small, tmp_path, request, choice
):
    keys = {"frame_schedule": ["CLPUUDD"], "spatial_streams": 3, "external_ref_node": True}
    band = {"fft_size": 256, "ofdm_data_num": 192}
    impair = {"cfo": 50} | ({} if "stages" in choice else {"interferer": 0, "dc": -20})
    cell = {"cell": small["cell"], "set": band | keys, "impair": impair, **choice}
    bits, samples = results(tmp_path / "gpu", **cell, devices=two_gpus, policy="symbol")
    right_bits, right_samples = results(tmp_path / "cpu", **cell, devices="cpu")
    np.testing.assert_array_equal(bits, right_bits)
    assert np.linalg.norm(samples - right_samples) < 1e-2 * np.linalg.norm(right_samples)
    if "stand-in" in request.node.name:
        assert lacking_in_cupy(request.getfixturevalue("machine").cupy_uses()) == []


def test_an_nr_slot_gives_what_the_cpu_gives(two_gpus, tmp_path, request):
    spread = {"prbs": 4, "transform_precoding": True, "uci": {"ack": 2, "csi1": 5}}
    users = [spread, {"prbs": 10, "ports": [2], "ptrs": True}]
    cell = {"cell": "nr:8x2", "set": {"prbs": 10, "mcs": 9, "users": users, "harq": True}}
    bits, samples = results(tmp_path / "gpu", **cell, devices=two_gpus, kernels="reference")
    right_bits, right_samples = results(tmp_path / "cpu", **cell, devices="cpu")
    np.testing.assert_array_equal(bits, right_bits)
    assert np.linalg.norm(samples - right_samples) < 1e-2 * np.linalg.norm(right_samples)
    if "stand-in" in request.node.name:
        assert lacking_in_cupy(request.getfixturevalue("machine").cupy_uses()) == []


def test_a_name_or_keyword_that_cupy_lacks_would_show():
    uses = ["ndarray.sum axis where", "sum axis initial", "linalg.solve", "ndarray.tostring_"]
    assert lacking_in_cupy(uses) == ["ndarray.sum where", "sum initial", "ndarray.tostring_"]


def test_the_calls_that_lend_cupy_our_memory_have_its_signatures():
    for found, signature in (
        (cupy.cuda.UnownedMemory, "(intptr_t ptr, size_t size, owner, int device_id=-1)"),
        (cupy.cuda.MemoryPointer, "(BaseMemory mem, ptrdiff_t offset)"),
        (cupy.ndarray, "(shape, dtype=float, memptr=None"),
    ):
        assert signature in found.__doc__


def test_a_stage_of_the_wrong_shape_is_told_both_shapes(two_gpus, small):
    with pytest.raises(StageError, match=r"shape \(12, 16, 4\); expected \(12, 4, 16\)"):
        megastation.run(**small, devices="cuda:0", stages={"ZF": lambda channel, noise: channel})


def test_a_stage_that_fails_in_mid_run_is_no_lost_device(machine, open_rig, tmp_path):
    signal = tmp_path / "fail"
    (tmp_path / "mine.py").write_text(
        "import os\nfrom megastation.kernels.reference import mimo\n"
        f"def zf(channel, noise):\n    assert not os.path.exists({str(signal)!r}), 'as told'\n"
        "    return mimo.beamform(channel, noise).matrix\n"
    )
    rig = open_rig("cuda:0", stages={"ZF": f"{tmp_path}/mine.py:zf"})
    assert rig.play(2) == []
    signal.touch()
    with pytest.raises(StageError, match="the ZF stage zf raised AssertionError: as told"):
        rig.play(1)


def test_a_stage_is_warmed_on_a_channel_that_it_can_invert(machine, make_cell):
    def invert(channel, noise):
        raise ValueError(f"least rank {np.linalg.matrix_rank(to_host(channel)).min()}")

    spec = cuda_spec("0", 1)
    workload = CellWorkload(make_cell(), spec.kernels("tuned", {"ZF": invert}))
    with pytest.raises(StageError, match="least rank 4"):
        spec.open([HostRu(workload, 1, 1.0, False, spec.host_bytes)])


def test_a_stage_that_cannot_be_sent_is_refused(machine, small):
    lock = threading.Lock()
    with pytest.raises(StageError, match=r"cannot be sent.*file\.py:name"):
        megastation.run(**small, devices="cuda:0", stages={"ZF": lambda channel, noise: lock})


def test_the_default_path_loads_no_cupy_and_the_parent_no_cuda(machine, small):
    machine.patch_workers("import sys; sys.modules['cupy'] = None")
    script = (
        "import json, sys, megastation, megastation.devices.cuda as cuda\n"
        "at_first = [*{'cuda.bindings', 'cupy', 'cuda.pathfinder', 'pynvml'} & {*sys.modules}]\n"
        "cuda.device.STREAMS = 1\n"
        f"report = megastation.run(**{small}, devices='cuda:0', frames=1)\n"
        "print(json.dumps([at_first, report.bit_errors, open('/proc/self/maps').read()]))"
    )
    output = subprocess.run([sys.executable, "-c", script], stdout=-1, check=True).stdout
    at_first, errors, libraries = json.loads(output)
    assert (at_first, errors) == ([], 0)
    assert "libnvidia-ml" in libraries and "libcuda.so" not in libraries


class Tensor:
    """Like PyTorch's, it exports nothing with a gradient, a lazy conjugate or a GPU."""

    def __init__(self, values, hindrances):
        self.values, self.hindrances = values, set(hindrances)

    def __getattr__(self, name):
        if name not in ("detach", "cpu", "resolve_conj", "resolve_neg"):
            raise AttributeError(name)
        return lambda: Tensor(self.values, self.hindrances - {name})

    def __dlpack_device__(self):
        return (2 if "cpu" in self.hindrances else 1), 0

    def __dlpack__(self, **keywords):
        if self.hindrances:
            raise BufferError(self.hindrances)
        return self.values.__dlpack__(**keywords)


def test_any_array_comes_to_the_host(monkeypatch):
    values = np.arange(6).reshape(2, 3) * 1j
    on_gpu, tensor = numpy_cupy.asarray(values), Tensor(values, ["detach", "cpu", "resolve_conj"])
    monkeypatch.setitem(sys.modules, "cupy", numpy_cupy)
    for array in (values, values.tolist(), tensor, on_gpu):
        assert type(to_host(array)) is np.ndarray and (to_host(array) == values).all()
    assert to_host(values) is values
    monkeypatch.setitem(sys.modules, "cupy", None)
    with pytest.raises(ValueError, match="install CuPy"):
        to_host(on_gpu)


def test_an_array_that_cannot_be_exported_is_bad_input():
    with pytest.raises(ValueError, match="NumPy cannot hold this Tensor"):
        to_host(Tensor(np.ones(2), ["sparse"]))
