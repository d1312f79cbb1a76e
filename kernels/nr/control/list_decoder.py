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
    message of zeros may pass a CRC. The list is used only for the words that one path fails on.
    """
    xp, positions = module_of(llr), message_positions(code)
    free = np.zeros(code.length, bool)
    free[positions] = True
    mother, heard = recover_rate(code, llr), (llr != 0).any(axis=1)
    messages = transform(_one_path(mother, free))[..., xp.asarray(positions)]
    found = check(messages) & heard
    if paths > 1 and len(failed := xp.flatnonzero(heard & ~found)):
        start = xp.zeros((len(failed), 1), np.float32)
        words, _, cost = _descend(mother[failed][:, None], start, free, paths)
        listed = transform(words)[..., xp.asarray(positions)]
        passed = check(listed)
        best = xp.where(passed, cost, np.inf).argmin(axis=1)
        messages[failed], found[failed] = listed[xp.arange(len(failed)), best], passed.any(axis=1)
    return messages, found


def _parity(upper: Array, lower: Array) -> Array:
    """The LLR of the sum of two bits."""
    xp = module_of(upper)
    return xp.maximum(xp.minimum(upper, lower), -xp.maximum(upper, lower))


def _one_path(llr: Array, free: Array) -> Array:
    """A node's code bits from its [word][bit]. With no costs to keep, most need no descent."""
    xp, half = module_of(llr), llr.shape[-1] // 2
    if free.all():
        return llr < 0
    if not free[:-1].any():
        return xp.broadcast_to((llr.sum(axis=1, keepdims=True) < 0) & bool(free[-1]), llr.shape)
    upper, lower = llr[:, :half], llr[:, half:]
    if not free[:half].any():
        return xp.concatenate([_one_path(upper + lower, free[half:])] * 2, axis=1)
    left = _one_path(_parity(upper, lower), free[:half])
    right = _one_path(lower + xp.where(left, -upper, upper), free[half:])
    return xp.concatenate([left ^ right, right], axis=1)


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
    left, first, cost = _descend(_parity(upper, lower), cost, free[:half], paths)
    upper, lower = upper[row, first], lower[row, first]
    right, second, cost = _descend(lower + xp.where(left, -upper, upper), cost, free[half:], paths)
    return xp.concatenate([left[row, second] ^ right, right], axis=-1), first[row, second], cost
