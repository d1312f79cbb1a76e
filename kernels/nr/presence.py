"""Whether a user sent anything in a slot. One who missed its grant is silent.

A *record* is a user's `records.VERDICT`, with its payload and control information, as a tuple.
"""

import math
from collections.abc import Sequence
from typing import Any

from megastation.kernels.nr.bands import SUBBAND
from megastation.kernels.nr.cell import layers_by_prb
from megastation.kernels.nr.doppler import MOST_RATIO
from megastation.kernels.nr.grant import Grant, as_slice
from megastation.kernels.nr.tracking import Quality
from megastation.kernels.reference.mimo import UNHEARD_VARIANCE

SIGMAS = 4  # by which a measure must stand out from chance


def sharing_layers(grants: Sequence[Grant]) -> list[int]:
    """For each grant, the most layers on any of its PRBs."""
    layers = layers_by_prb(grants)
    return [int(layers[as_slice(grant.prb_range)].max()) for grant in grants]


def effective_error(seen: Quality, bits: int) -> float:
    """The error power at which a flat channel would carry what the equaliser expects to."""
    share = (2**seen.log_share - 2**-bits) / (1 - 2**-bits)  # the inverse of `unresolved`
    # Far above what the constellation can carry, the information no longer tells errors apart.
    if share < 0.02 * 2**-bits:
        return seen.noise
    return float(share / max(1 - share, 1 / UNHEARD_VARIANCE))


def has_sent(record: Sequence[Any], grant: Grant, antennas: int, layers: int) -> bool:
    """Whether a user's block decoded, or its DM-RS stands out from noise and the others'.

    `layers` is its entry of `sharing_layers`.
    """
    *_, signal, noise, _, _, crc_ok, _, block, _ = record
    if crc_ok and len(block):
        return True
    draws = antennas * grant.layers * math.ceil(len(grant.subcarrier_range) / SUBBAND)
    least = noise * (1 / MOST_RATIO + SIGMAS / math.sqrt(draws))
    if not signal > least or layers == grant.layers:
        return bool(signal > least)
    # Another user's DM-RS leaks into this one's, but it comes from that user's direction. So the
    # part of the estimate that the equaliser can separate must stand out too.
    error = effective_error(Quality._make(record[: len(Quality._fields)]), grant.square_bits)
    return bool(least * error * (antennas - layers + 1) * (1 + noise / signal) ** 2 < 1)
