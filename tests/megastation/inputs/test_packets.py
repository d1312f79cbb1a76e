"""Captures and UDP, through the commands."""

import csv
import gzip
import json
import re
import socket
import subprocess
import sys
from contextlib import closing, contextmanager

import numpy as np
import pytest

import megastation
from megastation.devices.pools import parse_devices
from megastation.devices.wall import WallPool
from megastation.inputs import live
from megastation.inputs.listener import Listener, Silence
from megastation.inputs.overload import OverloadGuard
from megastation.traffic.cells import load_cell
from megastation.traffic.fronthaul.assembler import Assembly, Closed
from megastation.traffic.fronthaul.ports import Ports, parse_endpoint
from megastation.workloads.base import HostRu
from megastation.workloads.cell import CellWorkload

RECORD = 16 + 42 + 2240  # bytes of each packet in Agora's capture
linux = pytest.mark.skipif(sys.platform != "linux", reason="live packets need Linux")


@pytest.fixture
def case(shared):
    return shared / "agora" / "cases" / "ul_8x2_udp"


@pytest.fixture
def cell(small):
    return [small["cell"], *(f"--set={key}={value}" for key, value in small["set"].items())]


@pytest.fixture
def run(cli):
    def report(*arguments):
        status, text, errors = cli("run", "--devices", "cpu", "--json", *arguments)
        assert status == 0, errors
        return json.loads(text)

    return report


def counts(report):
    return {name: n for name, n in report["packets"].items() if n and name != "overdue_frames"}


@pytest.mark.parametrize("name", ["sender.pcap", "sender_12bit.pcap"])
def test_agoras_captures_decode(run, case, tmp_path, name):
    truth = case / "LDPC_orig_ul_data_512_ant2.bin"
    report = run("--input", case / name, "--truth", truth, "--out", tmp_path)
    assert (report["bits"], report["bit_errors"], counts(report)) == (1568, 0, {"received": 72})
    assert (report["frames"]["completed"], report["distinct_frames"]) == (3, 1)
    assert np.load(tmp_path / "decoded.npy").tobytes() == 3 * truth.read_bytes()
    report = run("--input", case / name, "--frames", 2, "--burst")
    assert (report["frames"]["completed"], report["bit_errors"]) == (2, None)


def test_a_model_reads_a_capture_at_its_own_times(run, case):
    report = run(
        "--input", case / "sender.pcap", "--truth", case, "--devices=sim:a100", "--compute"
    )
    assert (report["frames"]["completed"], report["bit_errors"]) == (3, 0)
    assert 50 < report["latency_ms"]["mean"] < 70  # three symbols of a 100 ms frame of five


def test_a_damaged_copy_decodes_and_is_flagged(run, case, tmp_path):
    data = (case / "sender.pcap").read_bytes()
    records = [data[at : at + RECORD] for at in range(24, len(data), RECORD)]
    ahead = records[30][:58] + (1000).to_bytes(4, "little") + records[30][62:]
    order = [*records[:2], *records[3:30], records[28], ahead, *records[31:], records[30]]
    order.insert(40, order.pop())
    (tmp_path / "damaged").write_bytes((data[:24] + b"".join(order))[:-1000])
    arguments = "--input", tmp_path / "damaged", "--truth", case, "--out", tmp_path / "out"
    report = run(case / "config.json", *arguments)
    assert (report["frames"]["completed"], report["bit_errors"]) == (3, 0)
    ones = dict.fromkeys(["duplicate", "reordered", "truncated", "far_ahead"], 1)
    assert counts(report) == {"received": 70, "missing": 2} | ones
    rows = csv.DictReader((tmp_path / "out" / "frames.csv").read_text().splitlines())
    assert [bool(row["damage"]) for row in rows] == [True, False, True]
    assert any("mid-packet" in note for note in report["notes"])


@pytest.mark.parametrize(
    "setting", ["cells=4", "iq_bits=12", "iq_bits=8", "fft_in_rru=true", "max_frame=1"]
)
def test_a_generated_capture_decodes_as_the_frames_themselves(cli, run, cell, tmp_path, setting):
    flags, out = [*cell, "--set", setting, "--frames", 13], tmp_path / "made.pcap"
    assert cli("generate", *flags, "--out", out)[0] == 0
    report, direct = run("--input", out), run(*flags)
    assert (report["bits"], report["bit_errors"]) == (direct["bits"], 0)
    evm = [[user["evm_db"] for user in each["per_ru"][0]["users"]] for each in (report, direct)]
    assert evm[0] == pytest.approx(evm[1], abs=0.01)
    assert run("--input", out, "--truth", "generated", "--seed", 1)["bit_errors"] > 0
    assert "--overwrite" in cli("generate", *flags, "--out", out)[2]


