"""Samples as text: a row for each, where an antenna has a complex column, or two for I and Q."""

import cmath
import json
import re
from collections.abc import Iterator
from itertools import islice, starmap
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.traffic.csv_remarks import COMMENT, commented_names, rises, uncommented

_NUMBER = re.compile(r"\(?[-+]?([.,]?\d|nan|inf\b)[-+\d.,eijaf ]*\)?", re.IGNORECASE)
_REMARK = re.compile(rf"[ \t,;]*$|%|```|sep=|{COMMENT}")
_COUNTER = re.compile(r"|(t|n|time\w*|index|idx|sample|sample_\w+|unnamed)\b.*", re.IGNORECASE)
_PART = re.compile(r"(?:(q|im|imag|imaginary|quad[a-z]*)|i|re|real|in.?phase)(?![a-z])\D*(\d*).*")
_GROUPED = re.compile(r"[-+]?(\d{1,3}|[1-9]\d{0,2}([.,]\d{3})+)")


def read_csv(path: Path) -> NDArray[Any]:
    """Complex [sample][antenna], or real [sample][antenna][I, Q]."""
    data = path.read_bytes()
    text = data.decode(json.detect_encoding(data), errors="replace")
    plain = text.replace('"', "").replace("\N{MINUS SIGN}", "-").splitlines()
    lines = {number: line for number, line in enumerate(plain, 1) if not _REMARK.match(line)}
    last = next(reversed(lines.values()), "")
    delimiter = next((mark for mark in ";\t," if mark in last), None)
    first = next((n for n, line in lines.items() if _numbers(line.split(delimiter))), None)
    if first is None:
        raise ValueError("no row has a number")
    headers = [lines.pop(number).split(delimiter) for number in range(first) if number in lines]
    top = lines[first].split(delimiter)

    # Names may stand between a title and units. Only an index, in the first column, has none.
    headers = [row for row in headers if len(row) == len(top) and "".join(row[1:]).strip()]
    names = max(
        ([uncommented(name).strip().lower() for name in row] for row in reversed(headers)),
        key=_known,
        default=[],
    )
    if not _known(names):
        rows = [line.split(delimiter) for line in islice(lines.values(), 64)]
        remarks = commented_names(plain[: first - 1], len(top))
        names = max((row for row in remarks if _fit(row, rows)), key=_known, default=names)
    columns = sorted(_numbers(top) | _numbers(last.split(delimiter)))
    columns = [column for column in columns if not (names and _COUNTER.fullmatch(names[column]))]
    columns = _in_pairs(columns, names) if names else columns

    def cells() -> Iterator[tuple[int, str]]:
        for number, line in lines.items():
            if len(row := line.split(delimiter)) != len(top):
                raise ValueError(
                    f"line {number} has {len(row)} columns, and line {first} has {len(top)}"
                )
            for column in columns:
                yield number, row[column].strip()

    if all(_GROUPED.fullmatch(cell) for _, cell in cells()):
        kinds = {cell.lstrip("+-").isdigit(): (number, cell) for number, cell in cells()}
        if len(kinds) > 1:  # 1.055 may be a thousand and fifty-five
            number, cell = kinds[False]
            raise ValueError(f"line {number} has {cell} among whole numbers; leave out the mark")
    table = np.fromiter(starmap(_value, cells()), complex).reshape(len(lines), len(columns))
    table = table.T if not names and table.shape[1] > len(table) else table
    if table.imag.any():
        return table
    if table.shape[1] % 2:
        raise ValueError(
            f"it has {table.shape[1]} column(s) of real numbers, and an antenna needs two, "
            "I and Q; a column of times must be headed as such"
        )
    return np.asarray(table.real.reshape(len(table), -1, 2))


def _known(names: list[str]) -> int:
    return sum(bool(_PART.fullmatch(name) or _COUNTER.fullmatch(name)) for name in names)


def _fit(names: list[str], rows: list[list[str]]) -> bool:
    """Whether a comment names these rows' columns, and is not a remark like "sample rate, 1e6"."""
    counters = [column for column, name in enumerate(names) if _COUNTER.fullmatch(name)]
    return (
        _known(names) > 0
        and not _numbers(names)
        and all(rises([row[c] for row in rows if c < len(row)]) for c in counters)
    )


def _numbers(row: list[str]) -> set[int]:
    return {column for column, cell in enumerate(row) if _NUMBER.fullmatch(cell.strip())}


def _in_pairs(columns: list[int], names: list[str]) -> list[int]:
    """The columns as I and Q of each antenna in turn, if names such as q1 or real_0 tell."""
    parts = [(int(m[2] or 0), bool(m[1]), c) for c in columns if (m := _PART.fullmatch(names[c]))]
    i, q = ([column for _, is_q, column in sorted(parts) if is_q == side] for side in (False, True))
    is_told = len(i) == len(q) == len(columns) / 2
    return [column for pair in zip(i, q, strict=True) for column in pair] if is_told else columns


def _value(line: int, cell: str) -> complex:
    """One cell's number. A comma is a decimal mark; MATLAB's 1 + 2i is read, and (1) refused."""
    try:
        value = complex(cell.replace(",", ".").replace(" ", "").replace("i", "j"))
    except ValueError:
        value = np.nan
    if not cmath.isfinite(value) or (cell.startswith("(") and "j" not in cell and "i" not in cell):
        raise ValueError(f"line {line} has {cell!r}; each sample needs a finite number, like -0.25")
    return value
