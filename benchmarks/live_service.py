"""Three live RUs on one cpu pool, while two senders restart and a device is pulled and put back.

python benchmarks/live_service.py [--seconds 600] [--frame-time 50] [--deadline MS]

It uses loopback only. It exits 1 if a frame was lost or wrong, memory grew, or the scraped metrics
differ from the report.
"""

import argparse
import csv
import json
import re
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, build_opener

from prometheus_client.parser import text_string_to_metric_families

from megastation.devices.host import processor_name

COMMAND = [sys.executable, "-m", "megastation"]
SMALL = {"fft_size": 256, "ofdm_data_num": 192, "symbol_num_perframe": 5}
# The first two differ only in their payloads, so a mix-up between them shows as bit errors.
CELLS = [("16x4", SMALL), ("16x4", SMALL), ("nr:4x2", {"prbs": 11})]
RESTARTS = [0, 1, 1]
MOST_GROWTH_MB = 2.0
LEAST_SECONDS_FOR_MEMORY = 120  # the allocator and the caches take a while to settle

Scrape = dict[tuple[str, ...], float]  # by name, then the labels' values in the labels' order


def scrape(url: str) -> Scrape:
    with build_opener(ProxyHandler({})).open(url, timeout=30) as response:
        families = text_string_to_metric_families(response.read().decode())
    return {
        (each.name.removeprefix("megastation_"), *dict(sorted(each.labels.items())).values()): (
            each.value
        )
        for family in families
        for each in family.samples
    }


def scenario(seconds: float, deadline_ms: float | None) -> dict[str, Any]:
    live = {"input": "udp://127.0.0.1:0", "truth": "generated", "deadline_ms": deadline_ms}
    rus = [{"cell": cell, "set": keys, "seed": ru} | live for ru, (cell, keys) in enumerate(CELLS)]
    faults = [f"remove:1@{0.6 * seconds:.3f}s", f"add:1@{0.8 * seconds:.3f}s"]
    return {"format": 1, "rus": rus, "pool": {"devices": "cpu:2", "faults": faults}}


def start(stack: ExitStack, *arguments: object) -> subprocess.Popen[str]:
    pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    process = stack.enter_context(subprocess.Popen([*COMMAND, *map(str, arguments)], **pipes))
    stack.callback(process.kill)
    return process


def send(stack: ExitStack, ru: int, address: str, seconds: float, frame_ms: float) -> int:
    """Return the frames sent. In a long run, a pause outlasts the default of --idle-exit."""
    (cell, keys), lives, sent = CELLS[ru], RESTARTS[ru] + 1, 0
    flags = [f"--set={key}={value}" for key, value in keys.items()]
    flags += [f"--frames={round(1e3 * seconds / lives / frame_ms)}", f"--frame-time={frame_ms}"]
    for life in range(lives):
        time.sleep(seconds / 60 if life else 0)
        sender = start(stack, "send", cell, "--to", address, "--seed", ru, "--json", *flags)
        summary, errors = sender.communicate()
        if sender.returncode:
            raise RuntimeError(f"the sender of RU {ru} failed: {errors}")
        sent += json.loads(summary)["frames"]
    return sent


def serve(
    folder: Path, seconds: float, frame_ms: float, deadline_ms: float | None
) -> dict[str, Any]:
    (path := folder / "site.json").write_text(json.dumps(scenario(seconds, deadline_ms)))
    flags = "--idle-exit=never", "--metrics=0", "--json", "--out", folder / "out"
    with ThreadPoolExecutor(len(CELLS)) as threads, ExitStack() as stack:
        run, log = start(stack, "run", path, *flags), list[str]()
        assert run.stdout and run.stderr
        while len(addresses := re.findall(r"listening on (\S+)", "".join(log))) < len(CELLS):
            log.append(run.stderr.readline())
            if not log[-1]:
                raise RuntimeError(f"the run failed: {''.join(log)}")
        [url] = re.findall(r"metrics on (\S+)", "".join(log))
        reader = threading.Thread(target=log.extend, args=[run.stderr], daemon=True)
        reader.start()
        senders = [
            threads.submit(send, stack, ru, address, seconds, frame_ms)
            for ru, address in enumerate(addresses)
        ]

        def explain(error: type[BaseException] | None, *_: object) -> None:
            if error:
                reader.join(5)
                print(*log[-40:], f"The run's exit status is {run.poll()}", sep="", file=sys.stderr)

        stack.push(explain)
        scrapes = [scrape(url)]
        while not all(sender.done() for sender in senders):
            time.sleep(min(seconds / 20, 1.0))
            scrapes.append(scrape(url))
        sent, give_up = [sender.result() for sender in senders], time.monotonic() + 10
        while time.monotonic() < give_up:
            scrapes.append(scrape(url))
            if [scrapes[-1]["frames_offered_total", str(ru)] for ru in range(len(sent))] == sent:
                break
            time.sleep(0.1)
        scrapes.append(scrape(url))
        run.terminate()
        report = json.loads(run.stdout.read())
        status = run.wait()
        reader.join()
    with (folder / "out" / "frames.csv").open() as file:
        rows = sum(1 for _ in csv.DictReader(file))
    results = {"sent": sent, "report": report, "status": status, "rows": rows}
    return results | {"scrapes": scrapes, "log": log, "seconds": seconds}


