"""Cells whose sizes fill no tile, and how their results are held to the reference."""

import numpy as np

from megastation.kernels.cell import Cell, Link
from megastation.kernels.cuda.kernel_set import CudaKernels
from megastation.kernels.cuda.uplink import LLR_CLIP, LLR_SCALE
from megastation.kernels.reference import ReferenceKernels
from megastation.kernels.reference.frame import process_frame
from megastation.traffic.generator import Generator
from tests.kernels.cells import make_cell

ZF_PARTS = 3


PADDED = {"cyclic_prefix": 9, "zero_prefix": 5, "zero_postfix": 3, "receive_offset": 5}
PILOTS = {"uplink_user_pilots": 2, "downlink_user_pilots": 1, "downlink_pilot_spacing": 7}
CELLS = {
    "odd": make_cell(37, 17, 12, 180, 240, "UUUDD", bits=6, first_subcarrier=7, **PADDED, **PILOTS),
    "single": make_cell(1, 1, 8, 120, 143, "UD", bits=2, code=(2, 12), scrambled=False),
    "time": make_cell(7, 3, 1, 81, 90, "UUD", code=(1, 6), uplink_user_pilots=1, iq_bits=8),
    "wide": make_cell(101, 70, 35, 105, 128, "UD", bits=8, code=(2, 42), beamformer="MMSE"),
    "mrc": make_cell(67, 2, 16, 1040, 1152, "UD", bits=2, code=(2, 9), beamformer="MRC"),
    "full": make_cell(5, 2, 4, 16, 16, "U", bits=8, code=(2, 8)),
    "crowd": make_cell(210, 131, 16, 48, 64, "U", code=(2, 14), iq_bits=12),
    "long": make_cell(
        4, 3, 8, 3200, 4096, "U", bits=8, code=(1, 46)
    ),  # messages overflow to scratch
}


def error_db(ours, theirs):
    ours, theirs = (np.asarray(x, np.complex128) for x in (ours, theirs))
    assert ours.shape == theirs.shape
    return 10 * np.log10(np.sum(abs(ours - theirs) ** 2) / np.sum(abs(theirs) ** 2) + 1e-30)


def kernels_of(name):
    return CudaKernels(CELLS[name], ZF_PARTS, keep_symbols=True)


def frame_of(cell, snr_db=36):
    channel = "flat" if cell.group_size > 16 or cell.antennas == 1 else "rayleigh"
    return Generator(cell, snr_db, channel, seed=3).frame(0)


def run_frame(kernels, frame):
    return process_frame(kernels, kernels.cell, frame.iq, frame.downlink_payload, kernels.zf_parts)


def check_frame(kernels):
    """A whole frame through `ShimKernels`, against the reference."""
    cell = kernels.cell
    frame, reference = frame_of(cell), ReferenceKernels(cell, ZF_PARTS, keep_symbols=True)
    ours, theirs = run_frame(kernels, frame), run_frame(reference, frame)
    assert error_db(kernels.channel(ours.estimates), reference.channel(theirs.estimates)) < -120
    for soft, true in zip(ours.demodulated, theirs.demodulated, strict=True):
        assert error_db(kernels.symbols(soft), reference.symbols(true)) < -90
        llr = kernels.llr(soft)
        assert (np.sign(llr) == np.sign(reference.llr(true)))[llr != 0].all()
        assert abs(llr).max() <= LLR_CLIP / LLR_SCALE
    np.testing.assert_array_equal(ours.uplink["payload"], frame.uplink_payload)
    assert ours.uplink["decoded"].all() and not ours.uplink["singular_groups"].any()
    assert (ours.uplink["iterations"] >= 1).all() and (ours.uplink["iterations"] <= 3).all()
    assert error_db(ours.uplink["decision_error"], theirs.uplink["decision_error"]) < -60
    assert error_db(ours.uplink["power"], theirs.uplink["power"]) < -60
    assert error_db(ours.uplink["noise"], theirs.uplink["noise"]) < -60
    if cell.downlink:
        assert abs(ours.downlink["samples"].astype(int) - theirs.downlink["samples"]).max() <= 1
        assert error_db(ours.downlink["samples"], theirs.downlink["samples"]) < -70
        assert not ours.downlink["singular_groups"].any()


def code_cell(code, users=2, iterations=5, early_stop=True, data="U"):
    """The least cell that holds a code, for its encoder or decoder alone."""
    link, subcarriers = Link(8, code, iterations, early_stop), code.sent_bits // 7 + 4
    links = link if "U" in data else None, link if "D" in data else None
    schedule = "P" * users + data
    return Cell(1, users, schedule, *links, 4096, subcarriers, 0, group_size=1, scrambled=False)
