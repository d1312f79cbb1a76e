"""What a study needs of `bench`: any axis, honest intervals, scores, and the paper's values."""

import json
import re
import shlex
from pathlib import Path

import pytest

import megastation
from megastation.tools.sweeps.claims import paper_claims
from megastation.tools.sweeps.paper import POLICIES, paper_points
from megastation.tools.sweeps.points import Point
from megastation.tools.sweeps.suite import scores
from megastation.tools.sweeps.vary import parse_axes, varied
from megastation.tools.sweeps.worker import run_point

ROOT = Path(__file__).parents[3]


def test_any_flag_stage_impairment_or_config_key_can_vary():
    texts = (
        "host-time=paper",
        "slots=2",
        "burst=off",
        "ZF=default,a.py:f",
        "impair.cfo=3hz",
        "x=[1,2]",
    )
    first, second = varied([Point({"set": {"y": 1}})], parse_axes(texts))
    assert first.settings == {
        "host_time": "paper",
        "slots": 2,
        "burst": False,
        "impair": {"cfo": "3hz"},
        "set": {"y": 1, "x": "[1,2]"},
    }
    assert second.settings == first.settings | {"stages": {"ZF": "a.py:f"}}
    assert (second.labels["slots"], second.labels["ZF"]) == (2, "a.py:f")


def test_an_nr_stage_can_vary():
    ours, theirs = varied([Point({})], parse_axes(["Equalise=default,a.py:f"]))
    assert (ours.settings, theirs.settings) == ({}, {"stages": {"Equalise": "a.py:f"}})


def test_the_tutorial_leads_to_a_figure_with_intervals(cli, tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    page = (ROOT / "docs/study.md").read_text().replace("\\\n", " ")
    monkeypatch.chdir(tmp_path)
    Path("configs").symlink_to(ROOT / "configs")
    policy = Path("docs/examples/least_loaded.py")
    policy.parent.mkdir(parents=True)
    policy.write_text(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1])
    assert policy.read_text() == (ROOT / policy).read_text()
    command = shlex.split(re.search(r"megastation (bench .*--out study)", page)[1])
    status, text, _ = cli(*command, "--frames", 20, "--seeds", 2)
    assert status == 0 and "3 modelled A100" in text and "least_loaded.py" not in text

    rows = json.loads(Path("study/report.json").read_text())["summary"]
    assert len(rows) == 9 and any(row["on_time"] + row["on_time_ci95"] > 1 for row in rows)
    assert all(0 <= r["on_time_low"] <= r["on_time"] <= r["on_time_high"] <= 1 for r in rows)
    assert all(row["on_time_low"] < row["on_time_high"] for row in rows)
    figure = Path("study/figures/sweep-missed-by-deadline-ms.svg").read_text()
    assert "LeastLoaded" in figure and "LineCollection" in figure  # the error bars


def test_error_rate_sweeps_are_compared_by_their_error_rates(cli, small, tmp_path):
    flags = [f"--set={key}={value}" for key, value in small["set"].items()]
    sweep = "bench", "--mimo=16x4", "--devices=cpu", "--frames=8", "--vary=channel=flat,rayleigh"
    for snr in (-4, 20):
        assert cli(*sweep, *flags, "--snr", snr, "--out", tmp_path / str(snr))[0] == 0
    text = cli("bench", "--compare", tmp_path / "20", tmp_path / "20")[1]
    assert "BLER" in text and "rayleigh" in text and " ms" not in text and text.count("!") == 1
    assert "no point in common" in cli("bench", "--compare", tmp_path / "-4", tmp_path / "20")[2]


def test_a_score_sets_each_policy_against_the_best_other():
    def row(scenario, name, on_time, p99, dropped=0.0):
        figures = {"on_time": on_time, "p99_ms": p99, "dropped_share": dropped}
        return {"point": {"scenario": scenario, "policy": name}, "name": name, **figures}

    light = [row("x", "a", 1, 2.2), row("x", "b", 1, 2.0)]
    a, b = scores([*light, row("y", "a", 0.9, 3.0), row("y", "b", 0.1, 1.0, dropped=0.9)])
    assert (a["policy"], a["behind_in"], b["behind_in"]) == ("a", ["x"], ["y"])
    assert (a["worst_p99_ratio"], b["worst_on_time_gap"]) == pytest.approx((1.1, 0.8))


def test_the_suite_scores_a_policy_beside_the_built_in_ones(cli):
    flags = "--suite", "--draws=2", "--frames=3", "--policy=frame:one_stream=on", "--json"
    found = json.loads(cli("bench", *flags)[1])["scores"]
    assert len(found) == 6 and {score["scenarios"] for score in found} == {2}
    assert "frame (one stream)" in {score["policy"] for score in found}


def test_the_papers_values_stand_beside_ours_for_both_kinds_of_baseline():
    points, _ = paper_points({"frames": 2, "host_time": "paper"}, None, POLICIES, [0], full=False)
    outcomes = [
        run_point(point)
        for point in points
        if (point.experiment, point.settings["direction"]) == ("latency", "up")
        and point.settings["policy"] in ("megastation", "frame", "frame:release=on")
    ]
    first, *others = paper_claims([each["run"] | {"point": each["point"]} for each in outcomes])
    assert first["paper"] == 50.6 and first["release"] > 50 and first["fair"] < 0
    assert others[1]["paper"] == 10.7 and others[1]["fair"] is None  # it was not run


@pytest.mark.parametrize("name", ["symbol", "task"])
def test_a_launch_thread_that_stalls_is_slower(name):
    options = {"devices": "sim:a100x4", "frames": 10, "realtime": False}
    fair, release = (
        megastation.run("paper:128x32", policy=name + suffix, **options).frames_per_s
        for suffix in ("", ":release=on")
    )
    assert release < 0.95 * fair
