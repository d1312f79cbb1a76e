"""Successive-cancellation list decoding of a polar code, with min-sum updates."""

from collections.abc import Callable

import numpy as np

from megastation.kernels.nr.control.polar import (
    PolarCode,
    message_positions,
    recover_rate,
    transform,
)
from megastation.kernels.reference.arrays import Array, module_of

PATHS = 8


def decode(
    code: PolarCode, llr: Array, check: Callable[[Array], Array], paths: int = PATHS
) -> tuple[Array, Array]:
    """[word][sent bit] to the likeliest message that passes `check`, and whether there is one.

    `check` maps [...][message bit] to bool [...]. Silence decodes to nothing, although the
    message of zeros may pass a CRC.
    """
    xp, positions = module_of(llr), message_positions(code)
    free = np.zeros(code.length, bool)
    free[positions] = True
    start = xp.zeros((len(llr), 1), np.float32)
    words, _, cost = _descend(recover_rate(code, llr)[:, None], start, free, paths)
    messages = transform(words)[..., xp.asarray(positions)]
    passed = check(messages)
    best = xp.where(passed, cost, np.inf).argmin(axis=1)
    return messages[xp.arange(len(llr)), best], passed.any(axis=1) & (llr != 0).any(axis=1)


def _descend(llr: Array, cost: Array, free: Array, paths: int) -> tuple[Array, Array, Array]:
    """Decode one node of the tree, from its [word][path][bit] and each path's cost so far.

    Returns the surviving paths' code bits, the path that each continues, and their costs.
    """
    xp, (words, alive, size) = module_of(llr), llr.shape
    row = xp.arange(words)[:, None]
    if not free[:-1].any():  # the node's bits are all equal, so it needs no descent
        costs = cost + xp.maximum(-llr, 0).sum(axis=-1)
        if free[-1]:
            costs = xp.concatenate([costs, cost + xp.maximum(llr, 0).sum(axis=-1)], axis=1)
        kept = costs.argsort(axis=1)[:, :paths]
        return xp.repeat((kept >= alive)[..., None], size, axis=-1), kept % alive, costs[row, kept]
    half = size // 2
    upper, lower = llr[..., :half], llr[..., half:]
    parity = xp.maximum(xp.minimum(upper, lower), -xp.maximum(upper, lower))
    left, first, cost = _descend(parity, cost, free[:half], paths)
    upper, lower = upper[row, first], lower[row, first]
    right, second, cost = _descend(lower + xp.where(left, -upper, upper), cost, free[half:], paths)
    return xp.concatenate([left[row, second] ^ right, right], axis=-1), first[row, second], cost
