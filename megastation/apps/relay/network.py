"""The emulated site: a base station, the relay and a user, a millisecond at a time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from megastation.apps.common.engine import Engine
from megastation.apps.relay import packets
from megastation.apps.relay.formats import ACCESS, BACKHAUL
from megastation.apps.relay.forwarder import Forwarder, Fragment
from megastation.apps.relay.link import LinkCounts, RelayHop, programs_of
from megastation.apps.relay.receiver import Options
from megastation.kernels.checks import check_count
from megastation.kernels.reference.arrays import Array
from megastation.traffic.radio.hop import Conditions
from megastation.workloads.pipeline import Pipeline

HOPELESS_MS = 100  # without a new packet, after which a file is given up
_FR1_CFO, _FR2_CFO = 1_200, 21_000  # hertz: 0.35 parts in a million
_SPREAD_SECONDS = 30e-9


@dataclass(frozen=True)
class Site:
    """The SNRs are of one subcarrier, in dB."""

    backhaul_snr: float = 24
    access_snr: float = 6
    direct_snr: float = 18
    phase_noise: float = 2000  # hertz of linewidth on the access link
    fr1_phase_noise: float = 0.1  # likewise, on the others
    use_csi_rs: bool = False  # in the relay
    track_phase: bool = True  # in the user
    forward_failed: bool = False
    queue: int = 8  # of the backhaul's blocks
    throttle: bool = True  # the base station pauses while the queue could not take another block

    def __post_init__(self) -> None:
        check_count("queue", self.queue, 2)
        _ = self.backhaul, self.access, self.direct

    @property
    def backhaul(self) -> Conditions:
        spread = _SPREAD_SECONDS * BACKHAUL.carrier.sample_rate
        return Conditions(self.backhaul_snr, _FR1_CFO, self.fr1_phase_noise, 300, spread)

    @property
    def direct(self) -> Conditions:
        return replace(self.backhaul, snr_db=self.direct_snr, cfo_hz=-_FR1_CFO, delay=500)

    @property
    def access(self) -> Conditions:
        # horn antennas pick up few echoes
        spread = _SPREAD_SECONDS / 3 * ACCESS.carrier.sample_rate
        return Conditions(self.access_snr, _FR2_CFO, self.phase_noise, 700, spread)

    @property
    def relay(self) -> Options:
        return Options(use_csi_rs=self.use_csi_rs)

    @property
    def user(self) -> Options:
        return Options(track_phase=self.track_phase)

    def to_dict(self) -> dict[str, Any]:
        return {
            "backhaul_snr_db": self.backhaul_snr,
            "access_snr_db": self.access_snr,
            "direct_snr_db": self.direct_snr,
            "phase_noise_hz": self.phase_noise,
            "fr1_phase_noise_hz": self.fr1_phase_noise,
            "pilots": self.pilots,
            "phase_correction": self.track_phase,
            "forward_failed": self.forward_failed,
            "queue_blocks": self.queue,
            "throttle": self.throttle,
        }

    @property
    def pilots(self) -> str:
        return "csi-rs" if self.use_csi_rs else "dmrs"

    def programs(self) -> list[Pipeline]:
        direct = programs_of(BACKHAUL, Options())
        return [*programs_of(BACKHAUL, self.relay), *programs_of(ACCESS, self.user), *direct]

    def forwarder(
        self, engine: Engine, seed: int, record: Callable[[Array], None] | None
    ) -> Forwarder:
        rng = np.random.default_rng([seed, 1])
        access: RelayHop[list[Fragment]] = RelayHop(
            ACCESS, self.access, self.user, engine, rng, record
        )
        return Forwarder(access, self.queue, self.forward_failed)


def random_blocks(frames: int, seed: int) -> Iterator[bytes]:
    """As many random blocks as the backhaul carries in `frames`."""
    rng, count = np.random.default_rng([seed, 3]), frames * (BACKHAUL.carrier.slots - 1)
    return (rng.bytes(BACKHAUL.channel.payload_bytes) for _ in range(count))


def run_direct(site: Site, engine: Engine, seed: int, blocks: Iterable[bytes]) -> LinkCounts:
    rng = np.random.default_rng([seed, 2])
    link: RelayHop[None] = RelayHop(BACKHAUL, site.direct, Options(), engine, rng)
    for block in blocks:
        while not link.has_room:
            link.step(None)
        link.step((block, None))
    while link.in_flight:
        link.step(None)
    return link.tally


class Network:
    def __init__(
        self,
        site: Site,
        engine: Engine,
        seed: int,
        record: Callable[[Array], None] | None = None,
    ) -> None:
        rng, self._site = np.random.default_rng([seed, 0]), site
        self.backhaul: RelayHop[bytes] = RelayHop(BACKHAUL, site.backhaul, site.relay, engine, rng)
        self.forwarder = site.forwarder(engine, seed, record)
        self.paused_slots = self.rounds = 0

    def carry(self, blocks: Iterable[bytes]) -> Iterator[bytes]:
        """Send `blocks`, and yield what the user decodes each millisecond until all are done."""
        backhaul, forwarder, source = self.backhaul, self.forwarder, iter(blocks)
        waiting = next(source, None)
        while waiting or backhaul.in_flight or not forwarder.is_idle:
            block, full = None, False
            if waiting and backhaul.has_room:
                promised = forwarder.queued + (len(backhaul.in_flight) + 1) * len(waiting)
                full = self._site.throttle and promised > forwarder.capacity
                block, waiting = (
                    (None, waiting) if full else ((waiting, waiting), next(source, None))
                )
            self.paused_slots += full
            yield forwarder.run_millisecond(flush=not (waiting or block or backhaul.in_flight))
            for truth, heard in backhaul.step(block):
                forwarder.offer(heard.payload if heard else None, bool(heard and heard.good), truth)

    def carry_file(self, content: bytes) -> bytes | None:
        """Send a file, and return what arrived, or None if the link stalls.

        The base station learns by an ideal return path which packets to repeat.
        """
        collector, stalled = packets.Collector(len(content)), 0
        size = BACKHAUL.channel.payload_bytes
        while collector.missing:
            self.rounds += 1
            stream = b"".join(packets.packet(content, n) for n in sorted(collector.missing))
            blocks = (stream[i : i + size].ljust(size, b"\0") for i in range(0, len(stream), size))
            for delivered in self.carry(blocks):
                before = len(collector.missing)
                collector.add(delivered)
                stalled = stalled + 1 if len(collector.missing) == before else 0
                if stalled > HOPELESS_MS:
                    return None
        return collector.content
