import numpy as np
import pytest

from megastation.kernels.interface import Call, Place
from megastation.kernels.reference import ReferenceKernels, blocks, evm_power, ofdm
from megastation.kernels.reference.frame import process_frame
from megastation.traffic.agora.files import read_frames, transmitted_name
from megastation.traffic.cells import load_cell
from megastation.traffic.generator import Generator

SMALL = {"fft_size": 512, "ofdm_data_num": 320, "symbol_num_perframe": 7}


def process(cell, frame, parts=1):
    kernels = ReferenceKernels(cell, parts)
    return process_frame(kernels, cell, frame.iq, frame.downlink_payload, parts)


def test_agoras_uplink_cases_give_agoras_bytes(shared):
    cases = sorted((shared / "agora/cases").glob("ul*"))
    assert len(cases) == 8
    for case in cases:
        cell = load_cell(case / "config.json").cell
        records = process(cell, read_frames(case, cell)[0]).uplink
        assert records["payload"].tobytes() == next(case.glob("LDPC_orig_ul*")).read_bytes(), case
        assert records["decoded"].all()


@pytest.mark.parametrize(
    ("name", "limit"), [("uldl_8x4_time_cp", -55), ("dl_16x4_freq_64qam", -30)]
)
def test_agoras_downlink_cases_give_agoras_samples(shared, name, limit):
    case = shared / "agora/cases" / name
    cell = load_cell(case / "config.json").cell
    ours = process(cell, read_frames(case, cell)[0]).downlink["samples"].ravel()
    theirs = np.fromfile(case / transmitted_name(cell), np.int16).astype(float)
    assert 10 * np.log10(np.sum((ours - theirs) ** 2) / np.sum(theirs**2)) < limit


def test_zf_parts_do_not_change_the_result():
    cell = load_cell("8x3", SMALL, "both").cell
    frame = Generator(cell).frame(0)
    whole, cut = process(cell, frame), process(cell, frame, 3)
    for field in whole.uplink.dtype.names:  # the parts' sums round differently
        np.testing.assert_allclose(cut.uplink[field], whole.uplink[field], 1e-6, 1e-12)
    assert whole.downlink.tobytes() == cut.downlink.tobytes()


def test_channel_symbols_and_soft_bits_can_be_read():
    cell = load_cell("40x33", SMALL).cell
    frame = Generator(cell, 60).frame(0)
    kernels = ReferenceKernels(cell, keep_symbols=True)
    results = process_frame(kernels, cell, frame.iq)
    error = kernels.channel(results.estimates) - frame.channel
    assert np.var(error) / np.var(frame.channel) < 2e-6
    coded = blocks.encode_payload(cell.uplink, frame.uplink_payload[0], cell.scrambled)
    assert ((kernels.llr(results.demodulated[0]) < 0) == coded).all()
    points = blocks.fill_points(cell.uplink, coded, cell.subcarriers)
    np.testing.assert_allclose(kernels.symbols(results.demodulated[0]), points, atol=0.03)


def test_predicted_noise_equals_measured_evm():
    cell = load_cell("32x8", {"symbol_num_perframe": 4}).cell
    records = process(cell, Generator(cell, 18).frame(0)).uplink
    measured = evm_power(records["decision_error"].mean(), 6)
    assert measured == pytest.approx(records["noise"].mean(), rel=0.1)


@pytest.mark.parametrize("pilots", [0, 1, 2, 3])
def test_a_frequency_offset_is_removed_with_any_count_of_user_pilots(pilots):
    cell = load_cell("8x2", SMALL | {"client_ul_pilot_syms": pilots}).cell
    frame = Generator(cell, 40).frame(0)
    drift = np.exp(0.3j * np.arange(7))[:, None, None]
    frame.iq[...] = ofdm.quantise(0.7 * drift * ofdm.from_iq(frame.iq))
    assert np.array_equal(process(cell, frame).uplink["payload"], frame.uplink_payload)


@pytest.mark.parametrize("beamformer", ["ZF", "MMSE", "MRC"])
@pytest.mark.parametrize("size", [0, 3000])
def test_silence_and_noise_give_finite_results_and_no_verdict(beamformer, size):
    cell = load_cell("8x4", SMALL | {"beamforming": beamformer}, "both").cell
    frame = Generator(cell).frame(0)
    frame.iq[...] = np.random.default_rng(0).normal(0, size, frame.iq.shape)
    results = process(cell, frame)
    assert not results.uplink["decoded"].any()
    assert np.isfinite([results.uplink["noise"], results.uplink["decision_error"]]).all()
    for records in (results.uplink, results.downlink):
        assert (records["singular_groups"] == (0 if size else cell.groups)).all()


def test_binding_checks_operands():
    kernels = ReferenceKernels(load_cell("8x2", SMALL).cell)
    result = Place(1, 0, kernels.result_bytes("UpFFT", 1, 0))
    with pytest.raises(ValueError, match="needs 16384 bytes, not 100"):
        kernels.bind([Call("UpFFT", 1, 0, (Place(0, 0, 100),), result)])
    with pytest.raises(ValueError, match="takes 1 sources, not 0"):
        kernels.bind([Call("UpFFT", 1, 0, (), result)])
    with pytest.raises(ValueError, match="no kernel for 'Encode'"):
        kernels.result_bytes("Encode", 1, 0)
