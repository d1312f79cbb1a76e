"""NR cells as users name them: `nr:ANTENNASxUSERS`, or a JSON config."""

import copy
import math
import os
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from megastation.kernels.checks import check_count
from megastation.kernels.nr.cell import Carrier, CsiRs, Dmrs, Grant, NrCell, PtRs
from megastation.kernels.nr.grant import FFT_SIZES, MOST_LAYERS, MOST_PRBS, PI2_BPSK
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.uci import Uci
from megastation.traffic.json_text import flag_value, read_object
from megastation.traffic.nr import schema
from megastation.traffic.validation import validated

FORMAT = 1
DEFAULT_MCS = 20
MOST_USERS = 1024
MOST_PORTS = 12
HIGHEST_RATE = 0.95  # that TS 38.214 5.1.3 asks a receiver to decode
_SIZE = re.compile(r"\s*nr:\s*(\d{1,9})\s*[x\N{MULTIPLICATION SIGN}]\s*(\d{1,9})\s*", re.I)
_DROPPED_BY = {
    key: dropped
    for these, those in schema.ALTERNATIVES
    for chosen, dropped in ((these, those), (those, these))
    for key in chosen
}

Source = str | os.PathLike[str] | Mapping[str, object]
Keys = dict[str, Any]


@dataclass(frozen=True)
class NrConfig:
    cell: NrCell
    config: Keys  # JSON that loads to the same cell
    first_slot: int = 0  # the number, in its radio frame, of the input's first slot
    notes: tuple[str, ...] = ()

    @property
    def most_layers(self) -> int:
        """The most layers on one PRB, where grants change from slot to slot."""
        own = self.cell.layers if "users" in self.config else MOST_PORTS
        return int(self.config.get("most_layers", min(own, MOST_PORTS, self.cell.antennas)))

    def check_has_users(self, remedy: str) -> None:
        """Refuse a config that lists no users, for which `cell` holds only a placeholder."""
        if "users" not in self.config:
            raise ValueError(f"the cell has no users of its own; {remedy}")


def is_nr(source: Source) -> bool:
    if not isinstance(source, Mapping):
        if not Path(source).is_file():
            return os.fspath(source).strip().lower().startswith("nr:")
        source = read_object(Path(source))
    return "standard" in source or (
        "antennas" in source and any(key in source for key in ("users", "most_layers", "prbs"))
    )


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
    config = validated(schema.record(schema.CELL, ("antennas",)), config, "an NR cell")
    if config.get("users") in (0, []):
        del config["users"]
    check_count("iterations", config.get("iterations", 1), 1, 255)
    cell = _build(config)
    check_count("first_slot", config.get("first_slot", 0), 0, cell.carrier.slots - 1)
    _check_scheduling(config, cell)
    return NrConfig(cell, config, config.get("first_slot", 0), tuple(_rate_notes(cell)))


def _check_scheduling(config: Keys, cell: NrCell) -> None:
    check_count("most_layers", config.get("most_layers", 1), 1, min(MOST_PORTS, cell.antennas))
    if not re.fullmatch("[DSU]{1,160}", config.get("tdd", "U")):
        raise ValueError(f"tdd is {config['tdd']!r}; it must be slots of D, S and U, as in DDDSU")
    if len(special := config.get("special", schema.SPECIAL)) != 3 or sum(special) != 14:
        raise ValueError(
            f"special is {special}; it must be an S slot's downlink, guard and uplink symbols, "
            "14 in all"
        )


def _rate_notes(cell: NrCell) -> Iterator[str]:
    """Warn of too high a code rate. A block's size ignores what PT-RS and CSI-RS take away."""
    for side, channels in ("uplink", cell.pusch if cell.decodes else ()), ("downlink", cell.pdsch):
        rates = [
            each.transport.block_bits / max(each.transport.lengths[:1], default=math.inf)
            for each in channels
        ]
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
    users = config.get("users", 1)
    if not isinstance(users, int | list | tuple):
        raise ValueError(f"users is {users!r}; it must be a count or a list")
    check_count(
        "the count of users", users if isinstance(users, int) else len(users), 1, MOST_USERS
    )
    return [{} for _ in range(users)] if isinstance(users, int) else list(users)


