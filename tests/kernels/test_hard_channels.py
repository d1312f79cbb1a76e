"""The CPU's and the GPU's kernels behind channels that are singular, weak, drifting or absent."""

from dataclasses import replace

import numpy as np
import pytest

from megastation.kernels.cpu import TunedKernels
from megastation.kernels.cuda.kernel_set import CudaKernels
from megastation.kernels.reference import blocks, ofdm, pilots
from megastation.traffic.channels import complex_normal
from megastation.traffic.frames import Frame
from megastation.traffic.generator import Generator
from megastation.traffic.users import receive_downlink
from tests.kernels.cells import make_cell
from tests.kernels.cuda.cells import run_frame
from tests.kernels.cuda.conftest import shim  # noqa: F401
from tests.kernels.guarded import run_guarded
from tests.stand_ins.shim import ShimKernels

CELL = make_cell(12, 6, 8, 96, 128, "UUD")


@pytest.fixture(params=["cpu", "cuda"])
def run(request):
    if request.param == "cpu":
        return lambda cell, frame: run_guarded(TunedKernels(cell), frame)
    request.getfixturevalue("shim")
    return lambda cell, frame: run_frame(ShimKernels(CudaKernels(cell)), frame)


def send(cell, channel, turns=1):
    """A frame through a flat [antenna][user] channel, with no noise but rounding."""
    payloads = Generator(cell).frame(0)
    teeth = np.arange(cell.subcarriers) % cell.group_size == np.arange(cell.users)[:, None]
    known = [pilots.user_pilots(cell.users, cell.subcarriers)] * cell.uplink_user_pilots
    coded = blocks.encode_payload(cell.uplink, payloads.uplink_payload, cell.scrambled)
    data = blocks.fill_points(cell.uplink, coded, cell.subcarriers)
    points = np.stack([teeth * pilots.common_pilot(cell.subcarriers), *known, *data]) * turns
    iq = ofdm.quantise(ofdm.ofdm_modulate(cell, channel @ points / 4))
    response = (channel / 4).astype(np.complex64)[..., None]
    return Frame(iq, payloads.downlink_payload, payloads.uplink_payload, response)


def right(results, frame):
    """[symbol][user]"""
    return (results.uplink["payload"] == frame.uplink_payload).all(axis=-1)


@pytest.mark.parametrize("beamformer", ["ZF", "MMSE"])
@pytest.mark.parametrize(
    ("fault", "lost"), [("silent", [2]), ("twins", [1, 4]), ("dead", range(6))]
)
def test_a_singular_channel_spares_the_other_users(fault, lost, beamformer, run):
    cell = replace(CELL, beamformer=beamformer)
    channel = complex_normal(np.random.default_rng(1), cell.antennas, cell.users)
    if fault == "silent":
        channel[:, 2] = 0
    elif fault == "twins":
        channel[:, 4] = channel[:, 1]
    else:
        channel[4:] = 0
    frame = send(cell, channel)
    results, spared = run(cell, frame), np.setdiff1d(range(cell.users), lost)
    assert (results.uplink["singular_groups"] == cell.groups).all()
    assert (results.downlink["singular_groups"] == cell.groups).all()
    assert np.isfinite([results.uplink["noise"], results.uplink["decision_error"]]).all()
    assert right(results, frame)[:, spared].all()
    np.testing.assert_array_equal(results.uplink["decoded"], right(results, frame))
    users = receive_downlink(cell, frame, results.downlink["samples"], 60, seed=0)
    assert (users.payload == frame.downlink_payload)[:, spared].all()


def test_a_weak_user_is_not_a_singular_one(run):
    channel = complex_normal(np.random.default_rng(2), CELL.antennas, CELL.users)
    channel[:, 3] *= 10 ** (-45 / 20)
    frame = send(CELL, channel)
    results = run(CELL, frame)
    assert right(results, frame).all() and not results.uplink["singular_groups"].any()


@pytest.mark.parametrize("beamformer", ["ZF", "MMSE", "MRC"])
def test_all_zero_input_is_singular_and_not_decoded(beamformer, run):
    cell = replace(CELL, beamformer=beamformer)
    results = run(cell, send(cell, np.zeros((cell.antennas, cell.users))))
    assert (results.uplink["singular_groups"] == cell.groups).all()
    assert np.isfinite(results.uplink["decision_error"]).all()
    assert not results.uplink["decoded"].any() and not results.downlink["samples"].any()


@pytest.mark.parametrize(("bits", "code"), [(2, (1, 4)), (4, (2, 42)), (6, (1, 46)), (8, (2, 4))])
def test_noise_and_silence_after_a_good_pilot_are_not_decoded(bits, code, run):
    cell = make_cell(40, 1, 8, 48, 64, "U" * 40, bits=bits, code=code)
    rng = np.random.default_rng(3)
    pilot = Generator(replace(cell, uplink=None, schedule="P"), 30).frame(0).iq
    for level in (0, 30, 3000):
        iq = (level * rng.standard_normal((41, 40, 64, 2))).astype(np.int16)
        assert not run(cell, Frame(iq)).uplink["decoded"].any()
        iq[0] = pilot
        assert not run(cell, Frame(iq)).uplink["decoded"].any()


@pytest.mark.parametrize("known", [1, 2, 3])
def test_phase_tracking_follows_drift(known, run):
    cell = make_cell(12, 6, 8, 96, 128, "U" * 9, bits=6, uplink_user_pilots=known)
    # One pilot symbol shows only an offset. The offsets make some users' phases cross pi.
    offsets, rates = np.linspace(1, 3.1, 6), np.linspace(-0.2, 0.2, 6) * (known > 1)
    phases = np.vstack([np.zeros(6), offsets + np.arange(9)[:, None] * rates])
    channel = complex_normal(np.random.default_rng(4), 12, 6)
    frame = send(cell, channel, np.exp(1j * phases)[..., None])
    results = run(cell, frame)
    assert right(results, frame).all() and results.uplink["decision_error"].max() < 1e-5
