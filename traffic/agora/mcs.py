"""The table of modulations and code rates in Agora's `develop` branch."""

import math

# By bits per point, in 1024ths and in the order of `mcs_index`. Entries 0 to 28 are those of
# TS 38.214 table 5.1.3.1-1; Agora adds three of 256-QAM.
_RATES = {
    2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
    4: (340, 378, 434, 490, 553, 616, 658),
    6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    8: (754, 797, 841),
}
MCS = [(bits, rate / 1024) for bits, rates in _RATES.items() for rate in rates]


def nearest_rate(bits_per_point: int, rate: float) -> float:
    """The table's rate that is nearest to `rate`. A tie goes to the lower."""
    wanted = math.floor(rate * 1024 + 0.5)
    return min(_RATES[bits_per_point], key=lambda entry: abs(entry - wanted)) / 1024
