"""No command harms a file."""

import json
import resource
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from megastation.traffic.outputs import Outputs

SMALL = "--set fft_size=64 --set ofdm_data_num=48"
CPU = "--devices cpu --threads 1"
MODEL = "run 8x2 --devices sim --frames 2"
WRITERS = {  # each command, and the path that it claims
    f"{MODEL} --out out": "out",
    f"{MODEL} --trace new.json": "new.json",
    "resilience 8x2 --period 1 --out out": "out",
    f"generate 2x1 {SMALL} --out out": "out",
    f"generate 2x1 {SMALL} --out new.pcap": "new.pcap",
    "generate nr:2x1 --set prbs=24 --out out": "out",
    "bench --mimo 8x2 --devices sim --frames 2 --out out": "out",
    f"calibrate {CPU} --mimo 2x1 {SMALL} --out new.json": "new.json",
    f"sense {CPU} --frames 100 --out out": "out",
    f"link {CPU} --frames 2 --record new.sigmf-data": "new.sigmf-data",
    f"relay {CPU} --frames 1 --record new.cf32": "new.cf32",
    f"relay {CPU} --send mine --out new.bin": "new.bin",
    f"split {CPU} --send mine --out new.bin": "new.bin",
}


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine").write_text("mine")


def contents():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


