import numpy as np


def equalise(grid, channel, noise):
    """From [antenna, symbol, subcarrier] and [symbol, antenna, layer, subcarrier]."""
    weights = np.linalg.pinv(channel.transpose(0, 3, 1, 2))
    return np.einsum("skla,ask->lsk", weights, grid)
