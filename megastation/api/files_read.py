"""The user's files that a run reads, as its settings name them."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path

from megastation.devices.sim.profile import profile_files
from megastation.scheduler.policies import BUILT_IN
from megastation.settings.policy_loader import ENTRY_POINT_GROUP
from megastation.settings.run import Settings
from megastation.settings.scenario import RadioUnitSpec, scenario_of
from megastation.traffic.agora.topology import find_topology
from megastation.traffic.fronthaul.pcap import truth_folder
from megastation.traffic.json_text import read_object
from megastation.traffic.nr.files import DOWNLINK, IQ, UPLINK
from megastation.traffic.nr.grant_file import NAME as GRANTS
from megastation.traffic.radio.iq_files import files_behind

_DATA_FILES = ("config.json", "*_data_*.bin", IQ, UPLINK, DOWNLINK, GRANTS)  # beside samples


def files_read(settings: Settings) -> list[Path]:
    """The input files that exist. Faults in the settings are left for the run to report."""
    named = settings.cell, settings.scenario, settings.channel, settings.grants
    paths = [Path(name) for name in named if isinstance(name, str | os.PathLike)]
    paths += _code_files(settings)
    for name in filter(None, (settings.input, settings.truth)):
        paths += _data_files(Path(name))
    with suppress(ValueError, OSError):
        scenario = scenario_of(settings)
        kind, _, pool = scenario.devices.strip().partition(":")
        paths += profile_files(pool) if kind.lower() == "sim" else ()
        for ru in {id(ru): ru for ru in scenario.rus}.values():
            paths += [*_cell_files(ru), *filter(None, [ru.trace])]
            paths += [Path(ru.source.grants)] if ru.source.grants else ()
            for name in filter(None, (ru.source.input, ru.source.truth)):
                paths += _data_files(Path(name))
    return [path for path in dict.fromkeys(paths) if os.path.isfile(path)]


def _cell_files(ru: RadioUnitSpec) -> Iterator[Path]:
    config: Mapping[str, object] = {}
    folder = None
    if isinstance(ru.cell, Mapping):
        config = ru.cell
    elif (path := Path(ru.cell)).is_file():
        yield path
        config, folder = read_object(path), path.parent
    name = ru.overrides.get("serial_file", config.get("serial_file"))
    if isinstance(name, str) and (topology := find_topology(name, folder)):
        yield topology


def _data_files(path: Path) -> Iterator[Path]:
    """An input's files, with the payloads in its truth folder or, for NR slots, beside it."""
    yield path
    for pattern in _DATA_FILES:
        yield from sorted((path if path.is_dir() else truth_folder(path)).glob(pattern))
    if not path.is_dir():
        yield from (path.with_name(name) for name in (UPLINK, DOWNLINK, GRANTS))
        with suppress(ValueError, OSError):
            yield from files_behind(path)


def _code_files(settings: Settings) -> Iterator[Path]:
    for name in (settings.policy, *(settings.stages or {}).values()):
        if not isinstance(name, str):
            continue
        file, is_file, _ = name.strip().partition(".py:")
        if is_file:
            yield Path(f"{file}.py")
        elif (name := name.strip().partition(":")[0]) not in BUILT_IN:
            for plug_in in entry_points(group=ENTRY_POINT_GROUP, name=name):
                with suppress(ImportError):
                    if (module := find_spec(plug_in.module)) and module.origin:
                        yield Path(module.origin)
