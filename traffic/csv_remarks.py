"""Remarks in CSV files, and the line of names that NumPy and MATLAB write as one."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise

COMMENT = r"#(?![A-Z/0]+[!?]?[,;\t])"  # but not a spreadsheet's #N/A
_MARKS = "#% \t"
_NAME = r"[^\s,;(\[]+(?: *[(\[][^)\]]*[)\]])?"  # a word, perhaps with a unit in brackets


def uncommented(name: str) -> str:
    return name.lstrip(_MARKS) if name.lstrip().startswith("#") else name


def commented_names(lines: Sequence[str], width: int) -> Iterator[list[str]]:
    """The comments among `lines` that could name `width` columns, in lower case and last first.

    The writer of such a line types its delimiter, which so need not be that of the rows.
    """
    for line in reversed(lines):
        if line.startswith(("#", "%")):
            text = line.lstrip(_MARKS).replace('"', "").lower()
            names = re.split(r"[,;\t]", text) if re.search(r"[,;\t]", text) else None
            if len(names := names or re.findall(_NAME, text)) == width:
                yield [name.strip() for name in names]


def rises(cells: Sequence[str]) -> bool:
    """Whether cells may be times. That tells a column's name from a remark with the same word."""
    try:
        values = [
            complex(cell.replace(",", ".").replace("i", "j").replace(" ", "")).real
            for cell in cells
        ]
    except ValueError:  # dates, say, which are no samples either
        return True
    return all(a <= b for a, b in pairwise(values)) and (len(values) < 2 or values[0] < values[-1])