@pytest.mark.parametrize("pool", [[], ["--devices=sim:a100", "--compute"]])
def test_a_gap_and_a_join_cost_no_intact_frame(cli, run, cell, tmp_path, pool):
    assert cli("generate", *cell, "--frames", 55, "--out", tmp_path / "a.pcap")[0] == 0
    data = (tmp_path / "a.pcap").read_bytes()
    frame = (len(data) - 24) // 55
    gapped = data[: 24 + 2 * frame] + data[24 + 47 * frame :]
    (tmp_path / "a.pcap.gz").write_bytes(gzip.compress(gapped + data[: 24 + 30 * frame], 1))
    report = run("--input", tmp_path / "a.pcap.gz", *pool)
    assert (report["frames"]["completed"], report["frames"]["dropped"]) == (40, 0)
    assert (report["bit_errors"], report["damaged_frames"]) == (0, 0)
    assert (report["packets"]["lost_frames"], report["packets"]["restarts"]) == (45, 1)
    assert "45 of the sender's frames" in " ".join(report["notes"])


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("run 8x2 --input {case}/sender.pcap", "2240 bytes"),
        ("run 8x2 --input udp://:8000 --rus 2", "ports of its own"),
        ("run 8x2 --input {case}/config.json", "not a pcap"),
        ("run 8x2 --input absent.pcap", "does not exist"),
        ("run --input udp://:0", "name the cell"),
        ("run 8x2 --input udp://:0 --devices sim:a100 --compute", "cannot take UDP"),
        ("send 8x2 --to :0", "above 0"),
        ("send 8x2 --to :0 --frame-time 0", "milliseconds"),
        ("generate 256x8 --out {out}/huge.pcap --frames 4000000000", "free"),
    ],
)
def test_bad_input_names_its_cause(cli, case, tmp_path, arguments, cause):
    status, text, errors = cli(*arguments.format(case=case, out=tmp_path).split())
    assert (status, text) == (2, "") and cause in errors
    assert not list(tmp_path.iterdir())


@contextmanager
def baseband(*arguments):
    """Another process that listens on free ports. Yields the first, and a way to its report."""
    command = [sys.executable, "-m", "megastation", "run", "--input=udp://:0", "--devices=cpu"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*command, "--json", *map(str, arguments)], **pipes) as process:
        try:
            port = re.search(r"listening on udp://127.0.0.1:(\d+)", process.stderr.readline())[1]
            yield port, process, lambda: json.loads(process.communicate(timeout=60)[0])
        finally:
            process.kill()


@linux
def test_send_to_run_and_the_downlink_back(cli, cell, tmp_path):
    with closing(Ports(parse_endpoint(":0", 0, 16), 16)) as radios:
        flags = [*cell, "--direction=both", f"--set=bs_rru_port={radios.endpoint.port}"]
        flags += ["--frames=20", "--seed=3"]
        own = "--truth=generated", "--no-realtime", "--out", tmp_path / "live"
        with baseband(*flags, *own) as (port, _, finish):
            status, text, _ = cli("send", *flags, "--to", f":{port}", "--frame-time=5", "--json")
            report = finish()
        assert (status, json.loads(text)["packets"]) == (0, 960)
        assert (report["frames"]["completed"], report["bit_errors"]) == (20, 0)
        assert counts(report) == {"received": 960, "downlink_sent": 640}
        radios.sockets[5].settimeout(5)
        packets = [radios.sockets[5].recv(9999) for _ in range(40)]
    assert cli("run", *flags, "--devices=cpu", "--out", tmp_path / "direct")[0] == 0
    expected = np.load(tmp_path / "direct" / "downlink.npy")
    assert sorted(packets) == [
        np.array([frame, 3 + row, 0, 5] + [0] * 12, "<u4").tobytes() + symbol[5].tobytes()
        for frame in range(20)
        for row, symbol in enumerate(expected[frame])
    ]


@linux
def test_a_signal_ends_a_run_that_has_heard_nothing(cell):
    with baseband(*cell) as (_, process, finish):
        process.terminate()
        report = finish()
    assert report["interrupted"] and report["frames"]["offered"] == 0


