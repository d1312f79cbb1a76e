import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from megastation.tools.sweeps.folder import read_runs
from megastation.tools.sweeps.points import Point

QUICK = "bench", "--devices", "sim:a100", "--frames", 2, "--out", "out"
POLICY = """
from pathlib import Path
import megastation
from neighbour import DEVICE

class Mine(megastation.Policy):
    def __init__(self):
        self.device = int(Path("weights.txt").read_text()) * DEVICE

    def place(self, instruction, board):
        return board.devices[self.device]
"""


@pytest.fixture(autouse=True)
def in_a_new_folder_without_figures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("megastation.tools.figures.pages.find_spec", lambda name: None)


def contents():
    return {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("settings", "changed"),
    [
        ({"cell": "site/cell.json"}, "site/cell.json"),
        ({"cell": "site/cell.json"}, "site/radios.json"),
        ({"scenario": "site/town.json"}, "site/town.json"),
        ({"scenario": "site/town.json"}, "site/cell.json"),
        ({"cell": "site/town.json"}, "gpu.json"),
        ({"devices": "sim:a100+gpu.jsonx2"}, "gpu.json"),
        ({"channel": "h.npy"}, "h.npy"),
        ({"policy": "mine.py:Mine:a=1"}, "mine.py"),
        ({"stages": {"ZF": "mine.py:zf"}}, "mine.py"),
        ({"input": "data"}, "data/config.json"),
        ({"input": "data"}, "data/LDPC_rx_data_64_ant2.bin"),
        ({"cell": "2x1", "input": "data/iq.npy"}, "data/uplink_payload.npy"),
        ({"cell": "2x1", "input": "a.sigmf-meta"}, "a.sigmf-data"),
        ({"cell": "2x1", "input": "a.pcap"}, "a.pcap"),
        ({"cell": "2x1", "input": "a.pcap"}, "a.truth/LDPC_orig_ul_data_64_ant1.bin"),
        ({"cell": "2x1", "input": "a.pcap", "truth": "sent.bin"}, "sent.bin"),
    ],
)
def test_a_points_key_changes_with_each_file_that_it_reads(settings, changed):
    town = {"format": 1, "rus": [{"cell": "cell.json"}], "pool": {"devices": "sim:gpu.json"}}
    texts = {changed: "{}", "site/town.json": json.dumps(town), "a.pcap": "", "data/iq.npy": ""}
    meta = {"core:datatype": "ci8", "core:version": "1.2.0"}
    texts["a.sigmf-meta"] = json.dumps({"global": meta, "captures": [], "annotations": []})
    texts["site/cell.json"] = '{"serial_file": "radios.json"}'
    for name, text in texts.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    before = Point(settings).key()
    Path("data/notes.txt").write_text("not read")
    Path(changed).touch()
    assert Point(settings).key() == before
    Path(changed).write_text(texts[changed] + " ")
    assert Point(settings).key() != before


def test_a_sweep_does_not_go_on_once_its_channel_has_changed(cli):
    np.save("h.npy", np.ones((8, 2, 1), np.complex64))
    command = *QUICK, "--mimo", "8x2", "--channel", "h.npy"
    assert cli(*command)[0] == 0 and "1 of 1 points are done" in cli(*command)[2]
    before = contents()
    np.save("h.npy", np.zeros((8, 2, 1), np.complex64))
    status, _, errors = cli(*command)
    assert status == 2 and "h.npy has changed" in errors and contents() == before


def test_nor_once_a_file_has_changed_that_its_policy_reads(cli):
    texts = {"mine.py": POLICY, "neighbour.py": "DEVICE = 0", "weights.txt": "0"}
    for name, text in texts.items():
        Path(name).write_text(text)
    command = *QUICK, "--mimo", "8x2", "--policy", "mine.py:Mine"
    assert cli(*command)[0] == 0
    for name in ("neighbour.py", "weights.txt"):
        Path(name).write_text(texts[name] + "\n")
        assert f"{name} has changed" in cli(*command)[2]
        Path(name).write_text(texts[name])
    assert "1 of 1 points are done" in cli(*command)[2]


def test_overwrite_keeps_the_earlier_results_until_a_point_has_run(cli):
    assert cli(*QUICK, "--mimo", "8x2", "--rus", "1,2")[0] == 0
    before = contents()
    assert cli(*QUICK, "--mimo", "8y2", "--overwrite")[0] == 2
    assert contents() == before
    assert cli(*QUICK, "--mimo", "4x2", "--rus", 1, "--overwrite")[0] == 0
    assert contents().keys() == before.keys()
    assert "1 of 2 points are done" in cli(*QUICK, "--mimo", "4x2", "--rus", "1,2")[2]


def test_a_sweep_of_the_first_release_opens_with_its_meaning_and_is_not_continued(cli):
    shutil.copytree(Path(__file__).with_name("sweep_0.1.0"), "out")
    before = contents()
    status, _, errors = cli(*QUICK, "--mimo", "8x2")
    assert status == 2 and "holds other results" in errors and contents() == before
    assert [run["point"]["settings"]["cell"] for run in read_runs(Path("out"))] == ["paper:8x2"]
    assert cli(*QUICK[:-1], "new", "--mimo", "8x2,paper:8x2")[0] == 0
    compared = json.loads(cli("bench", "--compare", "out", "new", "--json")[1])["compared"]
    assert [row["point"]["mimo"] for row in compared] == ["paper:8x2"]
