"""The kernels' own source under the shim, against the reference and Agora's files."""

import numpy as np
import pytest

from megastation.kernels.cuda import tiles
from megastation.kernels.cuda.kernel_set import CudaKernels
from megastation.kernels.cuda.uplink import LLR_CLIP, LLR_SCALE
from megastation.kernels.interface import downlink_record
from megastation.kernels.reference import ReferenceKernels, ofdm
from megastation.traffic.agora.files import read_frames, transmitted_name
from megastation.traffic.cells import load_cell
from tests.kernels.cuda.cells import (
    CELLS,
    ZF_PARTS,
    check_frame,
    error_db,
    frame_of,
    kernels_of,
    make_cell,
    run_frame,
)
from tests.stand_ins.shim import ShimKernels, allocate

pytestmark = pytest.mark.usefixtures("shim")

AGORA_CASES = {  # with the most downlink error, in dB
    "ul_8x8_time_64qam": None,
    "ul_16x4_freq_qpsk_bg2": None,
    "ul_16x4_freq_256qam_pad": None,
    "ul_32x8_freq_64qam": None,
    "ul_64x16_time_16qam": None,
    "ul_64x16_freq_64qam_g16": None,
    "ul_8x2_udp": None,
    "uldl_8x4_time_cp": -55,
    "dl_16x4_freq_64qam": -30,
}


def reference_of(cell):
    return ReferenceKernels(cell, ZF_PARTS, keep_symbols=True)


@pytest.mark.parametrize("name", CELLS)
def test_frames_match_the_reference(name):
    check_frame(ShimKernels(kernels_of(name)))


def test_the_largest_tiles_and_matrix_in_registers(monkeypatch):
    monkeypatch.setattr(tiles, "ENOUGH_CTAS", 0)
    cell = make_cell(256, 128, 32, 96, 128, "UD", bits=6, code=(1, 6))
    kernels = CudaKernels(cell, ZF_PARTS, keep_symbols=True)
    assert kernels.module.source.count("OWN_ROWS = 8") == 4
    check_frame(ShimKernels(kernels))


@pytest.mark.parametrize("name", AGORA_CASES)
def test_agoras_cases(name, shared):
    case = shared / "agora/cases" / name
    cell = load_cell(case / "config.json").cell
    frame = read_frames(case, cell)[0]
    results = run_frame(ShimKernels(CudaKernels(cell)), frame)
    if cell.uplink:
        np.testing.assert_array_equal(results.uplink["payload"], frame.uplink_payload)
        assert results.uplink["decoded"].all()
    if cell.downlink:
        theirs = np.fromfile(case / transmitted_name(cell), np.int16)
        assert error_db(results.downlink["samples"].ravel(), theirs) < AGORA_CASES[name]


def test_the_order_of_threads_and_ctas_changes_no_byte():
    frame = frame_of(CELLS["odd"], 13)
    first, *others = (run_frame(ShimKernels(kernels_of("odd"), seed), frame) for seed in range(3))
    assert 0 < first.uplink["decoded"].mean() < 1
    for other in others:
        assert other.uplink.tobytes() == first.uplink.tobytes()
        assert other.downlink.tobytes() == first.downlink.tobytes()


@pytest.mark.parametrize(("name", "snr_db"), [("single", 0), ("time", 3), ("odd", 4), ("wide", 4)])
def test_llrs_are_max_log_to_half_a_count(name, snr_db):
    kernels, reference = ShimKernels(kernels_of(name)), reference_of(CELLS[name])
    frame = frame_of(CELLS[name], snr_db)
    ours, theirs = (k.llr(run_frame(k, frame).demodulated[0]) for k in (kernels, reference))
    most = LLR_CLIP / LLR_SCALE
    assert abs(theirs).max() > 2
    assert abs(ours - theirs.clip(-most, most)).max() < 0.52 / LLR_SCALE


def test_loud_downlink_samples_saturate():
    kernels, cell = ShimKernels(kernels_of("odd")), CELLS["odd"]
    grid = np.full((cell.antennas, cell.subcarriers), 2 - 2j, np.complex64)
    memory = allocate(kernels.result_bytes("Precode", 5, 0))
    kernels.write("Precode", 5, 0, memory, {"grid": grid, "singular_groups": 3})
    record = kernels.run("iFFT", 5, 0, memory).view(downlink_record(cell))
    expected = ofdm.quantise(ofdm.ofdm_modulate(cell, grid))
    assert expected.min() == -32768 and expected.max() == 32767
    assert abs(record["samples"][0] - expected.astype(int)).max() <= 1
    assert record["singular_groups"] == 3


REWRITTEN = "channel", "matrix", "llr", "grid"


class Rewriting:
    """Keeps what is read of each result. With `rewrite`, later stages get it as written back."""

    def __init__(self, kernels, rewrite=False):
        self._kernels, self._rewrite, self.fields = kernels, rewrite, {}

    def __getattr__(self, name):
        return getattr(self._kernels, name)

    def bind(self, calls):
        key = calls[0][:3]

        def chain(workspace, spaces, seconds):
            self._kernels.bind(calls)(workspace, spaces, seconds)
            own = spaces[-1].copy()
            if key[0] not in ("Decode", "Encode", "iFFT"):
                self.fields[key] = self._kernels.read(*key, spaces[-1].copy())
            fields = self.fields.get(key, {})
            if self._rewrite and (key[0] in ("PilotFFT", "ZF", "Precode") or "llr" in fields):
                spoilt = {name: -value for name, value in fields.items() if name in REWRITTEN}
                self._kernels.write(*key, spaces[-1], fields | spoilt | {"error_share": 0})
                assert not np.array_equal(spaces[-1], own)
                self._kernels.write(*key, spaces[-1], fields | {"error_share": 1})

        return chain


@pytest.mark.parametrize("name", ["odd", "mrc"])
def test_operands_read_as_the_references_and_can_be_written_back(name):
    kernels, frame = ShimKernels(kernels_of(name)), frame_of(CELLS[name], 13)
    ours, theirs = Rewriting(kernels, rewrite=True), Rewriting(reference_of(CELLS[name]))
    rewritten, plain, _ = (run_frame(k, frame) for k in (ours, kernels, theirs))
    for field in plain.uplink.dtype.names:
        np.testing.assert_allclose(rewritten.uplink[field], plain.uplink[field], 1e-6, 1e-12)
    assert abs(rewritten.downlink["samples"] - plain.downlink["samples"]).max() <= 1
    for key, fields in theirs.fields.items():
        assert set(ours.fields[key]) <= set(fields)
        for field in set(ours.fields[key]) - {"llr"}:
            true = fields[field]
            np.testing.assert_allclose(ours.fields[key][field], true, atol=2e-4 * abs(true).max())
