"""Each user's latest uplink channel, by PRB, from which later downlinks are precoded."""

from collections.abc import Callable, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from megastation.kernels.interface import Bytes
from megastation.kernels.nr.assignment import Assignment
from megastation.kernels.nr.cell import Grant
from megastation.kernels.nr.grant import MOST_LAYERS, PRB, as_slice
from megastation.kernels.nr.presence import has_sent, sharing_layers
from megastation.traffic.fading import Response

MOST_KEPT = 256  # users; those who have been silent longest are forgotten

Estimates = Callable[[], Sequence[Response]]
"""Gives each of a slot's users' [antenna][layer][subcarrier]. It is called only when needed."""


def heard_grants(assignment: Assignment, output: Bytes) -> list[Grant | None]:
    """A slot's uplink grants, with None for each user who was silent.

    That shows only where the uplink is decoded.
    """
    grants = [channel.grant for channel in assignment.pusch]
    if not assignment.plan.cell.decodes:
        return [*grants]
    users = zip(assignment.results(output).uplink, grants, sharing_layers(grants), strict=True)
    return [
        grant if has_sent(record.item(), grant, assignment.plan.cell.antennas, layers) else None
        for record, grant, layers in users
    ]


class _Sounding(NamedTuple):
    number: int
    estimates: Estimates
    user: int


class Soundings:
    def __init__(self, prbs: int) -> None:
        self._prbs, self._newest = prbs, -1
        self._latest: dict[int, list[list[_Sounding | None]]] = {}  # by RNTI, layer and PRB

    def add(self, number: int, grants: Sequence[Grant | None], estimates: Estimates) -> None:
        """Record a slot's estimates. Slots may come out of order; None is an unheard user."""
        self._newest = max(self._newest, number)
        for user, grant in enumerate(grants):
            if grant is None:
                continue
            layers = self._latest.pop(grant.rnti, [])
            self._latest[grant.rnti] = layers
            layers += (
                [None] * self._prbs for _ in range(len(layers), min(grant.layers, MOST_LAYERS))
            )
            new, own = _Sounding(number, estimates, user), as_slice(grant.prb_range)
            for layer in layers[: grant.layers]:
                if number == self._newest:
                    layer[own] = [new] * grant.prbs
                else:
                    layer[own] = [old if old and old.number > number else new for old in layer[own]]
        while len(self._latest) > MOST_KEPT:
            del self._latest[next(iter(self._latest))]

    def covers(self, grant: Grant) -> bool:
        layers = self._latest.get(grant.rnti, [])[: grant.layers]
        own = as_slice(grant.prb_range)
        return len(layers) == grant.layers and all(all(layer[own]) for layer in layers)

    def channel(self, grant: Grant) -> Response:
        """[antenna][layer][subcarrier of the carrier], for a grant that it `covers`.

        A user's phase drifts from one sounding to the next. Each piece is rotated to meet the one
        below it, since a jump in the beam's phase would spoil the user's own channel estimate.
        """
        rows = []
        for number, layer in enumerate(self._latest[grant.rnti][: grant.layers]):
            row, first = None, grant.subcarrier_range.start
            for sounding, prbs in groupby(layer[as_slice(grant.prb_range)]):
                assert sounding is not None
                whole = sounding.estimates()[sounding.user][:, number]
                own = slice(first, first := first + PRB * len(list(prbs)))
                if row is None:
                    row = np.zeros_like(whole)
                    row[:, own] = whole[:, own]
                else:
                    turn = np.angle(np.vdot(whole[:, own.start], row[:, own.start - 1]))
                    row[:, own] = whole[:, own] * np.complex64(np.exp(1j * turn))
            assert row is not None
            rows.append(row)
        return np.stack(rows, axis=1)
