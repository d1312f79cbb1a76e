"""NR cells, wherever an Agora cell works."""

import json

import numpy as np
import pytest

import megastation
from megastation.kernels.nr.samples import join_slot
from megastation.scheduler.policies import BUILT_IN
from megastation.traffic.nr.config import load_nr_cell
from megastation.traffic.nr.generator import SlotGenerator, receive_downlink
from megastation.traffic.nr.slots import split_blocks
from tests.kernels.nr.slots import cases
from tests.stand_ins.fixtures import machine, two_gpus  # noqa: F401

SMALL = {"standard": "nr", "antennas": 8, "users": 2, "prbs": 12}
UNLIKE = {
    "standard": "nr",
    "antennas": 8,
    "prbs": 12,
    "users": [
        {"prbs": 8, "layers": 2, "mcs": 22, "mcs_table": 2, "rnti": 70},
        {"first_prb": 4, "mcs": 9, "ptrs": {}, "downlink": {"mcs": 15, "first_prb": 6, "prbs": 5}},
        {"first_prb": 9, "prbs": 3, "ports": [1], "modulation": "QPSK", "rate": 0.2},
    ],
}


def arrays(folder, cell, **options):
    options = {"direction": "both", "snr": 30, "frames": 12} | options
    report = megastation.run(cell, out=folder, **options)
    assert report.frames.completed == options["frames"]
    assert (report.block_errors, report.failed_blocks) == (0, 0) and report.blocks
    return report, [np.load(folder / f"{name}.npy") for name in ("decoded", "crc_ok", "downlink")]


@pytest.mark.parametrize("cell", ["nr:64x8", "nr:16x4"])
def test_the_named_cells_give_the_same_blocks_when_a_device_is_pulled(tmp_path, cell):
    calm, expected = arrays(tmp_path / "calm", cell, devices="cpu", frames=2)
    half = f"remove:0@{calm.latency_ms.mean / 4:.3f}ms"
    _, pulled = arrays(tmp_path / "pulled", cell, devices="cpu:2", frames=2, faults=half)
    assert all(map(np.array_equal, pulled, expected))