def _override(config: Keys, key: str, value: object) -> None:
    """Set one dotted key. A key that users have too is set for them all."""
    value = flag_value(value)
    *path, last = key.split(".")
    owners = [config]
    if path[:1] == ["users"]:
        users = config["users"] = _users(config)
        if len(path) < 2 or not path[1].isdigit() or int(path[1]) >= len(users):
            raise ValueError(f"{key} names no user's key; the users are 0 to {len(users) - 1}")
        owners, path = [users[int(path[1])]], path[2:]
    elif path[:1] == ["mac"] and isinstance(config.get("mac"), bool):
        config["mac"] = {}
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
            changed = merged(owner, {last: value})
            owner.clear()
            owner.update(changed)


def merged(general: Keys, particular: Keys) -> Keys:
    """`general` overlaid with `particular`, whose keys also displace their alternatives."""
    keys = general | particular
    for chosen in _DROPPED_BY.keys() & particular.keys():
        for key in _DROPPED_BY[chosen]:
            if key not in particular:
                keys.pop(key, None)
    for key in "dmrs", "uci":
        if isinstance(general.get(key), dict) and isinstance(particular.get(key), dict):
            keys[key] = general[key] | particular[key]
    return keys


class _About(NamedTuple):
    """A context whose errors name a user. One from `contextlib` would take longer."""

    user: int
    side: str

    def __enter__(self) -> None:
        pass

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        if isinstance(error, ValueError):
            raise ValueError(f"user {self.user}'s {self.side}: {error}") from None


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


def shared_keys(config: Keys) -> Keys:
    """What the cell sets for all its users."""
    return merged({"mcs": DEFAULT_MCS}, _pick(config, schema.SHARED))


def with_defaults(users: list[Keys], carrier: Carrier) -> list[Keys]:
    """The same users, each with PRBs and an RNTI."""
    taken = {user["rnti"] for user in users if "rnti" in user}
    free = (rnti for rnti in count(1) if rnti not in taken)
    for user in users:
        user.setdefault("first_prb", 0)
        user.setdefault("prbs", max(carrier.prbs - user["first_prb"], 1))
        user["rnti"] = user["rnti"] if "rnti" in user else next(free)
    return users


def for_downlink(keys: Keys) -> Keys:
    """What a downlink takes over from keys that serve both directions."""
    kept = {key: value for key, value in keys.items() if key not in schema.UPLINK_ONLY}
    return kept | {"modulation": "QPSK"} if kept.get("modulation") == PI2_BPSK else kept


def _build(config: Keys) -> NrCell:
    carrier, users, shared = _carrier(config), _users(config), shared_keys(config)
    uplink = with_defaults([merged(shared, user | {"downlink": None}) for user in users], carrier)
    downlink = [
        merged(merged(for_downlink(up), config.get("downlink", {})), user.get("downlink", {}))
        for up, user in zip(uplink, users, strict=True)
    ]
    differ = downlink != uplink or any(user.get("mapping") == "B" for user in uplink)
    compressed: Keys = {}
    if "compression" in config:  # which only a grid has
        compressed = {"input": "grid", "compression": config["compression"]}
    return NrCell(
        carrier=carrier,
        uplink=grants_of(uplink, "uplink"),
        downlink=grants_of(downlink, "downlink") if differ else (),
        csi_rs=CsiRs(**config["csi_rs"]) if "csi_rs" in config else None,
        **compressed | _pick(config, schema.RECEIVER),
    )


