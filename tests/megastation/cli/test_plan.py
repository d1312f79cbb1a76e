import json

import pytest

import megastation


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
        ("paper:32x8", 6, {}, "launch threads"),
        ("paper:64x32", 4, {"deadline": 1.19}, "deadline"),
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
    if not options:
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
