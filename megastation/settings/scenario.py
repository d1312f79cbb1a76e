"""What is to run: each radio unit's cell and timing, and the pool. From a file or from flags."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from pydantic_core import core_schema

from megastation.kernels.checks import check_count
from megastation.settings.load import LoadPattern
from megastation.settings.load_trace import read_trace
from megastation.settings.run import MOST_RUS, CellSource, PathName, Settings, check_milliseconds
from megastation.traffic.json_text import read_object
from megastation.traffic.sources import config_with, is_udp, recorded_cell_of_size
from megastation.traffic.truth import GENERATED
from megastation.traffic.validation import (
    ANYTHING,
    OBJECT,
    TEXT,
    described,
    either,
    list_of,
    nullable,
    number,
    record,
    validated,
    whole,
)

FORMAT = 1
DEFAULT_CELL = "64x16"

_SHARE = number(0, 1)
_STEP = described(
    core_schema.tuple_schema([number(0), _SHARE]), "[from ms, share], with a share from 0 to 1"
)
_SHARES = either(_SHARE, (list, tuple), list_of(_STEP))
_PATH = described(core_schema.is_instance_schema((str, os.PathLike)), "a file's path")
_LOAD = record({"share": _SHARES, "burst_ms": number(), "trace": _PATH, "column": TEXT})
_CELL = described(
    core_schema.is_instance_schema((str, os.PathLike, Mapping)),
    "a size, a config's path or a config",
)
_RADIO_UNIT = {
    "cell": _CELL,
    "set": OBJECT,
    "direction": nullable(TEXT),
    "offset_ms": number(0),
    "deadline_ms": nullable(number()),
    "load": either(_SHARES, Mapping, _LOAD),
    "count": whole(1, MOST_RUS),
    "input": described(_PATH, "a path, or udp://HOST:PORT"),
    "truth": described(_PATH, f"a path, or {GENERATED}"),
    "seed": whole(0),
    "datatype": TEXT,
    "grants": _PATH,
}
_SCENARIO = {
    "format": described(whole(FORMAT, FORMAT), f"{FORMAT}, as this version reads format {FORMAT}"),
    "description": ANYTHING,
    "rus": list_of(record(_RADIO_UNIT)),
    "pool": record(
        {"devices": TEXT, "links": OBJECT, "background": list_of(OBJECT), "faults": list_of(TEXT)}
    ),
}


class Source(NamedTuple):
    """Where an RU's frames come from. Each field is the flag of its name."""

    input: PathName | None = None  # None for generated traffic
    truth: PathName | None = None
    datatype: str | None = None
    grants: PathName | None = None
    seed: int = 0

    @property
    def is_live(self) -> bool:
        return self.input is not None and is_udp(self.input)


@dataclass(frozen=True)
class RadioUnitSpec:
    cell: CellSource
    overrides: Mapping[str, object] = field(default_factory=dict)
    direction: str | None = None
    offset: float = 0.0  # seconds, as are the other times
    deadline: float | None = None
    load: LoadPattern = field(default_factory=LoadPattern)
    trace: Path | None = None  # the file that `load` was read from
    source: Source = field(default_factory=Source)


@dataclass(frozen=True)
class Scenario:
    rus: tuple[RadioUnitSpec, ...]
    devices: str = "auto"
    links: Mapping[str, object] = field(default_factory=dict)
    background: tuple[Mapping[str, object], ...] = ()
    faults: tuple[str, ...] = ()

    @property
    def has_inputs(self) -> bool:
        return any(ru.source.input is not None for ru in self.rus)


def scenario_of(settings: Settings) -> Scenario:
    """The scenario of a run. A flag that is given overrides the file, for every RU."""
    scenario = _scenario_of(settings)
    if settings.truth is not None and not scenario.has_inputs:
        raise ValueError("truth needs input; generated traffic knows its own payload")
    if settings.datatype is not None and not scenario.has_inputs:
        raise ValueError("datatype is the sample type of an input, and there is none")
    if settings.csi == "perfect" and scenario.has_inputs:
        raise ValueError("csi perfect needs the true channel, which no RU with an input has")
    if all(ru.source.input is not None for ru in scenario.rus):
        for name in ("snr", "channel", "impair"):
            if getattr(settings, name) is not None:
                raise ValueError(f"{name} only shapes generated traffic, and every RU has an input")
    return scenario


