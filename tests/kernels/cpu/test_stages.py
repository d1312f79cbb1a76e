"""Each tuned stage against the reference, on sizes that fill no vector."""

from dataclasses import replace

import numpy as np
import pytest

from megastation.kernels.cpu import TunedKernels
from megastation.kernels.cpu.machine import Machine
from megastation.kernels.reference import ReferenceKernels
from megastation.traffic.frames import Frame
from megastation.traffic.generator import Generator

PADDED = {"cyclic_prefix": 9, "zero_prefix": 5, "zero_postfix": 3, "receive_offset": 5}
PILOTS = {"uplink_user_pilots": 2, "downlink_user_pilots": 1, "downlink_pilot_spacing": 7}
# Antennas, users, group size, subcarriers, FFT size and data symbols; then options.
CELLS = {
    "odd": ((37, 17, 12, 180, 240, "UUUDD"), {"bits": 6, "first_subcarrier": 7} | PADDED | PILOTS),
    "single": ((1, 1, 8, 120, 150, "UD"), {"bits": 2, "code": (2, 12), "scrambled": False}),
    "time": ((7, 3, 1, 75, 90, "UUD"), {"code": (1, 4), "uplink_user_pilots": 1}),
    "wide": ((70, 33, 19, 95, 128, "UD"), {"bits": 8, "code": (2, 42)}),
    "mmse": ((12, 6, 8, 96, 128, "UD"), {"beamformer": "MMSE"}),
    "mrc": ((67, 2, 16, 192, 256, "UD"), {"bits": 2, "code": (2, 20), "beamformer": "MRC"}),
    "few": ((37, 19, 16, 208, 256, "UUUD"), {"bits": 6, "first_subcarrier": 7} | PADDED | PILOTS),
    "half": ((21, 7, 32, 480, 768, "UD"), {}),
    "full": ((5, 2, 4, 16, 16, "U"), {"bits": 8, "code": (2, 8)}),
}


def error_db(ours, theirs):
    ours, theirs = (np.asarray(x, np.complex128) for x in (ours, theirs))
    return 10 * np.log10(np.sum(abs(ours - theirs) ** 2) / np.sum(abs(theirs) ** 2) + 1e-30)


@pytest.mark.parametrize(
    ("name", "registers"), [*((name, None) for name in CELLS), ("few", "other"), ("half", "other")]
)
def test_stages_match_the_reference(name, registers, make_cell, run_frame, monkeypatch):
    if registers:  # the layouts that the other kind of host would choose
        other = replace(Machine.host(), registers=32 if Machine.host().is_crowded else 16)
        monkeypatch.setattr(Machine, "host", lambda width=None: other)
    cell = make_cell(*CELLS[name][0], **CELLS[name][1])
    channel = "flat" if cell.group_size > 16 or cell.antennas == 1 else "rayleigh"
    frame = Generator(cell, 36, channel, seed=3).frame(0)
    kernels = TunedKernels(cell, 3, keep_symbols=True)
    reference = ReferenceKernels(cell, 3, keep_symbols=True)
    ours, theirs = run_frame(kernels, frame, 3), run_frame(reference, frame, 3)

    assert error_db(kernels.channel(ours.estimates), reference.channel(theirs.estimates)) < -120
    for soft, true in zip(ours.demodulated, theirs.demodulated, strict=True):
        assert error_db(kernels.symbols(soft), reference.symbols(true)) < -90
        llr = kernels.llr(soft)
        assert (np.sign(llr) == np.sign(reference.llr(true)))[llr != 0].all()
    np.testing.assert_array_equal(ours.uplink["payload"], frame.uplink_payload)
    assert ours.uplink["decoded"].all() and not ours.uplink["singular_groups"].any()
    assert (ours.uplink["iterations"] >= 1).all() and (ours.uplink["iterations"] <= 3).all()
    assert error_db(ours.uplink["decision_error"], theirs.uplink["decision_error"]) < -50
    assert error_db(ours.uplink["power"], theirs.uplink["power"]) < -50
    if cell.subcarriers < cell.fft_size:
        assert error_db(ours.uplink["noise"], theirs.uplink["noise"]) < -30
    if cell.downlink:
        assert abs(ours.downlink["samples"].astype(int) - theirs.downlink["samples"]).max() <= 1
        assert error_db(ours.downlink["samples"], theirs.downlink["samples"]) < -70
        assert not ours.downlink["singular_groups"].any()


