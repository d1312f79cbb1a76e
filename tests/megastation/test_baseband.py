import gc
import json
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import megastation
from megastation.traffic.cells import load_cell
from megastation.traffic.generator import Generator
from megastation.traffic.users import receive_downlink


def made(small, direction="up", index=0):
    cell = load_cell(small["cell"], small["set"], direction).cell
    return cell, Generator(cell, 40).frame(index)


def as_complex(iq):
    return (iq[..., 0] + 1j * iq[..., 1]) / 32768


def test_agoras_frame_in_both_directions(shared):
    case = shared / "agora" / "cases" / "uldl_8x4_time_cp"
    iq = np.fromfile(case / "LDPC_rx_data_512_ant8.bin", np.complex64).reshape(11, 8, -1)
    payload = np.fromfile(case / "LDPC_orig_dl_data_512_ant4.bin", np.uint8).reshape(2, 4, -1)
    theirs = np.fromfile(case / "LDPC_dl_tx_data_512_ant8.bin", np.int16).astype(float)
    with megastation.Baseband(case / "config.json", devices="cpu") as baseband:
        assert (
            baseband.uplink(iq).tobytes() == (case / "LDPC_orig_ul_data_512_ant4.bin").read_bytes()
        )
        for pilots in (iq, iq[1:7], iq[1:5]):
            error = baseband.downlink(payload, pilots).ravel() - theirs
            assert np.sum(error**2) < 10**-5.5 * np.sum(theirs**2)


def test_each_call_returns_its_own_payload(small):
    frames = [made(small, index=index)[1] for index in range(3)]
    with megastation.Baseband(**small) as baseband:
        payloads = [baseband.uplink(frame.iq) for frame in frames]
    assert np.array_equal(payloads, [frame.uplink_payload for frame in frames])


@pytest.mark.parametrize("scale", [1e-6, 1, 5000])
def test_details_are_in_the_units_of_the_samples(small, scale):
    _, frame = made(small)
    with megastation.Baseband(**small) as baseband:
        details = baseband.uplink(scale * as_complex(frame.iq), details=True)
    assert np.array_equal(details.payload, frame.uplink_payload) and details.decoded.all()
    assert (
        np.abs(details.channel / scale - frame.channel).max() < 0.05 * np.abs(frame.channel).max()
    )
    assert details.symbols.shape == (4, 4, 192) and details.llr.shape[:2] == (4, 4)
    assert (details.evm_db < -35).all() and (details.sinr_db > 35).all()
    assert details.singular_groups == 0


def test_silence_is_flagged_and_never_decoded(small):
    with megastation.Baseband(**small) as baseband:
        details = baseband.uplink(np.zeros_like(made(small)[1].iq), details=True)
    assert not details.decoded.any() and details.singular_groups == 12
    assert np.isfinite(details.llr).all() and np.isfinite(details.symbols).all()


def test_a_size_serves_the_downlink_too(small):
    cell, frame = made(small, "down")
    with megastation.Baseband(**small) as baseband:
        samples = baseband.downlink(frame.downlink_payload, frame.iq)
    assert np.array_equal(
        receive_downlink(cell, frame, samples, 40, 0).payload, frame.downlink_payload
    )


def test_bad_input_names_the_cause_and_does_no_harm(small, tmp_path):
    _, frame = made(small)
    config = tmp_path / "cell.json"
    config.write_text(json.dumps(load_cell(small["cell"], small["set"]).config))
    with megastation.Baseband(config) as baseband:
        with pytest.raises(ValueError, match=r"\(5, 15, 256, 2\).*\(5, 16, 256, 2\)"):
            baseband.uplink(frame.iq[:, 1:])
        with pytest.raises(ValueError, match="NaN"):
            baseband.uplink(as_complex(frame.iq) * np.nan)
        with pytest.raises(ValueError, match="no downlink data"):
            baseband.downlink(frame.uplink_payload, frame.iq)
        assert np.array_equal(baseband.uplink(frame.iq), frame.uplink_payload)
    with pytest.raises(ValueError, match="closed"):
        baseband.uplink(frame.iq)
    with (
        megastation.Baseband(**small) as baseband,
        pytest.raises(ValueError, match="expected uint8"),
    ):
        baseband.downlink(b"hello", frame.iq)


def test_one_huge_sample_does_not_push_the_frame_into_the_rounding(small):
    _, frame = made(small)
    iq = as_complex(frame.iq)
    iq[-1, 3, 7] = 3000
    with megastation.Baseband(**small) as baseband:
        assert np.array_equal(baseband.uplink(iq)[:-1], frame.uplink_payload[:-1])


def workers():
    return {thread for thread in threading.enumerate() if thread.name.startswith("cpu")}


def test_threads_that_share_one_get_their_own_results(small):
    frames = [made(small, index=index)[1] for index in range(4)]
    with megastation.Baseband(**small) as baseband, ThreadPoolExecutor(4) as threads:

        def is_right(call):
            frame = frames[call % 4]
            result = baseband.uplink(frame.iq, details=call % 3 == 0)
            return np.array_equal(getattr(result, "payload", result), frame.uplink_payload)

        assert all(threads.map(is_right, range(200)))


def test_all_directions_share_one_pool_which_ends_with_its_last_reference(small):
    before, up, down = workers(), made(small)[1], made(small, "down")[1]
    baseband = megastation.Baseband(**small, devices="cpu", threads=2)
    for _ in range(2):
        baseband.downlink(down.downlink_payload, down.iq)
        assert np.array_equal(baseband.uplink(up.iq), up.uplink_payload)
        assert baseband.uplink(up.iq, details=True).decoded.all()
    assert len(workers() - before) == 2
    del baseband
    gc.collect()
    assert workers() <= before


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_is_told_at_once_and_the_parent_goes_on(small):
    _, frame = made(small)
    with megastation.Baseband(**small, devices="cpu") as baseband:
        baseband.uplink(frame.iq)
        if not (child := os.fork()):
            status = 1
            try:
                baseband.uplink(frame.iq)
            except ValueError as error:
                baseband.close()
                status = int("forked" not in str(error))
            finally:
                os._exit(status)
        assert os.waitpid(child, 0)[1] == 0
        assert np.array_equal(baseband.uplink(frame.iq), frame.uplink_payload)
