"""Finding and repairing carrier leakage at 0 Hz, from a user's radio or our own.

Agora sends on the DC subcarrier, so leakage there spoils one channel estimate. It is found by
comparing that estimate with those at the same place in the neighbouring groups.
"""

from typing import NamedTuple

import numpy as np

from megastation.kernels.cell import Cell
from megastation.kernels.reference.arrays import Array, power

SIDE = 4  # groups on either side, which show how much the channel usually changes
FAINT = 2e-4  # of the signal; a weaker disturbance does not harm even 256-QAM


class Leak(NamedTuple):
    is_found: bool
    repaired: Array  # [antenna]: the estimate at DC, interpolated from its neighbours
    error: float  # the power, per antenna, by which that may be wrong


def dc_subcarrier(cell: Cell) -> int:
    return -(-cell.fft_size // 2) - cell.first_subcarrier


def dc_column(cell: Cell) -> Array:
    """DC and the subcarriers at its place in the groups around it. Empty if those are too few."""
    dc, size = dc_subcarrier(cell), cell.group_size
    side = min(SIDE, dc // size, (cell.subcarriers - 1 - dc) // size)
    return dc + size * np.arange(-side, side + 1) if side >= 2 else np.arange(0)


def leak_threshold(antennas: int) -> float:
    """The factor by which the change at DC must exceed the usual change between groups.

    Fading or noise alone exceeds it in about one frame of 10,000.
    """
    return max(4.0, 1.5 * (1 + 4 / float(antennas**0.5) + 5 / antennas))


def find_leak(column: Array) -> Leak:
    """Test whether the middle row, DC, is unlike both its neighbours.

    `column` is the channel estimate on the subcarriers of `dc_column`, as [row][antenna].
    """
    middle, antennas = len(column) // 2, column.shape[1]
    halves = column[:middle], column[middle + 1 :]
    lag = sum((half[1:] * half[:-1].conj()).sum() for half in halves)
    turn = (
        lag / abs(lag) if float(abs(lag)) else 1
    )  # the phase rotation from one group to the next, which the user's delay causes
    usual = sum(float(power(half[1:] - turn * half[:-1]).sum()) for half in halves)
    usual /= 2 * middle - 2
    below, above = column[middle - 1] * turn, column[middle + 1] / turn
    change = min(float(power(column[middle] - side).sum()) for side in (below, above))
    is_found = change > leak_threshold(antennas) * usual + FAINT * float(power(below).sum())
    return Leak(is_found, (below + above) / 2, usual / antennas)
