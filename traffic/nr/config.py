"""NR cells as users name them: `nr:ANTENNASxUSERS`, or a JSON config."""

import copy
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count, islice
from pathlib import Path
from typing import Any

from megastation.kernels.checks import check_count
from megastation.kernels.nr.cell import Carrier, CsiRs, Dmrs, Grant, NrCell, PtRs
from megastation.kernels.nr.grant import FFT_SIZES, MOST_LAYERS, overlap
from megastation.traffic.json_text import flag_value, read_object
from megastation.traffic.nr import schema
from megastation.traffic.validation import validated

FORMAT = 1
DEFAULT_MCS = 20
MOST_USERS = 1024
MOST_PORTS = 12
HIGHEST_RATE = 0.95  # that TS 38.214 5.1.3 asks a receiver to decode
_SIZE = re.compile(r"\s*nr:\s*(\d{1,9})\s*[x\N{MULTIPLICATION SIGN}]\s*(\d{1,9})\s*", re.I)

Source = str | os.PathLike[str] | Mapping[str, object]
Keys = dict[str, Any]


@dataclass(frozen=True)
class NrConfig:
    cell: NrCell
    config: Keys  # JSON that loads to the same cell
    first_slot: int = 0  # the number, in its radio frame, of the input's first slot
    notes: tuple[str, ...] = ()


def is_nr(source: Source) -> bool:
    if not isinstance(source, Mapping):
        if not Path(source).is_file():
            return os.fspath(source).strip().lower().startswith("nr:")
        source = read_object(Path(source))
    return "standard" in source or {"antennas", "users"} <= set(source)


def load_nr_cell(
    source: Source,
    overrides: Mapping[str, object] | None = None,
    direction: str | None = None,
    defaults: Mapping[str, object] | None = None,
) -> NrConfig:
    """`overrides` beat the source, which beats `defaults`. They take keys such as `users.0.mcs`."""
    config = {"format": FORMAT, "standard": "nr", **(defaults or {}), **_read(source)}
    for key, value in sorted((overrides or {}).items(), key=lambda pair: pair[0].count(".")):
        _override(config, key, value)
    if config["format"] != FORMAT:
        raise ValueError(f"format is {config['format']!r}; this version reads format {FORMAT}")
    if direction is not None:
        config["direction"] = direction
    config = validated(schema.record(schema.CELL, ("antennas", "users")), config, "an NR cell")
    cell = _build(config)
    check_count("first_slot", config.get("first_slot", 0), 0, cell.carrier.slots - 1)
    return NrConfig(cell, config, config.get("first_slot", 0), tuple(_rate_notes(cell)))


def _rate_notes(cell: NrCell) -> Iterator[str]:
    """A block's size does not count what PT-RS and CSI-RS take away."""
    for side, channels in ("uplink", cell.pusch if cell.decodes else ()), ("downlink", cell.pdsch):
        rates = [each.transport.block_bits / each.transport.lengths[0] for each in channels]
        if (rate := max(rates, default=0)) > HIGHEST_RATE:
            yield (
                f"user {rates.index(rate)}'s {side} has an effective code rate of {rate:.3f}, and "
                f"above {HIGHEST_RATE} one transmission may not decode; lower mcs or set overhead"
            )


def _read(source: Source) -> Keys:
    if isinstance(source, Mapping):
        return copy.deepcopy(dict(source))
    if Path(source).is_file():
        return read_object(Path(source))
    if size := _SIZE.fullmatch(os.fspath(source)):
        return {"antennas": int(size[1]), "users": int(size[2])}
    raise ValueError(f"{source} is not an NR size such as nr:64x8 (antennas x users)")


def _users(config: Keys) -> list[Keys]:
    users = config.get("users", [])
    if not isinstance(users, int | list | tuple):
        raise ValueError(f"users is {users!r}; it must be a count or a list")
    check_count(
        "the count of users", users if isinstance(users, int) else len(users), 1, MOST_USERS
    )
    return [{} for _ in range(users)] if isinstance(users, int) else list(users)


def _override(config: Keys, key: str, value: object) -> None:
    """A key that users have too is set for them all."""
    value = flag_value(value)
    *path, last = key.split(".")
    owners = [config]
    if path[:1] == ["users"]:
        users = config["users"] = _users(config)
        if len(path) < 2 or not path[1].isdigit() or int(path[1]) >= len(users):
            raise ValueError(f"{key} names no user's key; the users are 0 to {len(users) - 1}")
        owners, path = [users[int(path[1])]], path[2:]
    elif (*path, last)[0] in schema.SHARED and isinstance(config.get("users"), list):
        owners += [user for user in config["users"] if isinstance(user, dict) and user]
    for owner in owners:
        for name in path:
            owner = owner.setdefault(name, {}) if isinstance(owner, dict) else owner
        if not isinstance(owner, dict):
            raise ValueError(f"{key} cannot be set, as what holds {last} is {owner!r}")
        if isinstance(value, Mapping) and isinstance(owner.get(last), dict):
            owner[last] = {**owner[last], **value}
        else:
            merged = _merged(owner, {last: value})
            owner.clear()
            owner.update(merged)


def _merged(general: Keys, particular: Keys) -> Keys:
    """A choice drops the more general one that it stands in place of."""
    merged = dict(general)
    for these, those in schema.ALTERNATIVES:
        for chosen, dropped in (these, those), (those, these):
            if any(key in particular for key in chosen):
                merged = {key: value for key, value in merged.items() if key not in dropped}
    merged |= particular
    if isinstance(general.get("dmrs"), dict) and isinstance(particular.get("dmrs"), dict):
        merged["dmrs"] = general["dmrs"] | particular["dmrs"]
    return merged