def _scenario_of(settings: Settings) -> Scenario:
    if _is_scenario(settings.cell):
        settings = replace(settings, cell=None, scenario=settings.cell)
    if settings.scenario is None:
        entry = {"count": settings.rus or 1} | _given(cell=settings.cell, input=settings.input)
        entry = entry if settings.input is not None else {"cell": DEFAULT_CELL} | entry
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


def _given(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def _parse(document: Mapping[str, object], folder: Path | None, settings: Settings) -> Scenario:
    top = validated(record(_SCENARIO, ["format", "rus"]), document, "the top level")
    rus: list[RadioUnitSpec] = []
    for i, fields in enumerate(top["rus"]):
        rus += [_radio_unit(f"rus[{i}]", fields, folder, settings)] * fields.get("count", 1)
        check_count("the count of RUs", len(rus), 1, MOST_RUS)
    if not rus:
        raise ValueError("rus is empty; it must list at least one radio unit")
    pool = top.get("pool", {})
    return Scenario(
        tuple(rus),
        str(settings.devices if settings.devices is not None else pool.get("devices", "auto")),
        pool.get("links", {}),
        tuple(pool.get("background", ())),
        tuple(settings.fault_list or pool.get("faults", ())),
    )


def _radio_unit(
    name: str, fields: Mapping[str, Any], folder: Path | None, settings: Settings
) -> RadioUnitSpec:
    source, cell = _source(name, fields, folder, settings), fields.get("cell")
    if folder and isinstance(cell, str) and (folder / cell).is_file():
        cell = folder / cell
    if source.input is not None and isinstance(cell, str):
        cell = recorded_cell_of_size(cell, source.input) or cell
    if cell is None:
        if source.input is None:
            raise ValueError(f"{name} lacks cell, and has no input that comes with its config")
        cell = config_with(source.input, source.truth)
    deadline = settings.deadline or fields.get("deadline_ms")
    direction = settings.direction if settings.direction is not None else fields.get("direction")
    return RadioUnitSpec(
        cell,
        {**fields.get("set", {}), **(settings.set or {})},
        None if direction is None else str(direction),
        fields.get("offset_ms", 0) / 1e3,
        None if deadline is None else check_milliseconds(f"{name}.deadline_ms", deadline),
        *_load(f"{name}.load", fields.get("load", []), folder, settings.seed),
        source,
    )


def _source(
    name: str, fields: Mapping[str, Any], folder: Path | None, settings: Settings
) -> Source:
    """An RU's source. Its files are looked for beside the scenario first."""
    own = {key: fields[key] for key in Source._fields if key in fields}
    for key in own.keys() & {"input", "truth", "grants"}:
        if folder and own[key] != GENERATED and os.path.exists(folder / own[key]):
            own[key] = folder / own[key]
    if "input" in own:
        own |= _given(truth=settings.truth, datatype=settings.datatype)
    elif unused := [key for key in own if key != "grants"]:
        raise ValueError(f"{name}.{unused[0]} describes an input, and that RU has none")
    return Source(seed=settings.seed)._replace(**own | _given(grants=settings.grants))


def _load(name: str, given: Any, folder: Path | None, seed: int) -> tuple[LoadPattern, Path | None]:
    keys = given if isinstance(given, Mapping) else {"share": given}
    if ("share" in keys) == ("trace" in keys) or ("column" in keys and "share" in keys):
        raise ValueError(f"{name} must have either a share, or a trace and perhaps its column")
    trace = Path(keys["trace"]) if "trace" in keys else None
    if trace:
        trace = folder / trace if folder and (folder / trace).is_file() else trace
        steps = read_trace(trace, keys.get("column"))
    else:
        shares = keys["share"] if isinstance(keys["share"], list) else [(0, keys["share"])]
        steps = tuple((milliseconds / 1e3, share) for milliseconds, share in shares)
    if any(later <= earlier for (earlier, _), (later, _) in pairwise(steps)):
        raise ValueError(f"the times in {name} must rise")
    burst = check_milliseconds(f"{name}.burst_ms", keys["burst_ms"]) if "burst_ms" in keys else None
    is_random = keys is given and (burst or not trace)
    return LoadPattern(steps, f"{seed} {name}" if is_random else None, burst), trace
