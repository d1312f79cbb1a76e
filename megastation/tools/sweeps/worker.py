"""Runs one point, in whatever process it has been sent to."""

import fcntl
import math
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from megastation.api.experiment import Experiment, Progress
from megastation.report.quality import Reception, decibels
from megastation.scheduler.messages import Complete, Drop
from megastation.settings.run import Settings
from megastation.tools.sweeps.dependencies import opened_by_user_code
from megastation.tools.sweeps.points import Point
from megastation.tools.sweeps.statistics import mean_and_margin, rate

DB_PER_SHARE = 10 / math.log(10)  # of a small change in power
LEAST_FRAMES = 8  # of an error-rate point, so that it has met several channels


def run_point(point: Point) -> dict[str, Any]:
    """Return its `run`, its `details` and the files that user code `opened`, or its `error`."""
    outcome: dict[str, Any] = {"point": asdict(point)}
    opened = opened_by_user_code()
    try:
        with nullcontext() if point.is_modelled else _machine_alone(), redirect_stdout(sys.stderr):
            experiment = Experiment(Settings(**point.settings), fresh=bool(point.enough_errors))
            curve = _ErrorCounter(experiment, point.enough_errors) if point.enough_errors else None
            run = experiment.run(curve or Progress(), with_details=True).to_dict()
    except (ValueError, OSError, MemoryError) as error:
        return outcome | {"error": str(error) or "out of memory"}
    except Exception as error:
        return outcome | {"error": f"{type(error).__name__}: {error}"}
    if curve:
        run["error_rates"] = curve.rates()
    return outcome | {"run": run, "details": experiment.details, "opened": sorted(opened)}


@contextmanager
def _machine_alone() -> Iterator[None]:
    """Hold a lock, so that timed points take turns on a machine. It ends with its process."""
    with (Path(tempfile.gettempdir()) / f"megastation-{os.getuid()}.lock").open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


class _ErrorCounter(Progress):
    """Stops the run once it has enough errors. Each frame of each RU is one sample."""

    def __init__(self, experiment: Experiment, enough: int) -> None:
        self._experiment, self._enough = experiment, enough
        self._samples: list[tuple[float, float, float]] = []
        self._blocks = self._wrong_blocks = 0

    def frame_ended(self, end: Complete | Drop) -> None:
        if isinstance(end, Complete) and (receptions := self._experiment.tally.last_receptions):
            self._add(receptions)
        if self._wrong_blocks >= self._enough and len(self._samples) >= LEAST_FRAMES:
            self._experiment.stop(interrupted=False)

    def _add(self, receptions: list[Reception]) -> None:
        blocks = bits = wrong_blocks = wrong_bits = 0
        for each in receptions:
            assert each.bit_errors is not None and each.block_errors is not None
            blocks += each.blocks * len(each.bit_errors)
            bits += each.blocks * int(np.broadcast_to(each.block_bits, each.bit_errors.shape).sum())
            wrong_blocks += int(each.block_errors.sum())
            wrong_bits += int(each.bit_errors.sum())
        error = sum(float(each.error_power.mean()) for each in receptions) / len(receptions)
        self._samples.append((wrong_bits / bits, wrong_blocks / blocks, error))
        self._blocks, self._wrong_blocks = self._blocks + blocks, self._wrong_blocks + wrong_blocks

    def rates(self) -> dict[str, Any] | None:
        if not self._samples:
            return None
        bits, blocks, errors = zip(*self._samples, strict=True)
        mean, margin = mean_and_margin(errors)
        level, spread = decibels(mean) or 0.0, DB_PER_SHARE * (margin or 0.0) / (mean or 1.0)
        # A wrong block is the event; it brings its wrong bits along.
        bler = rate(blocks, self._blocks)
        per_block = sum(bits) / sum(blocks) if any(blocks) else 0.5
        ber = rate([share / per_block for share in bits], self._blocks)
        return {
            "ber": {name: value * per_block for name, value in ber.items()},
            "bler": bler,
            "evm_db": {"value": level, "low": level - spread, "high": level + spread},
        }
