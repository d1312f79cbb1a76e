"""Set `auto` against the other four policies on modelled pools. Every figure is modelled."""

import argparse
import csv
import random
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import pairwise
from pathlib import Path
from statistics import mean
from tempfile import TemporaryDirectory
from typing import NamedTuple

import megastation

RIVALS = ("megastation", "frame", "symbol", "task")
PAPER_SIZES = ("64x32", "128x32", "128x64", "256x64", "256x128")
SIZES = ("32x8", "64x16", *PAPER_SIZES)
FRAMES = 300
MARGIN = 1.02


class Point(NamedTuple):
    size: str
    direction: str
    rus: int
    pool: str

    def __str__(self) -> str:
        return f"{self.size:>7} {self.direction:4} {self.rus} RU {self.pool:13}"


class Result(NamedTuple):
    on_time: float  # the share of frames
    mean: float
    p99: float
    bound: float


def measure(point: Point, policy: str, seed: int) -> Result:
    size, direction, rus, pool = point
    report = megastation.run(
        f"paper:{size}",
        direction=direction,
        rus=rus,
        devices=f"sim:{pool}",
        policy=policy,
        frames=FRAMES,
        seed=seed,
    )
    frames, latency, never = report.frames, report.latency_ms, float("inf")
    on_time = (frames.completed - frames.late) / frames.offered
    return Result(
        on_time, latency.mean or never, latency.p99 or never, report.lower_bound.latency_ms
    )


def measure_all(jobs: list[tuple[Point, str]], seed: int) -> dict[tuple[Point, str], Result]:
    with ProcessPoolExecutor() as processes:
        results = processes.map(measure, *zip(*jobs, strict=True), [seed] * len(jobs))
        return dict(zip(jobs, results, strict=True))


def seeded_points(count: int, seed: int) -> list[Point]:
    """The corners, and then points at random."""
    points = [
        Point(size, direction, rus, f"a100x{gpus}")
        for size in (SIZES[0], SIZES[-1])
        for direction in ("up", "down")
        for rus, gpus in ((1, 1), (1, 6), (8, 1), (8, 6))
    ]
    chance = random.Random(seed)
    while len(points) < count:
        gpus = chance.randint(1, 6)
        v100s = chance.choice([0, 0, chance.randint(0, gpus)])
        kinds = [f"{name}x{n}" for name, n in (("a100", gpus - v100s), ("v100", v100s)) if n]
        shape = chance.choice(SIZES), chance.choice(["up", "down"]), chance.randint(1, 8)
        points.append(Point(*shape, "+".join(kinds)))
    return points[:count]


def against_the_best(options: argparse.Namespace) -> bool:
    points = seeded_points(options.points, options.seed)
    results = measure_all([(p, name) for p in points for name in ("auto", *RIVALS)], options.seed)
    print("auto's modelled latency in ms, and over that of the best rival that meets the deadline")
    ratios = []
    for point in points:
        ours = results[point, "auto"]
        rivals = [results[point, name] for name in RIVALS if results[point, name].on_time == 1]
        line = f"{point} on time {ours.on_time:4.0%}"
        if rivals:
            ratio = ours.mean / min(r.mean for r in rivals), ours.p99 / min(r.p99 for r in rivals)
            ratios.append(ratio if ours.on_time == 1 else (float("inf"),) * 2)
            line += f"  mean {ours.mean:.3f} ({ratio[0]:.3f})  p99 {ours.p99:.3f} ({ratio[1]:.3f})"
        else:
            best = max(results[point, name].on_time for name in RIVALS)
            line += f"  no rival does; the best has {best:.0%}"
        print(line + ("  MISSED" if rivals and max(ratios[-1]) > MARGIN else ""))
    for name, column in zip(("mean", "p99"), zip(*ratios, strict=True), strict=True):
        print(
            f"{name}: {mean(column):.3f} on average, {max(column):.3f} at worst, of {len(column)}"
        )
    return max(map(max, ratios)) <= MARGIN


