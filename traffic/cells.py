"""Cells as users name them: an Agora config, or [paper:]ANTENNASxUSERS for the paper's frame."""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType

from megastation.kernels.cell import MODULATIONS, Cell
from megastation.traffic.agora import keys, schedule
from megastation.traffic.agora.config import build_cell, refuse_unsupported, symbol_samples
from megastation.traffic.agora.keys import DEFAULTS, Settings
from megastation.traffic.agora.mcs import MCS
from megastation.traffic.agora.older_keys import renamed
from megastation.traffic.agora.topology import find_topology, read_topology
from megastation.traffic.json_text import flag_value, read_object
from megastation.traffic.nr.config import is_nr

PAPER_SYMBOLS = 14  # in a frame of one millisecond
SIZE = re.compile(r"\s*(\d{1,9})\s*[xX\N{MULTIPLICATION SIGN}]\s*(\d{1,9})\s*")
PAPER_PREFIX = re.compile(r"^\s*paper:", re.IGNORECASE)
PAPER_SETTINGS = {"iq_bits": 8, "ul_mcs.decoderIter": 1}
_NOTHING: Mapping[str, object] = MappingProxyType({})


@dataclass(frozen=True)
class CellConfig:
    cell: Cell
    config: Settings  # Agora's JSON, resolved so that it loads to the same cell anywhere
    notes: tuple[str, ...] = ()  # warnings for the user


def load_cell(
    source: str | os.PathLike[str] | Mapping[str, object],
    overrides: Mapping[str, object] = _NOTHING,
    direction: str | None = None,
    defaults: Mapping[str, object] = _NOTHING,
) -> CellConfig:
    """Read and check a cell. `overrides` beat the source, which beats `defaults`.

    Both take dotted keys, and values that may be JSON5 in a string. `direction` is up, down or
    both; it fills the data symbols of an ANTENNASxUSERS cell and selects among a config's.
    """
    if direction is not None and direction not in schedule.LETTERS:
        raise ValueError(f"direction is {direction!r}; it must be up, down or both")
    if is_nr(source):
        raise ValueError("this takes a cell in Agora's format, and not an NR cell")
    notes: list[str] = []
    forced, fallback = _pairs(overrides, notes), _pairs(defaults, notes)
    shaping: tuple[str, ...] = ()
    folder = None
    if isinstance(source, str) and (size := SIZE.fullmatch(PAPER_PREFIX.sub("", source))):
        if PAPER_PREFIX.match(source):
            fallback |= PAPER_SETTINGS
        counts = _size_counts(int(size[1]), int(size[2]))
        given = _paper_frame(fallback | counts | forced, direction or "up")
        if "frame_schedule" not in forced:
            shaping = ("symbol_num_perframe", "pilot_num")
    elif isinstance(source, Mapping):
        given = fallback | _known(source, notes) | forced
    else:
        given = fallback | _known(_read_config(source), notes) | forced
        folder = Path(source).parent
    for name in forced:
        if name in keys.SCHEDULE_COUNTS and "frame_schedule" in given and name not in shaping:
            raise ValueError(f"{name} cannot change this cell's frame; set frame_schedule instead")

    given = _with_mcs(given, forced)
    given, missing_topology, outside_references = _with_topology(given, forced, folder)
    settings: Settings = DEFAULTS | given
    refuse_unsupported(settings)
    try:
        [letters] = settings["frame_schedule"] or [schedule.from_counts(settings)]
        schedule.check(letters, settings)
    except ValueError as error:
        raise ValueError("; also, ".join([str(error), *missing_topology])) from None
    letters = schedule.select(letters, settings, direction, notes)
    cell = build_cell(settings, letters, notes)
    if outside_references and cell.downlink:
        raise ValueError(
            "serial_file has several cells and a reference radio outside them, which cannot be "
            "kept silent on the downlink: remove its reference entry"
        )
    notes += missing_topology + _idle_overrides(forced, cell)

    resolved = {name: v for name, v in given.items() if name not in keys.SCHEDULE_COUNTS}
    config = keys.nest({"format": keys.FORMAT} | resolved | {"frame_schedule": [letters]})
    return CellConfig(cell, config, tuple(notes))


def _read_config(source: str | os.PathLike[str]) -> Settings:
    path = Path(source)
    if path.is_dir():
        raise IsADirectoryError(
            f"{path} is a folder; name a config, such as {path / 'config.json'}"
        )
    if not path.exists():
        raise FileNotFoundError(
            f"{path} is neither a config file nor a size such as 64x16 or paper:64x16 "
            "(antennas x users)"
        )
    return read_object(path)


def _known(config: Mapping[str, object], notes: list[str]) -> Settings:
    """The config's known keys, flat. Agora ignores unknown ones, so they only get a note."""
    flat = keys.flatten(config)
    unknown = [name for name in flat if not keys.is_known(name)]
    if unknown and len(unknown) == len(flat):
        hint = keys.suggestion(unknown[0])
        raise ValueError(f"no key of the config is known; its first is {unknown[0]}{hint}")
    notes += [f"the unknown key {name} is ignored{keys.suggestion(name)}" for name in unknown]
    return renamed({name: value for name, value in flat.items() if name not in unknown}, notes)


