"""Live runs that last: through silence and restarts, watched by their log and their metrics."""

import gc
import re
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from megastation.api.experiment import Experiment, Progress
from megastation.cli import status_log
from megastation.cli.progress import TerminalProgress
from megastation.inputs.listener import Listener, Silence
from megastation.inputs.live import Live
from megastation.report import histogram
from megastation.runtime import garbage
from megastation.settings.run import Settings
from megastation.traffic.cells import load_cell
from megastation.traffic.fronthaul.packets import Fronthaul
from megastation.traffic.generator import Generator
from megastation.traffic.nr.config import load_nr_cell
from megastation.traffic.nr.generator import SlotGenerator
from megastation.traffic.oran import played
from megastation.traffic.oran.cells import as_sent
from tests.stand_ins.fixtures import machine, two_gpus  # noqa: F401

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="live packets need Linux")

LIVE = {"input": "udp://:0", "truth": "generated", "deadline_ms": 20_000}
NR = {"cell": "nr:4x2", "set": {"prbs": 11}}


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[3] / "benchmarks")
    return import_module("live_service")


def until(is_so):
    give_up = time.monotonic() + 60
    while not (found := is_so()):
        assert time.monotonic() < give_up
        time.sleep(0.01)
    return found


@contextmanager
def serving(capsys, rus, progress=Progress, **flags):
    """A run on another thread. `log()` is its standard error so far."""
    flags = {"devices": "cpu", "slots": 32, "idle_exit": "never"} | flags
    run, text = Experiment(Settings(scenario={"rus": rus}, **flags)), []

    def log():
        text.append(capsys.readouterr().err)
        return "".join(text)

    def send(ru, packets):
        for packet in packets:
            radio.sendto(packet, ("127.0.0.1", ports[ru]))

    def completed():
        return [ru.counts.frames.completed for ru in run.tally.rus]

    with ThreadPoolExecutor(1) as thread, socket.socket(type=socket.SOCK_DGRAM) as radio:
        report = thread.submit(run.run, progress())
        try:
            live = sum(str(ru.get("input")).startswith("udp") for ru in rus)
            until(lambda: log().count("listening") == live or (report.done() and report.result()))
            ports = [int(port) for port in re.findall(r"listening on \S+:(\d+)", log())]
            yield SimpleNamespace(**locals())
        finally:
            run.stop()


def agora_packets(small, numbers, noise=None):
    """With `noise`, a random generator, no two frames are the same."""
    fronthaul = Fronthaul.of(load_cell(small["cell"], small["set"]))
    generator, cell = Generator(fronthaul.cell), fronthaul.cell
    for number in numbers:
        iq = generator.frame(number % 17).iq
        iq = iq + noise.integers(-2, 3, iq.shape, np.int16) if noise else iq
        for symbol, payloads in zip(cell.received_symbols, iq, strict=True):
            for antenna, payload in enumerate(payloads):
                header = np.array([number, symbol, 0, antenna] + [0] * 12, "<u4")
                yield header.tobytes() + payload.tobytes()


def nr_packets(slots, **keys):
    config = as_sent(load_nr_cell(NR["cell"], NR["set"] | keys))
    packetiser, generator = played.packetiser_of(config), SlotGenerator(config.cell)
    for number, packed in played.numbered(config, map(generator.frame, range(slots))):
        for burst in packetiser.bursts(number, config.cell.received_symbols, packed):
            yield from burst.messages


@pytest.mark.slow
def test_three_rus_come_through_restarts_and_a_pulled_device(benchmark, tmp_path):
    results = benchmark.serve(tmp_path, seconds=2, frame_ms=25, deadline_ms=None)
    assert results["sent"] == [80] * 3 and not list(benchmark.problems(results))
    assert any(line.startswith("status 0:00:0") for line in results["log"])
    results["report"]["per_ru"][1]["frames"]["completed"] -= 1
    assert any("metric" in problem for problem in benchmark.problems(results))


def test_senders_that_die_mid_frame_and_return_changed_cost_no_whole_frame(capsys, small):
    with serving(capsys, [small | LIVE, NR | LIVE]) as service:
        service.send(0, list(agora_packets(small, range(100, 104)))[:-30])
        service.send(1, list(nr_packets(4))[:-20])
        until(lambda: service.completed() == [4, 4])  # silence closes those that were cut short
        service.send(1, nr_packets(5, compression="bfp12", eaxc=[4, 5, 6, 7]))
        service.send(0, agora_packets(small, range(5)))
    report = service.report.result()  # it was stopped at once, with packets still unread
    assert [(ru.frames.completed, ru.damaged_frames) for ru in report.per_ru] == [(9, 1)] * 2
    assert [ru.packets["restarts"] for ru in report.per_ru] == [1, 1] and report.interrupted
    assert all(user.block_errors < user.blocks / 4 for ru in report.per_ru for user in ru.users)


def test_a_burst_beside_other_rus_completes_late_under_the_default_deadline(capsys, small):
    usual = LIVE | {"deadline_ms": None}
    bursts = [list(agora_packets(small, range(30)))] * 2 + [list(nr_packets(20))]
    with serving(capsys, [small | usual, small | usual, NR | usual], slots=None) as service:
        for ru, packets in enumerate(bursts):
            service.send(ru, packets)
    report = service.report.result()
    assert (report.frames.completed, report.frames.dropped, report.bit_errors) == (80, 0, 0)