def expected_metrics(report: dict[str, Any]) -> Scrape:
    expected: Scrape = {}
    for own in report["per_ru"]:
        ru, frames = str(own["ru"]), own["frames"]
        for name in ("offered", "completed", "late"):
            expected[f"frames_{name}_total", ru] = frames[name]
        expected["frames_missed_total", ru] = frames["late"] + frames["dropped"]
        expected["frames_damaged_total", ru] = own["damaged_frames"]
        expected["latency_seconds_count", ru] = frames["completed"]
        mean = own["latency_ms"]["mean"] or 0
        expected["latency_seconds_sum", ru] = mean * frames["completed"] / 1e3
        expected |= {("packets_total", kind, ru): n for kind, n in own["packets"].items()}
    for each in report["utilisation"]:
        busy = each["sms"] * each["seconds"]
        expected["device_busy_seconds_total", str(each["device"]), "sms"] = busy
    return expected


def memory_mb(scrapes: list[Scrape]) -> list[float]:
    """The median of each tenth of the run."""
    sizes = [each["process_resident_memory_bytes",] / 1e6 for each in scrapes]
    tenths = (sizes[n * len(sizes) // 10 : (n + 1) * len(sizes) // 10] for n in range(10))
    return [statistics.median(tenth) for tenth in tenths if tenth]


def problems(results: dict[str, Any]) -> Iterator[str]:
    report, scrapes = results["report"], results["scrapes"]
    if results["status"] or not report["interrupted"]:
        yield f"SIGTERM gave the exit status {results['status']}"
    for own, sent, restarts in zip(report["per_ru"], results["sent"], RESTARTS, strict=True):
        if (whole := own["frames"]["completed"] - own["damaged_frames"]) != sent:
            yield f"RU {own['ru']}: {sent:,} frames were sent, and {whole:,} completed whole"
        # NR's numbers wrap every 2.56 s, so a restart there may look like a gap.
        if own["standard"] == "agora" and own["packets"]["restarts"] != restarts:
            yield f"RU {own['ru']}: {own['packets']['restarts']} restarts were counted"
    if report["drop_reasons"]:
        yield f"frames were dropped: {report['drop_reasons']}"
    if report["bit_errors"] != 0:
        yield f"there were {report['bit_errors']} bit errors"
    if results["rows"] != report["frames"]["offered"]:
        yield f"frames.csv has {results['rows']:,} rows"
    if [change["devices"] for change in report["pool_changes"]] != [[0], [0, 1]]:
        yield f"the pool's changes were {report['pool_changes']}"
    for key, value in expected_metrics(report).items():
        if not abs(scrapes[-1].get(key, -1) - value) < 1e-5:
            yield f"the metric {key} is {scrapes[-1].get(key)}, and the report has {value}"
    for key in (key for key in scrapes[-1] if key[0].endswith(("_total", "_bucket", "_count"))):
        if (values := [each.get(key, 0) for each in scrapes]) != sorted(values):
            yield f"the counter {key} fell"
    sizes = memory_mb(scrapes)
    if results["seconds"] >= LEAST_SECONDS_FOR_MEMORY and sizes[-1] - sizes[1] > MOST_GROWTH_MB:
        yield f"memory grew by {sizes[-1] - sizes[1]:.1f} MB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--frame-time", type=float, default=50, help="of each sender, in ms")
    parser.add_argument("--deadline", type=float, help="in ms; four frame times by default")
    flags = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        results = serve(Path(folder), flags.seconds, flags.frame_time, flags.deadline)
    report, lines = results["report"], [x for x in results["log"] if x.startswith("status")]
    print(f"{report['utilisation'][0]['seconds']:.0f} s on {processor_name()}")
    for own, sent in zip(report["per_ru"], results["sent"], strict=True):
        counts = ", ".join(f"{count:,} {name}" for name, count in own["frames"].items())
        times = (f"{name} {ms:.1f}" for name, ms in own["latency_ms"].items() if ms is not None)
        print(f"RU {own['ru']}: {sent:,} sent, {counts}; {', '.join(times)} ms")
    print("MB by tenth:", *(f"{size:.1f}" for size in memory_mb(results["scrapes"])))
    first, *_, last = (each["process_cpu_seconds_total",] for each in results["scrapes"])
    print(f"The run took {last - first:.0f} s of CPU time")
    print(f"{len(results['scrapes'])} scrapes; {len(expected_metrics(report))} series compared")
    print(f"{len(lines)} lines of status, such as:\n", *lines[len(lines) // 2 :][:1], end="")
    found = list(problems(results))
    print("\n".join(found) or "No frame was lost, and the metrics agree with the report.")
    sys.exit(bool(found))


if __name__ == "__main__":
    main()
