import contextlib
import json
import subprocess
import sys
from importlib.resources import files

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from megastation.traffic.agora.config import choose_code
from megastation.traffic.agora.keys import KEYS
from megastation.traffic.cells import load_cell

PAPER = ["32x8", "64x16", "64x32", "128x32", "128x64", "256x64", "256x128"]
BASE = {"bs_radio_num": 8, "ue_radio_num": 2, "frame_schedule": ["BPPUUGDD"]}


@pytest.mark.parametrize(
    ("size", "schedule", "subcarriers", "group"),
    [
        ("64X16", "P" + "U" * 13, 1200, 16),
        ("32\N{MULTIPLICATION SIGN}17", "P" + "U" * 13, 1216, 32),
        (" 64 x 33 ", "PP" + "U" * 12, 1216, 32),
        ("256x128", "PPPP" + "U" * 10, 1216, 32),
    ],
)
def test_a_size_is_the_papers_frame(size, schedule, subcarriers, group):
    cell = load_cell(size).cell
    assert (cell.schedule, cell.subcarriers, cell.group_size) == (schedule, subcarriers, group)
    assert (cell.frame_seconds, cell.uplink.code.z, cell.uplink.iterations) == (1e-3, 104, 5)


@pytest.mark.parametrize("size", PAPER)
def test_presets_equal_their_sizes(size):
    preset = load_cell(files("megastation.configs") / "cells" / f"{size}.json")
    assert (preset.cell, preset.notes) == (load_cell(size).cell, ())


def test_direction_shapes_a_size_and_selects_in_a_config():
    assert load_cell("8x2", direction="both").cell.schedule == "P" + "U" * 7 + "D" * 6
    assert load_cell("8x2", direction="down").cell.uplink is None
    assert load_cell(BASE).cell.direction == "both"
    assert load_cell(BASE, direction="down").cell.schedule == "BPPGGGDD"
    with pytest.raises(ValueError, match="direction both needs downlink"):
        load_cell(BASE, {"frame_schedule": "PPU"}, "both")


def test_overrides_beat_the_source_which_beats_defaults():
    defaults = {"iq_bits": 8, "ul_mcs.decoderIter": 1, "ul_mcs.modulation": "QPSK"}
    cell = load_cell(BASE | {"ul_mcs": {"decoderIter": 9}}, {"iq_bits": "12"}, None, defaults).cell
    assert (cell.iq_bits, cell.uplink.iterations, cell.uplink.bits_per_point) == (12, 9, 2)
    assert load_cell("8x2", defaults=defaults).cell.uplink.bits_per_point == 2
    assert load_cell("8x2", {"ul_mcs": "{modulation: '256qam'}"}).cell.uplink.bits_per_point == 8


def test_a_sizes_derived_values_follow_overrides():
    assert load_cell("64x16", {"ue_radio_num": "40"}).cell == load_cell("64x40").cell
    cell = load_cell("64x16", {"pilot_sc_group_size": 4, "cp_size": 144}).cell
    assert (cell.schedule.count("P"), cell.frame_seconds) == (4, 1e-3)


@pytest.mark.parametrize(
    ("points", "bits", "rate", "graph", "expected"),
    [
        (1200, 6, 0.333, 1, (104, 46, 2288, 6864)),
        (1125, 6, 0.333, 1, (96, 46, 2112, 6336)),
        (304, 4, 0.333, 1, (18, 46, 396, 1188)),
        (304, 2, 0.5, 2, (30, 12, 300, 600)),
        (352, 4, 0.5, 1, (30, 24, 660, 1320)),  # exactly 22 * 32 bits, where 256 cannot fit
        (1408, 8, 0.5, 1, (256, 24, 5632, 11264)),  # exactly 22 * 256 bits
    ],
)
def test_code_sizes(points, bits, rate, graph, expected):
    code = choose_code(points, bits, rate, graph, points * bits)
    assert (code.z, code.parity_rows, code.info_bits, code.sent_bits) == expected


@pytest.mark.parametrize(
    ("name", "mimo", "schedule", "z"),
    [
        ("tddconfig-sim-both", "8x8", "BPUUUUUGGDDDDD", [104, 96]),
        ("tddconfig-correctness-test-ul", "8x8", "B" + "P" * 8 + "U" * 61, [104]),
        ("tddconfig-correctness-test-both", "8x8", f"B{'P' * 8}{'U' * 30}G{'D' * 30}", [104, 256]),
        ("chsim", "32x4", "BPPPP" + "G" * 12 + "UUUGDDD", [18, 16]),
        ("uldl-mww-sim", "32x4", "BP" + "G" * 15 + "UUUGDDD", [18, 16]),
        ("dl-sim", "8x2", "BPP" + "D" * 67, [64]),
        ("mac-ul-sim", "8x1", "BPGUUUUG", [24]),
    ],
)
def test_agoras_configs_read_as_in_agora(shared, name, mimo, schedule, z):
    cell = load_cell(shared / f"agora/configs/{name}.json").cell
    sizes = [link.code.z for link in (cell.uplink, cell.downlink) if link]
    assert (cell.mimo, cell.schedule, sizes) == (mimo, schedule, z)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("ul-hw", r"topology\.json \(serial_file\) was not found"),
        ("dl-vulture", r"vulture\.json \(serial_file\) was not found"),
        ("reference_config", r"1 pilot symbol\(s\) for 8 users"),
    ],
)
def test_configs_that_agora_refuses_get_their_cause(shared, name, cause):
    with pytest.raises(ValueError, match=cause):
        load_cell(shared / f"agora/configs/{name}.json")


