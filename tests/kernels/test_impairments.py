"""Every set of kernels, on frames that plain NumPy has sent through imperfect radios."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from megastation.kernels.cell import Reference
from megastation.kernels.cpu import TunedKernels
from megastation.kernels.cuda.kernel_set import CudaKernels
from megastation.kernels.interface import Sounded, Tracking
from megastation.kernels.reference import ReferenceKernels, blocks, pilots
from megastation.kernels.reference.frame import process_frame
from megastation.report.offsets import offsets_of
from megastation.traffic.cells import load_cell
from tests.stand_ins.shim import ShimKernels, is_available

RATE = 7.68e6
BASE = {"fft_size": 512, "ofdm_data_num": 384, "cp_size": 48, "sample_rate": RATE}
BASE |= {"ul_mcs.code_rate": 0.8, "pilot_sc_group_size": 8}
CELLS = {
    "spare": load_cell("11x3", BASE | {"frame_schedule": ["PUUUUUU"]}).cell,
    "full": load_cell("21x8", BASE | {"frame_schedule": ["PUUUU"]}).cell,
    "time": load_cell(
        "7x2",
        BASE
        | {
            "freq_orthogonal_pilot": False,
            "client_ul_pilot_syms": 2,
            "frame_schedule": ["PPUUUUU"],
        },
    ).cell,
}


@cache
def kernel_sets(cell):
    tuned = TunedKernels(cell, 2, keep_symbols=True), TunedKernels(cell)
    cuda = [ShimKernels(CudaKernels(cell, 2, keep_symbols=True))] if is_available() else []
    return [(ReferenceKernels(cell, 2, True), 2), (tuned[0], 2), (tuned[1], 1)] + [
        (each, 2) for each in cuda
    ]


def gaussian(rng, *shape):
    return rng.normal(0, 0.5**0.5, (*shape, 2)) @ [1, 1j]


def modulated(cell, grid, delay=0.0):
    """[symbol][subcarrier] to one stream, of power 1 on each subcarrier after a unitary FFT."""
    bins = cell.first_subcarrier + np.arange(cell.subcarriers) - cell.fft_size // 2
    spectra = np.zeros((len(grid), cell.fft_size), complex)
    spectra[:, bins] = grid * np.exp(-2j * np.pi * bins * (delay % 1) / cell.fft_size)
    bodies = np.fft.ifft(spectra, norm="ortho")
    return np.roll(np.hstack([bodies[:, -cell.cyclic_prefix :], bodies]).ravel(), int(delay // 1))


def received(cell, seed=0, snr=30, hertz=0, delays=0, leak=0, dc=0, add=None, payload=None):
    """The samples and the payload. `add(rng)` gives anything more, as [antenna][sample]."""
    rng, size = np.random.default_rng(seed), cell.group_size
    if payload is None:
        shape = len(cell.uplink_data_symbols), cell.users, cell.uplink.payload_bytes
        payload = rng.integers(0, 256, shape, np.uint8)
    grids = np.zeros((len(cell.schedule), cell.users, cell.subcarriers), complex)
    for user in range(cell.users):
        own = slice(user % size, None, size)
        grids[user // size, user, own] = pilots.common_pilot(cell.subcarriers)[own]
    grids[list(cell.symbols("U"))] = pilots.user_pilots(cell.users, cell.subcarriers)
    coded = blocks.encode_payload(cell.uplink, payload, cell.scrambled)
    grids[list(cell.uplink_data_symbols)] = blocks.fill_points(cell.uplink, coded, cell.subcarriers)
    seconds, each = np.arange(len(grids) * cell.samples) / RATE, np.ones(cell.users)
    sent = [
        (modulated(cell, grids[:, user], delay) + leak) * np.exp(2j * np.pi * offset * seconds)
        for user, (delay, offset) in enumerate(zip(delays * each, hertz * each, strict=True))
    ]
    heard = gaussian(rng, cell.antennas, cell.users) @ sent + dc * gaussian(rng, cell.antennas, 1)
    heard += gaussian(rng, *heard.shape) * 10 ** (-snr / 20) + (add(rng) if add else 0)
    symbols = np.ascontiguousarray(heard.reshape(cell.antennas, -1, cell.samples).swapaxes(0, 1))
    values = symbols[..., None].view(float)
    return np.rint(values * 32000 / abs(values).max()).astype(np.int16), payload


def decoded(cell, iq, payload):
    """The reference's records, after checking that all kernels decode and agree with it."""
    records = [process_frame(k, cell, iq, zf_parts=parts).uplink for k, parts in kernel_sets(cell)]
    for own in records:
        np.testing.assert_array_equal(own["payload"], payload)
        assert own["decoded"].all() and not own["singular_groups"].any()
        turns = np.exp(1j * (own["tracking"] - records[0]["tracking"])[:, Tracking.PHASE])
        np.testing.assert_allclose(turns, 1, atol=0.03)  # the CPU measures on fewer points
        np.testing.assert_allclose(
            *(r["tracking"][:, Tracking.DRIFT] for r in (own, records[0])), atol=0.01
        )
        for row in (Sounded.HAS_LEAK, Sounded.IS_INTERFERED):
            assert (own["sounding"][:, row] == records[0]["sounding"][:, row]).all()
        np.testing.assert_allclose(own["decision_error"], records[0]["decision_error"], rtol=0.2)
    return records[0]


