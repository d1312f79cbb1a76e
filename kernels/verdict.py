"""The scale and limits of the compiled receivers' LLRs, and their test of a block with no CRC.

An LLR is held as an integer, in *counts*. The *verdict* says whether a block was decoded. It rests
on the parity checks of the code's core rows, and for a short code also on the word's likelihood.
"""

from collections import Counter

from megastation.kernels.cell import Link
from megastation.kernels.code import Edge, LdpcCode

LLR_SCALE = 4  # counts in one unit of ln(P(0) / P(1))
HEADROOM_DB = 8
SHORT_BELOW = 48  # from this lifting size on, noise does not satisfy the core checks
EVIDENCE_BITS = 20  # a short block must be 2^20 times likelier sent than made by noise
LEAST_DOUBT_BITS = 0.5  # allowed even to a code with too few parity bits for that


def steepest_slope(link: Link) -> float:
    """The most that an LLR may rise, in counts, over one step of the constellation.

    It is the slope that is correct at an SNR `HEADROOM_DB` above the link's Shannon limit.

    Steeper LLRs would be wrongly certain under interference that the pilots do not show.
    """
    efficiency = link.bits_per_point * link.code.info_bits / link.code.sent_bits
    return steepest_slope_at(link.bits_per_point, efficiency)


def steepest_slope_at(bits_per_point: int, efficiency: float) -> float:
    """`steepest_slope` for a code that puts `efficiency` information bits in a point."""
    snr = (2**efficiency - 1) * 10 ** (HEADROOM_DB / 10)
    step_power = 1.5 / (2**bits_per_point - 1)
    return float(min(max(LLR_SCALE * 4 * step_power * snr, 10), 40))


def is_short(code: LdpcCode) -> bool:
    """Whether noise might satisfy the core checks, so that the verdict needs `most_doubt` too.

    802.11ad's code has few checks as well, but its verdict rests on all of them.
    """
    return code.is_nr and code.z < SHORT_BELOW


def can_judge(code: LdpcCode) -> bool:
    """Whether the code has enough parity for a verdict that noise does not pass."""
    return code.sent_bits - code.info_bits > EVIDENCE_BITS


def most_doubt(code: LdpcCode) -> float:
    """The largest -log2 P(word), given the LLRs, with which a short block passes."""
    return float(max(code.sent_bits - code.info_bits - EVIDENCE_BITS, LEAST_DOUBT_BITS))


def core_total(code: LdpcCode) -> list[Edge]:
    """The sum of the core rows, in which only the first parity column is left, and only once."""
    counts = Counter(edge for row in code.rows()[: code.core_rows] for edge in row)
    return sorted(edge for edge, count in counts.items() if count % 2)


def total_may_decide(code: LdpcCode) -> bool:
    """Whether the checks of `core_total` alone may pass a block.

    They may if the code is not short and they give each bit of the message and of the first parity
    column a syndrome of its own.
    """
    total, patterns = core_total(code), []
    for column in range(code.info_columns + 1):
        shifts = [shift for c, shift in total if c == column]
        if not shifts:
            return False
        patterns += [frozenset((shift - first) % code.z for shift in shifts) for first in shifts]
    return code.is_nr and not is_short(code) and len(set(patterns)) == len(patterns)
