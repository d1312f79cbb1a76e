"""What a scenario asks of a modelled pool and of its host, over its whole timetable."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise

from megastation.api.experiment import Experiment
from megastation.devices.pools import SimSpec
from megastation.devices.sim import Background, Links
from megastation.devices.sim.usage import MEMORY, usage
from megastation.report.report import Report
from megastation.settings.run import Settings
from megastation.settings.scenario import RadioUnitSpec, scenario_of

HOST = "host scheduling"


class Demand:
    """The share of each resource that a scenario needs, at the time when it needs the most."""

    def __init__(self, settings: Settings) -> None:
        experiment = Experiment(settings)
        spec = experiment.spec
        if not isinstance(spec, SimSpec):
            raise ValueError(
                f"devices is {settings.devices!r}; a plan needs a model, such as sim:a100x4"
            )
        links = Links.from_json(spec.links)
        self.gpus = [replace(gpu, links=links.over(gpu.links)) for gpu in spec.gpus]
        self.host_rus, self.notes = experiment.host_rus(), list(dict.fromkeys(experiment.notes))
        self._batches = settings.policy == "auto"
        self._frame_seconds = [cell.frame_seconds for cell in experiment.cells]

        rus, background = scenario_of(settings).rus, [*map(Background.from_json, spec.background)]
        self.least_gpus = max((load.device + 1 for load in background), default=1)
        steps = {0.0, *(ru.offset for ru in rus), *(t for ru in rus for t, _ in ru.load.steps)}
        self._loads = {tuple(_load_at(ru, time) for ru in rus) for time in steps}
        if not any(map(any, self._loads)):
            raise ValueError("every RU's load is always 0, so there is nothing to plan for")
        foreign = [time for load in background for time in (load.start, load.end)]
        self.last_change = max(filter(math.isfinite, [*steps, *foreign]))  # in seconds

    def frames_to_last_change(self) -> int:
        """The frames until the load last changes, counted for the RU with the shortest."""
        return math.ceil(self.last_change / min(self._frame_seconds))

    def pool_shares(self) -> dict[str, float]:
        @cache
        def at_full_load(rus: tuple[int, ...]) -> dict[str, float]:
            return usage(self.gpus, [self.host_rus[ru] for ru in rus], self._batches)

        def share(resource: str, loads: Sequence[float]) -> float:
            """The resource's share at these loads, as if the RUs were busy at the same times."""
            return sum(
                (high - low)
                * at_full_load(tuple(ru for ru, load in enumerate(loads) if load >= high))[resource]
                for low, high in pairwise(sorted({0.0, *loads}))
            )

        whole = at_full_load(tuple(range(len(self.host_rus))))
        peaks = {name: max(share(name, loads) for loads in self._loads) for name in whole}
        return peaks | {MEMORY: whole[MEMORY]}  # an idle RU keeps its slots

    def host_share(self, report: Report) -> float:
        frames_per_s = max(
            sum(load / seconds for load, seconds in zip(loads, self._frame_seconds, strict=True))
            for loads in self._loads
        )
        return float(report.pool["charged_us_per_frame"] or 0.0) / 1e6 * frames_per_s


def _load_at(ru: RadioUnitSpec, time: float) -> float:
    """An RU's load at this time. For random load it is the mean; peaks show only in a run."""
    return 0.0 if time < ru.offset else ru.load.share_at(time)