def against_the_paper(options: argparse.Namespace) -> bool:
    points = [Point(size, way, 1, "a100x4") for way in ("up", "down") for size in PAPER_SIZES]
    results = measure_all(
        [(p, name) for p in points for name in ("auto", "megastation")], options.seed
    )
    print("modelled P99 in ms: auto, megastation, lower bound")
    pairs = [(results[point, "auto"], results[point, "megastation"]) for point in points]
    for point, (ours, theirs) in zip(points, pairs, strict=True):
        print(f"{point} {ours.p99:.3f} {theirs.p99:.3f} {ours.bound:.3f}")
    cut = 1 - mean(ours.p99 / theirs.p99 for ours, theirs in pairs)
    gap = mean(ours.p99 / ours.bound for ours, _ in pairs) - 1
    print(f"on average {cut:.1%} below megastation, and {gap:.1%} above the lower bound")
    return cut >= 0.15 or gap <= 0.10


def adding_gpus(options: argparse.Namespace) -> bool:
    loads = [(size, way, rus) for size in SIZES for way in ("up", "down") for rus in (1, 3, 8)]
    rows = [[Point(*load, f"a100x{gpus}") for gpus in range(1, 7)] for load in loads]
    results = measure_all([(point, "auto") for row in rows for point in row], options.seed)
    print("auto's modelled P99 in ms on 1 to 6 A100s, where it meets the deadline")
    worst = 0.0
    for row in rows:
        steps = [results[point, "auto"] for point in row]
        costs = [max(b.mean / a.mean, b.p99 / a.p99) for a, b in pairwise(steps) if a.on_time == 1]
        worst = max([worst, *costs])
        figures = " ".join(
            f"{r.p99:6.3f}" if r.on_time == 1 else f"{r.on_time:6.0%}" for r in steps
        )
        print(str(row[0])[:-14], figures, "MISSED" if max(costs, default=0) > MARGIN else "")
    print(f"one more GPU costs at most {worst - 1:.1%}, in mean or P99")
    return worst <= MARGIN


OVERLOADS = [
    Point("128x32", "up", 7, "a100x2"),
    Point("128x64", "down", 8, "a100x2"),
    Point("256x128", "up", 5, "a100x3"),
    Point("256x128", "down", 7, "a100x3"),
    Point("256x64", "down", 6, "a100x2+v100x1"),
    Point("64x16", "up", 7, "a100x1"),
    Point("32x8", "down", 8, "v100x1"),
]


def overload(options: argparse.Namespace) -> bool:
    """Capacity is the most that any policy completes with no deadline. The load falls at 200 ms."""
    print("modelled overload: offered and on time, over capacity; least RU's share over the most")
    passed = True
    for size, direction, rus, pool in OVERLOADS:
        run = partial(megastation.run, devices=f"sim:{pool}", seed=options.seed)
        cell = {"cell": f"paper:{size}", "direction": direction}
        capacity = max(
            run(**cell, rus=rus, policy=name, realtime=False, frames=60).frames_per_s
            for name in ("auto", "frame")
        )
        report = run(**cell, rus=rus, frames=FRAMES)
        on_time = [ru.frames.completed - ru.frames.late for ru in report.per_ru]
        served, even = 1e3 * sum(on_time) / FRAMES / capacity, min(on_time) / max(on_time)

        staying = max(int(0.8 * capacity / 1e3), 1)
        loads = [[[0, 1], [200, int(ru < staying)]] for ru in range(rus)]
        staggered = [cell | {"load": load, "offset_ms": ru / rus} for ru, load in enumerate(loads)]
        with TemporaryDirectory() as out:
            run(scenario={"format": 1, "rus": staggered}, frames=FRAMES, out=out)
            rows = csv.DictReader(Path(out, "frames.csv").read_text().splitlines())
            last_miss = max(int(row["frame"]) for row in rows if row["late"] != "0")
        print(
            f"{Point(size, direction, rus, pool)} offered {1e3 * rus / capacity:.2f}  on time "
            f"{served:.3f}  evenness {even:.2f}  last miss {last_miss - 200:+} ms from the fall"
        )
        passed &= served >= 0.9 and even >= 0.9 and last_miss < 220
    return passed


CHECKS = {
    "overload": overload,
    "best": against_the_best,
    "paper": against_the_paper,
    "gpus": adding_gpus,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="*", default=list(CHECKS), help=", ".join(CHECKS))
    parser.add_argument("--points", type=int, default=40)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    missed = [name for name in options.checks if not CHECKS[name](options)]
    raise SystemExit(f"missed: {', '.join(missed)}" if missed else 0)


if __name__ == "__main__":
    main()
