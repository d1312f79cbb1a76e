"""Replacements for a frame's missing packets, predicted from its other antennas.

The weights may be made before a packet is known to be lost, and silence in its place would then
leak each user into the others. With y = H x, the antennas with all their packets give x, and the
missing one is given its own row of H x. Zero-forcing then finds what it would have found without
that antenna.
"""

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell
from megastation.kernels.reference import mimo, ofdm, pilots
from megastation.kernels.reference.arrays import Array
from megastation.traffic.fronthaul.packets import Samples, fill_window

LOADING = 1e-5  # of the mean diagonal; it keeps a singular system solvable


def repair(cell: Cell, iq: Samples, missing: NDArray[np.bool_]) -> None:
    """`missing` is [received symbol][antenna]. Only those places, which hold zeros, are written."""
    pilot_rows = [cell.received_symbols.index(symbol) for symbol in cell.pilot_symbols]
    data_rows = [cell.received_symbols.index(symbol) for symbol in cell.symbols("U")]
    unsounded = missing[pilot_rows]
    # An antenna with no pilot at all gets no weight, so nothing of it needs repair.
    sounded, weighted = ~unsounded.any(axis=0), ~unsounded.all(axis=0)
    usable = [row for row in data_rows if (sounded & ~missing[row]).sum() >= cell.users]
    if not usable or not (missing[pilot_rows + usable] & weighted).any():
        return
    shares = [
        mimo.estimate_channel(cell, bins, cell.group_size)
        for bins in ofdm.spectrum(cell, iq[pilot_rows])
    ]
    channel = np.concatenate(shares, axis=-1)[..., : cell.users]  # [group][antenna][user]

    def heard(row: int, antennas: Array) -> Array:
        """[group][antenna][subcarrier of the group]."""
        points = ofdm.ofdm_demodulate(cell, iq[row, antennas])
        return points.reshape(len(points), cell.groups, -1).swapaxes(0, 1)

    def sent(row: int) -> Array:
        whole = sounded & ~missing[row]
        return _least_squares(channel[:, whole], heard(row, whole))

    if len(partly := np.flatnonzero(weighted & ~sounded)):
        points = {row: sent(row) for row in usable}
    for antenna in partly:
        if not (rows := [row for row in usable if not missing[row, antenna]]):
            continue
        # The data symbols serve as pilots for the users whose own were lost.
        lost = np.repeat(unsounded[:, antenna], cell.group_size)[: cell.users]
        x = np.concatenate([points[row] for row in rows], axis=-1)
        y = np.concatenate([heard(row, np.array([antenna])) for row in rows], axis=-1)
        rest = (y - channel[:, [antenna]] @ x).swapaxes(1, 2)
        channel[:, antenna, lost] = _least_squares(x[:, lost].swapaxes(1, 2), rest)[..., 0]
        for index in np.flatnonzero(unsounded[:, antenna]):
            users = channel[:, antenna, index * cell.group_size :][:, : cell.group_size]
            comb = np.pad(users, [(0, 0), (0, cell.group_size - users.shape[1])]).ravel()
            _write(cell, iq[pilot_rows[index], antenna], comb * pilots.common_pilot(len(comb)))
    for row in usable:
        if len(antennas := np.flatnonzero(missing[row] & weighted)):
            predicted = channel[:, antennas] @ sent(row)
            for antenna, points_of in zip(antennas, predicted.swapaxes(0, 1), strict=True):
                _write(cell, iq[row, antenna], points_of.ravel())


def _least_squares(matrix: Array, observed: Array) -> Array:
    adjoint = matrix.conj().swapaxes(1, 2).astype(np.complex128)
    gram = adjoint @ matrix
    size = gram.shape[-1]
    loading = LOADING * np.trace(gram, axis1=1, axis2=2).real / size + 1e-20
    return np.linalg.solve(gram + loading[:, None, None] * np.eye(size), adjoint @ observed)


def _write(cell: Cell, samples: Samples, points: Array) -> None:
    bins = np.zeros(cell.fft_size, np.complex64)
    bins[ofdm.used_bins(cell)] = points
    fill_window(cell, samples, bins)
