"""`--vary`: any flag of `run`, stage, impairment or config key as an axis of a sweep."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, get_args, get_type_hints

from megastation.kernels.stages import NR_STAGE_OPCODES, STAGE_OPCODES
from megastation.settings.run import Settings
from megastation.tools.sweeps.points import Point, check_size
from megastation.traffic.validation import FLAG, number, validated, whole

NOT_GIVEN = "default"
_FIELDS = {"stage": "stages", "fault": "faults"}  # flags that are not named as their settings are
_MAPPINGS = ("set", "stages", "impair")
_OUTPUTS = ("out", "save", "trace", "metrics", "overwrite")
_OF_THE_SIGNAL = ("channel", "impair", "csi")
_COMMA = re.compile(r",(?![^\[{]*[\]}])")  # one inside brackets is a value's own


@dataclass(frozen=True)
class Axis:
    name: str  # as the user wrote it
    field: str  # of `Settings`
    key: str | None  # within that, if it is a mapping
    values: Sequence[str]

    @property
    def changes_only_the_signal(self) -> bool:
        return self.field in _OF_THE_SIGNAL

    def applied(self, settings: Mapping[str, Any], text: str) -> dict[str, Any]:
        if text.lower() == NOT_GIVEN:
            return dict(settings)
        if self.field not in _MAPPINGS:
            return {**settings, self.field: _typed(self.field, text)}
        key, equals, value = (self.key, "=", text) if self.key else text.partition("=")
        if not equals:
            raise ValueError(f"--vary {self.name} takes values like KEY=VALUE; got {text!r}")
        return {**settings, self.field: {**settings.get(self.field, {}), key: value}}


def parse_axes(texts: Sequence[str] | None) -> list[Axis]:
    axes: dict[str, Axis] = {}
    for text in texts or ():
        name, _, listed = (part.strip() for part in text.partition("="))
        values = list(dict.fromkeys(filter(None, map(str.strip, _COMMA.split(listed)))))
        if not (name and values):
            raise ValueError(f"--vary takes NAME=A,B, such as deadline=2,3,4; got {text!r}")
        if name in axes:
            raise ValueError(f"--vary names {name} twice; list its values once, with commas")
        axes[name] = Axis(name, *_meaning(name), values)
    return list(axes.values())


def _meaning(name: str) -> tuple[str, str | None]:
    head, dot, key = name.lstrip("-").partition(".")
    field = _FIELDS.get(head, head.replace("-", "_"))
    if dot and field in _MAPPINGS:
        return field, key
    if name in (*STAGE_OPCODES, *NR_STAGE_OPCODES):
        return "stages", name
    if field in _OUTPUTS and not dot:
        raise ValueError(f"--vary cannot change {name}, which only says where results go")
    if not dot and (field in Settings.__annotations__ or field == "mimo"):
        return "cell" if field == "mimo" else field, None
    return "set", name


def _typed(field: str, text: str) -> object:
    hint = get_type_hints(Settings)[field]
    for kind, checked in ((bool, FLAG), (int, whole()), (float, number())):
        if kind in (hint, *get_args(hint)):
            return validated(checked, text, field)
    return text


def _labels(axis: Axis) -> Sequence[object]:
    """An axis's values as numbers if all are, so that a figure can set them out to scale."""
    try:
        numbers = [float(text) for text in axis.values]
    except ValueError:
        return axis.values
    if not all(map(math.isfinite, numbers)):
        return axis.values
    return [int(each) if each.is_integer() else each for each in numbers]


def varied(points: Sequence[Point], axes: Sequence[Axis]) -> list[Point]:
    """Each point with every combination. Raises ValueError for settings that no run could have."""
    check_size(len(points) * math.prod(len(axis.values) for axis in axes))
    found = []
    for chosen in product(*(zip(axis.values, _labels(axis), strict=True) for axis in axes)):
        labels = {axis.name: label for axis, (_, label) in zip(axes, chosen, strict=True)}
        for point in points:
            settings = point.settings
            for axis, (text, _) in zip(axes, chosen, strict=True):
                settings = axis.applied(settings, text)
            Settings(**settings)
            found.append(replace(point, settings=settings, labels={**point.labels, **labels}))
    return found