def test_a_stop_ends_a_run_whose_senders_go_on(capsys, small):
    frame = np.array([list(packet) for packet in agora_packets(small, [0])], np.uint8)
    slots = list(nr_packets(20))
    with serving(capsys, [small | LIVE, NR | LIVE]) as service:
        for number in range(2000):
            frame[:, :4].view("<u4")[:] = number
            service.send(0, frame)
            service.send(1, slots[number % 20 * 60 :][:60])
            if number == 5:
                service.run.stop()
            if service.report.done():
                break
            time.sleep(0.01)
        assert service.report.done()
    for ru in service.report.result().per_ru:
        assert 6 <= ru.frames.completed < number + 1 and not ru.damaged_frames


def test_silence_counts_from_the_last_ru_to_be_heard_and_waits_for_a_backlog():
    silence = Silence(5)
    early, late, never = (Listener(None, silence) for _ in range(3))
    early.read_until = late.read_until = never.read_until = 100
    assert not silence.check()
    early.heard_at, late.heard_at = 10, 96
    assert not silence.check()
    early.read_until = never.read_until = 200
    assert not silence.check()
    late.read_until = 102
    assert silence.check()


def test_other_rus_lose_nothing_beside_a_live_one_and_end_with_it(capsys, cli, small, tmp_path):
    keys = [f"--set={key}={value}" for key, value in small["set"].items()]
    assert cli("generate", small["cell"], *keys, "--frames=9", "--out", tmp_path / "a.pcap")[0] == 0
    hasty = {"deadline_ms": 0.001}
    rus = [small | LIVE, {"input": tmp_path / "a.pcap"} | hasty, small | hasty | {"load": 0.2}]
    with serving(capsys, rus, idle_exit=0.2) as service:
        until(lambda: service.completed()[2] > 100)
        service.send(0, agora_packets(small, [0]))
        report = service.report.result(60)
    assert [ru.frames.completed for ru in report.per_ru[:2]] == [1, 9]
    assert (report.frames.dropped, report.bit_errors, report.interrupted) == (0, 0, False)
    assert any("0.2 s without a packet" in note for note in report.notes)


def test_the_log_and_the_metrics_show_drops_and_silence(capsys, small, benchmark, monkeypatch):
    monkeypatch.setattr(status_log, "STATUS_SECONDS", 0.05)
    flags = {"metrics": 0, "faults": "remove:0@0ms"}
    with serving(capsys, [small | LIVE] * 2, TerminalProgress, **flags) as service:
        [url] = re.findall(r"metrics on (http://127.0.0.1:\d+/metrics)", service.log())
        until(lambda: "0 dropped; 0.0 frames/s; 0 packets/s, 0 missing; 1 dev" in service.log())
        service.send(1, agora_packets(small, [0]))
        until(lambda: "0 device(s) 0% busy; silent: RU 0, 1\n" in service.log())
        service.send(1, agora_packets(small, [1, 2]))
        until(lambda: benchmark.scrape(url)["frames_offered_total", "1"] == 3)
        scraped = benchmark.scrape(url)
    report = service.report.result().to_dict()
    assert scraped["frames_dropped_total", "no device", "1"] == report["frames"]["dropped"] >= 2
    assert (scraped["device_up", "0"], scraped["running",]) == (0, 1)
    expected = benchmark.expected_metrics(report)
    assert {key: scraped[key] for key in expected} == pytest.approx(expected, abs=1e-5)
    assert "silent: RU 0\n" in service.log()
    with pytest.raises(OSError):
        benchmark.scrape(url)


def test_gpus_serve_two_live_rus_and_show_their_links(capsys, small, benchmark, two_gpus):  # noqa: F811
    with serving(capsys, [small | LIVE] * 2, devices=two_gpus, slots=2, metrics=0) as service:
        for ru in range(2):
            service.send(ru, agora_packets(small, range(3)))
        until(lambda: service.completed() == [3, 3])
        scraped = benchmark.scrape(re.search(r"metrics on (\S+)", service.log())[1])
    assert service.report.result().bit_errors == 0
    assert sum(scraped["device_busy_seconds_total", device, "link_in"] for device in "01") > 0


def test_frames_that_never_repeat_leave_nothing_behind(capsys, small, tmp_path, monkeypatch):
    """With result files, whose rows must not wait for the silent RU."""
    monkeypatch.setattr(Live, "most_remembered", 8)
    monkeypatch.setattr(histogram, "_LOG_WIDTH", 1.0)  # or its buckets would still be filling
    noise, blocks = np.random.default_rng(0), []
    with serving(capsys, [small | LIVE] * 2, out=tmp_path) as service:
        for sent in range(20, 401, 20):
            service.send(1, agora_packets(small, range(sent - 20, sent), noise))
            until(lambda sent=sent: (tmp_path / "frames.csv").read_text().count("\n") == sent + 1)
            if sent in (200, 400):
                time.sleep(0.1)
                gc.collect()
                sys._clear_type_cache()  # it keeps up to 4,096 names that C code looked up
                blocks.append(sys.getallocatedblocks())
    assert service.report.result().distinct_frames == 400
    assert blocks[1] - blocks[0] < 100


def test_cycles_that_outlive_one_collection_are_collected_later(monkeypatch):
    monkeypatch.setattr(garbage, "MOST_UNCOLLECTED", 10)
    ages = []
    monkeypatch.setattr(
        gc, "collect", lambda age, collect=gc.collect: (ages.append(age), collect(age))
    )
    with garbage.paused():
        for _ in range(125):
            kept = [[] for _ in range(500)]
            kept.append(kept)
            garbage.collect_if_piling_up()
    assert ages.count(0) > 100 and ages.count(1) >= 10 and 2 in ages
