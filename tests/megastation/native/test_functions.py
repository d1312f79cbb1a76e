"""Compiled functions over records give what the same functions give in Python."""

import os
import subprocess
import sys
from math import inf

import pytest
from hypothesis import given
from hypothesis import strategies as st

from megastation.native import Record, Table, address, c_function, native, record, table
from megastation.native.records import Single

getpid = c_function("getpid")


@record
class Row(Record):
    is_odd: bool
    count: int
    mean: float


@record
class Root(Record):
    rows: Table[Row]
    own: Row
    words: Table[int]
    singles: Table[Single]


def add(row: Row, count: int) -> float:
    row.count += count
    row.is_odd, row.mean = row.count % 2 == 1, row.count / 2
    return row.mean


def fill(root: Root, rows: int) -> float:
    total = 0.0
    for index in range(rows):
        total += add(root.rows[index], index - 2) + add(root.own, 1) + root.singles[index]
    root.words[0], root.words[1] = getpid(), address(root.rows[1]) - address(root.rows)
    return total


def outcome(function):
    root = Root(table(Row, 5))
    root.own, root.words, root.singles = Row(count=10), table(int, 2), table(Single, 5)
    root.singles[3] = 0.25
    total = function(root, 5)
    rows = [(row.is_odd, row.count, row.mean) for row in [*root.rows[:5], root.own]]
    return total, rows, root.words[:2]


def test_compiled_and_uncompiled_agree():
    assert native(fill) is not fill and outcome(native(fill)) == outcome(fill)
    total, rows, words = outcome(fill)
    assert (total, rows[1], rows[5]) == (32.75, (True, -1, -0.5), (True, 15, 7.5))
    assert words == [os.getpid(), 24]


def test_a_later_run_compiles_nothing_until_an_imported_constant_changes(tmp_path):
    (tmp_path / "main.py").write_text(
        "import sys\n"
        "from megastation.native import native\n"
        "from other import STEP\n"
        "def up(value: int) -> int:\n"
        "    return value + STEP\n"
        "print(native(up)(1), 'megastation.native.statements' in sys.modules)\n"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    for step, printed in ((1, "2 True"), (1, "2 False"), (10, "11 True")):
        (tmp_path / "other.py").write_text(f"STEP = {step}\n")
        command = [sys.executable, "-B", tmp_path / "main.py"]
        assert subprocess.check_output(command, env=environment, text=True).strip() == printed


def arithmetic(a: int, b: int, x: float, flag: bool) -> float:
    a, b = b, a
    total = (
        x / 4 - a * 3 + (a >> 2) + (a & 5 | 2) + flag + -b + int(x) + min(a, x, 7) + max(b, flag)
    )
    if b:
        total += a // b + 1000 * (a % b)
    total += 0.5 if -3 < a <= 4 and (x or not flag) else a
    total += (a > 0 and b > 0) + 2 * (flag or x != x) + min(x, inf)
    return total


def loops(a: int, b: int, x: float, flag: bool) -> bool:
    count = steps = 0
    for outer in range(a, b):
        if outer == 3:
            continue
        b += 1  # the range has been fixed
        for inner in range(outer, -2, -3):
            if inner < x and flag:
                break
            count += inner
    while steps * steps < count:
        steps += 1
        if steps == 9:
            return a < 0
    flag &= count % 2 == 0
    return flag or (steps + b) % 3 == 1


@pytest.mark.parametrize("function", [arithmetic, loops])
@given(st.integers(-20, 20), st.integers(-20, 20), st.floats(-30, 30), st.booleans())
def test_compiled_python_means_what_python_does(function, a, b, x, flag):
    assert native(function)(a, b, x, flag) == function(a, b, x, flag)


def truncating(x: float) -> int:
    count = 0
    count += x
    return count


def passing_a_number_on(a: int) -> int:
    return a or 5


def allocating(a: int) -> int:
    return [a][0]


@pytest.mark.parametrize("function", [truncating, passing_a_number_on, allocating])
def test_what_would_mean_something_else_is_refused_with_its_line(function):
    with pytest.raises(SyntaxError, match=f"in {function.__name__}: .*test_functions.py, line"):
        native(function)
