"""The keys of an NR cell's JSON, and their types. The parameter objects check the values."""

import difflib
import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

Schema = Mapping[str, Any]
"""By key: a type, a schema, a list of one such, or a tuple of a type and a list."""


def _whole(*names: str) -> Schema:
    return dict.fromkeys(names, int)


CARRIER = {**_whole("numerology", "prbs", "fft_size"), "carrier_hz": float}
RECEIVER = {
    **_whole("antennas", "iterations"),
    **dict.fromkeys(("direction", "input"), str),
    **dict.fromkeys(("early_stop", "harq", "interpolate_time"), bool),
}
SHARED = {  # a user's keys that the top level can set for all
    **_whole("layers", "mcs", "mcs_table", "n_id", "rv", "first_symbol", "symbols"),
    **_whole("overhead", "tbs_lbrm"),
    "modulation": str,
    "rate": float,
    "dmrs": _whole(
        *("type", "length", "position", "additional", "groups_without_data"),
        *("n_id", "n_scid", "reference_prb"),
    ),
    "ptrs": _whole("time_density", "frequency_density", "offset"),
}
GRANT = {**SHARED, **_whole("first_prb", "prbs", "rnti"), "ports": [int]}
CELL = {
    **_whole("format", "first_slot"),
    **dict.fromkeys(("standard", "description"), str),
    **CARRIER,
    **RECEIVER,
    **SHARED,
    "csi_rs": _whole("symbol", "subcarrier", "density", "n_id"),
    "downlink": SHARED,
    "users": (int, [{**GRANT, "downlink": GRANT}]),
}
ALTERNATIVES = (("mcs",), ("modulation", "rate")), (("layers",), ("ports",))

_NAMES = {int: "a whole number", float: "a number", bool: "true or false", str: "text"}


def checked(name: str, value: Any, kind: Any) -> Any:
    """The value in plain Python types. A key that is null counts as absent."""
    if isinstance(kind, tuple):
        return checked(name, value, kind[isinstance(value, list | tuple)])
    if isinstance(kind, list):
        if not isinstance(value, list | tuple):
            raise ValueError(f"{name} is {value!r}; it must be a list")
        return [checked(f"{name}[{i}]", item, kind[0]) for i, item in enumerate(value)]
    if isinstance(kind, Mapping):
        return _checked_object(name, {} if value is True else value, kind)
    is_number = isinstance(value, Real) and not isinstance(value, bool) and value < math.inf
    fits = {
        int: is_number and (isinstance(value, Integral) or float(value).is_integer()),
        float: is_number,
    }
    if not fits.get(kind, isinstance(value, kind)):
        raise ValueError(f"{name} is {value!r}; it must be {_NAMES[kind]}")
    return kind(value)


def _checked_object(name: str, value: object, keys: Schema) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError(f"{name} is {value!r}; it must be an object")
    found = {}
    for key, item in value.items():
        path = f"{name}.{key}" if name else key
        if key not in keys:
            close = difflib.get_close_matches(str(key), keys, 1)
            hint = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(keys)}"
            raise ValueError(f"{path} is not a key of an NR cell; {hint}")
        if item is not None and not (item is False and isinstance(keys[key], Mapping)):
            found[key] = checked(path, item, keys[key])
    return found
