import csv
import json
import os
import signal
import subprocess
import sys
import time

import pytest

import megastation
from megastation.tools.sweeps import points
from megastation.tools.sweeps.paper import WITHOUT_DEADLINE, paper_points
from megastation.tools.sweeps.sweep import Sweep
from megastation.tools.sweeps.table import by_experiment

SWEEP = (
    "--mimo 32x8,64x32 --rus 1,3 --policy auto,symbol --devices sim:a100x2 --frames 30 --seeds 2"
)
POLICIES = """
import os
import megastation

class Raises(megastation.Policy):
    def place(self, instruction, board):
        raise RuntimeError("no luck")

class Dies(megastation.Policy):
    def place(self, instruction, board):
        os._exit(9)
"""


def modelled(runs):
    return [run | {"host_us_per_frame": None, "scheduler_us_per_instruction": None} for run in runs]


def bench(cli, arguments, *more):
    status, text, _ = cli("bench", *arguments.split(), *more, "--json")
    return status, json.loads(text)


@pytest.fixture(scope="module")
def local():
    command = [sys.executable, "-m", "megastation", "bench", *SWEEP.split(), "--json"]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def test_each_run_is_what_its_stored_settings_give(local):
    assert local["format"] == 1 and len(local["runs"]) == 16 and not local["failures"]
    assert {"numba", "numpy", "megastation"} <= set(local["versions"]) and local["machine"]["cpu"]
    run = dict(local["runs"][-1])
    again = megastation.run(**run.pop("point")["settings"]).to_dict()
    assert modelled([run]) == modelled([again])
    assert (run["mimo"], run["rus"], run["policy"], run["seed"]) == ("64x32", 3, "symbol", 1)


def test_several_seeds_give_an_interval(local):
    first, second = (run["latency_ms"]["mean"] for run in local["runs"][:2])
    row = local["summary"][0]
    assert row["mean_ms"] == pytest.approx((first + second) / 2)
    assert row["mean_ms_ci95"] == pytest.approx(12.706 * abs(first - second) / 2)


@pytest.mark.slow
def test_a_killed_sweep_goes_on_to_the_same_result(cli, local, tmp_path):
    command = [sys.executable, "-m", "megastation", "bench", *SWEEP.split(), "--out", tmp_path]
    journal = tmp_path / "journal.jsonl"
    with subprocess.Popen([*command, "--jobs", "1"]) as process:
        while process.poll() is None and not (journal.exists() and journal.stat().st_size):
            time.sleep(0.005)
        process.kill()
    with journal.open("a") as file:
        file.write('{"format": 1, "key": "cut sho')
    status, text, errors = cli("bench", *SWEEP.split(), "--out", tmp_path, "--json")
    assert status == 0 and "Going on" in errors
    assert modelled(json.loads(text)["runs"]) == modelled(local["runs"])
    with (tmp_path / "runs.csv").open() as file:
        assert [float(row["mean_ms"]) for row in csv.DictReader(file)] == [
            r["latency_ms"]["mean"] for r in local["runs"]
        ]

    status, _, errors = cli("bench", "--devices", "sim:a100", "--out", tmp_path)
    assert status == 2 and "--overwrite" in errors
    status, compared = bench(cli, "--compare", tmp_path, tmp_path)
    assert (len(compared["compared"]), compared["unmatched"]) == (8, 0)
    assert "(+0.0%)" in cli("bench", "--compare", tmp_path, tmp_path)[1]