@pytest.mark.parametrize("policy", BUILT_IN)
def test_unlike_users_survive_a_lost_device(tmp_path, policy):
    _, expected = arrays(tmp_path / "calm", UNLIKE, devices="cpu")
    pool = {"devices": "sim:a100x3", "compute": True, "realtime": False, "policy": policy}
    faults = ["remove:0@0.1ms", "remove:1@0.3ms"]
    report, pulled = arrays(tmp_path / "pulled", UNLIKE, **pool, faults=faults)
    assert report.faults.replayed and all(map(np.array_equal, pulled, expected))
    up = [user.bits for user in report.per_ru[0].users if user.direction == "up"]
    assert len(set(up)) == 3 and expected[0].shape == (12, 1, 3, max(up) // 8 // 12)


@pytest.mark.parametrize("kernels", ["tuned", "reference"])
def test_a_small_cell_on_two_gpus(tmp_path, two_gpus, kernels):  # noqa: F811
    _, expected = arrays(tmp_path / "cpu", SMALL, devices="cpu", frames=4)
    pool = {"devices": two_gpus, "kernels": kernels, "policy": "task", "frames": 4}
    report, found = arrays(tmp_path / "gpus", SMALL, **pool, faults="remove:1@1ms")
    assert report.faults.applied == 1 and np.array_equal(found[0], expected[0])
    assert np.abs(found[2].astype(int) - expected[2]).max() < 64


@pytest.mark.parametrize("form", ["samples", "grid"])
def test_what_generate_wrote_decodes(tmp_path, cli, form):
    (tmp_path / "cell.json").write_text(json.dumps(UNLIKE))
    flags = "--set", f"input={form}", "--set", "first_slot=18", "--direction", "both", "--frames", 3
    assert cli("generate", tmp_path / "cell.json", "--out", tmp_path / "air", *flags)[0] == 0
    save = "--out", tmp_path / "out", "--save", "channel,symbols,llr"
    status, out, _ = cli("run", "--input", tmp_path / "air", "--devices", "cpu", "--json", *save)
    assert status == 0 and json.loads(out)["bit_errors"] == 0
    assert all(-45 < user["evm_db"] < -20 for user in json.loads(out)["per_ru"][0]["users"])
    sent = np.load(tmp_path / "air" / "uplink_payload.npy")
    assert np.array_equal(np.load(tmp_path / "out" / "decoded.npy")[:, 0], sent)
    assert np.load(tmp_path / "out" / "channel.npy").shape == (3, 8, 4, 144)


def test_a_continuous_recording_is_cut_into_slots(tmp_path):
    config = load_nr_cell(SMALL | {"numerology": 3, "first_slot": 3})
    slots = list(map(SlotGenerator(config.cell, first_slot=3).frame, range(3)))
    stream = [join_slot(config.cell, each.iq, 3 + n) for n, each in enumerate(slots)]
    assert len({each.shape for each in stream}) == 2  # slot 4 has a long prefix
    np.save(tmp_path / "air.npy", np.concatenate([*stream, stream[0][:, :99]], axis=1) @ [1, 1j])
    report = megastation.run(config.config, input=tmp_path / "air.npy", devices="cpu")
    assert (report.blocks, report.failed_blocks, report.bit_errors) == (6, 0, None)


def pusch_cell(case):
    dmrs = dict(case["dmrs"], additional=case["dmrs"]["additional_position"])
    user = {"ports": dmrs.pop("ports"), "rnti": case["rnti"], "n_id": case["n_cell_id"]}
    del dmrs["additional_position"], dmrs["symbols"]
    keys = {key: case[key] for key in ("prbs", "mcs", "mcs_table")}
    return {"antennas": 8, "input": "grid", "users": [user], "dmrs": dmrs, **keys}


def test_sionnas_reference_slots_decode_from_a_grid(shared):
    chosen = [case for case in cases(shared, "pusch_slots") if case["prbs"] < 100][1::2]
    for case in chosen:
        layers, rng = len(case["grid"]), np.random.default_rng(0)
        mixing = rng.normal(size=(8, layers)) + 1j * rng.normal(size=(8, layers))
        with megastation.Baseband(pusch_cell(case), devices="cpu") as baseband:
            [block] = baseband.uplink(mixing @ case["grid"].swapaxes(0, 1), slot=case["slot"])
        assert block.crc_ok and np.array_equal(np.unpackbits(block.payload), case["payload"])
    assert chosen


@pytest.mark.parametrize("fault", [None, "remove:0"])
def test_a_retransmission_recovers_a_block(fault):
    cell = load_nr_cell(SMALL | {"harq": True}).cell
    users = SlotGenerator(cell, snr_db=-1, seed=1)
    first = users.frame(0)
    sent = split_blocks(cell.pusch, first.uplink_payload)
    with megastation.Baseband(SMALL, devices="cpu:2") as baseband:
        blocks = baseband.uplink(first.iq)
        assert not any(block.crc_ok for block in blocks)
        if fault:
            baseband.fault(fault)
        again = users.frame(1, [(block, 2) for block in sent]).iq
        assert not any(block.crc_ok for block in baseband.uplink(again, slot=1, rv=2))
        one = baseband.uplink(again, slot=1, rv=2, earlier=[None, blocks[1]])
        both = baseband.uplink(again, slot=1, rv=2, earlier=blocks)
    assert [block.crc_ok for block in (*one, *both)] == [False, True, True, True]
    assert all(np.array_equal(block.payload, own) for block, own in zip(both, sent, strict=True))


def test_generated_users_retransmit_through_faults():
    options = {"set": {"harq": True}, "snr": -1, "frames": 40, "realtime": False, "compute": True}
    report = megastation.run(SMALL, devices="sim:a100x2", faults="remove:0@1ms", **options)
    harq = report.harq
    assert report.faults.replayed and harq["recovered"] > 20 and not harq["abandoned"]
    assert report.failed_blocks == harq["retransmissions"] + harq["waiting"]


def test_baseband_precodes_for_users_and_gives_details():
    cell = load_nr_cell(UNLIKE, direction="both").cell
    slot = SlotGenerator(cell, snr_db=30).frame(5)
    blocks = split_blocks(cell.pdsch, slot.downlink_payload)
    with megastation.Baseband(UNLIKE, devices="cpu") as baseband:
        assert baseband.block_bytes("down") == [len(block) for block in blocks]
        samples = baseband.downlink(list(map(bytes, blocks)), slot.iq, slot=5)
        stream = baseband.downlink(blocks, join_slot(cell, slot.iq, 5), slot=5)
        first, *_ = baseband.uplink(slot.iq, slot=5, details=True)
        with pytest.raises(ValueError, match="of the sizes"):
            baseband.downlink(blocks[::-1], slot.iq)
        with pytest.raises(ValueError, match="set input to grid"):
            baseband.uplink(np.zeros((14, 8, 144), complex))
        with pytest.raises(ValueError, match="that user's grant"):
            baseband.uplink(slot.iq, slot=5, earlier=[None, first, None])
    assert all(user.ok for user in receive_downlink(cell, slot, samples, 30, 0))
    assert np.array_equal(stream, join_slot(cell, samples, 5))
    estimate, true = first.channel[..., :96].ravel(), slot.channel[:, :2, :96].ravel()
    assert abs(np.vdot(estimate, true)) > 0.99 * np.linalg.norm(estimate) * np.linalg.norm(true)
    assert first.llr.size == 8 * first.symbols.size and first.sinr_db > 25


def test_scenarios_sweeps_and_plans_take_nr_cells(tmp_path, cli):
    scenario = {"rus": [{"cell": "nr:16x4", "direction": "both"}, {"cell": "64x16"}]}
    report = megastation.run(scenario=scenario, devices="sim:a100x4", frames=50)
    assert report.mimo == "mixed" and report.frames.completed == 100
    assert report.per_ru[0].latency_ms.mean >= report.per_ru[0].lower_bound.latency_ms > 0.46
    (tmp_path / "cell.json").write_text(json.dumps(SMALL))
    flags = "--mimo", tmp_path / "cell.json", "--devices", "cpu", "--frames", 8, "--json"
    runs = json.loads(cli("bench", *flags, "--snr", "-5,25")[1])["runs"]
    assert [run["block_errors"] == run["blocks"] for run in runs] == [True, False]
    assert json.loads(cli("plan", "nr:16x4", "--json")[1])["feasible"]
    assert "TbDecode" in cli("explain", "nr:16x4")[1]


def test_a_sweep_tells_an_nr_cell_from_agoras_of_the_same_size(cli, tmp_path):
    flags = "--mimo", "nr:16x4,16x4", "--devices", "sim:a100x1", "--frames", 5, "--out", tmp_path
    cli("bench", *flags)
    sweep = json.loads((tmp_path / "report.json").read_text())
    assert [row["point"]["mimo"] for row in sweep["summary"]] == ["nr:16x4", "16x4"]
    assert [run["standard"] for run in sweep["runs"]] == ["nr", "agora"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "nr:64"], "not an NR size"),
        (["run", "nr:64x13"], "no DM-RS port is free"),
        (["run", "nr:4x8"], "8 layers, more than the 4 antenna"),
        (
            ["run", "nr:8x2", "--set", "users.1.ports=[0]", "--set", "users.0.ports=[1000]"],
            "port 0",
        ),
        (["run", "nr:8x2", "--set", "mcs=29"], "user 0's uplink"),
        (["run", "nr:8x2", "--set", "msc=2"], "did you mean mcs?"),
    ],
)
def test_refusals_name_the_cause(cli, arguments, cause):
    status, _, error = cli(*arguments)
    assert status == 2 and cause in error
