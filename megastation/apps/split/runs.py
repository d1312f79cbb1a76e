"""What a server does with a radio: slots or a file over a list of routes, and the report."""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict
from itertools import cycle, islice, repeat
from typing import Any

import numpy as np

from megastation.apps.common.engine import Engine
from megastation.apps.split.fronthaul import Fronthaul
from megastation.apps.split.phy_blocks import Route
from megastation.apps.split.process import RadioProcess
from megastation.apps.split.server import Server
from megastation.apps.split.setup import Setup
from megastation.traffic.delivery import Delivery
from megastation.traffic.fronthaul.ports import Endpoint

FORMAT = 1
MOST_FAILURES = 32  # slots in a row without one good block, after which a file is given up


@contextmanager
def open_server(radio: Endpoint | None, loss: float, seed: int, **pool: Any) -> Iterator[Server]:
    """A server for `radio`. Without one, it starts a radio process, and always ends it."""
    with ExitStack() as stack:
        if radio is None:
            process = stack.enter_context(RadioProcess(**pool))
            fronthaul = Fronthaul(process.endpoint(), loss, seed, process.check)
        else:
            fronthaul = Fronthaul(radio, loss, seed)
        yield Server(
            stack.enter_context(closing(fronthaul)), stack.enter_context(Engine(slots=1, **pool))
        )


def schedules(routes: Sequence[Route], switch: int | None) -> list[Iterator[Route]]:
    """For each pass, its route in each slot.

    There is a pass for each route, or one pass that changes route every `switch` slots.
    """
    if switch is None:
        return [repeat(route) for route in routes]
    return [(same for route in cycle(routes) for same in repeat(route, switch))]


def carry_slots(server: Server, schedule: Iterator[Route], slots: int) -> None:
    setup = server.chain.setup
    rng, size = np.random.default_rng(setup.seed), setup.pdsch.channel.payload_bytes
    for route in islice(schedule, slots):
        server.carry(route, [rng.bytes(size) for _ in range(setup.carriers)])


def carry_file(server: Server, schedule: Iterator[Route], content: bytes) -> bytes | None:
    """Send a file, and return what arrived.

    A block that fails its CRC is sent again. After MOST_FAILURES bad slots the result is None.
    """
    setup = server.chain.setup
    size, failures = setup.pdsch.channel.payload_bytes, 0
    waiting = deque(range(0, max(len(content), 1), size))
    arrived = bytearray(len(waiting) * size)
    while waiting and failures < MOST_FAILURES:
        starts = [waiting.popleft() for _ in range(min(setup.carriers, len(waiting)))]
        blocks = [content[start : start + size].ljust(size, b"\0") for start in starts]
        failures += 1
        for start, block in zip(starts, server.carry(next(schedule), blocks), strict=True):
            if block.good:
                arrived[start : start + size], failures = block.payload, 0
            else:
                waiting.append(start)
    return None if waiting else bytes(arrived[: len(content)])


def run(
    server: Server,
    setup: Setup,
    routes: Sequence[Route],
    switch: int | None,
    slots: int,
    file: Delivery | None,
) -> dict[str, Any]:
    """Run every pass, and report. Each carries the whole file, or `slots` of random bits."""
    server.configure(setup, routes)
    arrived = None
    for schedule in schedules(routes, switch):
        if file is None:
            carry_slots(server, schedule, slots)
        elif (arrived := carry_file(server, schedule, file.content)) != file.content:
            break
    why_not = f"every block of {MOST_FAILURES} slots in a row failed its CRC"
    return report(server) | {"file": file and file.finish(arrived, why_not)}


def report(server: Server) -> dict[str, Any]:
    setup, fronthaul = server.chain.setup, server.fronthaul
    routes = [tally.to_dict(setup) for tally in server.tallies.values()]
    upward = [route["bytes_per_slot"]["from_radio"]["total"] for route in routes]
    samples = next((n for n, route in zip(upward, routes, strict=True) if route["rx"] == "8"), None)
    for count, route in zip(upward, routes, strict=True):
        route["saving_on_split_8"] = 1 - count / samples if samples and route["rx"] else None
    bits, carrier = setup.pdsch.channel.transport.size, setup.carrier
    return {
        "format": FORMAT,
        "emulated": True,
        "pool": server.pool_name,
        "setup": asdict(setup),
        "block_bits": bits,
        "bandwidth_mhz": 1e-6 * setup.carriers * carrier.subcarriers * carrier.spacing_hz,
        "peak_mbit_per_s": 1e-6 * setup.carriers * bits / carrier.slot_seconds,
        **{key: sum(r[key] for r in routes) for key in ("slots", "blocks", "block_errors")},
        "switches": server.switches,
        "datagrams": {
            "lost_on_purpose": fronthaul.lost,
            "repeated": fronthaul.repeated,
            "ignored": fronthaul.ignored,
        },
        "routes": routes,
    }
