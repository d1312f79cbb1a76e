"""The splits. Every socket here is on loopback, and belongs to a radio that the test started."""

import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest

from megastation.apps.common.engine import Engine
from megastation.apps.split import fronthaul, paper, runs, wire
from megastation.apps.split.phy_blocks import OFFLOADS, ROUTES, SPLITS, PhyBlocks, Point
from megastation.apps.split.process import RadioProcess
from megastation.apps.split.radio import Radio
from megastation.apps.split.setup import Setup
from megastation.apps.split.wire import Datagram, MessageKind, Plane
from megastation.traffic.fronthaul.ports import Ports, parse_endpoint
from tests.stand_ins.fixtures import machine, two_gpus  # noqa: F401

SMALL = Setup(spacing_khz=30, prbs=24, fft_size=512, modulation="16QAM", code_rate=0.5)
FLAGS = ["--spacing=30", "--prbs=24", "--fft=512", "--modulation=16qam", "--code-rate=1/2"]
POOL = {"devices": "cpu", "threads": 1}


@pytest.fixture
def radio():
    """In a thread, so that a test can look inside it."""
    done = threading.Event()

    def serve():
        while not done.is_set():
            served.serve(0.02)

    with closing(Ports(parse_endpoint("0", 0, 3), 3)) as ports, Engine(slots=1, **POOL) as engine:
        served, thread = Radio(ports, engine), threading.Thread(target=serve)
        served.endpoint = ports.endpoint
        thread.start()
        yield served
        done.set()
        thread.join()


@pytest.fixture
def server(radio):
    with runs.open_server(radio.endpoint, 0, 0, **POOL) as opened:
        yield opened


def payload_for(setup, seed=0):
    return np.random.default_rng(seed).bytes(setup.pdsch.channel.payload_bytes)


def test_the_authors_slot_is_reproduced_and_decodes(shared):
    theirs = np.load(shared / "recordings/helix_slot.npz")
    payload, waveform = np.packbits(theirs["payload"]), theirs["waveform"].ravel()
    with Engine(slots=1, **POOL) as engine:
        chain = PhyBlocks(Setup(), engine)
        for point, ours, name in (
            (Point.CODED, "coded", "coded"),
            (Point.GRID, "grid", "grid"),
            (Point.SENT, "iq", "waveform"),
        ):
            sent = chain.run(Point.PAYLOAD, point, {"payload": payload}, 0)[0][ours]
            assert np.allclose(sent.ravel(), theirs[name].ravel(), atol=1e-6)
        decoded, side = chain.run(Point.SENT, Point.DECODED, {"iq": waveform}, 0)  # through the air
    assert decoded["good"] and np.array_equal(decoded["payload"], payload)
    assert side.snr_db == pytest.approx(35, abs=1.5)
    sizes = [chain.size(point) for point in (Point.ALIGNED, Point.SPECTRUM, Point.SOFT)]
    assert sizes == [30944 * 4, 24360 * 4, 174936]


def test_two_processes_carry_a_file_through_every_pair_of_splits(cli, tmp_path):
    content = np.random.default_rng(0).bytes(5000)
    (tmp_path / "in").write_bytes(content)
    files = "--send", tmp_path / "in", "--out", tmp_path / "out"
    status, output, _ = cli(
        "split", *FLAGS, "--tx=all", "--rx=all", "--carriers=4", *files, "--json"
    )
    document = json.loads(output)
    assert status == 0 and (tmp_path / "out").read_bytes() == content
    assert {(route["tx"], route["rx"]) for route in document["routes"]} == set(SPLITS)
    assert all(r["blocks"] * document["block_bits"] >= 8 * 5000 for r in document["routes"])
    assert "--overwrite" in cli("split", *files)[2]


@pytest.mark.slow
def test_switching_on_every_slot_loses_none(server):
    setup = replace(SMALL, modulation="QPSK")
    server.configure(setup, [*SPLITS.values()])
    runs.carry_slots(server, *runs.schedules([*SPLITS.values()], 1), 1000)
    document = runs.report(server)
    assert [document[key] for key in ("slots", "switches", "block_errors")] == [1000, 999, 0]


def test_bytes_are_counted_as_a_capture_would(server, radio):
    seen, send = [], radio._send
    server.configure(SMALL, [SPLITS["6", "8"]])
    # If it asked again of a slow radio, the answers would come after the count is read.
    server.fronthaul._usual = 4.0
    radio._send = lambda datagram, to: (seen.append(len(datagram.pack())), send(datagram, to))
    server.carry(SPLITS["6", "8"], [payload_for(SMALL)])
    (route,) = runs.report(server)["routes"]
    back = route["bytes_per_slot"]["from_radio"]
    assert back["total"] == sum(seen) + 42 * len(seen) and back["side"] == 0
    assert back["data"] == 4 * 7680 + 4 * (18 + 42)  # half a millisecond, in four datagrams