@pytest.mark.parametrize("snr", [22, 45])
@pytest.mark.parametrize("name", CELLS)
def test_a_clean_frame_is_left_as_it_is(name, snr):
    for seed in range(2):
        records = decoded(CELLS[name], *received(CELLS[name], seed, snr))
        rows = [Sounded.SLOPE, Sounded.HAS_LEAK, Sounded.IS_INTERFERED]
        assert not records["sounding"][:, rows].any()
        assert name == "time" or not records["tracking"][:, Tracking.UNDONE].any()


@pytest.mark.parametrize("name", CELLS)
def test_each_users_own_offset_and_delay_are_undone_and_reported(name):
    cell = CELLS[name]
    hertz, delays = np.linspace(330, -250, cell.users), np.linspace(0.5, 27.3, cell.users)
    records = decoded(cell, *received(cell, hertz=hertz, delays=delays))
    found_hertz, found_us = offsets_of(cell, records).T
    np.testing.assert_allclose(found_hertz, hertz, atol=8)
    np.testing.assert_allclose(found_us, 1e6 * delays / RATE, atol=0.06)


@pytest.mark.parametrize("name", ["spare", "full"])
def test_an_early_user_beside_a_late_one(name):
    cell, delays = CELLS[name], np.zeros(CELLS[name].users)
    delays[:2] = -1, 30
    records = decoded(cell, *received(cell, delays=delays))
    np.testing.assert_allclose(offsets_of(cell, records)[:, 1], 1e6 * delays / RATE, atol=0.06)


@pytest.mark.parametrize("user_pilots", [0, 1, 2])
def test_one_data_symbol_is_enough_to_report_an_offset(user_pilots):
    schedule = "PPU" + "U" * user_pilots
    cell = replace(CELLS["time"], schedule=schedule, uplink_user_pilots=user_pilots)
    cell = replace(cell, frame_seconds=len(schedule) * cell.samples / RATE)
    iq, _ = received(cell, hertz=np.array([300, -200]))
    for kernels in (ReferenceKernels(cell), TunedKernels(cell)):
        found = offsets_of(cell, process_frame(kernels, cell, iq).uplink)
        np.testing.assert_allclose(found[:, 0], [300, -200], atol=30)


def test_decisions_confirm_a_turn_where_points_are_too_few_for_a_lock():
    keys = {"ofdm_data_num": 112, "ul_mcs.code_rate": 0.7, "frame_schedule": ["PUUUUUU"]}
    cell = load_cell("11x3", BASE | keys).cell
    iq, payload = received(cell, hertz=np.array([-200, 150, 250]))
    for kernels, parts in kernel_sets(cell):
        records = process_frame(kernels, cell, iq, None, parts).uplink
        np.testing.assert_array_equal(records["payload"], payload)


