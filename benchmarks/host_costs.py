"""Measure scaling to two threads, the time to the first frame, and memory over a long run."""

import argparse
import json
import os
import subprocess
import sys
import time
from statistics import median

FULL_ITERATIONS = ("--set", "ul_mcs.earlyTermination=false")
FIRST_FRAME = """
import os, sys
from megastation import cli
from megastation.cli.progress import TerminalProgress
TerminalProgress.frame_ended = lambda self, end: os._exit(0)
cli.main()
"""


def start(size: str, cores: set[int], *flags: str) -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        [sys.executable, "-m", "megastation", "run", size, "--devices", "cpu", "--json", *flags],
        stdout=subprocess.PIPE,
        preexec_fn=lambda: os.sched_setaffinity(0, cores),
    )


def frames_per_second(*processes: subprocess.Popen[bytes]) -> float:
    return sum(json.loads(process.communicate()[0])["frames_per_s"] for process in processes)


def scaling(size: str, cores: list[int], rounds: int) -> None:
    flags = (*FULL_ITERATIONS, "--frames", "1000")
    ratios = []
    for _ in range(rounds):
        together = frames_per_second(start(size, set(cores), *flags))
        apart = frames_per_second(*[start(size, {core}, *flags) for core in cores])
        ratios.append(together / apart)
    print(
        f"two threads over two one-thread processes: {median(ratios):.2f} "
        f"({min(ratios):.2f} to {max(ratios):.2f})"
    )


def first_frame(size: str, rounds: int) -> None:
    seconds = []
    for _ in range(rounds + 1):
        started = time.perf_counter()
        subprocess.run([sys.executable, "-c", FIRST_FRAME, "run", size], check=True)
        seconds.append(time.perf_counter() - started)
    print(f"from starting the command to its first frame, compiled: {median(seconds[1:]):.2f} s")


def memory(size: str, cores: list[int]) -> None:
    for frames in (100, 10_000):
        with start(size, set(cores), "--frames", str(frames)) as process:
            assert process.stdout is not None
            completed = json.load(process.stdout)["frames"]["completed"]
            peak = os.wait4(process.pid, 0)[2].ru_maxrss
        print(f"peak resident memory over {completed} frames: {peak / 1024:.0f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("size", nargs="?", default="64x16")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    cores = sorted(os.sched_getaffinity(0))[:2]
    first_frame(options.size, options.rounds)
    memory(options.size, cores)
    if len(cores) == 2:
        scaling(options.size, cores, options.rounds)


if __name__ == "__main__":
    main()