def test_a_file_survives_lost_datagrams_and_failed_blocks(radio):
    content = np.random.default_rng(1).bytes(9000)
    with runs.open_server(radio.endpoint, 0.2, 0, **POOL) as server:
        server.configure(replace(SMALL, snr_db=9.6), [*SPLITS.values()])
        assert runs.carry_file(server, *runs.schedules([*SPLITS.values()], 1), content) == content
        document = runs.report(server)
    assert document["block_errors"] and document["datagrams"]["repeated"] > 5
    assert radio.transfers == document["blocks"]  # none ran twice


def test_a_file_that_cannot_arrive_is_not_written(cli, radio, tmp_path):
    (tmp_path / "in").write_bytes(b"text")
    files = "--send", tmp_path / "in", "--out", tmp_path / "out"
    status, output, errors = cli(
        "split", *FLAGS, "--snr=-5", *files, "--radio", radio.endpoint.port
    )
    assert status == 1 and "did not arrive" in output and "CRC" in errors
    assert not (tmp_path / "out").exists()


def test_offloaded_blocks_give_what_they_give_here(server):
    server.configure(SMALL, [*OFFLOADS.values()])
    chain, payload = server.chain, {"payload": np.frombuffer(payload_for(SMALL), np.uint8)}
    for route in OFFLOADS.values():
        work = chain.run(Point.PAYLOAD, route.start, payload, 0)[0]
        theirs, ours = server.remote(route, work)[0], chain.run(*route, work, 0)[0]
        assert all(np.allclose(theirs[name], ours[name], atol=2e-3) for name in ours)
    assert theirs["good"] and np.array_equal(theirs["payload"], payload["payload"])


def test_side_information_and_numerology_change_between_slots(server):
    for setup in (replace(SMALL, snr_db=20), replace(SMALL, spacing_khz=240, side_info=("snr",))):
        server.configure(setup, [SPLITS["6", "6"]])
        (block,) = server.carry(SPLITS["6", "6"], [payload_for(setup)])
        assert block.good and block.side.snr_db == pytest.approx(setup.snr_db, abs=2)
        if "channel" in setup.side_info:
            assert np.mean(np.abs(block.side.channel) ** 2) == pytest.approx(1, abs=0.1)
        else:
            assert block.side.channel is None


def test_the_radio_ignores_what_is_damaged_or_not_from_its_server(server, radio):
    route, payload = SPLITS["8", "8"], payload_for(SMALL)
    server.configure(SMALL, [route])
    session, own = radio._session.number, server.fronthaul._ports.sockets
    trigger = Datagram(MessageKind.TRIGGER, session, 2**31, 0, b"\0\0").pack()
    flipped = trigger[:9] + bytes([trigger[9] ^ 1]) + trigger[10:]
    wrong = [
        b"",
        trigger[:-1],
        flipped,
        bytes(9000),
        Datagram(MessageKind.CLOSE, session ^ 1).pack(),
    ]
    wrong += [
        Datagram(MessageKind.TRIGGER, session, 99, 0, body).pack()
        for body in (b"", b"\xff\0", b"\0\1")
    ]
    for data in wrong:
        own[Plane.CONTROL].send(data)
    own[Plane.DATA].send(trigger)
    with socket.socket(type=socket.SOCK_DGRAM) as stranger:
        stranger.sendto(trigger, radio.endpoint[1:])
    assert server.carry(route, [payload])[0].payload == payload
    assert radio.ignored == len(wrong) + 2


def test_a_fragment_must_fit_its_message():
    assembly = wire.Assembly(wire.FRAGMENT + 3)
    for number, body in ((1, b"ab"), (1, b"abcd"), (2, b""), (0, b"abc")):
        assert not assembly.add(Datagram(MessageKind.DATA, 1, 1, number, body))
    assert assembly.add(last := Datagram(MessageKind.DATA, 1, 1, 1, b"abc")) and not assembly.add(
        last
    )


@pytest.mark.parametrize(
    ("change", "routes", "cause"),
    [
        ({"prbs": 10**9}, [0], "prbs"),
        ({"code_rate": "1"}, [0], "rate"),
        ({"code_rate": float("nan")}, [0], "rate"),
        ({"snr_db": 10**400}, [0], "too large"),
        ({"side_info": [[]]}, [0], "side information"),
        ({"extra": 1}, [0], "keys"),
        ({}, [len(ROUTES)], "routes"),
    ],
)
def test_the_radio_refuses_a_bad_configuration(radio, change, routes, cause):
    body = json.dumps({"setup": asdict(SMALL) | change, "routes": routes}).encode()
    with socket.socket(type=socket.SOCK_DGRAM) as client:
        client.settimeout(30)
        client.sendto(Datagram(MessageKind.CONFIGURE, 0, 1, 0, body).pack(), radio.endpoint[1:])
        reply = wire.unpack(client.recv(wire.LONGEST), Plane.CONTROL)
    assert reply.kind == MessageKind.REFUSED and cause in reply.body.decode()


