"""Each user's phase in one data symbol, as a line across the subcarriers of a group.

A frequency offset rotates the phase from symbol to symbol, and a delay rotates it within each
group: an equalised point is y = x exp(j (phase + slope k)) + n, at k subcarriers from its group's
middle. Neither changes a user's direction, so both are undone after equalising [user][subcarrier].
The pilots give a first line. It is moved only on strong evidence, so a clean frame stays as it is:

1. The points' fourth power gives the slope, and the phase up to a quarter turn.
2. The padding after the code block, whose points are known, gives that quarter turn.
3. Decisions give the small rest.
"""

import math
from typing import NamedTuple

import numpy as np

from megastation.kernels.cell import Cell, Link
from megastation.kernels.reference.arrays import Array, module_of, power
from megastation.kernels.reference.modulation import axis_levels, constellation

WEIGHT_FLOOR = 0.05  # added to a group's variance, as a fourth power is noisy even without noise
LARGEST_POWER = 4  # of a point that counts; the corners of 256-QAM have 2.65
MOST_SLOPES = 16  # that are tried on either side of the first line's
PADDING_POINTS, PADDING_GROUPS, FEWEST_PADDING = 64, 3, 4
LOCK = 14  # the SNR of a sum that noise alone reaches about once in a million
EVIDENCE = 20  # the square of the sigmas by which a line must be off
# replaces LOCK for the padding, once the fourth power has shown that the phase moves
TURNED_LOCK = 2
WORTHWHILE = 0.05  # of the error power; a correction that removes less is left out
PADDING_ERROR = 0.5  # the most power by which the padding's mean may miss its point, over its own
PADDING_SCATTER = 0.15  # and by which it may scatter more than twice the variance
WORSE = 1.3  # a line that raises the decisions' error by this factor is wrong
CLEAR = 0.5  # of the decision error of evenly spread points; below it, most decisions are right


class Line(NamedTuple):
    """A phase that is linear across each group. Both fields are [user]."""

    phase: Array  # in the middle of a group
    slope: Array  # radians per subcarrier


class Tracked(NamedTuple):
    applied: Line
    measured: Line  # even where that was too small to apply
    is_known: Array


class _Sums(NamedTuple):
    fourth: Array  # [user][place in a group]: of -y^4, which is positive for upright QAM
    fourth_noise: Array  # the variance of their total
    residue: Line  # the phase and slope that remain, measured against the nearest points
    error: Array  # the decisions' mean error power


def places(cell: Cell) -> Array:
    """The offsets of a group's subcarriers from its middle."""
    return np.arange(cell.group_size) - (cell.group_size - 1) / 2


def spread(cell: Cell) -> float:
    """The mean square of `places`."""
    return (cell.group_size**2 - 1) / 12


def anchors(cell: Cell) -> Array:
    """[user]: the place at which the pilots give the phase."""
    sounded = places(cell)[np.arange(cell.users) % cell.group_size]
    return sounded * (cell.uplink_user_pilots == 0)