def _pairs(pairs: Mapping[str, object], notes: list[str]) -> Settings:
    flat = keys.flatten({name: flag_value(value) for name, value in pairs.items()})
    for name in flat:
        if not keys.is_known(name):
            raise ValueError(f"{name} is not a config key{keys.suggestion(name)}")
    if "rate" in flat:
        raise ValueError("rate is not a config key (did you mean sample_rate or ul_mcs.code_rate?)")
    return renamed(flat, notes)


def _idle_overrides(forced: Settings, cell: Cell) -> list[str]:
    idle = tuple(s for s, link in (("ul_", cell.uplink), ("dl_", cell.downlink)) if not link)
    return [
        f"setting {name} has no effect on this cell"
        for name in forced
        if name not in keys.KEYS or (name.startswith(idle) and name not in keys.SCHEDULE_COUNTS)
    ]


def _size_counts(antennas: int, users: int) -> Settings:
    if not (1 <= antennas <= keys.MOST_ANTENNAS and 1 <= users <= keys.MOST_USERS):
        raise ValueError(
            f"the cell is {antennas}x{users}; it may have 1 to {keys.MOST_ANTENNAS} antennas "
            f"and 1 to {keys.MOST_USERS} users"
        )
    return {"bs_radio_num": antennas, "ue_radio_num": users}


def _paper_frame(given: Settings, direction: str) -> Settings:
    """The paper's frame for the keys that are not given. Each follows from those before it."""
    frame = dict(given)
    frame.setdefault("freq_orthogonal_pilot", True)
    frame.setdefault(
        "pilot_sc_group_size", 16 if schedule.user_count(DEFAULTS | frame) <= 16 else 32
    )
    step = math.lcm(8, schedule.group_size(frame))
    frame.setdefault("fft_size", 2048)
    frame.setdefault("ofdm_data_num", math.ceil(1200 / step) * step)
    frame.setdefault("sample_rate", 1e3 * PAPER_SYMBOLS * symbol_samples(DEFAULTS | frame))
    for section in keys.SECTIONS:
        frame.setdefault(f"{section}.modulation", "64QAM")
        frame.setdefault(f"{section}.code_rate", 0.333)
    if "frame_schedule" not in frame:
        total = frame.get("symbol_num_perframe", PAPER_SYMBOLS)
        pilots = schedule.pilot_count(DEFAULTS | frame)
        data = total - pilots
        if data < len(schedule.LETTERS[direction]):
            raise ValueError(
                f"{pilots} pilot symbols leave too few of {total} symbols for data; "
                "raise symbol_num_perframe or pilot_sc_group_size"
            )
        down = {"up": 0, "down": data, "both": data // 2}[direction]
        frame["frame_schedule"] = ["P" * pilots + "U" * (data - down) + "D" * down]
    return frame


def _with_mcs(given: Settings, forced: Settings) -> Settings:
    """Resolve `mcs_index`, which marks Agora's develop branch and yields to an override."""
    settings = dict(given)
    for section in keys.SECTIONS:
        if (index := f"{section}.mcs_index") not in given:
            continue
        settings.setdefault("agora_branch", "develop")
        modulation, rate = f"{section}.modulation", f"{section}.code_rate"
        if index not in forced and (modulation in forced or rate in forced):
            bits, listed = MCS[settings.pop(index)]
            name = next(name for name, each in MODULATIONS.items() if each == bits)
            settings[modulation] = forced.get(modulation, name)
            settings[rate] = forced.get(rate, min(listed, keys.HIGHEST_RATE))
    return settings


def _with_topology(
    given: Settings, forced: Settings, folder: Path | None
) -> tuple[Settings, list[str], int]:
    """Read the topology in `serial_file`.

    Returns the settings with its counts of radios, a note if the file is missing, and the count of
    outside reference radios if there are several cells.
    """
    settings = {key: value for key, value in given.items() if key != "serial_file"}
    if not (name := given.get("serial_file")):
        if given.get("irises") and "bs_radio_num" not in given:
            raise ValueError(
                "irises is an older key whose list of radios is not read; give their count as "
                "bs_radio_num"
            )
        return settings, [], 0
    if (path := find_topology(name, folder)) is None:
        users = schedule.user_count(DEFAULTS | settings)
        note = (
            f"the topology file {name} (serial_file) was not found, so the counts come from "
            f"bs_radio_num and ue_radio_num: {schedule.antenna_count(DEFAULTS | settings)} "
            f"antennas and {users} users"
        )
        return settings, [note], 0
    topology = read_topology(path, settings.get("cells", 1))
    counts = {"bs_radio_num": topology.radios, "ue_radio_num": topology.user_radios}
    settings |= {key: count for key, count in counts.items() if count and key not in forced}
    if "bs_radio_num" in forced:
        return settings, [], 0
    if settings.get("cells", 1) == 1:
        is_outside = bool(topology.outside_references)
        own = {"reference_radio": topology.reference, "external_ref_node": is_outside}
        settings |= {key: value for key, value in own.items() if key not in forced}
        return settings, [], 0
    return settings, [], topology.outside_references
