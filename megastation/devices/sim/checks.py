"""Checks of the values that users write in profiles and scenarios."""

import difflib
from collections.abc import Collection, Mapping
from typing import Any

HUGE = 1e9  # above any real value in any unit used here, and far from overflow
TINY = 1e-6


def check_number(name: str, value: object, least: float = TINY, most: float = HUGE) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not least <= value <= most:
        raise ValueError(f"{name} is {value!r}; it must be a number from {least:g} to {most:g}")


def checked_keys(
    what: str, mapping: object, known: Collection[str], required: Collection[str] = ()
) -> dict[str, Any]:
    if not isinstance(mapping, Mapping):
        raise ValueError(f"{what} must be an object, not {type(mapping).__name__}")
    for key in mapping:
        if key not in known:
            close = difflib.get_close_matches(str(key), known, n=1)
            hint = f"did you mean {close[0]}?" if close else f"its keys are {', '.join(known)}"
            raise ValueError(f"{what} has the unknown key {key!r}; {hint}")
    if missing := [key for key in required if key not in mapping]:
        raise ValueError(f"{what} lacks {', '.join(missing)}")
    return dict(mapping)
