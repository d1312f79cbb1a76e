"""The experiments of the MegaStation paper's evaluation, fitted to the pool that there is."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from megastation.devices.cuda import CudaSpec
from megastation.devices.pools import SimSpec, parse_devices
from megastation.scheduler.policies import BUILT_IN
from megastation.tools.sweeps.points import Point

SIZES = ("paper:64x32", "paper:128x32", "paper:128x64", "paper:256x64", "paper:256x128")
SMALL_SIZES = ("paper:32x8", "paper:64x16")
DIRECTIONS = ("up", "down")
MAIN_GPUS = 4  # the paper does not give its main pool's size
LROC_STEPS = ("least_slack", "reorder", "over_commit", "coalesce")
ONE_AT_A_TIME = {"burst": True, "realtime": False}  # as the paper measures latency
# The paper's throughput is of runs that give no frame up, where ours would at the deadline.
WITHOUT_DEADLINE = "throughput with no deadline"
NO_DEADLINE = {"deadline": 1000, "slots": 8}
RELEASE = ":release=on"  # after a baseline's name: as the paper's authors released it
POLICIES = (*BUILT_IN, *(name + RELEASE for name in ("frame", "symbol", "task")))
PACED = {"realtime": True}


@dataclass(frozen=True)
class Testbed:
    """The devices that the experiments may use. It names pools of any size up to `most`."""

    kind: str  # sim, cuda or cpu
    members: Sequence[str]  # a GPU's profile or number, for each device that there may be
    is_default: bool = False  # the paper's own GPUs: V100s for the studies, and A100s otherwise

    @classmethod
    def of(cls, devices: str | None) -> "Testbed":
        spec = parse_devices(devices or "sim:a100")
        if isinstance(spec, CudaSpec):
            return cls("cuda", [str(gpu.index) for gpu in spec.gpus])
        if not isinstance(spec, SimSpec):
            return cls("cpu", [""] * spec.count)
        if len({gpu.name for gpu in spec.gpus}) > 1:
            raise ValueError("--paper sizes its own pools; name one type of GPU, as in sim:h100")
        name, times, count = (devices or "sim:a100").partition(":")[2].rpartition("x")
        profile = name if times and count.isdecimal() else (name + times + count or "a100")
        return cls("sim", [profile] * 6, is_default=devices is None)

    @property
    def most(self) -> int:
        return len(self.members)

    def pool(self, count: int, study: bool = False) -> str:
        count = min(count, self.most)
        if self.kind == "cuda":
            return "cuda:" + ",".join(self.members[:count])
        if self.kind == "cpu":
            return f"cpu:{count}"
        return f"sim:{'v100' if study and self.is_default else self.members[0]}x{count}"

    def sms(self) -> int:
        """The SMs of the GPU that the three studies use."""
        spec = parse_devices(self.pool(1, study=True))
        assert isinstance(spec, SimSpec | CudaSpec)
        return spec.gpus[0].sms if isinstance(spec, SimSpec) else spec.sm_count(0)


def paper_points(
    base: Mapping[str, Any],
    devices: str | None,
    policies: Sequence[str],
    seeds: Sequence[int],
    full: bool,
) -> tuple[list[Point], list[str]]:
    """The points, and notes on what this pool cannot do."""
    testbed = Testbed.of(devices)
    points = []
    for (name, labels, settings), seed in product(_experiments(testbed, full), seeds):
        for policy in settings.get("policies", policies):
            own = {key: value for key, value in settings.items() if key != "policies"}
            frames = {"frames": base["frames"]} if "frames" in base else {}
            points.append(
                Point({**base, **own, **frames, "policy": policy, "seed": seed}, name, labels)
            )
    names = {point.experiment for point in points}
    lacking = ("partial", "fragmented", "delayed", "GPU scaling", "mixed pool")
    missing = ", ".join(name for name in lacking if name not in names)
    return points, [f"this pool cannot run: {missing}"] if missing else []


Experiment = tuple[str, dict[str, Any], dict[str, Any]]


def _experiments(testbed: Testbed, full: bool) -> Iterator[Experiment]:
    latency = ONE_AT_A_TIME | {"frames": 20_000 if full else 200}
    paced = PACED | {"frames": 10_000 if full else 200}
    for direction in DIRECTIONS:
        main = {"direction": direction, "devices": testbed.pool(MAIN_GPUS)}
        for size in SIZES:
            yield "latency", {}, {"cell": size, **main, **latency}
            yield "throughput", {}, {"cell": size, **main, **paced}
            yield WITHOUT_DEADLINE, {}, {"cell": size, **main, **paced, **NO_DEADLINE}
        for size in SMALL_SIZES:
            yield "small sizes", {}, {"cell": size, **main, **latency}
        if testbed.kind != "cpu":
            yield from _studies(testbed, direction)

        cell = {"cell": "paper:128x64", "direction": direction, **paced}
        for rus in range(1, 9):
            yield "RU scaling", {}, {**cell, "rus": rus, "devices": testbed.pool(6)}
        yield WITHOUT_DEADLINE, {}, {**cell, "rus": 8, "devices": testbed.pool(6), **NO_DEADLINE}
        for gpus in range(1, min(5, testbed.most) + 1) if testbed.most > 1 else ():
            yield "GPU scaling", {"GPUs": gpus}, {**cell, "rus": 3, "devices": testbed.pool(gpus)}
        for pool in ("a100x2", "a100x1+v100x1", "v100x2") if testbed.is_default else ():
            mixed = {"cell": "paper:128x32", "direction": direction, "devices": f"sim:{pool}"}
            yield "mixed pool", {}, {**mixed, **latency}
        variants = ["megastation", *(f"megastation:{step}=off" for step in LROC_STEPS)]
        loaded = {"rus": min(8, testbed.most * 4 // 3), "devices": testbed.pool(6)}
        yield "LROC ablation", {}, {**cell, **loaded, "policies": variants}


def _studies(testbed: Testbed, direction: str) -> Iterator[Experiment]:
    """Too few free SMs, free SMs split over two GPUs, and other programs' kernels in the way."""
    sms = testbed.sms()

    def study(gpus: int, background: list[dict[str, int]], **settings: Any) -> dict[str, Any]:
        pool = {
            "background": [load for load in background if load.get("sms") or load.get("kernels")]
        }
        scenario = {
            "format": 1,
            "rus": [{"cell": settings.pop("cell", "paper:128x32")}],
            "pool": pool,
        }
        devices = testbed.pool(gpus, study=True)
        return {"scenario": scenario, "direction": direction, "devices": devices} | settings

    for free in (sms, sms // 2, sms // 4, sms // 8, 4, 1):
        held = [{"device": 0, "sms": sms - free}]
        yield "partial", {"free SMs": free}, study(1, held, **ONE_AT_A_TIME, frames=100)
    flat_out = {"realtime": False, "slots": 10}
    for second in (0, 2, 4, 6, 7) if testbed.most > 1 else ():
        shares = [free for free in (14 - second, second) if free]
        held = [{"device": id, "sms": sms - free} for id, free in enumerate(shares)]
        labels = {"SMs of 14 on the second GPU": second}
        yield "fragmented", labels, study(len(shares), held, **flat_out, frames=100)
        if direction == "up":
            mixed = {"cell": "paper:128x64", "direction": "both"}
            yield "fragmented", labels, study(len(shares), held, **flat_out, frames=100, **mixed)
    for kernels in (0, 10, 25, 50, 100):
        queued = [{"device": 0, "kernels": kernels}]
        yield "delayed", {"foreign kernels": kernels}, study(1, queued, **flat_out, frames=10)
