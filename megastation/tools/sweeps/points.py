"""The points of a sweep, from lists of values."""

import hashlib
import json
import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from itertools import product
from typing import Any

from megastation.api.files_read import files_read
from megastation.scheduler.policies import BUILT_IN
from megastation.settings.run import Settings
from megastation.settings.scenario import scenario_of
from megastation.tools.sweeps.dependencies import fingerprint
from megastation.version import __version__

MOST_POINTS = 100_000
SWEEP, ERROR_RATES = "sweep", "error rates"  # names of experiments


@dataclass(frozen=True)
class Point:
    """One run. It is plain JSON, so that it can be stored, and sent to any worker."""

    settings: Mapping[str, Any]  # keywords of `megastation.run`
    experiment: str = SWEEP
    labels: Mapping[str, Any] = field(default_factory=dict)  # what the settings alone do not show
    enough_errors: int | None = None  # for an error-rate point: the wrong blocks at which it stops

    @cached_property
    def is_modelled(self) -> bool:
        """Whether its times stay the same whatever else the machine does."""
        try:
            devices = scenario_of(Settings(**self.settings)).devices
        except (ValueError, OSError):  # the point will fail, and say why
            return True
        return devices.lower().startswith("sim") and self.settings.get("host_time") != "measured"

    @cached_property
    def files(self) -> dict[str, str | None]:
        """The fingerprint of each file that its settings lead to."""
        try:
            settings = Settings(**self.settings)
        except ValueError:  # the point will fail, and say why
            return {}
        return {os.path.abspath(path): fingerprint(path) for path in files_read(settings)}

    def key(self) -> str:
        """A hash of the settings, the content of its `files`, and the program's version."""
        text = json.dumps([__version__, asdict(self), list(self.files.values())], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def __str__(self) -> str:
        shown = ("cell", "direction", "rus", "devices", "policy", "snr", "seed")
        values = {name: self.settings[name] for name in shown if name in self.settings}
        return ", ".join(f"{name} {value}" for name, value in {**values, **self.labels}.items())


def by_key(points: Sequence[Point]) -> dict[str, Point]:
    return {point.key(): point for point in points}


def split(texts: Sequence[str] | None, continues: str = r"$^") -> list[str]:
    """Split at commas, except before an item that `continues` the one before."""
    items: list[str] = []
    for text in texts or ():
        for position, item in enumerate(filter(None, map(str.strip, text.split(",")))):
            if position and re.match(continues, item):
                items[-1] += f",{item}"
            else:
                items.append(item)
    return list(dict.fromkeys(items))


def policies(texts: Sequence[str] | None) -> list[str]:
    names = split(texts, continues=r"\w+=") or ["auto"]
    return list(dict.fromkeys(each for n in names for each in (BUILT_IN if n == "all" else [n])))


def counts(name: str, text: str | None) -> list[int]:
    items = split([text] if text else ())
    if not all(item.isdecimal() and int(item) > 0 for item in items):
        raise ValueError(f"{name} is {text!r}; it must list whole numbers above 0, such as 1,2,4")
    return [int(item) for item in items]


def decibels(text: str | None) -> list[float]:
    """`20`, `0,10,20`, or `0:30:2` for 0 to 30 in steps of 2."""
    try:
        if text is None or ":" not in text:
            return [float(item) for item in split([text] if text else ())]
        first, last, step = map(float, text.split(":"))
        count = math.floor((last - first) / step + 1e-9) + 1
        if 0 < count <= MOST_POINTS:
            return [round(first + n * step, 9) for n in range(count)]
    except (ValueError, ArithmeticError):
        pass
    raise ValueError(
        f"snr is {text!r}; it must be like 20, or 0,10,20, or 0:30:2 (first:last:step)"
    )


def check_size(size: int) -> None:
    if size > MOST_POINTS:
        raise ValueError(f"the sweep has {size:,} points; the limit is {MOST_POINTS:,}")


def grid(
    base: Mapping[str, Any], axes: Mapping[str, Sequence[Any]], enough_errors: int | None = None
) -> list[Point]:
    """A point for every combination of the axes. An empty axis keeps its value in `base`."""
    axes = {name: values for name, values in axes.items() if values}
    check_size(math.prod(map(len, axes.values())))
    experiment = ERROR_RATES if enough_errors else SWEEP
    return [
        Point({**base, **dict(zip(axes, values, strict=True))}, experiment, {}, enough_errors)
        for values in product(*axes.values())
    ]