def test_a_busy_radio_refuses_a_second_server(server, radio):
    server.configure(SMALL, [])
    with closing(fronthaul.Fronthaul(radio.endpoint)) as second:
        with pytest.raises(ValueError, match="another server"):
            second.configure(SMALL, [])
        server.fronthaul.close()
        second.configure(SMALL, [])


def test_a_radio_of_its_own_ends_after_one_server_when_asked(cli):
    command = [sys.executable, "-m", "megastation", "split", "--listen=0", "--once", "--json"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=Path(__file__).parents[3], **pipes) as radio:
        try:
            port = radio.stderr.readline().split(":")[2].split()[0]
            assert cli("split", *FLAGS, "--frames=2", "--radio", port)[0] == 0
            assert json.loads(radio.communicate(timeout=30)[0])["transfers"] == 8
        finally:
            radio.kill()


def test_a_silent_radio_is_reported(cli, monkeypatch):
    monkeypatch.setattr(fronthaul, "PATIENCE", 0.2)
    with closing(Ports(parse_endpoint("0", 0, 3), 3)) as deaf:
        status, _, errors = cli("split", *FLAGS, "--split=6", "--radio", deaf.endpoint.port)
    assert status == 2 and "no radio answers" in errors


def test_a_radio_process_that_dies_is_reported():
    with RadioProcess(**POOL) as process:
        held = fronthaul.Fronthaul(process.endpoint(), check=process.check)
        process.child.kill()
        process.child.wait()
        with closing(held), pytest.raises(OSError, match="has ended"):
            held.configure(SMALL, [])


def test_the_radio_process_ends_with_a_parent_that_is_killed():
    parent = (
        "from megastation.apps.split.process import RadioProcess; import sys;"
        "p = RadioProcess(); p.endpoint(); print(p.child.pid, flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(
        [sys.executable, "-c", parent], cwd=Path(__file__).parents[3], **pipes
    ) as p:
        child = int(p.stdout.readline())
        p.kill()
    for _ in range(600):
        try:
            if Path(f"/proc/{child}/stat").read_text().rpartition(") ")[2].startswith("Z"):
                return
        except OSError:
            return
        time.sleep(0.05)
    os.kill(child, signal.SIGKILL)
    pytest.fail("the radio outlived its parent")


def test_the_papers_figures_stand_beside_ours(cli, radio, monkeypatch):
    case = "QPSK", 145, 490
    monkeypatch.setattr(paper, "_THROUGHPUT", {case: paper._THROUGHPUT[case]})
    status, output, _ = cli("split", "--paper", "--frames=1", "--radio", radio.endpoint.port)
    six = next(line.split() for line in output.splitlines() if "155.2" in line)
    assert status == 0 and "emulated" in output and "92%" in output
    assert six[3] == "6" and float(six[5].rstrip("%")) == pytest.approx(92, abs=0.5)
    flags = "--paper", "--frames=1", "--radio", radio.endpoint.port, "--json"
    document = json.loads(cli("split", *flags)[1])
    assert (document["paper"], len(document["results"])) == ("HELIX", 4)
    assert "cpu" in document["pool"].lower()


def test_gpus_run_the_chain_under_cupy(two_gpus):  # noqa: F811
    payload = np.frombuffer(payload_for(SMALL), np.uint8)
    with Engine(slots=1, devices="cuda:0") as engine:
        chain = PhyBlocks(SMALL, engine)
        chain.prepare([(Point.PAYLOAD, Point.DECODED)])
        decoded, _ = chain.run(Point.PAYLOAD, Point.DECODED, {"payload": payload}, 0)
    assert decoded["good"] and np.array_equal(decoded["payload"], payload)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--tx", "5"], "7.2x"),
        (["--split", "6", "--rx", "8"], "--split cannot"),
        (["--offload", "decode", "--tx", "8"], "--tx cannot"),
        (["--carriers", "5"], "carriers is 5"),
        (["--prbs", "171"], "171"),
        (["--spacing", "15"], "30 or 240"),
        (["--code-rate", "1/0"], "--code-rate"),
        (["--prbs", "52", "--code-rate", "0.88"], "at most 0.8"),
        (["--code-rate", "0"], "above 0"),
        (["--once"], "--listen"),
        (["--listen", "0", "--policy", "none"], "no policy"),
        (["--split", "6", "--policy", "none"], "no policy"),  # which only the radio would load
        (["--frames", "0"], "frames is 0"),
        (["--out", "x"], "--send"),
        (["--listen", "0", "--prbs", "30"], "--prbs cannot"),
    ],
)
def test_bad_input_is_named(cli, flags, cause):
    status, output, errors = cli("split", *flags)
    assert (status, output) == (2, "") and cause in errors