def slopes(cell: Cell) -> Array:
    """The fourth power's phase slopes that are tried. They reach a delay of 1/16 of the FFT."""
    reach = min(cell.group_size // 2, MOST_SLOPES)
    return np.arange(-reach, reach + 1) * np.pi / cell.group_size


def padding(cell: Cell, link: Link) -> range:
    """The subcarriers whose known points are used; none if there are too few."""
    first = -(-link.code.sent_bits // link.bits_per_point)
    count = min(cell.subcarriers - first, max(PADDING_POINTS, PADDING_GROUPS * cell.group_size))
    return range(first, first + count * (count >= FEWEST_PADDING))


def tracked_groups(cell: Cell, link: Link) -> int:
    """The count of groups that hold the code block or `padding`."""
    return -(-padding(cell, link).stop // cell.group_size)


def confirming(points: int) -> float:
    """The factor to which a line must lower the decisions' error, as chance would not."""
    return 1 - 4 / math.sqrt(points)


def first_line(cell: Cell, slope: Array, phase: Array) -> Line:
    """The first estimate, from the pilots' slope and the user pilots' phase (or zeros)."""
    return Line(phase - slope * module_of(slope).asarray(anchors(cell)), slope)


def drifted(first: Array, last: Array, pilots: int, index: int) -> Array:
    """The phase in the `index`-th U symbol, from that in the first and last user-pilot symbols."""
    xp = module_of(first)
    return first + index * xp.angle(xp.exp(1j * (last - first))) / max(1, pilots - 1)


def undo(cell: Cell, symbols: Array, line: Line) -> Array:
    """Remove the line's phase from [user][subcarrier], which must hold whole groups."""
    xp = module_of(symbols)
    angles = line.phase[:, None] + line.slope[:, None] * xp.asarray(places(cell))
    grouped = symbols.reshape(len(symbols), -1, cell.group_size)
    return (grouped * xp.exp(-1j * angles)[:, None].astype(np.complex64)).reshape(symbols.shape)


def _sums(cell: Cell, link: Link, symbols: Array, weights: Array) -> _Sums:
    xp, top = module_of(symbols), float(axis_levels(link.bits_per_point).max())
    y = symbols.reshape(cell.users, -1, cell.group_size).astype(np.complex128)
    own = weights[..., None] * (power(y) < LARGEST_POWER)
    step = top / (2 ** (link.bits_per_point // 2) - 1)
    i, q = (xp.clip((xp.floor(v / step / 2) * 2 + 1) * step, -top, top) for v in (y.real, y.imag))
    fourth, turns = -own * (y * y) ** 2, (own * (y.imag * i - y.real * q)).sum(axis=1)
    energy = xp.maximum((own * power(y)).sum(axis=(1, 2)), 1e-30)
    tilt = (turns * xp.asarray(places(cell))).sum(axis=-1) / (spread(cell) or 1)
    error = (own * power(y - i - 1j * q)).sum(axis=(1, 2)) / weights.sum(axis=1) / cell.group_size
    residue = Line(turns.sum(axis=-1) / energy, tilt / energy)
    return _Sums(fourth.sum(axis=1), power(fourth).sum(axis=(1, 2)), residue, error)


def _fit_fourth(cell: Cell, sums: _Sums) -> tuple[Line, Array, Array]:
    """Fit a line to the points' fourth power.

    Returns the correction, whether the fourth power stands out from noise, and whether the present
    line is surely wrong.
    """
    xp, square = module_of(sums.fourth), spread(cell)
    turned = sums.fourth[:, None] * xp.asarray(np.exp(-1j * np.outer(slopes(cell), places(cell))))
    best = power(turned.sum(axis=-1)).argmax(axis=-1)
    chosen = turned[xp.asarray(np.arange(cell.users)), best]
    total, moment = chosen.sum(axis=-1), (chosen * xp.asarray(places(cell))).sum(axis=-1)
    newton = (moment * total.conj()).imag / xp.maximum(power(total) * square, 1e-30)
    newton = xp.clip(newton, -np.pi / cell.group_size, np.pi / cell.group_size)
    slope, size = (xp.asarray(slopes(cell))[best] + newton) / 4, xp.abs(total)
    size = size * (1 + newton**2 * square / 2)
    lever = slope * xp.asarray(anchors(cell))
    at_anchor = xp.angle(total) / 4 + lever
    phase = at_anchor - xp.rint(at_anchor / (np.pi / 2)) * (np.pi / 2) - lever
    gain = 4 * size * (size - sums.fourth.sum(axis=-1).real)
    return (
        Line(phase, slope),
        size**2 > LOCK * sums.fourth_noise,
        gain > EVIDENCE * sums.fourth_noise,
    )


def _padding_turn(
    cell: Cell, link: Link, symbols: Array, weights: Array, is_locked: Array, least: Array
) -> Array:
    """The phase that the padding shows with more than the `least` evidence, or 0.

    All users pad with one point, so the error of a group's estimate does not average out within it.
    """
    xp, known = module_of(symbols), padding(cell, link)
    point = complex(constellation(link.bits_per_point)[0])
    groups = np.array(known) // cell.group_size
    y, own = symbols[:, known.start : known.stop], weights[:, xp.asarray(groups)]
    total = own.sum(axis=1)
    mean, variance = (own * y).sum(axis=1) / total, len(known) / total - WEIGHT_FLOOR
    scatter = (own * power(y)).sum(axis=1) / total - power(mean)
    shares = weights[:, groups[0] : groups[-1] + 1] * xp.asarray(np.bincount(groups - groups[0]))
    ratio, count = mean / point, total**2 / (shares**2).sum(axis=1)
    turn = xp.angle(ratio)
    turn = xp.where(is_locked, xp.rint(turn / (np.pi / 2)) * (np.pi / 2), turn)
    miss = power(ratio - xp.exp(1j * turn))
    evidence = count * abs(point) ** 2 * (power(ratio - 1) - miss)
    fits = (miss < PADDING_ERROR) & (scatter < 2 * variance + PADDING_SCATTER)
    doubt = xp.maximum(xp.maximum(scatter, variance), WORTHWHILE**2)
    return xp.where(fits & (evidence > least * doubt), turn, 0)


def _moved(line: Line, change: Line, where: Array) -> Line:
    return Line(line.phase + change.phase * where, line.slope + change.slope * where)


def track(cell: Cell, link: Link, symbols: Array, variance: Array, first: Line) -> Tracked:
    """Each user's line, from equalised [user][subcarrier] and its variance as [user][group]."""
    xp, groups = module_of(symbols), tracked_groups(cell, link)
    symbols = symbols[:, : groups * cell.group_size]
    weights = 1 / (variance[:, :groups].astype(np.float64) + WEIGHT_FLOOR)

    def harm(change: Line) -> Array:
        return change.phase**2 + change.slope**2 * spread(cell)

    before = _sums(cell, link, undo(cell, symbols, first), weights)
    predicted = groups / weights.sum(axis=1) - WEIGHT_FLOOR
    error = xp.maximum(before.error, predicted)
    coarse, is_locked, is_off = _fit_fourth(cell, before)
    # Too few points for a lock may still give a line that decisions then confirm.
    is_tried = ~is_locked & (before.error > WORSE * predicted) & (before.fourth_noise > 0)
    moves = (is_locked & is_off & (harm(coarse) > WORTHWHILE * error)) | is_tried
    line = _moved(first, coarse, moves)
    if padding(cell, link):
        least = xp.where(moves, TURNED_LOCK, LOCK)
        turn = _padding_turn(
            cell, link, undo(cell, symbols, line), weights, is_locked | is_tried, least
        )
        line, moves = Line(line.phase + turn, line.slope), moves | (turn != 0)
    after = _sums(cell, link, undo(cell, symbols, line), weights)
    # Payloads that are far from random can mislead the fourth power.
    moves &= after.error <= xp.where(is_tried, confirming(symbols.shape[1]), WORSE) * before.error
    line = Line(*(xp.where(moves, *pair) for pair in zip(line, first, strict=True)))
    pairs = zip(after.residue, before.residue, strict=True)
    fine = Line(*(xp.where(moves, *pair) for pair in pairs))
    error = xp.where(moves, after.error, before.error)
    is_off = harm(fine) > max(WORTHWHILE, EVIDENCE / (2 * symbols.shape[1])) * error
    is_clear = (error < CLEAR / (2**link.bits_per_point - 1)) & (before.fourth_noise > 0)
    is_decided = is_clear | moves | ~is_locked
    measured = _moved(_moved(line, fine, is_decided), coarse, ~is_decided)
    return Tracked(_moved(line, fine, moves | is_off), measured, is_clear | is_locked | moves)
