import csv
import json
from importlib.resources import files

import numpy as np
import pytest

import megastation


def scenario(*rus, **pool):
    return {"format": 1, "rus": list(rus), "pool": {"devices": "sim:a100x2", **pool}}


def test_each_ru_has_its_own_cell_deadline_and_load():
    report = megastation.run(
        scenario=scenario(
            {"cell": "64x16", "count": 2},
            {"cell": "128x32", "direction": "down", "deadline_ms": 3, "offset_ms": 0.5},
            {"cell": "32x8", "load": [[0, 1], [10, 0], [20, 0.5]]},
        ),
        frames=40,
    )
    assert (report.mimo, report.direction, report.rus) == ("mixed", "mixed", 4)
    assert [(ru.mimo, ru.direction, ru.deadline_ms, ru.frames.offered) for ru in report.per_ru] == [
        ("64x16", "up", 4, 40),
        ("64x16", "up", 4, 40),
        ("128x32", "down", 3, 40),
        ("32x8", "up", 4, 20),
    ]


def test_offsets_links_and_background_reach_the_model():
    def latency(offset=0, **pool):
        rus = {"cell": "64x16"}, {"cell": "64x16", "offset_ms": offset}
        document = scenario(*rus, devices="sim:a100", **pool)
        return megastation.run(scenario=document, frames=1, burst=True).latency_ms.mean

    assert latency(offset=5) < latency() < latency(links={"host_gb_per_s": 4})
    assert latency() < latency(background=[{"device": 0, "sms": 104}])


def test_unlike_rus_get_a_folder_each(small, tmp_path):
    up, down = ({**small, "direction": direction} for direction in ("up", "down"))
    document = scenario(up, down | {"load": 0.5}, devices="cpu")
    assert megastation.run(scenario=document, frames=6, out=tmp_path).bit_errors == 0
    assert len(np.load(tmp_path / "ru0" / "decoded.npy")) == 6
    assert len(np.load(tmp_path / "ru1" / "downlink.npy")) == 3
    with (tmp_path / "frames.csv").open() as file:
        assert [row["ru"] for row in csv.DictReader(file)] == list("010010010")


def test_a_config_is_found_beside_the_scenario_and_flags_win(tmp_path):
    (tmp_path / "cell.json").write_text('{"frame_schedule": ["PPUU"], "ue_radio_num": 2}')
    path = tmp_path / "site.json"
    path.write_text(
        "// a comment\n" + json.dumps(scenario({"cell": "cell.json", "deadline_ms": 9}))
    )
    report = megastation.run(scenario=path, devices="sim:v100", deadline=5, frames=2)
    assert (report.mimo, report.per_ru[0].deadline_ms, report.pool["gpus"]) == ("8x2", 5, ["V100"])


def test_the_shipped_scenarios_run():
    paths = list((files("megastation.configs") / "scenarios").iterdir())
    assert paths
    for path in paths:
        assert megastation.run(scenario=path, frames=20).frames.completed > 0


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        ({"format": 2, "rus": []}, "reads format 1"),
        (scenario(), "at least one radio unit"),
        (scenario({}), r"rus\[0\] lacks cell"),
        (scenario({"cell": "8x2", "deadline": 3}), "did you mean deadline_ms"),
        (scenario({"cell": "8x2", "offset_ms": -1}), "offset_ms is -1"),
        (scenario({"cell": "8x2", "count": 10**9}), "count"),
        (scenario({"cell": "8x2", "load": 2}), "from 0 to 1"),
        (scenario({"cell": "8x2", "load": [[5, 1], [1, 0]]}), "must rise"),
        (scenario({"cell": "8x2"}, links={"speed": 1}), "speed"),
        (
            scenario({"cell": "8x2"}, devices="cpu", links={"gpu_gb_per_s": 1}),
            "links need a sim pool",
        ),
    ],
)
def test_a_bad_scenario_names_its_fault(document, cause):
    with pytest.raises(ValueError, match=cause):
        megastation.run(scenario=document, frames=1)


def test_without_real_time_no_ru_runs_far_ahead_of_another():
    order = []

    class Watching(megastation.Policy):
        def place(self, instruction, board):
            order.append(instruction.frame)
            return megastation.Placement(board.devices[0], "frame")

    document = scenario({"cell": "8x2"}, {"cell": "8x2", "load": 0.25})
    megastation.run(scenario=document, realtime=False, policy=Watching, frames=200)
    assert max(max(order[: n + 1]) - frame for n, frame in enumerate(order)) <= 8
