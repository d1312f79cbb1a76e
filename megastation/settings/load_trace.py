"""Recorded load: a CSV file of times, and of the share of frames in use from each time on."""

import csv
import json
import math
import re
from collections.abc import Sequence
from pathlib import Path

from megastation.settings.load import Steps

_TIME = re.compile(r"(t|time\w*|from\w*|start\w*|ms|s|us|\w*seconds)\b")
_SHARE = re.compile(r"(load|share)")
_UNITS = {"us": 1e-6, "microseconds": 1e-6, "s": 1.0, "sec": 1.0, "seconds": 1.0}
_REMARK = re.compile(r"[\s,;\"]*$|#(?![A-Z/0]+[!?]?[,;\t])|sep=|```")
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def read_trace(path: Path, column: str | None = None) -> Steps:
    """Read a trace. `column` names the column of shares, in a file that has several."""
    if not path.is_file():
        raise ValueError(f"the load trace {path} does not exist")
    data = path.read_bytes()
    try:
        return _steps(data.decode(json.detect_encoding(data), errors="replace"), column)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"the load trace {path} cannot be used: {error}") from None


def _steps(text: str, column: str | None) -> Steps:
    lines = {n: line for n, line in enumerate(text.splitlines(), 1) if not _REMARK.match(line)}
    delimiter = next((m for m in ";\t," if m in next(reversed(lines.values()), "")), ",")
    rows = {
        number: [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter))]
        for number, line in lines.items()
    }
    first = next((n for n, row in rows.items() if any(not math.isnan(_number(c)) for c in row)), 0)
    if not first or len(rows[first]) < 2:
        raise ValueError("it needs rows of a time in ms and a share, such as 20,0.5")
    headers = [rows.pop(number) for number in range(first) if number in rows]
    named = [[name.lower() for name in row] for row in headers if sum(map(bool, row)) > 1]
    names = next((row for row in named if any(map(_TIME.match, row))), named[-1] if named else [])
    times, shares = _columns(names, rows[first], column)
    unit = next((_UNITS[w] for w in _words(names, times) if w in _UNITS), 1e-3)
    in_percent = {"%", "percent"} & {*_words(names, shares)}

    steps: list[tuple[float, float]] = []
    for number, row in rows.items():
        when, what = (row[each] if each < len(row) else "" for each in (times, shares))
        time, share = _number(when) * unit, _number(what.removesuffix("%"))
        share /= 100 if in_percent or what.endswith("%") else 1
        if any(row[max(len(names), len(rows[first])) :]):
            raise ValueError(f"line {number} has more columns than line {first}")
        if not 0 <= time < math.inf or (steps and time <= steps[-1][0]):
            raise ValueError(
                f"line {number} has the time {when!r}; times must be rising numbers from 0"
            )
        if _GROUPED.fullmatch(when) and rows[first][times].isdigit() and unit < 1:
            raise ValueError(f"line {number} has {when} among whole numbers; leave out the mark")
        if not 0 <= share <= 1:
            raise ValueError(f"line {number} has the share {what!r}; it must be from 0 to 1")
        steps.append((time, share))
    # A recording says nothing of the time before it, so its first share holds there too.
    return ((0.0, steps[0][1]), *steps[1:])


def _columns(names: Sequence[str], row: Sequence[str], wanted: str | None) -> tuple[int, int]:
    """The indices of the column of times and the column of shares."""
    filled = [index for index, cell in enumerate(names or row) if cell]
    times = next((index for index, name in enumerate(names) if _TIME.match(name)), filled[0])
    others = [index for index in filled if index != times]
    if wanted is not None:
        found = [index for index in others if names and names[index] == wanted.strip().lower()]
    else:
        found = [index for index in others if names and _SHARE.search(names[index])] or others
    if len(found) != 1:
        known = f"its columns are {', '.join(names)}" if names else "it has no line of names"
        what = f"there is no one column {wanted!r}" if wanted else 'name its shares as "column"'
        raise ValueError(f"{what}; {known}")
    return times, found[0]


def _words(names: Sequence[str], column: int) -> list[str]:
    return re.findall(r"[a-z]+|%", names[column]) if names else []


def _number(cell: str) -> float:
    """A cell's value, or NaN. A comma in it is a decimal mark."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return math.nan
