"""Recorded load: a CSV file of times, and of the share of frames in use from each time on."""

import csv
import json
import math
import re
from collections.abc import Sequence
from decimal import Decimal
from pathlib import Path

from megastation.settings.load import Steps
from megastation.traffic.csv_remarks import COMMENT, commented_names, rises, uncommented

_TIME = re.compile(r"(t|t_\w+|time\w*|from\w*|start\w*|[mnuµμ]?s|\w*seconds|minutes|hours)\b")
_SHARE = re.compile(r"(load|share)")
_UNITS = {
    word: seconds
    for seconds, words in {
        1e-9: "ns nsec nanos nanosecond nanoseconds",
        1e-6: "us µs μs usec micros microsecond microseconds",
        1e-3: "ms msec millis millisecond milliseconds",
        1.0: "s sec secs second seconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hrs hour hours",
        86400.0: "d days",
    }.items()
    for word in words.split()
}
_OTHER_UNITS = re.compile(r"m|(frame|subframe|slot|symbol|sample|tick|tti|week|month|year)s?")
_UNIX_TIMES = 1e9, 5e9  # in seconds: from 2001 on
_LONGEST_LEAD = 60.0  # seconds; a trace that starts later, and is shorter, has a clock's times
_REMARK = re.compile(rf"[\s,;\"]*$|{COMMENT}|sep=|```")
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
    headers = [[uncommented(name).lower() for name in row] for row in headers]
    named = [row for row in headers if sum(map(bool, row)) > 1]
    remarks = commented_names(text.splitlines()[: first - 1], len(rows[first]))
    fitting = [row for row in remarks if _fit(row, list(rows.values()), column)]
    timed = [row for row in (*named, *fitting) if any(map(_TIME.match, row))]
    names = next(iter(timed or named[-1:] or fitting), [])
    times, shares = _columns(names, rows[first], column)
    below = headers[headers.index(names) + 1 :] if names in headers else []
    unit = _unit([names, *below], times, _number("".join(rows[first][times : times + 1])))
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
    if steps[0][0] >= max(_LONGEST_LEAD, steps[-1][0] - steps[0][0]):
        # Floats of Unix time are too coarse to keep a step on its frame.
        exact = [Decimal(row[times].replace(",", ".")) for row in rows.values()]
        steps = [(float(t - exact[0]) * unit, s) for t, (_, s) in zip(exact, steps, strict=True)]
    # A recording says nothing of the time before it, so its first share holds there too.
    return ((0.0, steps[0][1]), *steps[1:])


def _fit(names: Sequence[str], rows: Sequence[Sequence[str]], wanted: str | None) -> bool:
    """Whether a comment names these rows' columns, and is not just a remark."""
    if not all(math.isnan(_number(name)) for name in names):
        return False
    if (times := next((n for n, name in enumerate(names) if _TIME.match(name)), None)) is None:
        return wanted.strip().lower() in names if wanted else any(map(_SHARE.search, names[1:]))
    is_plain = all(re.fullmatch(r"\w+( in \w+| *[(\[].*)?", name) for name in names)
    return times == 0 or (is_plain and rises([row[times] for row in rows if times < len(row)]))


def _unit(headers: Sequence[Sequence[str]], column: int, first: float) -> float:
    """The seconds in a unit of the times, from their name or a line of units below it."""
    words = [word for row in headers if column < len(row) for word in _words(row, column)]
    words = [re.sub(r"^time(stamp)?(?=..)", "", word) for word in words]  # as in timeSec
    if known := [word for word in words if word in _UNITS]:
        return _UNITS[known[-1]]
    if other := next(filter(_OTHER_UNITS.fullmatch, words), None):
        raise ValueError(f"its times are in {other!r}; give them in ns, us, ms, s, min, h or days")
    low, high = _UNIX_TIMES  # whose size shows their unit
    return next((unit for unit in (1.0, 1e-6, 1e-9) if low <= first * unit < high), 1e-3)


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
    return re.findall(r"[a-zµμ]+|%", names[column]) if names else []


def _number(cell: str) -> float:
    """A cell's value, or NaN. A comma in it is a decimal mark."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return math.nan
