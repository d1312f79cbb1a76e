"""NR cells whose grants change from slot to slot.

`GRANT_SLOTS=1000 pytest tests/megastation/test_nr_grants.py -k random` runs more random ones.
"""

import csv
import json
import os
import random
import runpy
from pathlib import Path

import numpy as np
import pytest

import megastation
from megastation.api import frame_pool
from megastation.kernels.nr.coding import pack
from megastation.kernels.nr.receive import receive
from megastation.kernels.nr.samples import iq_to_grid
from megastation.traffic.nr.config import load_nr_cell
from megastation.traffic.nr.grants import GrantReader
from tests.kernels.nr import random_cells
from tests.stand_ins.fixtures import machine, two_gpus  # noqa: F401

SLOTS = int(os.environ.get("GRANT_SLOTS", 0))
CELL = {"standard": "nr", "antennas": 8, "prbs": 12, "most_layers": 3}
RNTIS = 7, 300, 41, 65000
READER = GrantReader(load_nr_cell(CELL))


def random_grants(rng, side):
    """Up to four users, on two stretches of the carrier that each have their own DM-RS."""
    while True:
        users, cut = [], rng.randint(1, 11)
        for first, stop in rng.sample([(0, cut), (cut, 12)], rng.choice([0, 1, 2, 2, 2, 2])):
            dmrs, ports = random_cells._dmrs(rng)
            for user in random_cells._users(rng, stop - first, ports[: rng.randint(1, 3)]):
                user |= {"first_prb": first + user["first_prb"], "dmrs": dmrs, "rv": 0}
                users.append({key: value for key, value in user.items() if key != "downlink"})
        users = [
            user | {"rnti": rnti} for user, rnti in zip(users, rng.sample(RNTIS, 4), strict=False)
        ]
        try:
            if all(map(random_cells._stands_alone, READER.read(users, side)[1])):
                return users
        except ValueError:
            continue


def write(path, lines):
    path.write_text("".join(json.dumps(line) + "\n" for line in lines))
    return path


def random_lines(count):
    """Each user is first heard on all PRBs and layers, so that any downlink can be precoded."""
    rng = random.Random(count)
    lines = [{"uplink": [{"rnti": rnti, "layers": 3, "mcs": 4}]} for rnti in RNTIS]
    for _ in range(count):
        lines.append({f"{side}link": random_grants(rng, side) for side in ("up", "down")})
    return [{"slot": slot, **line} for slot, line in enumerate(lines)]


def check_random_grants(tmp_path, count, pulled_ms, **pool):
    lines = random_lines(count)
    options = {"grants": write(tmp_path / "grants.jsonl", lines), "snr": 45, "channel": "flat"}
    faults = [f"remove:1@{pulled_ms}ms"] * bool(pulled_ms)
    report = megastation.run(CELL, out=tmp_path / "out", faults=faults, **options, **pool)
    sent = [
        (g["rnti"], s) for line in lines for s in ("up", "down") for g in line.get(f"{s}link", ())
    ]
    assert (report.frames.completed, report.faults.applied) == (len(lines), len(faults))
    assert (report.blocks, report.failed_blocks, report.bit_errors) == (len(sent), 0, 0)
    by_user = {(user.rnti, user.direction): user.blocks for user in report.per_ru[0].users}
    assert by_user == {key: sent.count(key) for key in set(sent)}
    rntis, crc_ok = (np.load(tmp_path / "out" / f"{name}.npy") for name in ("rnti", "crc_ok"))
    for line, own, ok in zip(lines, rntis, crc_ok, strict=True):
        assert own[ok].tolist() == [grant["rnti"] for grant in line["uplink"]]


@pytest.mark.parametrize("is_pulled", [False, True])
def test_random_grants_decode_in_both_directions(tmp_path, is_pulled):
    count = SLOTS or 25
    check_random_grants(tmp_path, count, count / 10 * is_pulled, devices="cpu:2", policy="task")


@pytest.mark.parametrize("is_pulled", [False, True] if SLOTS else [True])
def test_random_grants_on_two_gpus(tmp_path, two_gpus, is_pulled):  # noqa: F811
    count = SLOTS or 4
    check_random_grants(tmp_path, count, 5 * count * is_pulled, devices=two_gpus, policy="task")


