"""Agora's own files and configs, through the command."""

import json

import numpy as np
import pytest

UPLINK = [
    "ul_8x8_time_64qam",
    "ul_16x4_freq_qpsk_bg2",
    "ul_16x4_freq_256qam_pad",
    "ul_32x8_freq_64qam",
    "ul_64x16_time_16qam",
    "ul_64x16_freq_64qam_g16",
    "ul_8x2_udp",
    "uldl_8x4_time_cp",
]
REFUSED = {"reference_config": "pilot", "ul-hw": "topology", "dl-vulture": "topology"}


def run_case(cli, case, out):
    status, text, _ = cli("run", case / "config.json", "--input", case, "--out", out, "--json")
    assert status == 0
    return json.loads(text)


@pytest.mark.parametrize("name", UPLINK)
def test_the_uplink_gives_agoras_bytes(cli, shared, tmp_path, name):
    case = shared / "agora" / "cases" / name
    report = run_case(cli, case, tmp_path)
    sent = next(case.glob("LDPC_orig_ul_data_*")).read_bytes()
    assert np.load(tmp_path / "decoded.npy").tobytes() == sent
    assert (report["bits"], report["bit_errors"], report["failed_blocks"]) == (8 * len(sent), 0, 0)


@pytest.mark.parametrize(
    ("name", "limit_db"), [("uldl_8x4_time_cp", -55), ("dl_16x4_freq_64qam", -30)]
)
def test_the_downlink_gives_agoras_samples(cli, shared, tmp_path, name, limit_db):
    case = shared / "agora" / "cases" / name
    run_case(cli, case, tmp_path)
    theirs = np.fromfile(next(case.glob("LDPC_dl_tx_data_*")), "<i2").astype(float)
    ours = np.load(tmp_path / "downlink.npy")
    assert ours.dtype == np.int16 and ours.ndim == 5
    assert 10 * np.log10(np.sum((ours.ravel() - theirs) ** 2) / np.sum(theirs**2)) < limit_db


def test_every_config_runs_without_error_or_is_refused_with_its_cause(cli, shared):
    configs = sorted((shared / "agora" / "configs").glob("*.json"))
    assert len(configs) == 15
    for config in configs:
        status, text, errors = cli("run", config, "--snr", 60, "--frames", 2, "--json")
        if config.stem in REFUSED:
            assert status == 2 and REFUSED[config.stem] in errors, config
        else:
            report = json.loads(text)
            assert report["bits"] > 0 and report["bit_errors"] == 0, config
