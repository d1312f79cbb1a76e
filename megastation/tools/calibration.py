"""Measures one device of a real pool, and fits the profile from which `sim` models it."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import product
from statistics import median
from time import perf_counter

import numpy as np
from numpy.typing import NDArray

from megastation.devices.base import PoolSpec
from megastation.devices.cuda import CudaSpec
from megastation.devices.host import memory_bytes, processor_name
from megastation.devices.sim import GpuProfile, Links
from megastation.devices.sim.costs import cost_of, least_seconds, work_of
from megastation.devices.sim.profile import StageFit
from megastation.devices.sim.work import Work
from megastation.runtime.profiling import Profiler
from megastation.runtime.session import Session
from megastation.scheduler.messages import DeviceInfo
from megastation.scheduler.policies import BUILT_IN
from megastation.scheduler.program import Opcode
from megastation.traffic.cells import load_cell
from megastation.traffic.frames import Frame
from megastation.traffic.generator import Generator
from megastation.workloads.base import HostRu
from megastation.workloads.cell import CellWorkload

SIZES = ("32x8", "64x16", "128x64", "256x64")
ONE_ITERATION = {"ul_mcs.decoderIter": 1}
RING, SLOTS, ROUNDS, ROUND_SECONDS = 5, 6, 5, 0.25
ON_LINKS = (Opcode.LOAD, Opcode.STORE)
FREE = 1e9  # GB/s: a CPU's Load and Store move nothing
FLOPS_PER_BYTE = (0.5, 1, 2, 4, 8, 16, 32, 64)  # the balances that the fit tries
ASSUMED_JITTER = 0.03


@dataclass(frozen=True)
class Measurement:
    """One cell's times on the device, in seconds."""

    info: DeviceInfo
    instructions: Sequence[tuple[str, Work, float]]
    launch: float  # for each further instruction that is launched
    round_trip: float  # of a launch, beyond what its instructions take


def measure(spec: PoolSpec, size: str, overrides: dict[str, object]) -> Measurement:
    """Time one cell on `spec`'s only device.

    It decodes with one iteration, since the model has no early stop.
    """
    cell = load_cell(size, overrides | ONE_ITERATION, "both").cell
    workload = CellWorkload(cell, spec.kernels("tuned", {}))
    host_ru = HostRu(workload, SLOTS, 1.0, False, spec.host_bytes)
    generator = Generator(cell)
    ring = [spec.share(generator.frame(index)) for index in range(RING)]
    with closing(Session(spec, [host_ru], lambda output: None, BUILT_IN["auto"]())) as session:
        pool, device = session.pool, session.pool.devices[0]
        session.warm_up(ring[:1])
        costs = session.runtime.scheduler.scoreboard.devices[0].costs[0]
        host_ru.inputs[0] = ring[0]
        pool.stage(0, 0, workload.program.symbols)
        trip = Profiler(pool, device, 0).round_trip(len(workload.program) - 1)
        seconds, launch = list(costs.alone), 0.0
        if device.info.compute_capability:
            launch = min(costs.crowded)
        else:
            seconds = _under_load(session, ring, costs.alone_in_all)
    instructions = list(zip(workload.program.opcodes, work_of(workload), seconds, strict=True))
    return Measurement(device.info, instructions, launch, trip)


def _under_load(session: Session[None], ring: Sequence[Frame], alone: float) -> list[float]:
    """Each instruction's time on a CPU device with all its workers busy.

    They share caches and memory with each other and with the scheduler. So the times are scaled up
    to account for all the time that passed.
    """
    program, workers = session.host_rus[0].workload.program, session.pool.devices[0].info.sms
    count = max(round(ROUND_SECONDS * workers / alone), 4 * SLOTS)
    rounds = []
    for _ in range(ROUNDS):
        started = perf_counter()
        session.run_all([ring[number % RING] for number in range(count)], [0.0] * count)
        rounds.append((perf_counter() - started) / count)
    stages = session.stage_seconds()
    scale = median(rounds) * workers / sum(stages.values())
    return [scale * stages[opcode] / program.opcodes.count(opcode) for opcode in program.opcodes]