@pytest.mark.slow
def test_a_cluster_gives_the_local_result_although_a_worker_is_killed(local, tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with (
        distributed.LocalCluster(**options, local_directory=tmp_path) as cluster,
        cluster.get_client() as client,
    ):
        victims, ended = list(client.run(os.getpid).values()), []

        def tell(point, error):
            ended.append(error)
            if len(ended) == 4:
                os.kill(victims[0], signal.SIGKILL)

        sweep = Sweep([points.Point(**run["point"]) for run in local["runs"]])
        sweep.run(1, cluster.scheduler_address, tell)
    assert ended == [None] * 16
    assert modelled(sweep.document([], [])["runs"]) == modelled(local["runs"])


def test_a_failing_point_is_reported_and_ends_no_other(cli, tmp_path):
    (tmp_path / "bad.py").write_text(POLICIES)
    policies = f"{tmp_path}/bad.py:Raises,{tmp_path}/bad.py:Dies,megastation:alpha=0.1,reorder=off"
    status, document = bench(cli, "--mimo 8x2,2x8 --devices sim:a100 --frames 5 --policy", policies)
    errors = [failure["error"] for failure in document["failures"]]
    assert status == 1 and [run["policy"] for run in document["runs"]] == ["megastation"]
    assert "no luck" in errors[0] and "died" in errors[1] and len(errors) == 5


def test_error_rate_points_stop_early_and_have_intervals(cli, small):
    flags = [f"--set={key}={value}" for key, value in small["set"].items()]
    _, document = bench(
        cli, "--mimo 16x4 --snr=-4:20:12 --devices cpu --direction up,down --frames 40", *flags
    )
    for low, _, high in (document["runs"][:3], document["runs"][3:]):
        assert (low["frames"]["completed"], high["frames"]["completed"]) == (13, 40)
        assert high["blocks"] == 40 * 16 and high["error_rates"]["bler"]["value"] == 0
        assert 0 < high["error_rates"]["bler"]["high"] < 0.01
        rates = low["error_rates"]
        assert rates["ber"]["value"] == pytest.approx(low["bit_errors"] / low["bits"])
        assert all(each["low"] <= each["value"] <= each["high"] for each in rates.values())
        assert rates["evm_db"]["low"] > high["error_rates"]["evm_db"]["high"]


def test_the_papers_experiments_are_all_there_and_run():
    all_points, notes = paper_points({"frames": 2}, None, ["frame"], [0], full=False)
    firsts = {point.experiment: point for point in all_points}
    assert not notes and set(firsts) == {
        *("latency", "throughput", "partial", "fragmented", "delayed", "RU scaling"),
        *("GPU scaling", "mixed pool", "small sizes", "LROC ablation", WITHOUT_DEADLINE),
    }
    sweep = Sweep(list(firsts.values()))
    sweep.run(1, None, lambda point, error: None)
    assert set(by_experiment(sweep.document([], [])["runs"])) == set(firsts)
    assert paper_points({}, None, ["frame"], [0], full=True)[0][0].settings["frames"] >= 10_000
    assert "cannot run: partial" in paper_points({}, "cpu:2", ["frame"], [0], full=False)[1][0]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--rus 1,x", "whole numbers"),
        ("--snr 30:0:2", "first:last:step"),
        ("--snr 0:30:0", "first:last:step"),
        ("--policy best", "no policy"),
        ("--devices sim:b900", "b900"),
        ("--seeds 0", "seeds is 0"),
        ("--paper --mimo 8x2", "chooses its own mimo"),
        ("--full", "needs --paper"),
        ("--vary deadline", "NAME=A,B"),
        ("--vary deadline=1,soon", "deadline is 'soon'"),
        ("--vary rus=1,2 --rus 3", "cannot be used with --rus"),
        ("--vary fft_sise=64,128 --devices sim:a100", "fft_size"),
        ("--suite --devices cpu", "chooses its own pools"),
        ("--mimo 2x8 --devices sim:a100", "every point failed"),
        ("--compare . .", "report.json"),
    ],
)
def test_bad_input(cli, arguments, cause):
    status, _, errors = cli("bench", *arguments.split())
    assert status == 2 and cause in errors


def test_lists_keep_what_belongs_together():
    assert points.split(["cuda:0,1,cpu:2", "sim:a100"], r"\d") == ["cuda:0,1", "cpu:2", "sim:a100"]
    assert points.decibels("0:1:0.25") == [0, 0.25, 0.5, 0.75, 1]
    assert len(points.policies(["all,auto"])) == 5


def test_each_point_can_have_its_own_trace(cli, tmp_path):
    _, document = bench(
        cli, "--mimo 8x2 --rus 1,2 --devices sim:a100 --frames 2 --trace", tmp_path / "t.json"
    )
    traces = {run["point"]["settings"]["trace"] for run in document["runs"]}
    assert len(traces) == 2 and traces == set(map(str, tmp_path.glob("t-*.json")))
