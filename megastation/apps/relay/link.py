"""One emulated hop, from a transmitter to a receiver, and the count of its errors."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from megastation.apps.common.engine import Engine
from megastation.apps.relay import receiver
from megastation.apps.relay.formats import Format
from megastation.apps.relay.receiver import DownlinkReceiver, Heard, Options
from megastation.apps.relay.transmitter import transmit, transmit_program
from megastation.kernels.reference.arrays import Array, power
from megastation.traffic.radio.hop import Conditions, Hop
from megastation.workloads.pipeline import Pipeline

Label = TypeVar("Label")
_LAG = 2e-3  # seconds after which a slot is lost, if the receiver has not found the cell


def bit_errors(one: bytes, other: bytes) -> int:
    return (int.from_bytes(one) ^ int.from_bytes(other)).bit_count()


@dataclass
class LinkCounts:
    blocks: int = 0
    block_errors: int = 0
    bits: int = 0  # of the blocks that were heard, whether or not their CRC held
    bit_errors: int = 0
    good_bits: int = 0
    error_power: float = 0  # the sum of the blocks' EVM squared
    measured: int = 0  # blocks in that sum
    slots: int = 0  # that could carry data, from the first that did to the last

    def __add__(self, other: "LinkCounts") -> "LinkCounts":
        return LinkCounts(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    def to_dict(self, format: Format) -> dict[str, Any]:
        most = self.slots * format.channel.transport.size
        nothing_arrived = 0 if self.blocks else None  # no rate is known of a link that was not used
        share = self.good_bits / most if most else nothing_arrived
        return {
            "blocks": self.blocks,
            "block_errors": self.block_errors,
            "bler": self.block_errors / self.blocks if self.blocks else None,
            "bits": self.bits,
            "bit_errors": self.bit_errors,
            "ber": self.bit_errors / self.bits if self.bits else None,
            "evm_percent": 100 * math.sqrt(self.error_power / self.measured)
            if self.measured
            else None,
            "payload_mbit_per_s": None if share is None else 1e-6 * share * format.peak_bits_per_s,
            "peak_mbit_per_s": 1e-6 * format.peak_bits_per_s,
            "loss_percent": None if share is None else 100 * (1 - share),
        }


class _Sent(NamedTuple, Generic[Label]):
    slot: int
    payload: bytes
    points: Array
    label: Label


def programs_of(format: Format, options: Options) -> list[Pipeline]:
    demodulate = receiver.demodulate_program(format.carrier)
    return [transmit_program(format), demodulate, receiver.decode_program(format.channel, options)]


class RelayHop(Generic[Label]):
    """One hop. Each block has a label for the emulation's own use, which is not sent."""

    def __init__(
        self,
        format: Format,
        conditions: Conditions,
        options: Options,
        engine: Engine,
        rng: np.random.Generator,
        record: Callable[[Array], None] | None = None,
    ) -> None:
        self.format, self.tally, self._engine, self._record = format, LinkCounts(), engine, record
        self._hop = Hop(conditions, format.carrier, rng)
        spacing = 15e3 * 2**format.ssb_numerology
        self.receiver = DownlinkReceiver(format, engine, options, ssb_spacing=spacing)
        self.in_flight: deque[_Sent[Label]] = deque()
        self._slot = self._idle = 0

    @property
    def has_room(self) -> bool:
        """Whether the next slot can carry a block."""
        return self._slot % self.format.carrier.slots != 0

    def step(self, block: tuple[bytes, Label] | None) -> list[tuple[Label, Heard | None]]:
        """Send one slot. Returns the blocks that are now settled, with None for a missed one."""
        samples, points = transmit(self.format, self._engine, self._slot, block and block[0])
        if self._record:
            self._record(samples)
        self._idle += self.has_room
        if block:
            self.in_flight.append(_Sent(self._slot, block[0], points, block[1]))
            self.tally.slots, self._idle = (
                self.tally.slots + (self._idle if self.tally.slots else 1),
                0,
            )
        self._slot += 1
        carrier, ended = self.format.carrier, []
        period = 1024 * carrier.slots  # the MIB's frame number wraps at 1024
        heard = {each.slot % period: each for each in self.receiver.hear(self._hop.carry(samples))}
        lag = 1 if self.receiver.timing else _LAG / carrier.slot_seconds
        while self.in_flight and self.in_flight[0].slot < self._slot - lag:
            sent = self.in_flight.popleft()
            ended.append((sent.label, self._count(sent, heard.get(sent.slot % period))))
        return ended

    def _count(self, sent: _Sent[Label], heard: Heard | None) -> Heard | None:
        tally = self.tally
        tally.blocks += 1
        if heard is None or heard.channel != self.format.channel:
            tally.block_errors += 1
            return None
        intact = heard.good and heard.payload == sent.payload
        tally.block_errors += not intact
        tally.bits += 8 * len(sent.payload)
        tally.bit_errors += bit_errors(sent.payload, heard.payload)
        tally.good_bits += 8 * len(sent.payload) * intact
        tally.error_power += float(power(heard.points - sent.points).mean())
        tally.measured += 1
        return heard
