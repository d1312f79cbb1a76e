"""The MegaStation paper's experiments, run on the modelled pool. Every figure here is modelled.

They drive the runtime themselves, because they need what no report holds: single instructions'
times, profiles that are in no file, and the time at which background kernels end.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from statistics import fmean
from typing import NamedTuple

import numpy as np

from megastation.devices.sim import Background, GpuProfile, SimPool
from megastation.devices.sim.host_costs import PAPER_RUN_SECONDS
from megastation.devices.stepped import Copy, Launch
from megastation.inputs.feeds import AirFeed, SlotFeed, Timetable
from megastation.runtime.loop import Runtime
from megastation.scheduler.messages import Priority
from megastation.scheduler.policies import FrameLevel, MegaStation, SymbolLevel, TaskLevel
from megastation.scheduler.policy import Policy
from megastation.traffic.cells import load_cell
from megastation.workloads.base import HostRu
from megastation.workloads.cell import CellWorkload

SIZES = ("64x32", "128x32", "128x64", "256x64", "256x128")
DIRECTIONS = ("up", "down")
STUDY_SIZE = "128x32"  # of the partial, fragmented and delayed studies
MAIN_GPUS = 4  # the paper does not say how many A100s its main experiment had
DEADLINE = 4e-3
IN_FLIGHT = 10  # frames at once, in the fragmented and delayed studies
RING_SLOTS = 30
POLICIES: dict[str, Callable[[], Policy]] = {
    "megastation": MegaStation,
    "frame, one stream": lambda: FrameLevel(one_stream=True),
    "frame": FrameLevel,
    "symbol": SymbolLevel,
    "task": TaskLevel,
}
GRANULARITIES = ("frame, one stream", "symbol", "task")


@cache
def workload(size: str, direction: str) -> CellWorkload:
    return CellWorkload(load_cell(f"paper:{size}", direction=direction).cell)


@dataclass
class Outcome:
    """The sink of a run."""

    latencies: list[float] = field(default_factory=list)
    missed: int = 0  # late or dropped
    end: float = 0.0

    def complete(self, done) -> None:
        self.latencies.append(done.latency)
        self.missed += done.late
        self.end = max(self.end, done.time)

    def drop(self, dropped) -> None:
        self.missed += 1

    @property
    def mean(self) -> float:
        return fmean(self.latencies)

    @property
    def tail(self) -> float:
        """The worst frame. The paper's P99.99 is the second worst of its 20,000."""
        return max(self.latencies)

    @property
    def throughput(self) -> float:
        return len(self.latencies) / self.end


def play(
    gpus: Sequence[GpuProfile],
    policy: str,
    size: str,
    direction: str,
    frames: int,
    *,
    slots: int = 1,
    paced: bool = False,
    rus: int = 1,
    background: Sequence[Background] = (),
) -> Outcome:
    """As in the paper's runs, no frame is dropped for lateness, and RUs are in phase."""
    work = workload(size, direction)
    host_rus = [HostRu(work, slots, DEADLINE, realtime=False) for _ in range(rus)]
    pool = SimPool(gpus, host_rus, host_time="paper", background=background)
    runtime, outcome = Runtime(host_rus, pool, POLICIES[policy]()), Outcome()
    runtime.warm_up(lambda ru, frame: None)
    timetables = [Timetable(work.program, range(frames))] * rus
    feed = AirFeed(timetables) if paced else SlotFeed(timetables, paced=False)
    runtime.play(feed, lambda ru, frame: None, outcome)
    if any(load.kernels for load in background):  # they lie inside the paper's timed span
        pool.wait(pool.now() + 10.0)
        outcome.end = max(outcome.end, pool.last_foreign_kernel_end)
    return outcome


def stage_times(gpu: GpuProfile, size: str, direction: str, frames: int) -> dict[str, list[float]]:
    """Each instruction alone, by opcode, and under "copy" a ZF part's way to another GPU."""
    work = workload(size, direction)
    program, times = work.program, defaultdict(list)
    pool = SimPool([gpu, gpu], [HostRu(work, 1, DEADLINE, realtime=False)])

    def run(device: int, work: Launch | Copy) -> list[float]:
        seen: list[float] = []
        pool.devices[device].commit = lambda id, now, seconds: seen.extend(seconds)
        pool.devices[device].submit(work, pool.now())
        pool.wait(pool.now() + 1.0)
        return seen

    for frame in range(frames):
        whole = Launch(1, 0, frame, 0, 0, len(program), 0, Priority.NORMAL, [])
        for i, seconds in enumerate(run(0, whole)):
            opcode = program.opcodes[i]
            is_pilot = program.symbol_of[i] in program.pilot_symbols
            times["pilot Load" if is_pilot and opcode == "Load" else opcode].append(seconds)
        times["copy"] += run(1, Copy(2, 0, frame, 0, program.opcodes.index("ZF"), 0))
    return times


