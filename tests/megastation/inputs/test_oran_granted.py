"""Changing grants over eCPRI and UDP."""

import json
import random

import pytest

from megastation.traffic.nr.config import load_nr_cell
from megastation.traffic.nr.schedule import with_grants
from megastation.traffic.oran.rounds import GrantedPackets
from tests.megastation.inputs.test_oran import live, settings
from tests.megastation.test_nr_grants import write

CELL = "nr:4x2", *settings(prbs=11, compression="bfp9", harq="true")
TDD = *CELL, *settings(tdd="DDDSU"), "--set", "mac.load=2"


def counts(report):
    return report["frames"]["completed"], report["blocks"], report["bit_errors"]


def test_a_file_is_played_again_with_its_downlinks_and_retransmissions(cli, tmp_path):
    first = {"rnti": 2, "prbs": 4, "mcs": 27, "new_data": True}
    lines = [
        {"sfn": 300, "slot": 17, "downlink": [{"mcs": 0}]},
        {"sfn": 300, "slot": 18, "uplink": [{"mcs": 0}, first]},
        {"sfn": 300, "slot": 19, "downlink": [{"mcs": 0, "prbs": 6}]},
        {"sfn": 303, "slot": 2, "uplink": [{"rnti": 2, "new_data": False, "mcs": 29, "rv": 2}]},
    ]
    both = "--grants", write(tmp_path / "g.jsonl", lines), "--frames", 12
    air = "--snr", 10, "--channel", "flat"
    report, sent = live(cli, [*both, "--truth", "generated"], [*both, *air], CELL)
    assert (*counts(report)[:2], report["failed_blocks"], sent["frames"]) == (12, 9, 3, 12)
    assert report["harq"] == {"retransmissions": 3, "recovered": 3}
    assert report["block_errors"] == 3 and not report["packets"]["missing"]
    # Only the very first downlink comes before any sounding.
    assert report["packets"]["downlink_sent"] == 5 * 15 * 4
    assert any("1 downlink grant(s) were not sent" in note for note in report["notes"])


def test_both_ends_run_the_same_mac(cli):
    both = "--frames", 30, "--seed", 3
    report, sent = live(cli, [*both, "--truth", "generated"], [*both, "--frame-time", 2], TDD)
    frames, blocks, errors = counts(report)
    assert (frames, errors, sent["frames"]) == (30, 0, 30) and blocks > 12
    assert report["packets"]["downlink_sent"] > 15 * 15 * 4


@pytest.mark.parametrize("name", ["a.pcap", "slots"])
def test_send_repeats_what_generate_scheduled(cli, tmp_path, name):
    cell = *TDD[:1], *settings(prbs=11), *TDD[-4:]
    assert cli("generate", *cell, "--frames", 15, "--snr", 40, "--out", tmp_path / name)[0] == 0
    truth = tmp_path / name.replace("pcap", "truth")
    lines = [json.loads(line) for line in (truth / "grants.jsonl").read_text().splitlines()]
    slots = 2 * sum("uplink" in line or "downlink" in line for line in lines)
    listener = "--frames", slots, "--truth", truth, *settings(compression="bfp9")
    report, _ = live(cli, listener, ["--frames", slots, "--input", tmp_path / name], cell)
    assert counts(report) == (slots, 2 * sum(len(line.get("uplink", ())) for line in lines), 0)


@pytest.mark.parametrize("count", [1, 20, 21, 130, 6000])
def test_a_packets_own_number_finds_its_line(tmp_path, count):
    rng = random.Random(count)
    first = rng.randrange(20_000)
    numbers = sorted({first, first + count - 1, *rng.choices(range(first, first + count), k=6)})
    lines = [
        {"slot": n, "downlink" if i % 3 == 1 else "uplink": [{}]} for i, n in enumerate(numbers)
    ]
    config = with_grants(load_nr_cell("nr:4x2", {"prbs": 11}), write(tmp_path / "g.jsonl", lines))
    packets, shift, offered = GrantedPackets(config, None, 0), first % 5120 - first, []
    for line in lines:
        assert packets.grants(line["slot"] + shift).number == line["slot"]
        if "uplink" in line:
            offered += packets.with_downlinks(line["slot"] + shift, max(offered, default=None))
    assert offered == [number + shift for number in numbers]
    restart = 10_240 if count > 5120 else 5120
    assert packets.grants(numbers[-1] + shift + restart).number == numbers[-1]