def heard_by_users(samples, channel, grants, slot):
    """`channel` is [antenna][layer][subcarrier]."""
    grid, blocks = iq_to_grid(READER.cell, samples, slot % 20), []
    heard = np.einsum("als,ats->lts", channel, grid).astype(np.complex64)
    for user in READER.read(grants, "down")[1]:
        own, heard = np.split(heard, [user.grant.layers])
        blocks.append(pack(receive([user], own / np.abs(own).max(), slot % 20)[0].bits))
    return blocks


@pytest.mark.parametrize("is_gpu", [False, True] if SLOTS else [False])
def test_a_baseband_takes_random_grants_with_one_pool(monkeypatch, request, is_gpu):
    if is_gpu:
        request.getfixturevalue("machine")
    opened, open_pool = [], frame_pool.FramePool._open
    monkeypatch.setattr(frame_pool.FramePool, "_open", lambda *a: opened.append(open_pool(*a)))
    rng, users = random.Random(1), megastation.Transmitter(CELL, channel="flat", snr=45)
    with megastation.Baseband(CELL, devices="cuda:0,1" if is_gpu else "cpu:2") as baseband:
        for slot in range(12 if is_gpu else SLOTS or 12):
            grants = random_grants(rng, "up")
            payload = users.random_payload(slot, grants=grants)
            sent = users.uplink(payload, slot=slot, grants=grants, details=True)
            blocks = baseband.uplink(sent.iq, slot=slot, grants=grants)
            assert [bytes(b.payload) for b in blocks if b.crc_ok] == list(map(bytes, payload))
            if slot == 5:
                baseband.fault("remove:0")
            grants = [grant | {"mcs": 3} for grant in grants]
            payload = [rng.randbytes(n) for n in baseband.block_bytes("down", grants=grants)]
            source = ({}, {"channel": 1e-9 * sent.channel[0]}, {"iq": sent.iq})[slot % 3]
            samples = baseband.downlink(payload, slot=slot, grants=grants, **source)
            if "iq" in source:
                assert samples.shape == (*sent.iq.shape, 2)
                samples = megastation.kernels.nr.samples.split_slot(READER.cell, samples, slot % 20)
            assert (
                list(map(bytes, heard_by_users(samples, sent.channel[0], grants, slot))) == payload
            )
    assert len(opened) == 1


def test_a_cells_own_users_must_fit_its_most_layers_for_a_given_channel():
    with megastation.Baseband(CELL | {"users": 4}, devices="cpu") as baseband:
        payload = list(map(bytes, baseband.block_bytes("down")))
        with pytest.raises(ValueError, match="more layers on a PRB than most_layers"):
            baseband.downlink(payload, channel=np.ones((8, 4, 144), complex))


def test_grants_mean_what_a_cells_users_do():
    users = [
        {"prbs": 8, "layers": 2, "rnti": 2},
        {"first_prb": 4, "ptrs": {}, "downlink": {"mcs": 4}},
    ]
    config = load_nr_cell(CELL | {"users": users, "mcs": 9, "dmrs": {"n_id": 3}}, direction="both")
    for side, own in ("up", config.cell.pusch), ("down", config.cell.pdsch):
        assert GrantReader(config).read(users, side)[1] == own


def test_the_downlink_is_precoded_from_each_prbs_latest_sounding():
    rng, halves = np.random.default_rng(0), [{"prbs": 6, "mcs": 0}, {"first_prb": 6, "mcs": 0}]
    old, new = rng.normal(size=(2, 8, 2)) + 1j * rng.normal(size=(2, 8, 2))
    users, grants = megastation.Transmitter(CELL), [{"mcs": 15}, {"mcs": 15}]
    with megastation.Baseband(CELL, devices="cpu") as baseband:
        payload = [rng.bytes(size) for size in baseband.block_bytes("down", grants=grants)]
        for slot, (channel, keys) in enumerate(
            [(old, {}), (new, halves[0]), (1j * new, halves[1])]
        ):
            if not slot:
                with pytest.raises(ValueError, match="no uplink has been heard from RNTI 1"):
                    baseband.downlink(payload, grants=grants)
            sent = users.uplink(
                users.random_payload(0, grants=[keys] * 2), slot=slot, grants=[keys] * 2
            )
            baseband.uplink(channel @ sent, slot=slot, grants=[keys] * 2)
            samples = baseband.downlink(payload, slot=9, grants=grants)
            heard = heard_by_users(samples, np.repeat(new[..., None], 144, -1), grants, 9)
            assert (list(map(bytes, heard)) == payload) == (slot == 2)