@contextmanager
def _about(subject: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{subject}: {error}") from None


def _pick(config: Keys, keys: Mapping[str, object]) -> Keys:
    return {key: config[key] for key in keys if key in config}


def _carrier(config: Keys) -> Carrier:
    """`scs` may stand for the numerology, and `sample_rate` for the FFT's size."""
    keys = _pick(config, schema.CARRIER)

    def derive(key: str, source: str, choices: Mapping[float, int]) -> None:
        if (given := config[source]) not in choices:
            listed = ", ".join(f"{choice:.9g}" for choice in choices)
            raise ValueError(f"{source} is {given:.9g}; it must be one of {listed}")
        if keys.setdefault(key, choices[given]) != choices[given]:
            raise ValueError(f"{source} is {given:.9g}, but {key} is {keys[key]}; give only one")

    if "scs" in config:
        unit = 1000 if config["scs"] > 1000 else 1  # in hertz or kilohertz
        derive(
            "numerology", "scs", {15 * unit << numerology: numerology for numerology in range(5)}
        )
    if "sample_rate" in config:
        spacing = Carrier(keys.get("numerology", Carrier.numerology)).spacing_hz
        derive("fft_size", "sample_rate", {size * spacing: size for size in FFT_SIZES})
    return Carrier(**keys)


def _build(config: Keys) -> NrCell:
    carrier, users = _carrier(config), _users(config)
    shared = _merged({"mcs": DEFAULT_MCS}, _pick(config, schema.SHARED))
    uplink = [_merged(shared, user | {"downlink": None}) for user in users]
    taken = {user["rnti"] for user in users if "rnti" in user}
    free = (rnti for rnti in count(1) if rnti not in taken)
    for user in uplink:
        user.setdefault("first_prb", 0)
        user.setdefault("prbs", max(carrier.prbs - user["first_prb"], 1))
        user["rnti"] = user["rnti"] if "rnti" in user else next(free)
    downlink = [
        _merged(_merged(up, config.get("downlink", {})), user.get("downlink", {}))
        for up, user in zip(uplink, users, strict=True)
    ]
    compressed: Keys = {}
    if "compression" in config:  # which only a grid has
        compressed = {"input": "grid", "compression": config["compression"]}
    return NrCell(
        carrier=carrier,
        uplink=_grants(uplink, "uplink"),
        downlink=_grants(downlink, "downlink") if downlink != uplink else (),
        csi_rs=CsiRs(**config["csi_rs"]) if "csi_rs" in config else None,
        **compressed | _pick(config, schema.RECEIVER),
    )


def _grants(users: list[Keys], side: str) -> tuple[Grant, ...]:
    ports = _ports(users, side)
    fitted = _fitted_dmrs(max(port for each in ports for port in each), users)
    grants = []
    for index, (user, own) in enumerate(zip(users, ports, strict=True)):
        keys: Keys = {k: v for k, v in user.items() if k not in ("layers", "downlink")}
        with _about(f"user {index}'s {side}"):
            dmrs = fitted | user.get("dmrs", {})
            keys["dmrs"] = Dmrs(**{"groups_without_data": dmrs["type"] + 1} | dmrs)
            keys["ptrs"] = PtRs(**user["ptrs"]) if "ptrs" in user else None
            keys["ports"] = own
            grants.append(Grant(**keys))
    return tuple(grants)


def _ports(users: list[Keys], side: str) -> list[list[int]]:
    """A user that names none gets the lowest that are free on its PRBs. Port 1000 is port 0."""
    spans = [range(user["first_prb"], user["first_prb"] + user["prbs"]) for user in users]
    ports = [[p - 1000 if p >= 1000 else p for p in user.get("ports", ())] for user in users]
    for index, user in enumerate(users):
        layers = user.get("layers", len(ports[index]) if "ports" in user else 1)
        with _about(f"user {index}'s {side}"):
            check_count("the count of layers in a code word", layers, 1, MOST_LAYERS)
            if "ports" in user and layers != len(ports[index]):
                raise ValueError(f"layers is {layers}, but ports is {user['ports']}")
            if "ports" not in user:
                near = [
                    p for p, span in zip(ports, spans, strict=True) if overlap(span, spans[index])
                ]
                free = (p for p in range(MOST_PORTS) if not any(p in taken for taken in near))
                ports[index] = list(islice(free, layers))
            if len(ports[index]) < layers:
                raise ValueError(
                    f"no DM-RS port is free for it, as NR has {MOST_PORTS} for the layers that "
                    "share a PRB; give users their own PRBs in a JSON cell"
                )
    return ports


def _fitted_dmrs(last_port: int, users: list[Keys]) -> Keys:
    """The lightest DM-RS that has this port, within what the users have chosen of it."""
    chosen = {key: value for user in users for key, value in user.get("dmrs", {}).items()}
    layouts = [
        (kind, length)
        for kind, length in ((1, 1), (1, 2), (2, 1), (2, 2))
        if (chosen.get("type", kind), chosen.get("length", length)) == (kind, length)
    ] or [(1, 1)]
    fits = (each for each in layouts if last_port < 2 * (each[0] + 1) * each[1])
    kind, length = next(fits, layouts[-1])
    return {"type": kind, "length": length, "additional": 0}
