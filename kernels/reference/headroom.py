"""What can take a downlink antenna past full scale, for weights of magnitude 1 at most.

Coded points add up like noise, whose RMS may reach `LOUDEST_RMS`. The spare points after a code
block are all alike. On a flat channel they add up to one pulse, which may reach `TALLEST_PULSE`.
`mimo.backoff` gives the gain at which the two shares of those limits add up to 1 at most.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from megastation.kernels.cell import Cell
from megastation.kernels.reference.modulation import modulate
from megastation.kernels.reference.ofdm import LOUDEST_RMS
from megastation.kernels.reference.pilots import downlink_data_subcarriers

TALLEST_PULSE = 0.75  # leaves room for the coded points of groups that are not at risk


class Spare(NamedTuple):
    first: int  # the subcarrier of the first spare point
    weight: float  # a spare point's magnitude, scaled so that the pulse has the RMS's limit


@cache
def spare_points(cell: Cell) -> Spare:
    if not (link := cell.downlink):
        return Spare(cell.subcarriers, 0.0)
    spare = downlink_data_subcarriers(cell)[link.code.sent_bits // link.bits_per_point :]
    [point] = modulate(np.zeros(link.bits_per_point, np.uint8), link.bits_per_point)
    return Spare(
        int(spare.min(initial=cell.subcarriers)), float(abs(point)) * LOUDEST_RMS / TALLEST_PULSE
    )


def first_group_at_risk(cell: Cell) -> int:
    """The first group whose weights could call for a backoff, or `cell.groups` if none could."""
    limit, spare = LOUDEST_RMS * cell.fft_size, spare_points(cell)
    if cell.subcarriers * cell.users > limit**2:
        return 0
    if (cell.subcarriers - spare.first) * cell.users * spare.weight > limit:
        return spare.first // cell.group_size
    return cell.groups


def may_clip(cell: Cell) -> bool:
    return first_group_at_risk(cell) < cell.groups
