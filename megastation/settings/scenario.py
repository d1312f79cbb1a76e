"""What is to run: each radio unit's cell and timing, and the pool. From a file or from flags."""

import difflib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from megastation.kernels.checks import check_count
from megastation.settings.run import MOST_RUS, CellSource, Settings, check_milliseconds
from megastation.traffic.agora.text import read_object
from megastation.traffic.sources import config_with, recorded_cell_of_size

FORMAT = 1
DEFAULT_CELL = "64x16"


@dataclass(frozen=True)
class RadioUnitSpec:
    cell: CellSource
    overrides: Mapping[str, object] = field(default_factory=dict)
    direction: str | None = None
    offset: float = 0.0  # seconds, as are the other times
    deadline: float | None = None
    load: tuple[tuple[float, float], ...] = ()  # from each time on, the share of frames in use


@dataclass(frozen=True)
class Scenario:
    rus: tuple[RadioUnitSpec, ...]
    devices: str = "auto"
    links: Mapping[str, object] = field(default_factory=dict)
    background: tuple[Mapping[str, object], ...] = ()


def scenario_of(settings: Settings) -> Scenario:
    """A flag that is given beats the scenario file, for every RU."""
    if _is_scenario(settings.cell):
        settings = replace(settings, cell=None, scenario=settings.cell)
    if settings.scenario is None:
        entry = {"cell": _default_cell(settings), "count": settings.rus or 1}
        return _parse({"format": FORMAT, "rus": [entry]}, None, settings)
    if isinstance(settings.scenario, Mapping):
        document, folder, name = {"format": FORMAT, **settings.scenario}, None, "the scenario"
    else:
        path = Path(settings.scenario)
        if not path.is_file():
            raise FileNotFoundError(f"the scenario file {path} does not exist")
        document, folder, name = read_object(path), path.parent, str(path)
    try:
        return _parse(document, folder, settings)
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None


def _is_scenario(cell: CellSource | None) -> bool:
    if isinstance(cell, Mapping) or cell is None:
        return "rus" in (cell or ())
    return Path(cell).is_file() and "rus" in read_object(Path(cell))


def _default_cell(settings: Settings) -> CellSource:
    if settings.input is not None and isinstance(settings.cell, str):
        return recorded_cell_of_size(settings.cell, settings.input) or settings.cell
    if settings.cell is not None:
        return settings.cell
    if settings.input is None:
        return DEFAULT_CELL
    return config_with(settings.input, settings.truth)


def _parse(document: Mapping[str, object], folder: Path | None, settings: Settings) -> Scenario:
    top = _object("the top level", document, ("format", "description", "rus", "pool"))
    if top.get("format") != FORMAT:
        raise ValueError(f"format is {top.get('format')!r}; this version reads format {FORMAT}")
    rus: list[RadioUnitSpec] = []
    for i, entry in enumerate(_list("rus", top.get("rus"))):
        keys = ("cell", "set", "direction", "offset_ms", "deadline_ms", "load", "count")
        fields = _object(f"rus[{i}]", entry, keys)
        count = fields.get("count", 1)
        check_count(f"rus[{i}].count", count, 1, MOST_RUS - len(rus))
        rus += [_radio_unit(f"rus[{i}]", fields, folder, settings)] * count
    if not rus:
        raise ValueError("rus is empty; it must list at least one radio unit")
    pool = _object("pool", top.get("pool", {}), ("devices", "links", "background"))
    background = _list("pool.background", pool.get("background", []))
    return Scenario(
        tuple(rus),
        str(settings.devices if settings.devices is not None else pool.get("devices", "auto")),
        _object("pool.links", pool.get("links", {})),
        tuple(_object(f"pool.background[{i}]", load) for i, load in enumerate(background)),
    )


def _radio_unit(
    name: str, fields: Mapping[str, Any], folder: Path | None, settings: Settings
) -> RadioUnitSpec:
    cell = fields.get("cell")
    if not isinstance(cell, str | Path | Mapping):
        raise ValueError(f"{name}.cell is {cell!r}; it must be a size, a config's path or a config")
    if folder and isinstance(cell, str) and (folder / cell).is_file():
        cell = folder / cell
    deadline = settings.deadline or fields.get("deadline_ms")
    direction = settings.direction if settings.direction is not None else fields.get("direction")
    return RadioUnitSpec(
        cell,
        {**_object(f"{name}.set", fields.get("set", {})), **(settings.set or {})},
        None if direction is None else str(direction),
        check_milliseconds(f"{name}.offset_ms", fields.get("offset_ms", 0), may_be_zero=True),
        None if deadline is None else check_milliseconds(f"{name}.deadline_ms", deadline),
        _load(f"{name}.load", fields.get("load", [])),
    )


def _load(name: str, value: object) -> tuple[tuple[float, float], ...]:
    steps = []
    for step in [[0, value]] if isinstance(value, int | float) else _list(name, value):
        if not (isinstance(step, list | tuple) and len(step) == 2):
            raise ValueError(f"{name} holds {step!r}; each step must be [from ms, share]")
        time, share = check_milliseconds(f"a time in {name}", step[0], may_be_zero=True), step[1]
        if isinstance(share, bool) or not (isinstance(share, int | float) and 0 <= share <= 1):
            raise ValueError(f"{name} has the share {share!r}; it must be from 0 to 1")
        steps.append((time, float(share)))
    if any(later <= earlier for (earlier, _), (later, _) in pairwise(steps)):
        raise ValueError(f"the times in {name} must rise")
    return tuple(steps)


def _object(name: str, value: object, keys: Collection[str] | None = None) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError(f"{name} is {value!r}; it must be an object")
    for key in value:
        if keys is not None and key not in keys:
            close = difflib.get_close_matches(str(key), keys, 1)
            hint = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(keys)}"
            raise ValueError(f"{name} has the unknown key {key}; {hint}")
    return value


def _list(name: str, value: object) -> list[Any]:
    if not isinstance(value, list | tuple):
        raise ValueError(f"{name} is {value!r}; it must be a list")
    return list(value)