class Figure(NamedTuple):
    claim: str
    what: str
    paper: float
    model: float | None
    unit: str
    limit: str = ""  # "<" or ">" where the paper gives only a limit

    @property
    def agrees(self) -> bool | None:
        """Inside the paper's limit, or within 25% of its value."""
        if self.model is None:
            return None
        if self.limit:
            return self.model <= self.paper if self.limit == "<" else self.model >= self.paper
        return abs(self.model / self.paper - 1) <= 0.25


def gain(new: float, old: float) -> float:
    return 100 * (new / old - 1)


def cut(new: float, old: float) -> float:
    return 100 * (1 - new / old)


@dataclass(frozen=True)
class Testbed:
    a100: GpuProfile
    v100: GpuProfile
    frames: int  # of each latency run

    def _leaving(self, *free: int) -> list[Background]:
        return [Background(id, sms=self.v100.sms - sms) for id, sms in enumerate(free)]

    def partial(self) -> Iterator[Figure]:
        sms, frames = self.v100.sms, max(self.frames // 20, 2)

        @cache
        def latency(policy: str, direction: str, free: int) -> float:
            held = self._leaving(free)
            return play([self.v100], policy, STUDY_SIZE, direction, frames, background=held).mean

        def slowdowns(free: int, policies: Sequence[str] = GRANULARITIES) -> list[float]:
            runs = [(policy, direction) for policy in policies for direction in DIRECTIONS]
            return [latency(*run, free) / latency(*run, sms) for run in runs]

        worst = gain(max(slowdowns(sms // 2)), 1)
        yield Figure("C1", "half the SMs held: worst slowdown", 7.3, worst, "%")
        for what, policies in (
            ("frame", GRANULARITIES[:1]),
            ("symbol and task", GRANULARITIES[1:]),
        ):
            least = min(slowdowns(1, policies))
            yield Figure("C2", f"one SM free: slowdown of {what}", 10, least, "x", ">")
        cuts = [
            cut(fmean(latency(policy, "up", free) for policy in ("symbol", "task")), whole)
            for free in range(5, sms, 10)
            for whole in [latency("frame, one stream", "up", free)]
        ]
        yield Figure("C3", "SMs held: UL latency cut, symbol and task", 56.9, fmean(cuts), "%")

    def fragmented(self) -> Iterator[Figure]:
        """14 free SMs, on one V100 or split over two. How many frames the paper had in flight is
        not known, and decides the result, so both ends are given."""

        @cache
        def rate(policy: str, direction: str, second: int, saturated: bool) -> float:
            held = self._leaving(14 - second, second) if second else self._leaving(14)
            run = [self.v100] * len(held), policy, STUDY_SIZE, direction, max(self.frames // 3, 2)
            slots = IN_FLIGHT if saturated else len(held)
            return play(*run, slots=slots, background=held).throughput

        for saturated, load in ((False, "a frame per GPU"), (True, "ten frames")):
            for claim, what, policy, over, splits, values in (
                ("C4", "frame, split 7:7", "frame, one stream", max, [7], (34.1, 30.6)),
                ("C5", "symbol, best split", "symbol", max, range(1, 8), (25.1, 65.1)),
                ("C6", "task, mean split", "task", fmean, range(1, 8), (-48.2, -52.2)),
            ):
                for direction, name, paper in zip(DIRECTIONS, ("UL", "DL"), values, strict=True):
                    split = over([rate(policy, direction, second, saturated) for second in splits])
                    change = gain(split, rate(policy, direction, 0, saturated))
                    yield Figure(claim, f"{what}, {load}: {name} throughput", paper, change, "%")

    def delayed(self) -> Iterator[Figure]:
        for what, policy, kernels, inner, values in (
            ("frame", "frame, one stream", 100, 512, (-23.5, -30.9)),
            ("task", "task", 2800, 8, (-60.0, -74.7)),
        ):
            products = [Background(kernels=kernels, product=(1280, 1024, inner))]
            for direction, name, paper in zip(DIRECTIONS, ("UL", "DL"), values, strict=True):
                run = [self.v100], policy, STUDY_SIZE, direction, IN_FLIGHT
                beside = play(*run, slots=IN_FLIGHT, background=products).throughput
                change = gain(beside, play(*run, slots=IN_FLIGHT).throughput)
                yield Figure(
                    "C7", f"{what}, foreign kernels: {name} throughput", paper, change, "%"
                )

    def burst(self, policy: str, size: str, direction: str) -> Outcome:
        return play([self.a100] * MAIN_GPUS, policy, size, direction, self.frames)

    def end_to_end(self) -> Iterator[Figure]:
        tails = {(s, d): self.burst("megastation", s, d).tail for s in SIZES for d in DIRECTIONS}
        yield Figure("C8", "64x32: UL tail latency", 1.2, 1e3 * tails["64x32", "up"], "ms")
        yield Figure("C8", "any size: tail latency", 4, 1e3 * max(tails.values()), "ms", "<")

    def stages(self) -> Iterator[Figure]:
        """The paper's denominators are unknown. Ours are one symbol's instructions; for ZF, those
        of the pilots and of one symbol in each direction."""
        shares = defaultdict(list)
        for size in SIZES:
            up, down = (
                {name: fmean(times) for name, times in stage_times(self.a100, size, d, 2).items()}
                for d in DIRECTIONS
            )
            uplink = sum(up[n] for n in ("Load", "UpFFT", "EqDemodul", "Decode", "Store"))
            downlink = sum(down[n] for n in ("Load", "Encode", "Modul", "Precode", "iFFT", "Store"))
            count = len(workload(size, "up").cell.pilot_symbols)
            pilots = count * (up["pilot Load"] + up["PilotFFT"])
            shares["ZF"].append(up["ZF"] / (pilots + up["ZF"] + uplink + downlink))
            shares["EqDemodul"].append(up["EqDemodul"] / uplink)
            shares["Precode"].append(down["Precode"] / downlink)
        for opcode, paper in (("ZF", 36.3), ("EqDemodul", 44.2), ("Precode", 42.7)):
            yield Figure("C9", f"share of {opcode}", paper, 100 * fmean(shares[opcode]), "%")

        times = stage_times(self.a100, STUDY_SIZE, "up", max(self.frames, 30))
        zf, copy = (1e3 * float(np.percentile(times[name], 90)) for name in ("ZF", "copy"))
        yield Figure("C10", "ZF, P90", 0.3, zf, "ms")
        yield Figure("C11", "copy of the weights, P90", 0.12, copy, "ms")

    def host(self) -> Iterator[Figure]:
        yield Figure("C12", "scheduler run (an input)", 12, 1e6 * PAPER_RUN_SECONDS, "us")
        yield Figure("C12", "per-GPU thread's run (an input)", 15.6, self.a100.commit_us, "us")

    def gpu_types(self) -> Iterator[Figure]:
        def latency(gpu: GpuProfile, size: str) -> float:
            return play([gpu] * 2, "megastation", size, "up", max(self.frames // 4, 3)).mean

        cuts = [cut(latency(self.a100, size), latency(self.v100, size)) for size in SIZES]
        yield Figure("C13", "two A100s against two V100s: latency cut", 27.2, fmean(cuts), "%")

    def small_sizes(self) -> Iterator[Figure]:
        pairs = [
            (self.burst("symbol", size, direction), self.burst("megastation", size, direction))
            for size in ("32x8", "64x16")
            for direction in DIRECTIONS
        ]
        for name, paper in (("mean", 20.1), ("tail", 15.6)):
            model = fmean(cut(getattr(symbol, name), getattr(ours, name)) for symbol, ours in pairs)
            yield Figure("C14", f"small sizes: symbol's cut in {name} latency", paper, model, "%")

    def against_agora(self) -> Iterator[Figure]:
        yield Figure("C15", "a V100's stages against Agora's on 60 cores", 10, None, "x")

    def claims(self) -> Iterator[Figure]:
        for experiment in (
            self.partial,
            self.fragmented,
            self.delayed,
            self.end_to_end,
            self.stages,
            self.host,
            self.gpu_types,
            self.small_sizes,
            self.against_agora,
        ):
            yield from experiment()
