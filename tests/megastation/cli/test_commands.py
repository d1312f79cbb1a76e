import json
import subprocess
import sys

import numpy as np
import pytest
import typer

from megastation.cli import app_of
from megastation.settings.run import Settings

CONTRACT_KEYS = {
    *("format", "clock", "mimo", "direction", "policy", "rus", "frames", "frames_per_s"),
    *("latency_ms", "bits", "bit_errors", "blocks", "block_errors", "per_ru", "faults"),
    "host_us_per_frame",
    "scheduler_us_per_instruction",
}


@pytest.fixture
def cell(small):
    return [small["cell"], *(f"--set={key}={value}" for key, value in small["set"].items())]


def test_json_is_one_document_with_the_contracts_keys(cli, cell):
    status, text, _ = cli("run", *cell, "--frames", 100, "--json")
    report = json.loads(text)
    assert status == 0 and set(report) >= CONTRACT_KEYS
    assert report["frames"] | {"late": 0} == {
        "offered": 100,
        "completed": 100,
        "late": 0,
        "dropped": 0,
    }
    latency = report["latency_ms"]
    assert 0 < latency["p50"] <= latency["p99"] <= latency["max"] and latency["p9999"] is None
    assert (report["clock"], report["policy"], report["bit_errors"]) == ("wall", "auto", 0)


def test_the_summary_shows_the_figures_and_marks_modelled_ones(cli, cell):
    text = cli("run", *cell, "--frames", 3)[1]
    assert all(word in text for word in ("3 completed", "frames/s", "Decode", "EVM dB"))
    assert "modelled" not in text
    text = cli("run", *cell, "--devices", "sim:a100x2", "--rus", 2)[1]
    for label in ("Latency", "Lower bound", "Throughput", "Stages"):
        assert f"{label} (modelled)" in text


def test_generated_files_run_again(cli, cell, tmp_path):
    data, out = tmp_path / "data", tmp_path / "out"
    assert cli("generate", *cell, "--direction", "both", "--frames", 3, "--out", data)[0] == 0
    report = json.loads(cli("run", "--input", data, "--out", out, "--json")[1])
    sent = data / "LDPC_orig_ul_data_256_ant4.bin"
    assert np.load(out / "decoded.npy").tobytes() == sent.read_bytes()
    assert (report["frames"]["completed"], report["bit_errors"]) == (3, 0)
    status, _, errors = cli("generate", *cell, "--out", data)
    assert status == 2 and "--overwrite" in errors

    truth = sent.rename(tmp_path / "truth.bin")
    (data / "orig_ul_data_256_ant4.bin").unlink()
    blind = json.loads(cli("run", "--input", data, "--json")[1])
    assert (blind["bit_errors"], blind["block_errors"], blind["failed_blocks"]) == (None, None, 0)
    told = json.loads(cli("run", "--input", data, "--truth", truth, "--frames", 7, "--json")[1])
    assert (told["bit_errors"], told["frames"]["completed"]) == (0, 7)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("nothing.json", "nothing.json"),
        ("4x8", "antennas"),
        ("8x2 --frames 0", "frames is 0"),
        ("8x2 --rus -1", "rus is -1"),
        ("8x2 --deadline nan", "deadline is nan"),
        ("8x2 --snr nan", "SNR"),
        ("8x2 --direction sideways", "sideways"),
        ("8x2 --devices gpu", "gpu"),
        ("8x2 --devices cpu:0", "cpu:N"),
        ("8x2 --devices sim:b900x2", "b900"),
        ("8x2 --policy best", "there is no policy 'best'"),
        ("8x2 --kernels fast", "fast"),
        ("8x2 --set fft_size", "KEY=VALUE"),
        ("8x2 --set fft_sise=512", "fft_size"),
        ("8x2 --save llr", "needs out"),
        ("8x2 --save all --out x", "channel, symbols, llr"),
        ("8x2 --input nowhere", "nowhere"),
        ("8x2 --input . --snr 3", "generated traffic"),
        ("8x2 --devices sim:a100 --input .", "--compute"),
        ("1024x256 --rus 1000", "GB"),
    ],
)
def test_bad_input_exits_2_with_one_line_that_names_the_cause(cli, arguments, cause):
    status, text, errors = cli("run", *arguments.split())
    assert (status, text) == (2, "")
    assert cause in errors and errors.count("\n") == 1


def test_the_commands_built_on_runs_share_every_setting_and_its_default():
    commands = typer.main.get_command(app_of(["run", "bench", "resilience"])).commands
    flags = {name: {p.name: p.default for p in c.params} for name, c in commands.items()}
    assert flags["run"] == vars(Settings()) | {"json": False}
    assert set(flags["run"]) - set(flags["bench"]) == {"cell", "metrics"}
    assert set(flags["run"]) - set(flags["resilience"]) == {"burst", "save"}


def test_help_loads_neither_numba_nor_cupy():
    script = (
        "import sys, megastation.cli\n"
        "try: megastation.cli.app_of()(['run', '--help'])\n"
        "finally: assert not {'numba', 'llvmlite', 'cupy'} & set(sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0 and "devices" in result.stdout, result.stderr


def test_overwrite_replaces_our_figures_and_spares_the_users(cli, tmp_path):
    run = "run", "8x2", "--devices", "sim:a100", "--frames", 3, "--out", tmp_path, "--overwrite"
    assert cli("resilience", *run[1:], "--devices", "sim:a100x2", "--period", 1)[0] == 0
    (tmp_path / "figures" / "mine.svg").write_text("mine")
    assert cli(*run)[0] == 0
    figures = {path.stem for path in (tmp_path / "figures").glob("*.svg")}
    assert figures == {"mine", "latency", "occupancy", "stages"}


def test_a_scenario_in_place_of_the_cell_runs_as_one_and_other_json_is_refused(cli, tmp_path):
    path = tmp_path / "site.json"
    path.write_text('{"format": 1, "rus": [{"cell": "8x2", "count": 3}]}')
    assert json.loads(cli("run", path, "--devices", "sim:a100", "--json")[1])["rus"] == 3
    path.write_text('{"name": "something else"}')
    assert "no key of the config is known" in cli("run", path)[2]
