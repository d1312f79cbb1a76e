"""Checks of one value, whose errors name it and say what it may be."""

import math
import operator
from collections.abc import Collection, Hashable
from typing import Any


def check_count(name: str, value: Any, least: int, most: float = math.inf) -> None:
    """NumPy's integers are whole numbers too, and booleans are not."""
    if type(value) is int and least <= value <= most:  # quick, as each slot's grants need it
        return
    try:
        number = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        number = None
    if number is None or not least <= number <= most:
        limits = f"{least} or more" if math.isinf(most) else f"from {least} to {most}"
        wanted = least if least == most else f"a whole number, {limits}"
        raise ValueError(f"{name} is {value if number is None else number!r}; it must be {wanted}")


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if type(value) is int and value in choices:
        return
    if not isinstance(value, Hashable) or value not in tuple(choices):
        raise ValueError(f"{name} is {value!r}; it must be one of {', '.join(map(str, choices))}")
