import json
import math

import pytest

import megastation
from megastation.tools.demand import HOST


def plan(cli, arguments):
    status, text, _ = cli("plan", *arguments.split(), "--frames", 60, "--json")
    assert status == 0
    return json.loads(text)


def misses(cell, rus, gpus, **options):
    frames = megastation.run(cell, rus=rus, devices=f"sim:a100x{gpus}", seed=77, **options).frames
    return frames.late + frames.dropped


@pytest.mark.parametrize(
    ("cell", "rus", "options", "binds"),
    [
        ("paper:128x32", 4, {}, "GPU links"),
        ("paper:32x8", 5, {"frames": 300, "policy": "frame"}, "launch threads"),
        ("paper:64x32", 4, {"deadline": 1.18}, "deadline"),
    ],
)
def test_the_answer_holds_with_another_seed_and_one_gpu_fewer_does_not(
    cli, cell, rus, options, binds
):
    answer = plan(cli, f"{cell} --rus {rus} " + " ".join(f"--{k} {v}" for k, v in options.items()))
    gpus = answer["gpus"]
    assert (answer["clock"], answer["devices"]) == ("modelled", f"sim:a100x{gpus}")
    assert misses(cell, rus, gpus - 1, **options) > 0 and 0 < answer["headroom"] < 1
    assert answer["binds"] == binds
    if "deadline" not in options:
        assert misses(cell, rus, gpus) == 0


def test_a_spare_is_one_gpu_more_and_unlike_cells_add_up(cli):
    assert plan(cli, "paper:128x32 paper:64x16 --rus 2")["gpus"] == 2
    assert plan(cli, "paper:128x32 paper:64x16 --rus 2 --spare")["devices"] == "sim:a100x3"


def test_the_most_rus_for_a_pool(cli):
    assert plan(cli, "paper:128x32 --devices sim:a100x2")["rus"] == 3
    assert plan(cli, "paper:128x32 --devices sim:a100x2 --spare")["rus"] == 1
    assert (misses("paper:128x32", 3, 2), bool(misses("paper:128x32", 4, 2))) == (0, True)


@pytest.mark.parametrize(
    ("arguments", "binds"),
    [
        ("paper:256x128 --rus 5", "host link"),
        ("paper:256x128 --deadline 2000", "memory"),
        ("paper:64x16 --deadline 0.9", "deadline"),
        ("paper:256x128 --devices sim:a100", "GPU links"),
    ],
)
def test_it_says_when_nothing_can_do_it(cli, arguments, binds):
    if binds == "memory":
        arguments += " --frames 9999"
    status, text, _ = cli("plan", "--frames", 20, *arguments.split(), "--json")
    answer = json.loads(text)
    assert (status, answer["feasible"], answer["gpus"], answer["binds"]) == (0, False, None, binds)


def test_the_answer_in_words(cli):
    assert (
        "No pool can do it (modelled): the load is 115% of the host link"
        in cli("plan", "paper:256x128", "--rus", 5)[1]
    )
    assert "sim:v100x1 holds 1 RU(s) (modelled)" in cli("plan", "--gpu", "v100", "--frames", 20)[1]
    assert "needs a model" in cli("plan", "--devices", "cpu")[2]


def scenario(tmp_path, *rus, **pool):
    (tmp_path / "site.json").write_text(json.dumps({"format": 1, "rus": rus, "pool": pool}))
    return f"--scenario {tmp_path / 'site.json'}"


def test_the_hosts_load_adds_up_over_rus_and_no_gpu_relieves_it(cli):
    one, three = (plan(cli, f"paper:8x2 --rus {rus}")["shares"][HOST] for rus in (1, 3))
    assert three == pytest.approx(3 * one, rel=0.05)
    answer = plan(cli, f"paper:8x2 --rus {math.ceil(1.2 / one)} --gpu h100")
    assert (answer["feasible"], answer["binds"]) == (False, HOST)
    assert f"of the {HOST}, which no number of GPUs relieves" in answer["why"]


def test_a_load_that_starts_late_is_covered(cli, tmp_path):
    ru = {"cell": "paper:128x32"}
    late = {"device": 0, "sms": 107, "from_ms": 320}
    assert plan(cli, scenario(tmp_path, ru))["gpus"] == 1
    assert plan(cli, scenario(tmp_path, ru, background=[late]))["gpus"] == 2
    hurried = ru | {"deadline_ms": 0.9, "load": [[0, 0], [320, 1]]}
    assert not plan(cli, scenario(tmp_path, hurried))["feasible"]


def test_rus_that_take_turns_or_are_half_idle_share_a_gpu(cli, tmp_path):
    ru = {"cell": "paper:128x32"}
    alone = plan(cli, scenario(tmp_path, ru))
    turns = ru | {"load": [[0, 1], [20, 0]]}, ru | {"load": [[0, 0], [20, 1]]}
    for rus in (turns, [ru | {"load": 0.5, "count": 2}]):
        answer = plan(cli, scenario(tmp_path, *rus))
        assert answer["gpus"] == 1
        assert answer["shares"]["GPU links"] == pytest.approx(alone["shares"]["GPU links"])
        assert answer["shares"]["memory"] == pytest.approx(2 * alone["shares"]["memory"])


def test_the_pool_includes_the_gpu_that_has_the_background(cli, tmp_path):
    flags = scenario(tmp_path, {"cell": "paper:8x2"}, background=[{"device": 2, "sms": 4}])
    assert plan(cli, flags)["gpus"] == 3


@pytest.mark.parametrize("rus", [1, 99])
def test_it_prints_its_assumptions_whether_or_not_a_pool_can_do_it(cli, rus):
    text = cli("plan", "64x16", "--gpu", "h100", "--rus", rus, "--frames", 20)[1]
    for words in (
        "extrapolated profile of the H100",
        "link of 50 GB/s",
        "16-bit IQ",
        "deadline of 4 ms",
    ):
        assert words in text


def test_pooling_bursty_cells_saves_gpus_and_their_idle_power(cli, tmp_path):
    ru = {"cell": "paper:128x32", "count": 4, "load": {"share": 0.3, "burst_ms": 4}}
    (tmp_path / "site.json").write_text(json.dumps({"format": 1, "rus": [ru]}))
    flags = "--scenario", tmp_path / "site.json", "--pooling", "--frames", 40, "--json"
    saving = json.loads(cli("plan", *flags)[1])["pooling"]
    pooled, dedicated = saving["pooled"], saving["dedicated"]
    assert pooled["missed"] == 0 and pooled["gpus"] < dedicated["gpus"] == 4
    idle = 50 * saving["seconds"] * (4 - pooled["gpus"])
    assert dedicated["energy_j"] - pooled["energy_j"] == pytest.approx(idle, rel=0.02)