@pytest.mark.parametrize(
    ("again", "is_given"),
    [
        ({"prbs": 9, "mcs": 29, "rv": 2}, True),
        ({"first_prb": 2, "mcs": 3, "rv": 2, "tbs": 2472}, True),
        ({"rbSize": 9, "mcsIndex": 29, "rvIndex": 2, "newDataIndicator": 0}, False),
    ],
)
def test_a_retransmission_may_have_another_allocation(again, is_given):
    users, first = megastation.Transmitter(CELL, channel="flat", snr=-2), [{"prbs": 4, "mcs": 25}]
    first[0]["new_data"] = True
    payload = users.random_payload(0, grants=first)
    again = [again | {"tbs": 8 * len(payload[0])} if "tbs" in again else again]
    with megastation.Baseband(CELL, devices="cpu") as baseband:
        blocks = baseband.uplink(users.uplink(payload, slot=1, grants=first), slot=1, grants=first)
        assert not blocks[0].crc_ok and blocks[0].base_graph == 1
        iq = users.uplink(payload, slot=5, grants=again)
        [block] = baseband.uplink(iq, slot=5, grants=again, earlier=blocks if is_given else None)
        assert block.crc_ok and np.array_equal(block.payload, payload[0])
        with pytest.raises(ValueError, match="but its grant is for new data"):
            baseband.uplink(iq, slot=5, grants=first, earlier=blocks)


def test_a_file_retransmits_with_the_earlier_soft_bits(tmp_path):
    again = {"harq_process": 3, "new_data": False, "prbs": 9, "mcs": 29, "rv": 2}
    lines = [
        {"slot": 2, "grants": [{"prbs": 4, "mcs": 25, "harq_process": 3}]},
        {"slot": 3, "grants": [again]},
    ]
    options = {"grants": write(tmp_path / "g.jsonl", lines), "snr": -2, "channel": "flat"}
    report = megastation.run(CELL, devices="cpu", **options)
    assert (report.blocks, report.block_errors) == (2, 1)
    assert report.harq == {"retransmissions": 1, "recovered": 1}
    assert megastation.run(CELL | {"harq": False}, devices="cpu", **options).block_errors == 2


def test_aerials_pdu_decodes_its_capture(shared, tmp_path):
    yaml = pytest.importorskip("yaml")
    pdus = yaml.safe_load((shared / "oran/payloads/pusch.yaml").read_text())["pusch"]
    capture = shared / "oran/captures/pusch_bfp9_static.pcap"
    for name, place in ("a", {"slot": 14}), ("b", {"slot": 154}), ("c", {"sfn": 263, "slot": 14}):
        grants = write(tmp_path / "grants.jsonl", [place | {"pusch": pdus}])
        options = {"input": capture, "grants": grants, "out": tmp_path / name}
        report = megastation.run({"standard": "nr", "antennas": 2}, devices="cpu", **options)
        assert (report.blocks, report.failed_blocks, report.damaged_frames) == (1, 0, 0)
        block = bytes(np.load(tmp_path / name / "decoded.npy")[0, 0, 0])
        assert block.hex() == "3d0038030038323f".ljust(152, "_").replace("__", "21")


def test_fapis_bitmaps_and_codes():
    pdu = {"RNTI": 9.0, "BWPStart": 2, "rbStart": 1, "rbSize": 6, "mcsTable": 1, "mcsIndex": 4}
    pdu |= {"ulDmrsSymbPos": 0b110000001100, "dmrsPorts": 0b110, "dmrsConfigType": 1, "SCID": 1}
    pdu |= {"pduBitmap": 5, "PTRSTimeDensity": 2, "qamModOrder": 2, "TBSize": 30}
    dmrs = {"symbols": [2, 10], "length": 2, "type": 2, "n_scid": 1}
    ours = {"rnti": 9, "first_prb": 3, "prbs": 6, "mcs_table": 2, "mcs": 4, "ports": [1, 2]}
    ours |= {"dmrs": dmrs, "ptrs": {"time_density": 4}, "tbs": 240}
    assert READER.read([pdu], "up") == READER.read([ours], "up")