@lru_cache(maxsize=1024)
def _dmrs(**keys: Any) -> Dmrs:
    """Users with the same DM-RS get one object, which is quick to compare."""
    return Dmrs(**{"groups_without_data": keys["type"] + 1} | keys)


def grants_of(users: list[Keys], side: str) -> tuple[Grant, ...]:
    ports = _ports(users, side)
    fitted = _fitted_dmrs(max(map(max, ports)), users)
    grants = []
    for index, (user, own) in enumerate(zip(users, ports, strict=True)):
        keys = user.copy()
        for name in "layers", "downlink", "mapping":
            keys.pop(name, None)
        with _About(index, side):
            dmrs = fitted | user.get("dmrs", {})
            keys["dmrs"] = _dmrs(**dmrs | {"symbols": tuple(dmrs.get("symbols", ()))})
            if user.get("mapping") == "B":
                span = (
                    user.get("first_symbol", 0),
                    user.get("symbols", SYMBOLS - user.get("first_symbol", 0)),
                )
                symbols = keys["dmrs"].symbols or keys["dmrs"].type_b(*span, side == "downlink")
                keys |= {"dmrs": _dmrs(**dmrs | {"symbols": symbols}), "symbols": span[1]}
            if "uci" in user:
                uci = Uci(**user["uci"])
                keys["uci"] = uci if any(uci.bits) else None
            keys["ptrs"] = PtRs(**user["ptrs"]) if "ptrs" in user else None
            keys["ports"] = own
            grants.append(Grant(**keys))
    return tuple(grants)


def _ports(users: list[Keys], side: str) -> list[list[int]]:
    """A user that names none gets the lowest that are free on its PRBs. Port 1000 is port 0."""
    ports = [[p - 1000 if p >= 1000 else p for p in user.get("ports", ())] for user in users]
    taken = defaultdict[int, int](int)  # by port, a bit for each PRB
    spans = [_prb_bits(user["first_prb"], user["prbs"]) for user in users]
    for span, own in zip(spans, ports, strict=True):
        for port in own:
            taken[port] |= span
    for index, (user, span, own) in enumerate(zip(users, spans, ports, strict=True)):
        layers = user.get("layers", len(own) if "ports" in user else 1)
        with _About(index, side):
            check_count("the count of layers in a code word", layers, 1, MOST_LAYERS)
            if "ports" in user and layers != len(own):
                raise ValueError(f"layers is {layers}, but ports is {user['ports']}")
            for port in range(MOST_PORTS):
                if len(own) == layers:
                    break
                if not taken[port] & span:
                    taken[port] |= span
                    own.append(port)
            if len(own) < layers:
                raise ValueError(
                    f"no DM-RS port is free for it, as NR has {MOST_PORTS} for the layers that "
                    "share a PRB; give users their own PRBs in a JSON cell"
                )
    return ports


def _prb_bits(first: int, count: int) -> int:
    """A bit for each PRB; 0 for PRBs that no carrier has, which `Grant` refuses."""
    return (1 << count) - 1 << first if 0 <= first <= MOST_PRBS >= count >= 0 else 0


def _fitted_dmrs(last_port: int, users: list[Keys]) -> Keys:
    """The lightest DM-RS that has `last_port`, with any type and length that the users chose."""
    chosen = {key: value for user in users for key, value in user.get("dmrs", {}).items()}
    return _lightest_dmrs(last_port, chosen.get("type"), chosen.get("length"))


@lru_cache(maxsize=256)
def _lightest_dmrs(last_port: int, chosen_type: int | None, chosen_length: int | None) -> Keys:
    layouts = [
        (kind, length)
        for kind, length in ((1, 1), (1, 2), (2, 1), (2, 2))
        if chosen_type in (None, kind) and chosen_length in (None, length)
    ] or [(1, 1)]
    fits = (each for each in layouts if last_port < 2 * (each[0] + 1) * each[1])
    kind, length = next(fits, layouts[-1])
    return {"type": kind, "length": length, "additional": 0}
