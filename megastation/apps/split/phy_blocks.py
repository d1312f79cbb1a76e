"""The one chain of blocks that every split cuts, and what crosses the wire at each cut."""

import math
from collections.abc import Iterable
from enum import IntEnum
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from megastation.apps.common.blocks import Block, inputs_of, program_of
from megastation.apps.common.engine import Engine
from megastation.apps.common.pdsch import EQUALISE, receive_blocks, transmit_blocks
from megastation.apps.split.setup import Setup
from megastation.apps.split.synchronise import synchronise
from megastation.kernels.interface import Fields
from megastation.kernels.reference.arrays import Array
from megastation.kernels.reference.ofdm import from_iq, quantise
from megastation.kernels.verdict import LLR_SCALE
from megastation.workloads.pipeline import Pipeline

_HEADROOM = 6  # full scale over the RMS of signal and noise: 15.6 dB


class Point(IntEnum):
    """A place in the chain. Block i leads from point i to the next; the air is one block."""

    PAYLOAD = 0
    CODED = 1
    GRID = 2
    SENT = 3
    HEARD = 4
    ALIGNED = 5
    SPECTRUM = 6
    EQUALISED = 7
    SOFT = 8
    DECODED = 9


TRANSMIT = {"8": Point.SENT, "7.2x": Point.GRID, "7.3": Point.CODED, "6": Point.PAYLOAD}
RECEIVE = {"8": Point.ALIGNED, "7.2x": Point.SPECTRUM, "7.3": Point.SOFT, "6": Point.DECODED}


class Route(NamedTuple):
    """The stretch of the chain that the radio runs. The server runs what is before and after."""

    start: Point
    stop: Point

    @property
    def estimates(self) -> bool:
        """Whether it is the radio that learns the channel, and so has side information."""
        return self.start < Point.EQUALISED <= self.stop


SPLITS = {(tx, rx): Route(TRANSMIT[tx], RECEIVE[rx]) for tx in TRANSMIT for rx in RECEIVE}
OFFLOADS = {
    "demodulate": Route(Point.ALIGNED, Point.SPECTRUM),
    "decode": Route(Point.SOFT, Point.DECODED),
    "both": Route(Point.ALIGNED, Point.DECODED),
}
ROUTES = (*SPLITS.values(), *OFFLOADS.values())  # on the wire, a route is its place here


class Side(NamedTuple):
    channel: Array | None = None  # complex64 [subcarrier], at the DM-RS
    snr_db: float | None = None


