"""UCI, mapping type B and transform precoding, as users reach them."""

import csv
import json

import numpy as np
import pytest

import megastation
from megastation.traffic.nr.config import load_nr_cell
from megastation.traffic.nr.grants import GrantReader

CELL = {"standard": "nr", "antennas": 4, "prbs": 12, "most_layers": 2}
USERS = [
    {"prbs": 6, "mcs": 1, "transform_precoding": True, "pi2_bpsk": True, "uci": {"ack": 1}},
    {"first_prb": 6, "prbs": 4, "mapping": "B", "first_symbol": 3, "uci": {"ack": 3, "csi1": 12}},
    {"first_prb": 10, "mcs": 4, "uci": {"csi1": 6, "csi2": 21, "alone": True}},
]
USERS[1] |= {"mcs": 9, "dmrs": {"additional": 2}}


def rows(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def test_aerials_slot_gives_its_bytes_and_csi(shared, tmp_path):
    yaml = pytest.importorskip("yaml")
    (pdu,) = yaml.safe_load((shared / "oran/payloads/ucionpusch.yaml").read_text())["pusch"]
    grants, cell = tmp_path / "grants.jsonl", {"standard": "nr", "antennas": 2}
    options = {"input": shared / "oran/captures/uci_on_pusch_bfp14_dynamic.pcap", "grants": grants}
    grants.write_text(json.dumps({"slot": 4, "pusch": [pdu]}))
    with pytest.raises(ValueError, match="csiPart2BitLength"):
        megastation.run(cell, devices="cpu", **options)
    grants.write_text(json.dumps({"slot": 4, "pusch": [pdu | {"csiPart2BitLength": 4}]}))
    report = megastation.run(cell, devices="cpu", **options, out=tmp_path / "out")
    assert (report.failed_blocks, report.per_ru[0].users[0].failed_uci) == (0, 0)
    block = bytes(np.load(tmp_path / "out/decoded.npy")[0, 0, 0])
    assert block == bytes.fromhex("3d003803003f323f").ljust(437, b"\x21")
    (row,) = rows(tmp_path / "out/users.csv")
    assert (row["ack"], row["csi1"], len(row["csi2"])) == ("", "0b111010", 6)


def test_what_users_send_comes_out_of_a_baseband():
    uci = [{"ack": [1]}, {"ack": [0, 1, 1], "csi1": [1, 0, 0] * 4}, {"csi2": [1, 1, 0] * 7}]
    impair = {"cfo": "200hz", "delay": "0.5us"}
    users = megastation.Transmitter(CELL, channel="tdl-a", snr=15, impair=impair)
    payload = users.random_payload(0, grants=USERS)
    iq = users.uplink(payload, slot=5, grants=USERS, uci=uci)
    noise = np.random.default_rng(0).normal(size=(*iq.shape, 2)) @ [1, 1j]
    with megastation.Baseband(CELL, devices="cpu") as baseband:
        heard, silent = (baseband.uplink(each, slot=5, grants=USERS) for each in (iq, noise))
    for block, sent, fields in zip(heard, payload, uci, strict=True):
        assert block.crc_ok and np.array_equal(block.payload, sent)
        assert {name: getattr(block.uci, name).tolist() for name in fields} == fields
    assert not len(heard[2].payload) and not heard[2].uci.csi1.any()
    for block in silent:
        assert not block.crc_ok and all(bits is None or not len(bits) for bits in block.uci)
    with pytest.raises(ValueError, match=r"uci\[0\] must have"):
        users.uplink(payload, grants=USERS, uci=[{"ack": [1, 1]}, None, None])


@pytest.mark.parametrize("users", [USERS, USERS[2:]])
def test_a_run_counts_the_fields_that_fail(tmp_path, users):
    cell, options = CELL | {"users": users}, {"devices": "cpu", "frames": 3, "save": "symbols"}
    report = megastation.run(cell, **options, out=tmp_path / "a")
    assert report.block_errors == 0
    assert all(user.failed_uci == 0 and user.evm_db < -15 for user in report.per_ru[0].users)
    assert len(rows(tmp_path / "a/users.csv")[-1]["csi2"]) == 23
    report = megastation.run(cell, **options, snr=-30, out=tmp_path / "b")
    assert report.failed_blocks == 3 * len(users) and report.per_ru[0].users[-1].failed_uci == 6


def test_the_downlink_leaves_out_what_only_the_uplink_has():
    cell = CELL | {"users": USERS[:2], "direction": "both"}
    assert megastation.run(cell, devices="cpu", frames=2, channel="flat").block_errors == 0


@pytest.mark.parametrize(
    ("keys", "symbols"),
    [
        ({"symbols": 2}, (0,)),
        ({"first_symbol": 7, "dmrs": {"additional": 1}}, (7, 11)),
        ({"first_symbol": 2, "symbols": 10, "dmrs": {"additional": 2}}, (2, 6, 10)),
        ({"dmrs": {"additional": 1}}, (0, 10)),
        ({"first_symbol": 1, "dmrs": {"additional": 1, "length": 2}}, (1, 2, 10, 11)),
    ],
)
def test_type_b_has_the_standards_dmrs(keys, symbols):
    cell = load_nr_cell("nr:2x1", {"mapping": "B", **keys}).cell
    assert cell.uplink[0].dmrs_symbols == symbols


def test_fapis_names_for_them():
    pdu = {"rbSize": 6, "mcsTable": 4, "mcsIndex": 2, "qamModOrder": 1, "TransformPrecoding": 0}
    pdu |= {"puschIdentity": 7, "DmrsScramblingId": 9, "groupOrSequenceHopping": 1, "pduBitmap": 2}
    pdu |= {"harqAckBitLength": 2, "betaOffsetHarqAck": 3, "alphaScaling": 1, "betaOffsetCsi1": 99}
    ours = {"prbs": 6, "mcs_table": 3, "mcs": 2, "transform_precoding": True, "pi2_bpsk": True}
    ours |= {"uci": {"ack": 2, "beta_ack": 3.125, "scaling": 0.65, "alone": True}}
    ours |= {"dmrs": {"n_id": 7, "hopping": "group"}}
    reader = GrantReader(load_nr_cell(CELL))
    assert reader.read([pdu], "up") == reader.read([ours], "up")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"transform_precoding": True, "prbs": 7}, "prime factors"),
        ({"transform_precoding": True, "layers": 2}, "layers, with transform_precoding"),
        ({"modulation": "pi/2-BPSK", "rate": 0.2}, "needs transform_precoding"),
        ({"uci": {"csi2": 4}}, "without part 1"),
        ({"uci": {"csi1": 400}, "prbs": 1, "mcs": 0}, "leaves it only"),
        ({"uci": {"ack": 9, "csi1": 100}, "prbs": 1, "mcs": 0}, "only|no room"),
    ],
)
def test_what_the_standard_forbids_is_refused(keys, message):
    with pytest.raises(ValueError, match=message):
        load_nr_cell(CELL | {"users": [keys]})
