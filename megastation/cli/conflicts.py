"""For commands with several modes: which flags were given, and which do not go together."""

from collections.abc import Iterable, Mapping
from typing import Any


def given_flags(arguments: Mapping[str, Any], off_by_default: Iterable[str]) -> dict[str, Any]:
    """The arguments that are not None, without the named switches if they are off."""
    off = {name for name in off_by_default if not arguments[name]}
    return {
        name: value for name, value in arguments.items() if value is not None and name not in off
    }


def refuse(given: Mapping[str, Any], names: Iterable[str], when: str) -> None:
    for name in (name for name in names if name in given):
        raise ValueError(f"--{name.replace('_', '-')} cannot be used {when}")