def test_schedule_from_counts():
    assert load_cell({}).cell.schedule == "P" * 8 + "G" + "U" * 30 + "G" + "D" * 30
    counts = {"ue_radio_num": 1, "symbol_num_perframe": 8, "beacon_position": 0}
    counts |= {"dl_data_symbol_start": 3, "dl_symbol_num_perframe": 2}
    counts |= {"ul_data_symbol_start": 6, "ul_symbol_num_perframe": 1}
    assert load_cell(counts).cell.schedule == "BPGDDGUG"
    with pytest.raises(ValueError, match="overlap"):
        load_cell(counts, {"ul_data_symbol_start": 4})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_files_as_people_save_them(tmp_path, encoding):
    text = """{ // caf\xe9 [[[\r
      "bs_radio_num": "8", /* "ue_radio_num": 4, */ "ue_radio_num": 2.0,\r
      "frame_schedule": ["BPPUUGDD",], "ul_mcs": {"modulation": "16qam", "code_rate": "0.333"},\r
    }"""
    (tmp_path / "cell.json").write_bytes(text.encode(encoding))
    assert load_cell(tmp_path / "cell.json").cell == load_cell(BASE).cell


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "not a JSON config"),
        ('{\n"fft_size": 2048\n"cp_size": 0}', "line 3"),
        ("[1]", "one JSON object"),
        ("[" * 5000, "nests too deeply"),
        ('{"ul_mcs": {"code_rate": 0.5, "code_rate": 0.6}}', 'Duplicate key "code_rate"'),
        ('{"ul_mcs": {"code_rate": 0.5}, "ul_mcs.code_rate": 0.6}', "code_rate is given twice"),
        (" " * 300_000, "limit for a config"),
    ],
    ids=["empty", "comma", "list", "deep", "twice", "dotted", "large"],
)
def test_broken_files(tmp_path, text, cause):
    (tmp_path / "cell.json").write_text(text)
    with pytest.raises(ValueError, match=cause):
        load_cell(tmp_path / "cell.json")


def test_a_missing_file_mentions_sizes():
    with pytest.raises(FileNotFoundError, match="64x16"):
        load_cell("64by16")


def test_unknown_keys_are_noted_in_a_config_and_refused_in_overrides():
    notes = load_cell(BASE | {"fft_sise": 512, "mcs_index": 9, "rx_gain_a": 1}).notes
    assert len(notes) == 2
    assert "did you mean fft_size?" in notes[0] and "ul_mcs.mcs_index" in notes[1]
    with pytest.raises(ValueError, match="did you mean fft_size"):
        load_cell(BASE, {"fft_sise": 512})
    assert "no effect" in load_cell("8x2", {"dl_mcs.modulation": "QPSK"}).notes[0]


def test_agoras_older_keys_are_read_or_refused_by_name():
    older = {"antenna_num": 16, "ue_num": 4, "ofdm_ca_num": 512, "cp_len": 32, "rate": 7.68e6}
    older |= {"frames": ["PPPPUD"], "modulation": "64QAM", "decoderIter": 9, "ofdm_data_num": 336}
    loaded = load_cell(older)
    cell = loaded.cell
    assert (cell.mimo, cell.fft_size, cell.schedule, loaded.notes) == ("16x4", 512, "PPPPUD", ())
    assert cell.frame_seconds == 6 * (512 + 32) / 7.68e6
    assert {(x.bits_per_point, x.iterations) for x in (cell.uplink, cell.downlink)} == {(6, 9)}
    assert load_cell(loaded.config).cell == cell
    assert load_cell(older, {"antenna_num": 32}).cell.mimo == "32x4"
    assert load_cell({"frames": ["BPPU"]}).cell.mimo == "8x2"
    padded = load_cell(older | {"prefix": 160, "postfix": 150, "ofdm_prefix_len": 220}).cell
    assert (padded.zero_prefix, padded.zero_postfix, padded.receive_offset) == (160, 150, 220)
    assert padded.cyclic_prefix == 32
    both = load_cell(older | {"bs_radio_num": 8})
    assert both.cell.mimo == "8x4" and "antenna_num is ignored" in both.notes[0]
    for key, value, cause in (
        ("ue_num", 0, "ue_num is 0"),
        ("nRows", 20, "nRows is an older key"),
        ("channel", "AB", "antenna_num is an older key"),
    ):
        with pytest.raises(ValueError, match=cause):
            load_cell(older | {key: value})


