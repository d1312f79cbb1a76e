"""Users' own policies: how they are found, checked and blamed."""

import json
from pathlib import Path

import pytest

import megastation
from megastation.scheduler.policies import BUILT_IN
from megastation.settings.policy_loader import load_policy
from megastation.tools.conformance import check_policy

DOCS = Path(__file__).parents[2] / "docs"
EXAMPLE = DOCS / "examples" / "nearest.py"


class Stripe(megastation.Policy):
    def place(self, instruction, board):
        return board.devices[instruction.symbol % len(board.devices)]


@pytest.mark.parametrize("devices", ["sim:a100x4", "cpu:2"])
def test_a_policy_of_two_lines(small, devices):
    report = megastation.run(**small, devices=devices, policy=Stripe(), rus=2, frames=100)
    assert (report.policy, report.frames.completed) == ("Stripe", 200)
    assert report.latency_ms.p99 == report.to_dict()["latency_ms"]["p99"] > 0


def test_the_tutorial_shows_the_example_and_it_runs(cli):
    source = EXAMPLE.read_text()
    assert source[source.index("import megastation") :] in (DOCS / "policies.md").read_text()
    flags = "--devices", "sim:a100x3", "--rus", 3, "--json"
    report = json.loads(
        cli("run", "paper:128x32", "--policy", f"{EXAMPLE}:Nearest:spill_ms=1", *flags)[1]
    )
    assert (report["policy"], report["frames"]["completed"]) == ("Nearest", 300)
    assert cli("check-policy", f"{EXAMPLE}:Nearest")[0] == 0


def test_a_plug_in_is_found_by_its_entry_point(tmp_path, monkeypatch):
    info = tmp_path / "mine-1.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[megastation.policies]\nnear = mine_policy:Nearest\n")
    (tmp_path / "mine_policy.py").write_text(EXAMPLE.read_text())
    monkeypatch.syspath_prepend(tmp_path)
    assert load_policy("near:spill_ms=2").spill == 2e-3
    with pytest.raises(ValueError, match=r"no policy 'far'.*task, near"):
        load_policy("far")


def test_each_step_of_lroc_has_a_switch():
    def latency(options):
        settings = {"devices": "sim:a100", "burst": True, "frames": 5}
        return megastation.run("64x32", policy=f"megastation{options}", **settings).latency_ms.mean

    assert latency("") < latency(":coalesce=off")
    lroc = load_policy("megastation:least_slack=off,reorder=false,over_commit=off").launching
    assert (lroc.least_slack, lroc.reorder, lroc.over_commit, lroc.coalesce) == (0, 0, 0, 1)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        (f"{EXAMPLE}", "name the policy's class"),
        (f"{EXAMPLE}:Farthest", "has no Farthest; it defines Nearest"),
        (f"{EXAMPLE}:megastation", "not a subclass"),
        ("nowhere.py:Mine", "does not exist"),
        ("frame:colour=red", "colour"),
        ("megastation:alpha=2", "alpha is 2"),
    ],
)
def test_a_policy_that_cannot_be_made(name, cause):
    with pytest.raises((ValueError, OSError), match=cause):
        load_policy(name)


def policy_with(**methods):
    return type("Faulty", (Stripe,), methods)


def only_for_decode(answer):
    def place(self, instruction, board):
        return answer(board) if instruction.opcode == "Decode" else board.devices[0]

    return policy_with(place=place)


@pytest.mark.parametrize(
    "pool",
    [{"devices": "cpu"}, {"devices": "sim:a100x2"}, {"devices": "sim:a100", "realtime": False}],
)
@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (
            only_for_decode(lambda board: board.devices[7]),
            "raised IndexError on Decode of symbol 1",
        ),
        (only_for_decode(lambda board: 7), "placed Decode of symbol 1 .* on 7, which is not"),
        (only_for_decode(lambda board: None), "stalled: it never placed Decode of symbol 1"),
        (only_for_decode(lambda b: megastation.Placement(b.devices[0], "all")), "scope 'all'"),
        (policy_with(dispatch=lambda *_: None), "stalled: it never launched Load of symbol 0"),
        (policy_with(dispatch=lambda _, queue, b: queue.launch(None)), "not in the queue"),
        (policy_with(admit=lambda *_: 1 / 0), "raised ZeroDivisionError on frame 0 of RU 0"),
    ],
)
def test_a_faulty_policy_is_named_with_the_instruction(small, pool, policy, cause):
    with pytest.raises(megastation.PolicyError, match=f"policy Faulty .*{cause}"):
        megastation.run(**small, **pool, policy=policy, frames=20)


def test_a_queue_cannot_be_used_while_its_executor_runs(small):
    class Keeper(Stripe):
        kept = None

        def place(self, instruction, board):
            if self.kept is not None and len(self.kept) >= 0:
                list(self.kept)
            return board.devices[0]

        def dispatch(self, queue, board):
            self.kept = queue
            super().dispatch(queue, board)

    with pytest.raises(megastation.PolicyError, match=r"queue of device 0 .* outside its dispatch"):
        megastation.run(**small, devices="cpu", policy=Keeper, frames=20)


def test_a_policy_that_rations_work_has_not_stalled_when_a_frame_is_dropped(small):
    class Rationing(Stripe):
        last = -1.0

        def place(self, instruction, board):
            if board.now < self.last + 0.3e-3:
                return None
            self.last = board.now
            return megastation.Placement(board.devices[0], "symbol")

    report = megastation.run(**small, devices="sim:a100", policy=Rationing, frames=20)
    assert report.drop_reasons["deadline"] > 0 < report.frames.completed


@pytest.mark.parametrize("name", BUILT_IN)
@pytest.mark.slow
def test_the_built_in_policies_conform(name):
    assert [verdict.failure for verdict in check_policy(name)] == [None] * 7


def test_the_check_catches_a_policy_that_keeps_a_lost_device(cli, tmp_path):
    (tmp_path / "keep.py").write_text(
        "import megastation\n"
        "class Keep(megastation.Policy):\n"
        "    kept = None\n"
        "    def place(self, instruction, board):\n"
        "        print('thinking')\n"
        "        self.kept = self.kept or board.devices\n"
        "        return self.kept[instruction.frame % len(self.kept)]\n"
    )
    status, text, _ = cli("check-policy", f"{tmp_path}/keep.py:Keep", "--json")
    failed = [case["case"] for case in json.loads(text)["cases"] if case["failure"]]
    assert (status, failed) == (1, ["devices that come and go"])


@pytest.mark.parametrize("policy", ["auto", "frame", "symbol"])
def test_a_lone_frame_on_one_gpu_is_not_held_back(policy):
    pool = {"devices": "sim:a100x1", "host_time": "paper"}  # which charges no call of a policy
    report = megastation.run("64x32", **pool, policy=policy, burst=True, realtime=False, frames=5)
    assert report.latency_ms.mean < 1.02 * report.lower_bound.latency_ms
