"""Everything worth knowing from a few minutes on a GPU. It needs only a checkout, and no network.

    python benchmarks/gpu_check.py --prepare bundle     # beforehand, with a network
    python benchmarks/gpu_check.py --bundle bundle      # on the GPU's machine

It carries on after a failure. Its folder gets results.md, a table of the goals for the manual;
profile.json, for `--devices sim:`; summary.txt; and log.txt. The exit status is 1 if a step fails
or a goal is missed.
"""

import argparse
import json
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

import gpu_bundle
from gpu_bundle import ROOT

SECONDS = 460  # for all the steps together
SMALL = {"fft_size": 256, "ofdm_data_num": 192, "symbol_num_perframe": 3}
SMALL_NR, VARIED_NR = {"prbs": 12}, {"harq": True, "ptrs": {}}
GOALS = {"real-time": 90, "ldpc": 30, "rus": 90, "policies": 60}  # with the most seconds of each


class Step(NamedTuple):
    name: str
    seconds: int  # at most
    command: list[str]


def flags(keys: dict) -> list[str]:
    return [f"--set={key}={json.dumps(value)}" for key, value in keys.items()]


def stages(out: Path, short: bool) -> list[list[Step]]:
    """The most telling first, in case time runs out. A stage's steps time nothing or run alone."""

    def script(name: str, *arguments: str) -> list[str]:
        return [sys.executable, str(ROOT / "benchmarks" / f"{name}.py"), *arguments]

    tool, cuda = [sys.executable, "-m", "megastation"], ["--devices", "cuda:0"]
    brief, quick = ["--short"] * short, [*tool, "selftest", "--quick", *cuda]
    cell = [*(["16x4", *flags(SMALL)] if short else ["64x16"]), "--direction=both"]
    pulled = ["--devices=cuda:0,0", "--policy=task", "--rus=1", "--fault=remove:1@5ms"]
    pulled.append(f"--frames={6 if short else 300}")
    cupy = [*tool, "run", *cell, *cuda, "--kernels=reference", "--frames=2"]
    slots = script("nr_stages", *cuda, "--rounds=1")
    small_nr = [*slots, "nr:8x2", *flags(SMALL_NR), "--frames=2"]
    calibrate = [*tool, "calibrate", *cuda, "--out", str(out / "profile.json"), "--overwrite"]
    calibrate += ["--mimo=16x4", *flags(SMALL)] * short
    rows = f"--rows={out / 'goals.jsonl'}"
    goals = [[Step(f"goal {g}", s, script("gpu_goals", g, rows, *brief))] for g, s in GOALS.items()]
    planned = [
        [
            Step("devices", 30, [*tool, "devices"]),
            Step("compile", 150, script("gpu_compile", *brief)),
        ],
        [
            Step("selftest", 120, quick if short else [*tool, "selftest", *cuda]),
            Step("CuPy", 90, cupy),  # it compiles its kernels now, and not while it is timed
        ],
        *goals[:2],
        [Step("calibrate", 60, calibrate)],
        *goals[2:],
        [Step("kernel times", 60, script("gpu_times", *brief))],
        [Step("NR stage times", 60, small_nr if short else [*slots, "nr:64x8", "--frames=8"])],
        [Step("two devices on one GPU, one pulled", 60, [*tool, "resilience", *cell, *pulled])],
    ]
    tests = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider"]
    if short:  # the stand-in is already in place, and passes for hardware
        one = "tests/megastation/devices/cuda/test_frames.py", "-m", "gpu", "-k", "ul_8x2_udp"
        return [*planned, [Step("pytest -m gpu", 120, [*tests, *one])]]
    tests += ["-m", "gpu", "-n", "6", "tests/megastation/devices/cuda"]
    tests.append("tests/megastation/test_nr_cells.py")
    sanitizer = [
        shutil.which("compute-sanitizer") or "/usr/local/cuda/bin/compute-sanitizer",
        "--error-exitcode=1",
        "--target-processes=all",
        "--launch-timeout=0",  # only the workers start CUDA, and they may be slow to
        "--report-api-errors=no",  # we check every status, and libraries probe with failing calls
    ]
    checks = [
        Step(f"compute-sanitizer {check}{name}", 90, [*sanitizer, f"--tool={check}", *command])
        for check in ("memcheck", "racecheck")
        for name, command in (("", quick), (", NR", [*small_nr, *flags(VARIED_NR)]))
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


def results(out: Path, short: bool) -> tuple[str, bool]:
    """The table of the goals that were measured, and whether all of those were met."""
    file = out / "goals.jsonl"
    rows = [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []
    lines = ["| Goal | Measured | Target | Verdict |", "|---|---|---|---|"]
    for row in rows:
        verdict = "WRONG BITS" if not row["is_right"] else "met" if row["is_met"] else "MISSED"
        lines.append(f"| {row['goal']} | {row['measured']} | {row['target']} | {verdict} |")
    command = "python benchmarks/gpu_check.py" + " --short" * short
    heading = [f"Measured on {rows[0]['gpu']} by `{command}`.", ""] if rows else []
    return "\n".join([*heading, *lines, ""]), all(row["is_met"] for row in rows)


def check(planned: list[list[Step]], out: Path, environment: dict[str, str], ends: float) -> bool:
    summary = []

    def take(step: Step) -> tuple[str, str]:
        started = time.monotonic()
        verdict, output = attempt(step, min(step.seconds, ends - started), environment)
        return f"{verdict:10}{step.name} ({time.monotonic() - started:.0f} s)", output

    with ThreadPoolExecutor(8) as threads, (out / "log.txt").open("w") as log:
        for line, output in (end for stage in planned for end in threads.map(take, stage)):
            summary.append(line)
            print(f"==== {line}\n{output}", file=log, flush=True)
            print(line, flush=True)
            (out / "summary.txt").write_text("\n".join(summary) + "\n")
    return all(line.startswith("ok") for line in summary)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("--prepare", type=Path, metavar="DIR", help="pack what a GPU's machine may lack, and stop")
    add("--python", default="3.12", help="that machine's, for --prepare")
    add("--shared", type=Path, default=ROOT.parent / "shared", help="outside data, for --prepare")
    add("--bundle", "--wheels", type=Path, metavar="DIR", help="use what was packed there")
    add("--out", type=Path, default=Path("gpu-check"))
    add("--short", action="store_true", help="a rehearsal on tiny cells, which may miss the goals")
    add("--only", action="append", help="run the steps whose names hold this; it repeats")
    options = parser.parse_args()
    out, ends = options.out.resolve(), time.monotonic() + SECONDS
    planned = [
        [step for step in stage if any(part in step.name for part in options.only or [""])]
        for stage in stages(out, options.short)
    ]
    if not any(planned):
        parser.error(f"no step's name holds {' or '.join(map(repr, options.only))}")
    with tempfile.TemporaryDirectory() as unpacked:
        try:
            if options.prepare:
                print(gpu_bundle.prepare(options.prepare, options.python, options.shared))
                return
            if options.bundle:
                gpu_bundle.unpack(options.bundle, Path(unpacked))
            out.mkdir(parents=True, exist_ok=True)
            (out / "goals.jsonl").unlink(missing_ok=True)
        except (OSError, ValueError) as error:
            parser.error(str(error))
        paths = [f"{unpacked}/site", str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")])]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "PYTHONUNBUFFERED": "1"}
        if Path(unpacked, "shared").is_dir():
            environment["MEGASTATION_SHARED"] = f"{unpacked}/shared"
        has_run = check(planned, out, environment, ends)
    table, are_met = results(out, options.short)
    (out / "results.md").write_text(table)
    print(f"\n{table}\nEach step's output is in {out / 'log.txt'}")
    sys.exit(0 if has_run and (are_met or options.short) else 1)


if __name__ == "__main__":
    main()
