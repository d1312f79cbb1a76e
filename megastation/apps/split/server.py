"""The server's end: it runs what the radio does not, and keeps count for each route."""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from megastation.apps.common.engine import Engine
from megastation.apps.split.fronthaul import Fronthaul
from megastation.apps.split.phy_blocks import OFFLOADS, SPLITS, PhyBlocks, Point, Route, Side
from megastation.apps.split.setup import Setup
from megastation.apps.split.wire import Plane
from megastation.kernels.interface import Fields
from megastation.report.histogram import Histogram


class Received(NamedTuple):
    payload: bytes
    good: bool  # its CRCs hold
    side: Side


@dataclass
class RouteCounts:
    """The counts of one route. A slot counts once, with all its carriers."""

    route: Route
    slots: int = 0
    blocks: int = 0
    failed: int = 0  # blocks that failed their CRC, or differ from what was sent
    bits: int = 0  # that arrived intact
    seconds: float = 0
    exchange_seconds: float = 0  # from trigger to result: the wire, and the radio's blocks
    round_trips: Histogram = field(default_factory=Histogram)
    bytes: Counter[tuple[Plane, bool]] = field(default_factory=Counter)
    snr_total: float = 0
    snr_count: int = 0

    def to_dict(self, setup: Setup) -> dict[str, Any]:
        tx, rx = next((pair for pair, r in SPLITS.items() if r == self.route), (None, None))
        ways = {
            name: {plane.name.lower(): self.bytes[plane, way] / self.slots for plane in Plane}
            for name, way in (("to_radio", True), ("from_radio", False))
        }
        for planes in ways.values():
            planes["total"] = sum(planes.values())
        return {
            "tx": tx,
            "rx": rx,
            "offload": next((name for name, r in OFFLOADS.items() if r == self.route), None),
            "slots": self.slots,
            "blocks": self.blocks,
            "block_errors": self.failed,
            "bytes_per_slot": ways,
            "fronthaul_mbit_per_s": {
                "measured": 8e-6 * self.bytes.total() / self.seconds,
                **{
                    f"{name}_at_air_time": 8e-6 * planes["total"] / setup.carrier.slot_seconds
                    for name, planes in ways.items()
                },
            },
            "round_trip_ms": {
                "mean": 1e3 * self.seconds / self.slots,
                "p50": 1e3 * self.round_trips.quantile(0.5),
                "p90": 1e3 * self.round_trips.quantile(0.9),
                "exchange_mean": 1e3 * self.exchange_seconds / self.slots,
            },
            "payload_mbit_per_s": 1e-6 * self.bits / self.seconds,
            "snr_db": self.snr_total / self.snr_count if self.snr_count else None,
        }


class Server:
    def __init__(self, fronthaul: Fronthaul, engine: Engine) -> None:
        self.fronthaul, self._engine = fronthaul, engine
        self.tallies: dict[Route, RouteCounts] = {}
        self.switches = 0
        self._route: Route | None = None

    @property
    def pool_name(self) -> str | None:
        """The server's pool. It is None while the radio has run every block."""
        return self._engine.pool_name or None

    def configure(self, setup: Setup, routes: Sequence[Route]) -> None:
        """Make both ends ready for these routes, and start the counts again."""
        self.chain, self.tallies = PhyBlocks(setup, self._engine), {}
        self.switches, self._route = 0, None
        before = [(Point.PAYLOAD, route.start) for route in routes]
        self.chain.prepare([*before, *((route.stop, Point.DECODED) for route in routes)])
        self.fronthaul.configure(setup, routes)

    def remote(self, route: Route, fields: Fields, carrier: int = 0) -> tuple[Fields, Side]:
        """Run only the radio's stretch, which is all that a client of its accelerators needs."""
        chain = self.chain
        sizes = chain.size(route.stop), chain.side_size(route)
        result, side = self.fronthaul.exchange(
            route, carrier, chain.pack(route.start, fields), *sizes
        )
        return chain.unpack(route.stop, result), chain.unpack_side(side)

    def carry(self, route: Route, payloads: Sequence[bytes]) -> list[Received]:
        """One slot: a transport block on each carrier, through the whole chain and back."""
        tally, received = self.tallies.setdefault(route, RouteCounts(route)), []
        self.switches += self._route not in (None, route)
        self._route = route
        before, began = self.fronthaul.bytes.copy(), time.perf_counter()
        for carrier, payload in enumerate(payloads):
            fields: Fields = {"payload": np.frombuffer(payload, np.uint8)}
            fields, near = self.chain.run(Point.PAYLOAD, route.start, fields, carrier)
            left = time.perf_counter()
            fields, far = self.remote(route, fields, carrier)
            tally.exchange_seconds += time.perf_counter() - left
            fields, late = self.chain.run(route.stop, Point.DECODED, fields, carrier)
            side = far if route.estimates else near if route.start > Point.EQUALISED else late
            received.append(Received(bytes(fields["payload"]), bool(fields["good"]), side))
        seconds = time.perf_counter() - began
        tally.slots += 1
        tally.seconds += seconds
        tally.round_trips.add(seconds)
        tally.bytes += self.fronthaul.bytes - before
        for payload, block in zip(payloads, received, strict=True):
            intact = block.good and block.payload == payload
            tally.blocks += 1
            tally.failed += not intact
            tally.bits += 8 * len(payload) * intact
            if block.side.snr_db is not None:
                tally.snr_total += block.side.snr_db
                tally.snr_count += 1
        return received