def fit(spec: PoolSpec, measurements: Sequence[Measurement]) -> tuple[GpuProfile, float]:
    """The profile, and the root mean square of its relative errors over the kernels."""
    info = measurements[0].info
    timed = [row for measurement in measurements for row in measurement.instructions]
    gpu = spec.gpus[0] if isinstance(spec, CudaSpec) else None
    base = GpuProfile(
        name=gpu.name if gpu else processor_name(),
        compute_capability=info.compute_capability,
        sms=info.sms,
        tflops=1.0,
        memory_gb_per_s=1.0,
        memory_gb=round(((gpu.memory_bytes if gpu else None) or memory_bytes()) / 1e9, 1),
        launch_us=1e6 * median(measurement.launch for measurement in measurements),
        kernel_us=0.0,
        commit_us=1e6 * median(measurement.round_trip for measurement in measurements),
        jitter=ASSUMED_JITTER if gpu else 0.0,
        links=_links(timed) if gpu else Links(FREE, info.link_bytes_per_second / 1e9, FREE, 0.0),
        stages={"default": StageFit(1, 0.0, 1.0)},
        source="Fitted by megastation calibrate to times measured on this device.",
    )
    kernels = [row for row in timed if row[0] not in ON_LINKS]
    fits = [
        _fit_stages(replace(base, memory_gb_per_s=1e3 / balance), kernels)
        for balance in FLOPS_PER_BYTE
    ]
    return min(fits, key=lambda pair: pair[1])


def _links(timed: Sequence[tuple[str, Work, float]]) -> Links:
    """Fit the link's latency and rate.

    Peer copies cross the link twice, and the host's own limit is assumed to be four such links.
    """
    moves = [(work.result_bytes, seconds) for opcode, work, seconds in timed if opcode in ON_LINKS]
    latency, per_byte = _least_squares(
        np.array([[1.0, size] for size, _ in moves]), [s for _, s in moves]
    )
    rate = min(1e-9 / max(per_byte, 1e-18), FREE / 4)
    return Links(rate, rate / 2, 4 * rate, 1e6 * latency)


def _fit_stages(
    base: GpuProfile, timed: Sequence[tuple[str, Work, float]]
) -> tuple[GpuProfile, float]:
    """Fit each opcode's `StageFit`. Return the profile and its relative error.

    A kernel's time is linear in its step time and in the inverse of its efficiency.
    """

    def terms(work: Work) -> list[float]:
        plain, stepped = (
            least_seconds(cost_of(work, StageFit(1, step_ns, 1.0), base), base.sms, 1.0)
            for step_ns in (0, 1)
        )
        return [stepped - plain, plain]

    solved, errors = {}, []
    for opcode in dict.fromkeys(row[0] for row in timed):
        rows = [(terms(work), seconds) for name, work, seconds in timed if name == opcode]
        matrix, seconds = np.array([row[0] for row in rows]), [row[1] for row in rows]
        step_ns, slowness = _least_squares(matrix, seconds)
        solved[opcode] = step_ns, slowness
        errors.append(np.mean((matrix @ solved[opcode] / np.maximum(seconds, 1e-9) - 1) ** 2))
    # The peak rates are whatever makes the best kernel fully efficient.
    worst = max(slowness for _, slowness in solved.values()) or 1.0
    best = max(min(slowness for _, slowness in solved.values()), worst / 1e4)
    stages = {
        op: StageFit(1, step, best / max(slowness, best)) for op, (step, slowness) in solved.items()
    }
    stages["default"] = StageFit(1, 0.0, median(stage.efficiency for stage in stages.values()))
    rates = base.tflops / best, base.memory_gb_per_s / best
    profile = replace(base, tflops=rates[0], memory_gb_per_s=rates[1], stages=stages)
    return profile, float(np.sqrt(np.mean(errors)))


def _least_squares(matrix: NDArray[np.float64], values: Sequence[float]) -> tuple[float, float]:
    """Two weights, neither negative, that make the relative errors least."""
    scaled, best = matrix / np.maximum(values, 1e-9)[:, None], (np.inf, (0.0, 0.0))
    for used in list(product([False, True], repeat=2))[1:]:
        weights, norms = np.zeros(2), np.maximum(np.linalg.norm(scaled, axis=0), 1e-30)
        columns = (scaled / norms)[:, list(used)]
        weights[list(used)] = np.linalg.lstsq(columns, np.ones(len(scaled)))[0]
        weights /= norms
        error = float(np.sum((scaled @ weights - 1) ** 2))
        if weights.min() >= 0 and error < best[0]:
            best = error, (float(weights[0]), float(weights[1]))
    return best[1]