@pytest.mark.parametrize("name", ["odd", "time", "mmse", "few", "half"])
def test_every_width_gives_the_same_records(name, make_cell, run_frame):
    cell = make_cell(*CELLS[name][0], **CELLS[name][1])
    frames = [Generator(cell, snr, seed=4).frame(0) for snr in (4, 10, 16, 30)]
    records = []
    for width in (16, 32, 64):
        kernels = TunedKernels(cell, keep_symbols=True, width=width)
        results = [run_frame(kernels, frame) for frame in frames]
        records.append([(r.uplink.tobytes(), r.downlink.tobytes()) for r in results])
        verdicts = np.array([r.uplink["decoded"] for r in results])
        assert verdicts.any() and not verdicts.all()
    assert records[0] == records[1] == records[2]


@pytest.mark.parametrize("fft", [16, 20, 28, 36, 100, 143, 1000, 1536, 2048, 4096, 8192])
def test_transforms_of_many_sizes(fft, make_cell, run_frame):
    used = min(fft - 4, 400) // 4 * 4
    options = {"first_subcarrier": fft - used, "cyclic_prefix": fft // 3}
    cell = make_cell(5, 2, 4, used, fft, "D", bits=8, code=(2, 4), **options)
    rng = np.random.default_rng(fft)
    frame = Frame(
        rng.integers(-32768, 32768, (1, 5, cell.samples, 2), np.int16),
        rng.integers(0, 256, (1, 2, cell.downlink.payload_bytes), np.uint8),
    )
    kernels, reference = TunedKernels(cell), ReferenceKernels(cell)
    ours, theirs = run_frame(kernels, frame), run_frame(reference, frame)
    assert error_db(kernels.channel(ours.estimates), reference.channel(theirs.estimates)) < -125
    assert abs(ours.downlink["samples"].astype(int) - theirs.downlink["samples"]).max() <= 1


@pytest.mark.parametrize(
    ("fft", "used", "first"),
    [
        (256, 256, 0),
        (512, 100, 3),
        (1280, 1000, 280),
        (1536, 900, 77),
        (4096, 3300, 398),
        (8192, 64, 1),
    ],
)
def test_uplink_spectra_of_many_sizes(fft, used, first, make_cell, run_frame):
    cell = make_cell(3, 2, 4, used, fft, "U", first_subcarrier=first, cyclic_prefix=fft // 3)
    iq = np.random.default_rng(fft).integers(-32768, 32768, (2, 3, cell.samples, 2), np.int16)
    ours, theirs = (
        kernels.read("UpFFT", 1, 0, run_frame(kernels, Frame(iq)).operands["UpFFT", 1, 0])["grid"]
        for kernels in (TunedKernels(cell), ReferenceKernels(cell))
    )
    assert error_db(ours, theirs) < -125


def test_loud_downlink_samples_saturate(make_cell, run_frame):
    # Equal points on all subcarriers, for users with like weights, add up beyond full scale.
    cell = make_cell(5, 2, 4, 16, 16, "D", bits=8, code=(2, 8), scrambled=False)
    silence = np.zeros((1, 2, cell.downlink.payload_bytes), np.uint8)
    frame = Frame(Generator(cell_without_links(cell), 60, "flat").frame(0).iq, silence)
    ours, theirs = (
        run_frame(kernels(cell), frame).downlink["samples"].astype(int)
        for kernels in (TunedKernels, ReferenceKernels)
    )
    assert np.isin(theirs, (-32768, 32767)).any()
    assert abs(ours - theirs).max() <= 1


def cell_without_links(cell):
    return replace(cell, uplink=None, downlink=None)


def test_llrs_follow_the_predicted_variance(make_cell, run_frame):
    cell = make_cell(12, 6, 8, 192, 256, bits=2)
    frame = Generator(cell, -3, seed=1).frame(0)
    kernels, reference = TunedKernels(cell), ReferenceKernels(cell)
    ours, theirs = (k.llr(run_frame(k, frame).demodulated[0]) for k in (kernels, reference))
    assert abs(theirs).max() > 2
    assert abs(ours - theirs.clip(-7.75, 7.75)).max() < 0.13  # half a count


def test_zf_parts_and_kept_symbols_change_no_bytes(make_cell, run_frame):
    cell = make_cell(*CELLS["mmse"][0])
    frame = Generator(cell, 9).frame(0)
    whole = run_frame(TunedKernels(cell), frame)
    for parts in (5, cell.groups):
        split = run_frame(TunedKernels(cell, parts, keep_symbols=True), frame, parts)
        for field in ("payload", "decoded", "iterations"):
            np.testing.assert_array_equal(split.uplink[field], whole.uplink[field])
        assert split.downlink.tobytes() == whole.downlink.tobytes()