def test_noise_alone_has_no_offsets():
    cell = CELLS["spare"]
    iq, _ = received(cell, snr=-60)
    for kernels, parts in kernel_sets(cell):
        assert np.isnan(
            offsets_of(cell, process_frame(kernels, cell, iq, None, parts).uplink)
        ).all()


@pytest.mark.parametrize("kind", ["neighbour", "two", "wideband"])
@pytest.mark.parametrize("name", CELLS)
def test_interferers_stronger_than_the_users_are_rejected(name, kind):
    cell = CELLS[name]

    def interference(rng):
        grids = gaussian(rng, 1 + (kind == "two"), len(cell.schedule), cell.subcarriers)
        streams = np.array([modulated(cell, grid) for grid in grids])
        if kind == "wideband":
            streams = gaussian(rng, *streams.shape)
        return 2 * gaussian(rng, cell.antennas, len(streams)) @ streams

    records = decoded(cell, *received(cell, add=interference))
    assert records["sounding"][:, Sounded.IS_INTERFERED].all()
    assert records["decision_error"].mean() == pytest.approx(records["noise"].mean(), rel=0.6)


@pytest.mark.parametrize("name", CELLS)
def test_noisy_antennas_cost_only_themselves(name):
    cell = CELLS[name]
    levels = np.r_[10, 0, 0.5, np.zeros(cell.antennas - 3)][:, None]

    def hiss(rng):
        return levels * gaussian(rng, cell.antennas, len(cell.schedule) * cell.samples)

    clean, noisy = (decoded(cell, *received(cell, add=add)) for add in (None, hiss))
    assert noisy["decision_error"].mean() < 2.5 * clean["decision_error"].mean()


@pytest.mark.parametrize("source", ["leak", "dc"])
@pytest.mark.parametrize("name", CELLS)
def test_a_carrier_leak_costs_one_subcarrier(name, source):
    cell = CELLS[name]
    iq, payload = received(cell, **{source: 0.3})
    assert decoded(cell, iq, payload)["sounding"][:, Sounded.HAS_LEAK].all()
    for kernels, parts in kernel_sets(cell):
        llr = kernels.llr(process_frame(kernels, cell, iq, None, parts).demodulated[0])
        by_subcarrier = llr[:, : 360 * 6].reshape(cell.users, -1, 6)
        assert np.flatnonzero(~by_subcarrier.any(axis=(0, 2))).tolist() == [192]


@pytest.mark.parametrize("byte", [0x00, 0x11, 0x30, 0xFF])
def test_a_constant_unscrambled_payload_is_not_taken_for_a_turn(byte):
    cell = replace(CELLS["spare"], scrambled=False)
    payload = np.full((6, cell.users, cell.uplink.payload_bytes), byte, np.uint8)
    iq, _ = received(cell, payload=payload)
    for kernels in (ReferenceKernels(cell), TunedKernels(cell)):
        np.testing.assert_array_equal(process_frame(kernels, cell, iq).uplink["payload"], payload)


def test_only_served_users_get_beams_and_the_calibration_multiplies_them():
    both = load_cell("11x3", BASE | {"frame_schedule": ["PUD"]}).cell
    cell = replace(both, spatial_streams=2, outside=(10,), reference=Reference(10, 10))
    rng, served = np.random.default_rng(0), np.array([True, False, True])
    iq = received(cell)[0][:2]
    payload = rng.integers(0, 256, (1, 3, cell.downlink.payload_bytes), np.uint8)
    gains = (gaussian(rng, cell.subcarriers, 11) / 3).astype(np.complex64)
    results = [process_frame(k, cell, iq, payload, p, served, gains) for k, p in kernel_sets(cell)]
    for own in results:
        samples = own.downlink["samples"].astype(int)
        assert abs(samples - results[0].downlink["samples"]).max() <= 1
        assert samples[:, :10].any(axis=(2, 3)).all() and not samples[:, 10].any()
        assert own.uplink["sounding"][0, Sounded.LOST].round(3).tolist() == [0, 1, 0]
        assert not own.uplink["singular_groups"].any() and not own.downlink["singular_groups"].any()