@pytest.mark.parametrize("out", ["slots", "air.pcap"])
def test_what_generate_wrote_with_the_mac_decodes(tmp_path, cli, out):
    cell = write(tmp_path / "cell.json", [CELL | {"tdd": "DDDSU", "mac": {"users": 4, "load": 2}}])
    assert cli("generate", cell, "--out", tmp_path / out, "--frames", 30, "--snr", 30)[0] == 0
    saved = "--out", tmp_path / "out", "--save", "channel,symbols,llr"
    status, text, _ = cli("run", "--input", tmp_path / out, "--devices", "cpu", "--json", *saved)
    lines = map(json.loads, next(tmp_path.glob("*/grants.jsonl")).read_text().splitlines())
    by_slot = {line["slot"]: line for line in lines}
    assert status == 0 and len(by_slot) == 30 and json.loads(text)["damaged_frames"] == 0
    assert {slot % 5 for slot, line in by_slot.items() if "uplink" in line} == {3, 4}
    assert {slot % 5 for slot, line in by_slot.items() if "downlink" in line} == {0, 1, 2, 3}
    with (tmp_path / "out" / "users.csv").open() as file:
        rows = [(int(r["frame"]), int(r["rnti"]), r["bit_errors"]) for r in csv.DictReader(file)]
    sent = [(n, g["rnti"], "0") for n, line in by_slot.items() for g in line.get("uplink", ())]
    assert sorted(rows) == sorted(sent)


def test_the_mac_adapts_retransmits_and_repeats_itself():
    def run(snr, **pool):
        keys = {"tdd": "DSU", "mac.users": 3, "mac.load": 5, "mac.bler": 0.5}
        return megastation.run(CELL, set=keys, snr=snr, frames=48, **pool)

    faint, strong = run(5, devices="cpu"), run(25, devices="cpu")
    again = run(5, devices="cpu:2")
    assert (again.bits, again.bit_errors, again.harq) == (faint.bits, faint.bit_errors, faint.harq)
    for side in "up", "down":
        bits = [
            sum(u.bits for u in r.per_ru[0].users if u.direction == side) for r in (faint, strong)
        ]
        assert bits[1] > 1.5 * bits[0] > 0
    harq = faint.harq
    assert harq["recovered"] > 0 and faint.failed_blocks < faint.blocks / 3
    assert faint.failed_blocks == harq["retransmissions"] + harq["abandoned"] + harq["waiting"]


def test_the_models_costs_follow_the_grants(tmp_path):
    def stages(grants):
        path = write(tmp_path / "grants.jsonl", [{"slot": 0, "grants": grants}])
        return megastation.run("nr:16x4", grants=path, devices="sim:a100", frames=8).stage_ms

    full, half, light = (stages([{"prbs": prbs}] * 4) for prbs in (273, 136, 10))
    for opcode in "Equalise", "Demap", "TbDecode":
        assert light[opcode] < 0.6 * half[opcode] and 1.2 < full[opcode] / half[opcode] < 2.2
    assert light["SlotFFT"] == pytest.approx(full["SlotFFT"], rel=0.3)


@pytest.mark.parametrize("direction", ["up", "down", "both"])
def test_a_line_of_grants_serves_the_cells_direction_and_repeats(tmp_path, direction):
    lines = [{"slot": 23, "grants": [{"prbs": 10}, {"downlink": {"mcs": 3}}]}, {"slot": 25}]
    options = {"grants": write(tmp_path / "g.jsonl", lines), "direction": direction, "rus": 2}
    report = megastation.run(CELL, devices="cpu", frames=10, **options)
    assert (report.blocks, report.block_errors) == (32 if direction == "both" else 16, 0)


def test_perfect_csi_follows_the_grants(tmp_path):
    options = {"grants": write(tmp_path / "g.jsonl", random_lines(4)), "snr": 45, "devices": "cpu"}
    report = megastation.run(CELL, csi="perfect", channel="flat", **options)
    assert report.blocks > 8 and report.block_errors == 0


