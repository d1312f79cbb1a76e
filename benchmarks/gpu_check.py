"""Everything worth knowing from a few minutes on a GPU. It needs only a checkout, and no network.

It carries on after a failure, and writes summary.txt, log.txt and profile.json to a folder. If the
machine lacks a package, such as cloudpickle, bring its wheel in a folder and pass --wheels:

    pip download --no-deps --only-binary :all: --python-version 3.12 -d wheels cloudpickle
"""

import argparse
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
SECONDS = 460  # for all the steps together
SMALL = ["--set=fft_size=256", "--set=ofdm_data_num=192", "--set=symbol_num_perframe=3"]
SMALL_NR = ["nr:8x2", "--set=prbs=12", "--frames=2", "--rounds=1"]


class Step(NamedTuple):
    name: str
    seconds: int  # at most
    command: list[str]


def stages(out: Path, short: bool) -> list[list[Step]]:
    """The most telling first, in case time runs out. A stage's steps time nothing or run alone."""
    tool, cuda = [sys.executable, "-m", "megastation"], ["--devices", "cuda:0"]
    times = [sys.executable, str(ROOT / "benchmarks" / "gpu_times.py"), *["--short"] * short]
    quick = [*tool, "selftest", "--quick", *cuda]
    cell = [*(["16x4", *SMALL] if short else ["64x16"]), "--direction=both"]
    pulled = ["--devices=cuda:0,0", "--policy=task", "--rus=1", "--fault=remove:1@5ms"]
    pulled.append(f"--frames={6 if short else 300}")
    cupy = [*tool, "run", *cell, *cuda, "--kernels=reference", "--frames=2"]
    kernels = [*times, "kernels", *(["16x4"] if short else ["128x32", "256x128"])]
    frames = [*times, "frames", *(["16x4", "--frames=2"] if short else ["256x128"])]
    slots = [sys.executable, str(ROOT / "benchmarks" / "nr_stages.py"), *cuda]
    nr = [*slots, *(SMALL_NR if short else ["nr:64x8", "--frames=8", "--rounds=1"])]
    calibrate = [*tool, "calibrate", *cuda, "--out", str(out / "profile.json"), "--overwrite"]
    planned = [
        [Step("devices", 20, [*tool, "devices"])],
        [
            Step("selftest", 170, quick if short else [*tool, "selftest", *cuda]),
            Step("CuPy", 150, cupy),  # it compiles its kernels now, and not while it is timed
        ],
        [Step("kernel times", 90, kernels)],
        [Step("NR blocks and stage times", 90, nr)],
        [Step("two devices on one GPU, one pulled", 60, [*tool, "resilience", *cell, *pulled])],
        [Step("frame times", 110, frames)],
        [Step("calibrate", 60, [*calibrate, *(["--mimo=16x4", *SMALL] if short else [])])],
    ]
    if short:
        return planned
    sanitizer = [
        shutil.which("compute-sanitizer") or "/usr/local/cuda/bin/compute-sanitizer",
        "--error-exitcode=1",
        "--target-processes=all",
        "--launch-timeout=0",  # only the workers start CUDA, and they may be slow to
        "--report-api-errors=no",  # we check every status, and libraries probe with failing calls
    ]
    tests = [sys.executable, "-m", "pytest", "-m", "gpu", "-v", "tests/megastation/devices/cuda"]
    tests.append("tests/megastation/test_nr_cells.py")
    every_nr_kernel = [*slots, *SMALL_NR, "--set=harq=true", "--set=ptrs={}"]
    checks = [
        Step(f"compute-sanitizer {check}{name}", 90, [*sanitizer, f"--tool={check}", *command])
        for check in ("memcheck", "racecheck")
        for name, command in (("", quick), (", NR", every_nr_kernel))
    ]
    return [*planned, [*checks, Step("pytest -m gpu", 240, tests)]]


def attempt(step: Step, seconds: float, environment: dict[str, str]) -> tuple[str, str]:
    """Return how it went, and what it printed."""
    if seconds < 5:
        return "NO TIME", ""
    try:
        process = subprocess.Popen(
            step.command,
            cwd=ROOT,
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            start_new_session=True,
        )
    except OSError as error:
        return "FAILED", f"{error}\n"
    try:
        output = process.communicate(timeout=seconds)[0]
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        return "TIMED OUT", process.communicate()[0]
    return "FAILED" if process.returncode else "ok", output


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--out", type=Path, default=Path("gpu-check"))
    parser.add_argument("--wheels", type=Path, help="a folder of wheels to use, without installing")
    parser.add_argument("--short", action="store_true", help="one tiny cell, and no sanitizer")
    parser.add_argument("--only", help="run the steps whose names hold this")
    options = parser.parse_args()
    out, ends = options.out.resolve(), time.monotonic() + SECONDS
    out.mkdir(parents=True, exist_ok=True)
    wanted = options.only or ""
    planned = [[s for s in stage if wanted in s.name] for stage in stages(out, options.short)]
    if not any(planned):
        parser.error(f"no step's name holds {wanted!r}")
    with tempfile.TemporaryDirectory() as extra, (out / "log.txt").open("w") as log:
        if options.wheels:
            wheels = map(str, options.wheels.resolve().glob("*.whl"))
            unpack = ["pip", "install", "--no-index", "--no-deps", "--target", extra, *wheels]
            planned.insert(0, [Step("unpack wheels", 60, [sys.executable, "-m", *unpack])])
        paths = [extra, str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")])]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "PYTHONUNBUFFERED": "1"}
        summary = []

        def take(step: Step) -> tuple[str, str]:
            started = time.monotonic()
            verdict, output = attempt(step, min(step.seconds, ends - started), environment)
            return f"{verdict:10}{step.name} ({time.monotonic() - started:.0f} s)", output

        with ThreadPoolExecutor() as threads:
            for line, output in (end for stage in planned for end in threads.map(take, stage)):
                summary.append(line)
                print(f"==== {line}\n{output}", file=log, flush=True)
                print(line, flush=True)
                (out / "summary.txt").write_text("\n".join(summary) + "\n")
    print(f"Each step's output is in {out / 'log.txt'}")
    sys.exit(0 if all(line.startswith("ok") for line in summary) else 1)


if __name__ == "__main__":
    main()
