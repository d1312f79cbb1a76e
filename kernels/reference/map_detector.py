"""Max-log MAP detection of two QPSK streams on two receive chains: y = H x + n."""

import numpy as np

from megastation.kernels.reference.arrays import Array, module_of
from megastation.kernels.reference.modulation import constellation


def detect(received: Array, channel: Array, noise: Array) -> Array:
    """ln(P(0) / P(1)) as [...][subcarrier][bit], with the first stream's two bits first.

    `received` is [...][chain][subcarrier], `channel` [...][chain][stream][subcarrier] and `noise`
    each chain's power. All points have one size, so of the distance sum_r |y_r - h_r x|^2 / v_r
    only 2 Re(conj(x1) x2 c - a1 x1 - a2 x2) differs among the 16 pairs.
    """
    xp = module_of(received)
    weighted = channel / noise[:, None, None]
    a = (received[..., None, :].conj() * weighted).sum(axis=-3)
    c = (channel[..., 0, :].conj() * weighted[..., 1, :]).sum(axis=-2)
    points = xp.asarray(constellation(2))
    x1, x2 = points[:, None], points
    a1, a2, c = (each[..., None, None] for each in (a[..., 0, :], a[..., 1, :], c))
    metrics = (2 * (x1.conj() * x2 * c - a1 * x1 - a2 * x2).real).reshape(*a1.shape[:-2], 16)
    ones = np.arange(16) >> np.arange(4)[::-1, None] & 1

    def least(bit: int, value: int) -> Array:
        return metrics[..., xp.asarray(np.flatnonzero(ones[bit] == value))].min(axis=-1)

    return xp.stack([least(bit, 1) - least(bit, 0) for bit in range(4)], axis=-1)