class PhyBlocks:
    """One end's copy of the chain. Both ends have the same blocks, and run different ones."""

    def __init__(self, setup: Setup, engine: Engine) -> None:
        self.setup, self._engine, self._hops = setup, engine, setup.hops()
        sending, receiving = transmit_blocks(setup.pdsch), receive_blocks(setup.pdsch)
        heard = {"iq": (np.complex64, (sending[-1].gives["iq"][1][0] + setup.margin,))}
        search = partial(synchronise, carrier=setup.carrier)
        blocks = [*sending, Block("SsbSearch", search, heard, receiving[0].takes), *receiving]
        starts: list[Point] = [point for point in Point if point != Point.SENT]
        self._blocks = dict(zip(starts, blocks, strict=False))
        self._compiled: dict[tuple[Point, Point], Pipeline | None] = {
            (Point.SENT, Point.HEARD): None
        }
        self._sizes = {
            point: len(self.pack(point, self.silence(point)))
            for point in (*TRANSMIT.values(), *RECEIVE.values())
        }

    def silence(self, point: Point) -> Fields:
        ends = point in (Point.SENT, Point.DECODED)
        layout = self._blocks[Point(point - 1)].gives if ends else self._blocks[point].takes
        return {name: np.zeros(shape, kind) for name, (kind, shape) in layout.items()}

    def _parts(self, start: Point, stop: Point) -> list[Pipeline | None]:
        """A stretch's programs. None stands for the air, which lies between two of them."""
        inner = [point for point in (Point.SENT, Point.HEARD) if start < point < stop]
        ends = list(pairwise([start, *inner, stop])) if start < stop else []
        for first, last in set(ends) - self._compiled.keys():
            blocks = [block for point, block in self._blocks.items() if first <= point < last]
            self._compiled[first, last] = program_of(blocks, self.setup.carrier.slot_seconds)
        return [self._compiled[each] for each in ends]

    def prepare(self, stretches: Iterable[tuple[Point, Point]]) -> None:
        """Compile and warm these stretches, so that switching among them costs nothing."""
        self._engine.plan(part for ends in stretches for part in self._parts(*ends) if part)

    def run(self, start: Point, stop: Point, fields: Fields, carrier: int) -> tuple[Fields, Side]:
        side = Side()
        for program in self._parts(start, stop):
            if program is None:
                burst = np.pad(fields["iq"], (0, self.setup.margin))
                fields = {"iq": self._hops[carrier].carry(burst)}
                continue
            outputs = self._engine.process(inputs_of(fields), program)
            *_, fields = outputs.values()
            if estimates := outputs.get(EQUALISE):
                side = Side(estimates["channel"], 10 * math.log10(max(estimates["snr"], 1e-10)))
        return fields, side

    def size(self, point: Point) -> int:
        """The bytes in the message at a cut."""
        return self._sizes[point]

    def _gain(self, point: Point) -> np.float32:
        carrier = self.setup.carrier
        signal, noise = 1.0, 10 ** (-self.setup.snr_db / 10) if point > Point.SENT else 0
        if point in (Point.SENT, Point.ALIGNED):
            signal, noise = carrier.subcarriers / carrier.fft_size**2, noise / carrier.fft_size
        return np.float32(1 / (_HEADROOM * math.sqrt(signal + noise)))

    def pack(self, point: Point, fields: Fields) -> bytes:
        """Complex values go as two int16, LLRs as int8 in quarters, and bits eight to a byte."""
        if point == Point.DECODED:
            return bytes(fields["payload"]) + bytes([bool(fields["good"])])
        (values,) = fields.values()
        if point == Point.CODED:
            values = np.packbits(values)
        elif point == Point.SOFT:
            values = np.clip(np.rint(values * LLR_SCALE), -127, 127).astype(np.int8)
        elif point != Point.PAYLOAD:
            values = quantise(values * self._gain(point)).astype("<i2", copy=False)
        return bytes(values.tobytes())

    def unpack(self, point: Point, message: bytes) -> Fields:
        values: Array = np.frombuffer(message, np.uint8)
        if point == Point.DECODED:
            return {"payload": values[:-1], "good": values[-1] == 1}
        ((name, like),) = self.silence(point).items()
        if point == Point.CODED:
            values = np.unpackbits(values, count=like.size)
        elif point == Point.SOFT:
            values = values.view(np.int8) / np.float32(LLR_SCALE)
        elif point != Point.PAYLOAD:
            values = from_iq(values.view("<i2").reshape(*like.shape, 2)) / self._gain(point)
        return {name: values}

    def side_size(self, route: Route) -> int:
        sizes = {"channel": 4 * self.setup.carrier.subcarriers, "snr": 4}
        return route.estimates * sum(sizes[item] for item in set(self.setup.side_info))

    def pack_side(self, side: Side) -> bytes:
        message, wanted = b"", self.setup.side_info
        if "channel" in wanted and side.channel is not None:
            message += self.pack(Point.SPECTRUM, {"grid": side.channel})
        if "snr" in wanted and side.snr_db is not None:
            message += np.array(side.snr_db, "<f4").tobytes()
        return message

    def unpack_side(self, message: bytes) -> Side:
        channel = snr_db = None
        if message and "channel" in self.setup.side_info:
            pairs = np.frombuffer(message, "<i2", 2 * self.setup.carrier.subcarriers)
            channel = from_iq(pairs.reshape(-1, 2)) / self._gain(Point.SPECTRUM)
        if message and "snr" in self.setup.side_info:
            snr_db = float(np.frombuffer(message[-4:], "<f4")[0])
        return Side(channel, snr_db)