def test_each_layer_of_each_rnti_has_a_user_of_a_channel_file(tmp_path):
    rng = np.random.default_rng(0)
    channel = np.repeat(rng.normal(size=(1, 8, 4, 1)) + 1j * rng.normal(size=(1, 8, 4, 1)), 144, 3)
    np.save(path := tmp_path / "channel.npy", channel)
    uplinks = [{"rnti": 900, "mcs": 9}], [{"rnti": 17, "layers": 2}, {"rnti": 900}]
    lines = [{"slot": slot, "uplink": grants} for slot, grants in enumerate(uplinks)]
    lines.append({"slot": 2, "downlink": uplinks[1]})
    options = {"channel": path, "devices": "cpu", "snr": 40, "out": tmp_path / "out"}
    report = megastation.run(
        CELL, grants=write(tmp_path / "g.jsonl", lines), save="channel", **options
    )
    assert (report.blocks, report.block_errors) == (5, 0)
    heard = np.load(tmp_path / "out" / "channel.npy").mean(axis=-1)
    likeness = abs(
        heard.conj().swapaxes(1, 2)
        @ (channel[0, ..., 0] / np.linalg.norm(channel[0, ..., 0], axis=0))
    )
    assert [likeness[0, 0].argmax(), *likeness[1].argmax(axis=1)] == [2, 0, 1, 2]
    with pytest.raises(ValueError, match=r"has 4 user\(s\), and the grants need 5"):
        megastation.run(CELL, set={"mac.users": 5}, **options | {"out": None})

    users = megastation.Transmitter(CELL, channel=path)
    users.uplink([], grants=[])
    sent = users.uplink(users.random_payload(0, grants=uplinks[0]), grants=uplinks[0], details=True)
    ratios = sent.channel[0, :, 0] / channel[0, :, 0]
    assert np.allclose(ratios, ratios[0, 0], rtol=1e-3)


def test_downlink_users_who_were_not_sounded_are_left_out(tmp_path):
    lines = [
        {"slot": 0, "downlink": [{"mcs": 5}]},
        {"slot": 1, "uplink": [{"rnti": 2}]},
        {"slot": 2, "downlink": [{"mcs": 5}, {"mcs": 5}]},
    ]
    report = megastation.run(CELL, grants=write(tmp_path / "g.jsonl", lines), devices="cpu")
    assert [(u.rnti, u.direction, u.block_errors) for u in report.per_ru[0].users] == [
        (2, "up", 0),
        (2, "down", 0),
    ]
    assert any("2 downlink grant(s) were not sent" in note for note in report.notes)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"format": 2, "slot": 0}', "reads format 1"),
        ('{"slot": 4}\n{"slot": 4}', "line 2 .* slots must rise"),
        ('{"grants": []}', "lacks slot"),
        ('{"slot": 0}\n\n{"slot": 1, "grants": [', "line 3 .* not JSON"),
        ('{"slot": 4, "grants": [{"rbStrat": 3}]}', "did you mean rbStart"),
        ('{"slot": 4, "grants": [{"mcsIndex": 30}]}', "reserved for retransmissions"),
        ('{"slot": 4, "grants": [{"FrequencyHopping": 1}]}', "no frequency hopping"),
        ('{"slot": 4, "grants": [{"rbSize": 3, "prbs": 4}]}', "give only one"),
        ('{"slot": 4, "grants": [{"layers": 2}, {"layers": 2}]}', "most_layers is 3"),
        ('{"slot": 3, "grants": [{}]}', "slot 3 has only symbols 12 to 13"),
        ("", "has no slot"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(tmp_path, text, cause):
    (tmp_path / "g.jsonl").write_text(text)
    with pytest.raises(ValueError, match=cause):
        megastation.run(CELL | {"tdd": "DDDSU"}, grants=tmp_path / "g.jsonl", devices="sim:a100")


def test_the_manuals_mac_gives_stronger_users_a_higher_mcs():
    docs = Path(__file__).parents[2] / "docs"
    source = (docs / "examples" / "mac.py").read_text()
    assert len(source.splitlines()) <= 30 and source in (docs / "grants.md").read_text()
    names = runpy.run_path(str(docs / "examples" / "mac.py"))
    assert names["mcs"][1] > names["mcs"][4] + 4 and names["delivered"] > 200 * 4 * 3000
