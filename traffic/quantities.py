"""Numbers with units, as users type them: 300ns, 1.5 kHz."""

import math
import re
from collections.abc import Mapping

SECONDS = {"ns": 1e-9, "us": 1e-6, "\N{MICRO SIGN}s": 1e-6, "\N{GREEK SMALL LETTER MU}s": 1e-6}
HERTZ = {"hz": 1.0, "khz": 1e3}
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?) ?(\D*)")


def quantity(text: object, units: Mapping[str, float]) -> float | None:
    """The number times its unit's factor; None if it is no finite number with one of `units`."""
    match = _QUANTITY.fullmatch(str(text).strip().lower().replace("\N{MINUS SIGN}", "-"))
    if match and match[2] in units and math.isfinite(value := float(match[1]) * units[match[2]]):
        return value
    return None