@linux
def test_silence_closes_the_last_frame_and_ends_the_run(case, monkeypatch):
    data, start = (case / "sender.pcap").read_bytes(), live.Live.start

    def send_early(self, *arguments):
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as radio:
            for index, at in enumerate(range(24, len(data) - RECORD, RECORD)):
                to = "127.0.0.1", self._ports.endpoint.port + index % 8
                radio.sendto(data[at + 58 : at + RECORD], to)
        return start(self, *arguments)

    monkeypatch.setattr(live.Live, "start", send_early)
    flags = {"truth": case, "devices": "cpu", "realtime": False, "idle_exit": 0.1}
    report = megastation.run(input="udp://:0", **flags).to_dict()
    assert (report["frames"]["completed"], report["bit_errors"]) == (3, 0)
    assert counts(report) == {"received": 71, "missing": 1}
    assert "without a packet" in " ".join(report["notes"])


@linux
def test_a_loopback_listener_keeps_its_downlink_on_loopback():
    config = load_cell("2x1", {"bs_rru_addr": "192.0.2.1"}, "down")
    with closing(Ports(parse_endpoint(":0", 0, 2), 2)) as ports:
        target = live.Live(
            megastation.settings.run.Settings(), config, Listener(ports, Silence(5))
        ).downlink_to
    assert target[1:] == ("127.0.0.1", 9000)


@pytest.mark.parametrize(("work", "sheds"), [(0.008, False), (0.02, True)])
def test_a_backlog_waits_for_slots_unless_the_pool_never_catches_up(monkeypatch, work, sheds):
    """A frame comes every 10 ms for 6 s, and the first 250 ms of them are found at once."""
    monkeypatch.setattr(Listener, "start", lambda *_: None)
    config, now, sent, offers = load_cell("2x1"), 0.25, 0, []
    settings = megastation.settings.run.Settings(frames=600)
    listener = Listener(Ports(parse_endpoint(":0", 0, 2), 2), Silence(5))
    with (
        closing(WallPool({}, tables=None)) as pool,
        closing(live.Live(settings, config, listener)) as feed,
    ):
        pool.inbox.epoch, pool.now = 0, lambda: now
        feed.prepare([HostRu(CellWorkload(config.cell), 6, 4e-3, True)], parse_devices("cpu"))
        feed.start(pool, realtime=True, burst=False)
        while not feed.has_ended:
            for number in range(sent, sent := min(int(now / 0.01) + 1, 600)):
                feed.queue.append(
                    Closed(Assembly(number, number, 0, None), (0,), number * 0.01, True)
                )
            if arrivals := feed.take(now, lambda ru: max(6 - len(feed.unreleased), 0)):
                offers.append((now, *arrivals))
                if len(feed.unreleased) > 6:
                    feed.dropped(0, arrivals[0].frame)
                    feed.release(0, arrivals[0].frame)
            else:
                now += work
                if feed.unreleased:
                    feed.release(0, min(feed.unreleased))
    assert [(offer.frame, offer.time) for _, offer, _ in offers] == [
        (n, n * 0.01) for n in range(600)
    ]
    strict = [time for time, offer, symbols in offers if not (symbols.overdue and offer.grace)]
    if sheds:
        assert strict[0] == pytest.approx(2.25, abs=0.03) and strict[-1] == offers[-1][0] < 6.1
    else:
        assert not strict and feed.overdue_frames > 25


def test_shedding_starts_at_once_on_damage_and_ends_with_the_drops():
    backlog = OverloadGuard(4e-3, may_shed=True)
    assert backlog.lets_through(0, has_slot=True, is_damaged=True) and not backlog.is_shedding
    assert not OverloadGuard(4e-3, may_shed=False).lets_through(0, has_slot=False, is_damaged=True)
    assert backlog.lets_through(0, has_slot=False, is_damaged=True)
    assert backlog.lets_through(0.9, False, False) and not backlog.lets_through(1.1, False, False)
    shedding = []
    for half_second in range(60):
        backlog.lets_through(now := 2 + half_second / 2, half_second > 0, is_damaged=True)
        backlog.dropped(now)
        shedding.append(backlog.is_shedding)
    assert shedding == [True] * 40 + [False] * 20


def test_a_policy_admits_a_slow_senders_frame_by_the_deadline_that_it_will_have(case):
    class Watching(megastation.Policy):
        def admit(self, frame, board):
            allowed.append(frame.deadline - frame.start)
            return True

        def place(self, instruction, board):
            return board.devices[0]

    allowed = []
    flags = {"devices": "sim:a100", "compute": True, "policy": Watching(), "deadline": 5}
    megastation.run(input=case / "sender.pcap", **flags)
    assert allowed[0] > 1 and all(0.05 < each < 0.08 for each in allowed[1:]) and len(allowed) == 3
