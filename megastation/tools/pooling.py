"""What pooling saves: the same frames on a shared pool, and with a GPU for each RU."""

import math
from dataclasses import dataclass, replace

from megastation.api.experiment import Experiment, Progress
from megastation.devices.sim.conditions import MOST_GPUS
from megastation.report.report import Report
from megastation.scheduler.board import Board, Instruction
from megastation.scheduler.policies.auto import Auto
from megastation.scheduler.policy import Placement, Policy
from megastation.settings.run import Settings
from megastation.settings.scenario import scenario_of
from megastation.tools.demand import Demand
from megastation.tools.planner import FRAMES


class OwnGpu(Policy):
    name = "a GPU for each RU"
    launching, splits_symbols = Auto.launching, False

    def place(self, instruction: Instruction, board: Board) -> Placement:
        return Placement(board.devices[instruction.ru], "frame", batch=1)


@dataclass(frozen=True)
class Arrangement:
    """The figures of one arrangement: pooled, or a GPU for each RU."""

    gpus: int
    energy_j: float | None  # from the profile's assumed power
    link_share: float  # of the busier direction, on average
    sm_share: float
    missed: int  # frames


@dataclass(frozen=True)
class Pooling:
    seconds: float
    pooled: Arrangement
    dedicated: Arrangement


def check_can_pool(settings: Settings) -> None:
    scenario = scenario_of(settings)
    if scenario.background or scenario.faults or len(scenario.rus) > MOST_GPUS:
        raise ValueError(
            f"--pooling needs a scenario with no background or faults, and at most {MOST_GPUS} RUs"
        )


def pooling(settings: Settings, gpu: str, devices: str) -> Pooling:
    """`devices` is a pool of that `gpu` which holds the load."""
    demand = Demand(replace(settings, devices=devices))
    frames = demand.frames_to_last_change() + (settings.frames or FRAMES)
    shared = replace(settings, frames=frames, devices=devices)
    apart = replace(shared, devices=f"sim:{gpu}x{len(demand.host_rus)}", policy=OwnGpu)
    reports = [Experiment(each).run(Progress()) for each in (shared, apart)]
    seconds = max(report.utilisation[0].seconds for report in reports)
    watts = demand.gpus[0].watts
    return Pooling(seconds, *(_side(r, seconds, watts.idle if watts else None) for r in reports))


def _side(report: Report, seconds: float, idle_watts: float | None) -> Arrangement:
    """One arrangement's figures. If it ended first, its GPUs idle for the rest of `seconds`."""
    gpus, own = report.utilisation, report.utilisation[0].seconds
    joules = None
    if idle_watts is not None:
        joules = math.fsum((gpu.energy_j or 0.0) + idle_watts * (seconds - own) for gpu in gpus)
    links = sum(max(gpu.link_in or 0.0, gpu.link_out or 0.0) for gpu in gpus) / len(gpus)
    sms = sum(gpu.sms for gpu in gpus) / len(gpus)
    return Arrangement(len(gpus), joules, links, sms, report.frames.late + report.frames.dropped)
