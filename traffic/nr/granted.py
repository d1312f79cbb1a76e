"""Slots that each have their own grants, with generated samples or any others."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.interface import Bytes
from megastation.kernels.nr.assignment import Assignment, assignment_of
from megastation.kernels.nr.cell import NrCell, SharedChannel
from megastation.kernels.nr.multiplex import random_uci
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.slot import plan_of
from megastation.kernels.reference.ofdm import FULL_SCALE
from megastation.traffic.channels import complex_normal
from megastation.traffic.generator import to_counts
from megastation.traffic.nr.generator import SlotGenerator, input_gain
from megastation.traffic.nr.grants import Scheduled, SlotGrants, channels_of
from megastation.traffic.nr.population import Population
from megastation.traffic.nr.slots import Slot, as_input, blank_iq, join_blocks
from megastation.traffic.timing import Timing

_EXAMPLE_SNR_DB = 35.0


class Largest(NamedTuple):
    """The most that one direction of any slot has. Files of arrays are padded to it."""

    users: int = 0
    layers: int = 0  # of all users
    bytes: int = 0  # this and the next two are of one user
    points: int = 0
    bits: int = 0

    @classmethod
    def of(cls, channels: Sequence[SharedChannel]) -> "Largest":
        sizes = [(c.payload_bytes, c.points, c.transport.coded_bits) for c in channels]
        layers = sum(channel.grant.layers for channel in channels)
        return cls(len(channels), layers, *map(max, zip(*sizes, strict=True)))

    def and_for(self, other: "Largest") -> "Largest":
        return Largest(*map(max, self, other))


def assignment_for(cell: NrCell, grants: SlotGrants) -> Assignment:
    sides = channels_of(cell, grants.up, "up"), channels_of(cell, grants.down, "down")
    return Assignment(plan_of(cell), *sides)


def granted_slot(
    assignment: Assignment,
    number: int,
    iq: NDArray[Any],
    downlink: Bytes | None = None,
    uplink: Bytes | None = None,
    **others: Any,
) -> Slot:
    """A slot with these grants. It lacks what earlier slots provide: `soft` and `channel_input`."""
    payload = None if downlink is None else assignment.payload_input(downlink)
    control = assignment.control(number)
    return Slot(
        iq,
        downlink,
        uplink,
        assignment=assignment,
        control=control,
        payload_input=payload,
        **others,
    )


def example_slot(cell: NrCell, gives_csi: bool = False) -> Slot:
    """A slot with the cell's own grants, on which devices are profiled."""
    assignment, channels = assignment_of(cell), None
    if cell.received_symbols:
        slot = SlotGenerator(cell, _EXAMPLE_SNR_DB, "flat", gives_csi=gives_csi).frame(0)
    else:
        blocks = np.zeros(sum(channel.payload_bytes for channel in cell.pdsch), np.uint8)
        slot = granted_slot(assignment, 0, blank_iq(cell), blocks)
    if cell.sends and cell.beams_from == "channel":
        flat = complex_normal(np.random.default_rng(0), len(cell.pdsch), cell.antennas, 1, 1)
        shape = *flat.shape[:-1], cell.carrier.subcarriers
        channels = assignment.channel_input(list(np.broadcast_to(flat, shape)))
    sent = slot.downlink_payload
    payload = None if sent is None else assignment.payload_input(sent)
    return replace(slot, payload_input=payload, channel_input=channels)


def seeded_blocks(
    seed: Sequence[int], number: int, users: Sequence[Scheduled], channels: Sequence[SharedChannel]
) -> list[Bytes]:
    """Each user's random transport block. A retransmission gets the same bytes as before."""
    return [
        np.random.default_rng(
            (*seed, number - user.age, user.grant.rnti, channel.downlink)
        ).integers(0, 256, channel.payload_bytes, np.uint8)
        for user, channel in zip(users, channels, strict=True)
    ]


class GrantedGenerator:
    """Slots of one RU. `slot` depends only on its argument, and any thread may call it."""

    def __init__(
        self, cell: NrCell, air: Population, seed: int, ru: int = 0, gives_csi: bool = False
    ) -> None:
        self._cell, self._air, self._seed, self._gives_csi = cell, air, (seed, ru), gives_csi
        self._silence = blank_iq(cell)

    def slot(self, grants: SlotGrants) -> Slot:
        """The slot for these grants. Without an uplink it has no noise, as nothing reads it."""
        cell, number = self._cell, grants.number
        assignment, slot = assignment_for(cell, grants), number % cell.carrier.slots
        up = seeded_blocks(self._seed, number, grants.up, assignment.pusch)
        down = seeded_blocks(self._seed, number, grants.down, assignment.pdsch)
        iq, truth, listeners, csi = self._silence, None, None, None
        uci = random_uci(assignment.pusch, (*self._seed, number))
        if up:
            symbols, truth = self._air.send(cell, assignment.pusch, up, slot, number, uci)
            symbols = [symbol[:, -cell.samples :] for symbol in symbols]
            gain = input_gain(cell, symbols)
            iq, truth = as_input(cell, to_counts(symbols, gain * FULL_SCALE)), truth.scaled(gain)
        if self._gives_csi:
            known = [truth.at(s) for s in range(SYMBOLS if truth.varies else 1)] if truth else []
            csi = assignment.csi_input(known)
        if down:
            users = [user.grant for user in grants.down]
            listeners = self._air.listeners(users, Timing.of_slot(cell, slot), number)
        return granted_slot(
            assignment,
            number,
            iq,
            join_blocks(down) if cell.sends else None,
            join_blocks(up) if cell.decodes else None,
            true_channel=truth,
            listeners=listeners,
            csi=csi,
            uci=uci,
        )