@contextmanager
def files_limited_to(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize(("command", "path"), WRITERS.items())
def test_two_commands_never_write_one_output_at_once(cli, command, path):
    first, before = Outputs(False), contents()
    if Path(path).suffix:
        first.claim_file("out", Path(path))
    else:
        first.claim_folder("out", Path(path), [])
    with first:
        status, _, errors = cli(*command.split(), "--overwrite")
    assert status == 2 and f"another command is writing {path}" in errors
    assert contents() == before


@pytest.mark.parametrize(
    "command",
    [
        "run g/config.json --trace g/config.json",
        "run --input g --trace g/LDPC_rx_data_64_ant2.bin",
        "run 8x2 --channel g/channel.npy --out g",
        "resilience 8x2 --channel g/channel.npy --out g",
        "generate g/config.json --out g",
        "generate link.json --out g",
        "calibrate --devices cpu --mimo g/config.json --out g/config.json",
        "relay --send mine --out mine",
        "split --send mine --out ./mine",
    ],
)
def test_no_command_replaces_its_own_input(cli, command):
    assert cli("generate", "2x1", *SMALL.split(), "--out", "g")[0] == 0
    np.save("g/channel.npy", np.ones((8, 2, 1), np.complex64))
    Path("link.json").symlink_to("g/config.json")
    before = contents()
    status, _, errors = cli(*command.split(), "--overwrite")
    assert status == 2 and "which this command reads" in errors
    assert contents() == before


@pytest.mark.parametrize(
    ("command", "named"),
    [
        (f"{MODEL} --trace new.json", "new.json"),
        (f"run 2x1 {SMALL} {CPU} --frames 4 --save llr --out out", "out/llr.npy"),
        (f"generate 2x1 {SMALL} --out out", "out/LDPC_rx_data_64_ant2.bin"),
        (f"generate 2x1 {SMALL} --out new.pcap", "new.pcap"),
        (f"link {CPU} --frames 2 --record new.sigmf-data", "new.sigmf-data"),
        (f"link {CPU} --frames 2 --record new.hdf5", "new.hdf5"),
    ],
)
def test_a_failed_write_names_its_file_and_keeps_the_earlier_one(cli, command, named):
    assert cli(*command.split())[0] == 0
    before = contents()
    with files_limited_to(4096):
        status, _, errors = cli(*command.split(), "--seed", 1, "--overwrite")
    assert status == 2 and f"{named}: File too large" in errors
    assert contents() == before
    assert cli(*command.split(), "--seed", 1, "--overwrite")[0] == 0
    assert contents().keys() == before.keys() and contents() != before


def test_a_users_figure_is_not_replaced_unasked(cli):
    Path("a/figures").mkdir(parents=True)
    Path("a/figures/latency.svg").write_text("mine")
    before = contents()
    status, _, errors = cli(*MODEL.split(), "--out", "a")
    assert status == 2 and "latency.svg exists" in errors and contents() == before


@pytest.mark.parametrize("name", ["sweep-stages.pdf", "sweep-latency-by-radio-units.svg"])
def test_nor_by_a_sweep_which_refuses_before_it_runs(cli, name):
    Path("a/figures").mkdir(parents=True)
    Path("a/figures", name).write_text("mine")
    before = contents()
    status, _, errors = cli("bench", "--mimo=8x2", "--devices=sim", "--rus=1,2", "--out=a")
    assert status == 2 and f"{name} exists" in errors and contents() == before


def names_in(folder):
    return sorted(str(path.relative_to(folder)) for path in Path(folder).rglob("*"))


@pytest.mark.parametrize("is_listed", [True, False])
def test_overwrite_deletes_only_the_arrays_that_a_run_wrote(cli, monkeypatch, is_listed):
    monkeypatch.setattr("megastation.tools.figures.pages.find_spec", lambda _: None)
    run = f"run 2x1 {SMALL} {CPU} --frames 2 --out a --overwrite".split()
    Path("a").mkdir()
    np.save("a/channel.npy", np.arange(3))
    assert cli(*run, "--save", "symbols,llr")[0] == 0
    np.save("a/llr.npy", np.arange(2 if is_listed else 3))
    if not is_listed:  # as older versions wrote it
        details = json.loads(Path("a/details.json").read_text())
        details.pop("arrays", None)
        Path("a/details.json").write_text(json.dumps(details))
    assert cli(*run)[0] == 0
    arrays = [name for name in names_in("a") if name.endswith(".npy")]
    assert {"channel.npy", "llr.npy"} < set(arrays) and "symbols.npy" not in arrays


def test_a_run_and_a_sweep_replace_each_other_whole(cli, monkeypatch):
    monkeypatch.setattr("megastation.tools.figures.pages.find_spec", lambda _: None)
    flags = f"{SMALL} {CPU} --frames 2 --overwrite --out".split()
    run, bench = ["run", "2x1", *flags], ["bench", "--mimo=2x1", *flags]
    assert cli(*run, "a")[0] == cli(*bench, "b", "--save=llr")[0] == 0
    of_run = names_in("a")
    assert cli(*run, "b")[0] == cli(*bench, "a")[0] == 0
    assert names_in("b") == of_run and names_in("a") == ["journal.jsonl", "report.json", "runs.csv"]


@pytest.mark.parametrize("flag", ["--out=c", "--seeds=2", "--set=prbs=4", "--overwrite"])
def test_a_comparison_refuses_flags_that_it_would_ignore(cli, flag):
    status, _, errors = cli("bench", "--compare", "a", "b", flag)
    assert status == 2 and f"{flag.split('=')[0]} cannot be used with --compare" in errors


def test_a_trace_cannot_take_the_name_of_a_result(cli):
    status, _, errors = cli(*MODEL.split(), "--out", "a", "--trace", "a/report.json", "--overwrite")
    assert status == 2 and "which out writes" in errors and not Path("a").exists()


def test_a_run_that_fails_late_keeps_the_earlier_results(cli, monkeypatch):
    monkeypatch.setattr("megastation.inputs.timetabled.RING_BYTES", 0)  # as for a long input
    assert cli("generate", "2x1", *SMALL.split(), "--frames", 40, "--out", "g")[0] == 0
    run = "run", "--input", "g", *CPU.split(), "--out", "a", "--trace", "t.json", "--overwrite"
    assert cli(*run)[0] == 0
    samples = np.fromfile("g/LDPC_rx_data_64_ant2.bin", np.float32)
    samples[-9] = np.nan
    samples.tofile("g/LDPC_rx_data_64_ant2.bin")
    before = contents()
    assert cli(*run)[0] == 2 and contents() == before


def test_a_file_that_nobody_claimed_is_not_replaced_unasked():
    outputs = Outputs(False)
    outputs.claim_folder("out", Path(), ["ours"])
    before = contents()
    with pytest.raises(FileExistsError, match="mine exists"), outputs:
        for name in ("ours", "mine"):
            outputs.file(Path(name)).write(b"new")
    assert contents() == before
