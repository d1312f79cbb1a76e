"""Scenarios whose RUs have inputs of their own."""

import csv
import json
import socket
from contextlib import closing

import numpy as np
import pytest

import megastation
from megastation.settings.run import idle_seconds, metrics_address

NR = {"cell": "nr:4x2", "set": {"prbs": 11}}


def generate(cli, ru, out, frames, seed):
    keys = [f"--set={key}={value}" for key, value in ru["set"].items()]
    assert (
        cli("generate", ru["cell"], *keys, "--frames", frames, "--seed", seed, "--out", out)[0] == 0
    )


def run(cli, folder, rus, *flags):
    (folder / "site.json").write_text(json.dumps({"format": 1, "rus": rus}))
    status, text, errors = cli("run", folder / "site.json", "--devices=cpu", "--json", *flags)
    assert status == 0, errors
    return json.loads(text)


@pytest.mark.parametrize("pool", [[], ["--devices=sim:a100x2", "--compute", "--deadline=50"]])
def test_each_ru_decodes_its_own_recording(cli, small, tmp_path, pool):
    made = [(small, "a.pcap"), (small, "b"), (NR, "c.pcap"), (NR, "d")]
    for index, (ru, name) in enumerate(made):
        generate(cli, ru, tmp_path / name, 2 + index, seed=index + 1)
    rus = [{"input": name} for _, name in made] + [small | {"direction": "both"}]
    report = run(cli, tmp_path, rus, "--out", tmp_path / "out", *pool)
    per_ru = report["per_ru"]
    assert [ru["frames"]["completed"] for ru in per_ru] == [2, 3, 4, 5, 100]
    assert (report["bit_errors"], report["distinct_frames"]) == (0, 14 + 17)
    assert [ru["input"] for ru in per_ru] == [*(str(tmp_path / name) for _, name in made), None]
    received = [ru["packets"] and ru["packets"]["received"] for ru in per_ru]
    assert received == [2 * 5 * 16, None, 4 * 14 * 4, None, None]
    assert report["packets"]["received"] == received[0] + received[2]
    assert {user["direction"] for user in per_ru[4]["users"]} == {"up", "down"}
    for ru, (_, name) in enumerate(made):
        megastation.run(input=tmp_path / name, devices="cpu", out=tmp_path / f"alone{ru}")
        alone = np.load(tmp_path / f"alone{ru}" / "decoded.npy")
        assert np.array_equal(np.load(tmp_path / "out" / f"ru{ru}" / "decoded.npy"), alone)
    rows = list(csv.DictReader((tmp_path / "out" / "frames.csv").read_text().splitlines()))
    assert [row["frame"] for row in rows if row["ru"] == "3"] == list("01234")


def test_a_capture_that_rus_share_counts_once_and_a_wrong_truth_names_its_ru(cli, small, tmp_path):
    generate(cli, small, tmp_path / "a.pcap", 3, seed=1)
    report = run(cli, tmp_path, [{"input": "a.pcap", "count": 2}, {"input": "a.pcap"}])
    assert (report["frames"]["completed"], report["distinct_frames"]) == (9, 3)
    rus = [{"input": "a.pcap", "seed": seed} for seed in (1, 2)]
    report = run(cli, tmp_path, rus, "--truth=generated")
    assert [ru["users"][0]["bit_errors"] > 0 for ru in report["per_ru"]] == [False, True]
    assert [note[:19] for note in report["notes"] if "payload" in note] == ["RU 1: every block d"]


def test_an_ru_whose_grants_change_runs_beside_others(cli, small, tmp_path):
    scheduled = NR | {"set": NR["set"] | {"mac": "true"}}
    generate(cli, scheduled, tmp_path / "a", 3, seed=1)
    report = run(cli, tmp_path, [small, {"input": "a"}, scheduled, NR], "--frames=3")
    assert [ru["frames"]["completed"] for ru in report["per_ru"]] == [3] * 4
    assert report["distinct_frames"] == 12 and all(ru["users"] for ru in report["per_ru"])


def test_no_output_replaces_an_rus_input(cli, small, tmp_path):
    generate(cli, small, path := tmp_path / "a.pcap", 1, seed=0)
    with pytest.raises(ValueError, match=r"a\.pcap"):
        megastation.run(scenario={"rus": [{"input": path}]}, trace=path, overwrite=True)


LIVE = {"cell": "4x2", "input": "udp://:0"}


@pytest.mark.parametrize(
    ("rus", "flags", "cause"),
    [
        ([LIVE | {"input": f"udp://:{p}"} for p in (8000, 8003)], {}, "8000 to 8003 and RU 1 on"),
        ([LIVE | {"count": 2, "direction": "down"}], {}, "bs_rru_port for each"),
        ([LIVE | {"cell": "256x2", "count": 3}], {}, "768 radios"),
        ([LIVE, {"cell": "4x2", "input": "absent.pcap"}], {}, "absent.pcap does not exist"),
        ([LIVE | {"input": 8000}], {}, r"rus\[0\].input is 8000; it must be a path, or udp"),
        ([LIVE | {"datatype": "ci16"}], {}, "raw file"),
        ([{"cell": "4x2", "truth": "generated"}], {}, r"rus\[0\].truth describes an input"),
        ([{"cell": "4x2"}], {"truth": "generated"}, "truth needs input"),
        ([{"count": 2}], {}, r"rus\[0\] lacks cell"),
        ([LIVE], {"snr": 3}, "every RU has an input"),
        ([LIVE, {"cell": "4x2"}], {"csi": "perfect"}, "true channel"),
        ([LIVE], {"devices": "sim"}, "add --compute"),
        ([{"cell": "4x2"}], {"devices": "sim", "metrics": 0}, "wall clock"),
        *(([LIVE], {"idle_exit": bad}, "or never") for bad in (0, "-1", "nan", "soon", True)),
        *(([LIVE], {"metrics": bad}, "HOST:PORT") for bad in (70000, "", "localhost", "a:b", -1)),
    ],
)
def test_bad_input_names_its_cause(rus, flags, cause):
    with pytest.raises((ValueError, OSError), match=cause):
        megastation.run(scenario={"rus": rus}, **{"devices": "cpu"} | flags)


def test_a_metrics_port_that_is_taken_is_named(cli):
    with closing(socket.create_server(("127.0.0.1", 0))) as taken:
        port = taken.getsockname()[1]
        status, _, errors = cli("run", "4x2", "--devices=cpu", "--metrics", port)
    assert status == 2 and f"cannot serve metrics on 127.0.0.1:{port}" in errors


def test_the_flags_forms():
    assert [*map(idle_seconds, [None, 2, "0.5", "30s", "Never"])] == [5, 2, 0.5, 30, float("inf")]
    assert {*map(metrics_address, [9100, "9100", ":9100"])} == {("127.0.0.1", 9100)}
    assert [*map(metrics_address, ["0.0.0.0:1", "[::1]:2"])] == [("0.0.0.0", 1), ("::1", 2)]