def test_a_direction_of_only_user_pilots_becomes_guards():
    config = load_cell(BASE, {"client_ul_pilot_syms": 2})
    assert (config.cell.schedule, config.cell.uplink_user_pilots) == ("BPPGGGDD", 0)
    assert "no data" in config.notes[0]


def test_topology_beside_the_config_gives_the_counts(tmp_path):
    station = {"sdr": ["a", "b", "c"], "reference": "d"}
    topology = {"BaseStations": {"BS0": station}, "Clients": {"sdr": ["u"]}}
    (tmp_path / "lab.json").write_text(json.dumps(topology))
    config = BASE | {"serial_file": "files/topology/lab.json", "channel": "AB"}
    (tmp_path / "cell.json").write_text(json.dumps(config))
    loaded = load_cell(tmp_path / "cell.json", direction="up")
    assert loaded.cell.mimo == "8x2"
    assert load_cell(loaded.config).cell == loaded.cell
    assert loaded.cell.outside == load_cell(tmp_path / "cell.json").cell.outside == (6, 7)


@pytest.mark.parametrize(
    ("key", "value", "cause"),
    [
        ("format", 2, "newer"),
        ("freq_domain_channel", True, "freq_domain_channel"),
        ("ue_ant_offset", 1, "ue_ant_offset"),
        ("ul_mcs.mcs_index", 32, "0 to 31"),
        ("frame_schedule", "34,1,1", "slot formats"),
        ("ul_mcs.modulation", "BPSK", "BPSK"),
        ("ul_mcs.code_rate", 0.2, "90 parity rows"),
        ("ul_mcs.code_rate", "NaN", "code_rate"),
        ("ul_mcs", 3, "an object"),
        ("fft_size", 1792, "prime factor"),
        ("fft_size", 1024, "ofdm_data_num"),
        ("ofdm_data_num", 16, "too few"),
        ("ofdm_data_start", 900, "at most 848"),
        ("ofdm_rx_zero_prefix_bs", 1, "overruns"),
        ("cp_size", -1, "cp_size"),
        ("cp_size", 4096, "cp_size"),
        ("bs_radio_num", 1, "zero-forcing"),
        ("bs_radio_num", 10**9, "1 to 1024"),
        ("bs_radio_num", True, "whole number"),
        ("cells", 3, "divide"),
        ("iq_bits", 10, "8, 12, 16"),
        ("frame_schedule", "PPG", "no data"),
        ("frame_schedule", "UU", "0 pilot"),
        ("frame_schedule", "PPUB", "beacon"),
        ("frame_schedule", "PPX", "'X'"),
        ("client_ul_pilot_syms", 3, "below 2"),
        ("ul_symbol_num_perframe", 3, "set frame_schedule"),
    ],
)
def test_refusals_name_their_cause(key, value, cause):
    with pytest.raises(ValueError, match=cause):
        load_cell(BASE, {key: value})


def test_huge_frames_are_refused():
    with pytest.raises(ValueError, match="limit is 2 GiB"):
        load_cell("1024x16", {"symbol_num_perframe": 1000})


anything = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=4), inner),
    max_leaves=4,
)
plausible = st.integers(0, 64) | st.sampled_from([0.5, 128, 512, "QPSK", "AB", "PUD", "MRC", True])


@settings(max_examples=400)
@given(
    st.sampled_from(["8x2", "64x33", BASE, {}]),
    st.dictionaries(st.sampled_from([*KEYS, "ul_mcs", "x"]), plausible | anything, max_size=3),
)
def test_any_json_ends_in_a_cell_that_reloads_or_a_value_error(source, changes):
    config = None
    with contextlib.suppress(ValueError):
        config = (
            load_cell(source, changes) if source == str(source) else load_cell(source | changes)
        )
    if config:
        assert load_cell(json.loads(json.dumps(config.config))).cell == config.cell


def test_traffic_does_not_load_numba():
    modules = ", ".join(f"megastation.traffic.{name}" for name in ("users", "agora.files"))
    code = f"import sys, {modules}; sys.exit('numba' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_develop_branch_takes_rates_from_its_table():
    def link(mcs, **more):
        return load_cell({"ul_mcs": mcs, "dl_symbol_num_perframe": 0}, more).cell.uplink

    listed, third = link({"mcs_index": 17}), {"modulation": "64QAM", "code_rate": 0.333}
    assert (listed.bits_per_point, listed.code.z, listed.code.parity_rows) == (6, 128, 31)
    assert link(third, agora_branch="develop") == listed != link(third)
    assert link(third, **{"dl_mcs.mcs_index": 10}) == listed
    assert link({"mcs_index": 17}, **{"ul_mcs.code_rate": 0.5}) == link({"mcs_index": 19})


def test_an_older_list_of_radios_is_not_passed_over():
    with pytest.raises(ValueError, match=r"irises.*bs_radio_num"):
        load_cell({"irises": "serials.txt", "frames": ["PUU"]})
    assert (
        load_cell({"irises": "serials.txt", "frames": ["PUU"]}, {"bs_radio_num": 36}).cell.antennas
        == 36
    )
