"""The kinds of value in cells, scenarios and GPU profiles, which pydantic checks.

They are pydantic's core schemas, which load in a fraction of the time that its models take.
Each says what it wants in words, so that an error names the key, its value and what it may be.
"""

import difflib
import math
import re
import reprlib
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import numpy as np
from pydantic_core import CoreSchema, SchemaValidator, ValidationError
from pydantic_core import core_schema as core

Kind = CoreSchema
_BRANCH = "?"  # begins the names that pydantic gives to the branches of `either` in a location
_WANTED = {"dict_type": "an object", "list_type": "a list"}


def tidied(kind: Kind, tidy: Callable[[Any], object]) -> Kind:
    """`kind`, with `tidy` bringing each value to its usual form before it is checked."""
    return core.no_info_before_validator_function(tidy, kind)


def described(kind: Kind, wanted: str) -> Kind:
    """`kind`, with an error that says "it must be" and then `wanted`."""
    return core.custom_error_schema(kind, "wanted", custom_error_message=wanted)


def _as_number(value: object) -> object:
    """Convert a NumPy number, a quoted number or a quoted fraction. A bool gives None."""
    if isinstance(value, str):
        top, slash, bottom = value.partition("/")
        return float(top) / (float(bottom) or math.nan) if slash else float(top)
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, bool) else value


def _span(least: float | None, most: float | None, style: str) -> str:
    if least is None:
        return ""
    return (
        f", {least:{style}} or more" if most is None else f" from {least:{style}} to {most:{style}}"
    )


def whole(least: int | None = None, most: int | None = None) -> Kind:
    kind = tidied(core.int_schema(ge=least, le=most), _as_number)
    return described(kind, "a whole number" + _span(least, most, "d"))


def number(least: float | None = None, most: float | None = None) -> Kind:
    kind = tidied(core.float_schema(ge=least, le=most, allow_inf_nan=False), _as_number)
    return described(kind, "a number" + _span(least, most, ".4g"))


def spelling(value: object) -> str:
    """One form for 64QAM, 64-qam and qam64, and for 8, 8.0 and "8"."""
    word = re.sub(r"[\s_-]*QAM[\s_-]*", "QAM", str(value).strip().upper())
    return re.sub(r"^QAM(\d+)", r"\1QAM", word).removesuffix(".0")


def one_of(*choices: object) -> Kind:
    by_spelling = {spelling(choice): choice for choice in choices}
    kind = tidied(core.literal_schema([*choices]), lambda v: by_spelling.get(spelling(v)))
    return described(kind, f"one of {', '.join(map(str, choices))}")


FLAG = described(tidied(core.bool_schema(), lambda v: str(v).strip()), "true or false")
TEXT = described(core.str_schema(strict=True, pattern="^[^\\x00]*$"), "text")
ANYTHING = core.any_schema()
OBJECT = core.dict_schema()
list_of, nullable = core.list_schema, core.nullable_schema


def either(usual: Kind, when: type | tuple[type, ...], other: Kind) -> Kind:
    """`other` for a value of the type `when`, and `usual` for the rest."""
    branches = {f"{_BRANCH}False": usual, f"{_BRANCH}True": other}
    return core.tagged_union_schema(branches, lambda value: f"{_BRANCH}{isinstance(value, when)}")


def record(keys: Mapping[str, Kind], required: Collection[str] = (), is_open: bool = False) -> Kind:
    """An object with `keys`. With `is_open` it may have others, which are not checked."""
    fields = {
        key: core.typed_dict_field(kind, required=key in required) for key, kind in keys.items()
    }
    nothing = core.literal_schema([object()])
    unknown = core.custom_error_schema(nothing, "unknown", custom_error_message=" ".join(keys))
    extras = None if is_open else unknown
    return core.typed_dict_schema(fields, extra_behavior="allow", extras_schema=extras)


def closest(name: str, choices: Iterable[str]) -> list[str]:
    lowered = {choice.lower(): choice for choice in choices}
    close = [choice for choice in lowered if choice.endswith(f".{name.lower()}")]
    close = close or [choice for choice in lowered if sorted(choice) == sorted(name.lower())]
    close = close or difflib.get_close_matches(name.lower()[:100], lowered, n=1)
    return [lowered[choice] for choice in close]


def validated(kind: Kind, value: object, name: str) -> Any:
    """The value in plain Python types. `name` is what an error calls the whole of it."""
    try:
        return SchemaValidator(kind).validate_python(value)
    except ValidationError as failure:
        errors = failure.errors()
    # A misspelt key also shows as a missing one, so it is named first.
    error = min(errors, key=lambda each: each["type"] != "unknown")
    place, cause = error["loc"], error["type"]
    if cause in ("unknown", "invalid_key"):
        keys = error["msg"].split() if cause == "unknown" else ["text"]
        close = closest(str(place[-1]), keys)
        hint = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(keys)}"
        raise ValueError(f"{_path(place[:-1]) or name} has the unknown key {place[-1]!r}; {hint}")
    if cause == "missing":
        places = (each["loc"] for each in errors if each["type"] == "missing")
        lacking = (str(each[-1]) for each in places if each[:-1] == place[:-1])
        raise ValueError(f"{_path(place[:-1]) or name} lacks {', '.join(lacking)}")
    wanted = _WANTED.get(cause, error["msg"])
    raise ValueError(
        f"{_path(place) or name} is {reprlib.repr(error['input'])}; it must be {wanted}"
    )


def _path(place: Iterable[int | str]) -> str:
    steps = (step for step in place if not str(step).startswith(_BRANCH))
    return "".join(f"[{s}]" if isinstance(s, int) else f".{s}" for s in steps).removeprefix(".")
