"""What is run and moved for a slot follows its grants."""

import json

import numpy as np
import pytest

import megastation
from megastation.devices.host_memory import OperandLayout
from megastation.kernels.nr.assignment import Assignment
from megastation.scheduler.records import ALL_BYTES, SKIPPED
from megastation.traffic.nr.config import load_nr_cell
from megastation.traffic.nr.grants import GrantReader, for_any_grants
from megastation.workloads.nr import NrWorkload
from tests.megastation.test_nr_grants import CELL, write
from tests.stand_ins.fixtures import machine  # noqa: F401

SOUNDING = {"first_symbol": 12, "symbols": 2, "dmrs": {"symbols": [12]}, "mcs": 0}


def moved(up=(), down=(), again=False):
    """By opcode or input, the bytes of `nr:64x8` that cross the link, or the kernels that run."""
    config = load_nr_cell("nr:64x8")
    cell = for_any_grants(config, direction="both", beams_from="channel", harq=True)
    workload, reader, totals = NrWorkload(cell), GrantReader(config), {}
    sides = reader.read(list(up), "up")[1], reader.read(list(down), "down")[1]
    program, plan = workload.program, workload.plan
    sizes = workload.scales(Assignment(plan, *sides), [again] * len(up)).sizes
    for index, (opcode, size) in enumerate(zip(program.opcodes, sizes, strict=True)):
        name, amount = opcode, size != SKIPPED
        if opcode in ("Load", "Store"):
            amount = workload.room_bytes[index] if size == ALL_BYTES else max(size, 0)
            is_load = opcode == "Load"
            name = (
                plan.loads[program.part_of[index]].array
                if is_load
                else f"{program.opcodes[program.sources[index][0]]} out"
            )
        if amount:
            totals[name] = totals.get(name, 0) + amount
    return totals, sides


def test_a_slot_moves_and_runs_only_what_its_grants_need():
    symbol, row = 64 * 4 * (4096 + 288), 64 * 8 * 432
    assert moved()[0] == {}
    down, (_, [sent]) = moved(down=[{"prbs": 20, "layers": 2}])
    assert down.keys() == {
        *("control", "payload", "channel", "TbEncode", "ZfPrecode", "SlotIFFT", "SlotIFFT out")
    }
    assert (down["payload"], down["channel"]) == (sent.payload_bytes, 2 * row)
    assert (down["TbEncode"], down["SlotIFFT out"]) == (1, 14 * symbol)

    up, ([heard], _) = moved([{"prbs": 20}])
    assert not up.keys() & {"soft", "payload", "channel", "ZfPrecode", "SlotIFFT", "SlotIFFT out"}
    assert (up["iq"], up["Estimate out"], up["Equalise"], up["TbDecode"]) == (
        14 * symbol,
        row,
        1,
        1,
    )
    buffer = heard.transport.blocks * heard.transport.buffer_bits
    assert 0 <= up["Combine out"] - buffer < 256
    assert 0 < up["TbDecode out"] - heard.payload_bytes < 256
    assert moved([{"prbs": 20}], again=True)[0] == up | {"soft": up["Combine out"]}
    assert moved([SOUNDING])[0]["iq"] == 2 * symbol


def test_the_model_carries_a_tdd_cell_in_time(tmp_path):
    report = megastation.run("nr:16x4", set={"tdd": "DDDSU"}, devices="sim:a100", frames=50)
    assert (report.frames.completed, report.frames.late) == (50, 0)
    idle = write(tmp_path / "g.jsonl", [{"slot": 0, "grants": [{"prbs": 4}]}, {"slot": 9}])
    [busy], [light] = (
        megastation.run("nr:16x4", devices="sim:a100", frames=50, **options).utilisation
        for options in ({}, {"grants": idle})
    )
    assert light.link_in == pytest.approx(busy.link_in / 10, rel=0.15)


@pytest.mark.parametrize("kernels", ["tuned", "reference"])
def test_no_result_depends_on_what_was_skipped(tmp_path, monkeypatch, kernels):
    """The cell has several parts of each stage. Every slot's memory starts as NaN."""
    monkeypatch.setattr(OperandLayout, "new_slot", lambda self: poisoned(new_slot(self)))
    lines = [
        {"uplink": [SOUNDING | {"first_prb": 80, "prbs": 6}]},
        {"uplink": [{"rnti": 2, "prbs": 5, "symbols": 7}]},
        {"downlink": [{"first_prb": 81, "prbs": 4, "mcs": 3}]},
        {},
    ]
    grants = write(tmp_path / "g.jsonl", [{"slot": n, **line} for n, line in enumerate(lines)])
    cell = {"standard": "nr", "antennas": 32, "prbs": 106, "most_layers": 12}
    options = {"devices": "cpu:2", "policy": "task", "trace": tmp_path / "trace.json", "slots": 4}
    report = megastation.run(cell, grants=grants, kernels=kernels, out=tmp_path / "o", **options)
    assert (report.frames.completed, report.blocks, report.block_errors) == (4, 3, 0)
    downlink = np.load(tmp_path / "o" / "downlink.npy")
    assert [bool(slot.any()) for slot in downlink] == [False, False, True, False]
    trace = json.loads((tmp_path / "trace.json").read_text())
    ran = [(e["args"]["frame"], e["name"]) for e in trace["traceEvents"] if e["ph"] == "X"]
    assert {frame for frame, name in ran if name == "SlotIFFT"} == {2}
    assert 0 < ran.count((0, "SlotFFT")) < ran.count((1, "SlotFFT")) and (2, "SlotFFT") not in ran
    assert ran.count((0, "Equalise")) == ran.count((1, "Equalise")) == 1


new_slot = OperandLayout.new_slot


def poisoned(memory):
    memory[:] = 255
    return memory


def test_a_gpu_retransmits_and_precodes_with_only_those_bytes(tmp_path, machine):  # noqa: F811
    first = {"rnti": 2, "prbs": 4, "mcs": 25, "new_data": True}
    again = first | {"new_data": False, "prbs": 9, "mcs": 29, "rv": 2}
    lines = [
        {"slot": 0, "uplink": [{"mcs": 0}, first]},
        {"slot": 1, "uplink": [again, {"mcs": 0}]},
        {"slot": 2, "downlink": [{"mcs": 0, "prbs": 6}]},
        {"slot": 3},
    ]
    options = {"grants": write(tmp_path / "g.jsonl", lines), "snr": 0, "channel": "flat"}
    report = megastation.run(CELL, devices="cuda:0", out=tmp_path / "o", **options)
    assert (report.blocks, report.block_errors) == (5, 1)
    assert report.harq == {"retransmissions": 1, "recovered": 1}
    downlink = np.load(tmp_path / "o" / "downlink.npy")
    assert [bool(slot.any()) for slot in downlink] == [False, False, True, False]
