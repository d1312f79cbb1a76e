"""A run of the relay, from its source to its report."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from megastation.apps.common.engine import Engine
from megastation.apps.relay.formats import ACCESS, BACKHAUL
from megastation.apps.relay.forwarder import Forwarder
from megastation.apps.relay.link import RelayHop, programs_of
from megastation.apps.relay.network import HOPELESS_MS, Network, Site, random_blocks, run_direct
from megastation.apps.relay.recorded import RecordedBackhaul
from megastation.kernels.reference.arrays import Array
from megastation.traffic.delivery import Delivery, Destination
from megastation.traffic.radio.iq_files import IqWriter, datatype_for
from megastation.traffic.radio.recording import Recording

FORMAT = 1
RECORDED_RMS = 1 / 6  # of full scale
Recorder = Callable[[Array], None] | None


@contextmanager
def recorder(path: Path) -> Iterator[Recorder]:
    """Record the access link. Integer samples are scaled up, or 8 bits would not do."""
    carrier, gain = ACCESS.carrier, 1.0
    if datatype_for(path).component.kind != "f":
        gain = RECORDED_RMS * carrier.fft_size / math.sqrt(carrier.subcarriers)
    with closing(IqWriter(path, carrier.sample_rate, carrier.carrier_hz)) as writer:
        yield lambda samples: writer.write(samples * gain)


def run_emulated(
    site: Site, engine: Engine, frames: int, seed: int, file: Delivery | None, record: Recorder
) -> dict[str, Any]:
    """The report of an emulated run.

    The direct link carries random blocks for `frames`, even when the relay carries a file.
    """
    engine.plan(site.programs())
    network, entry = Network(site, engine, seed, record), None
    if file is None:
        for _ in network.carry(random_blocks(frames, seed)):
            pass
    else:
        why_not = f"no new part of it reached the user in {HOPELESS_MS} ms"
        entry = file.finish(network.carry_file(file.content), why_not) | {"rounds": network.rounds}
    direct = run_direct(site, engine, seed, random_blocks(frames, seed))
    return _report(site, engine, network.forwarder) | {
        "backhaul": _link(network.backhaul) | {"paused_slots": network.paused_slots},
        "direct": direct.to_dict(BACKHAUL),
        "file": entry,
    }


def run_recorded(
    site: Site,
    engine: Engine,
    recording: Recording,
    rntis: list[int],
    seed: int,
    out: Destination | None,
    record: Recorder,
) -> dict[str, Any]:
    backhaul = RecordedBackhaul(recording, rntis, engine)
    engine.plan(programs_of(ACCESS, site.user))
    forwarder = site.forwarder(engine, seed, record)
    delivered, entry = backhaul.relay(forwarder), None
    if out is not None:
        whole = forwarder.end_to_end
        decoded = b"".join(bytes.fromhex(block["payload_hex"] or "") for block in backhaul.blocks)
        is_whole = delivered == decoded and not whole.block_errors and whole.blocks
        why_not = f"{whole.blocks - whole.block_errors} of {whole.blocks} blocks reached the user"
        entry = Delivery(decoded, out).finish(delivered if is_whole else None, why_not)
    count, failed = len(backhaul.blocks), sum(not block["crc_ok"] for block in backhaul.blocks)
    known = {"blocks": count, "block_errors": failed, "bler": failed / count if count else None}
    report = _report(site, engine, forwarder)
    for name in ("access", "end_to_end"):  # the recording need not keep the link busy
        report[name]["loss_percent"] = None
    return report | {
        "backhaul": dict.fromkeys(forwarder.end_to_end.to_dict(ACCESS))
        | known
        | {"cell": backhaul.cell.to_dict(), "iq_swapped": backhaul.is_swapped},
        "direct": None,
        "file": entry,
        "decoded": backhaul.blocks,
    }


def _report(site: Site, engine: Engine, forwarder: Forwarder) -> dict[str, Any]:
    queue = {"queue_bytes": forwarder.capacity, "most_queued_bytes": forwarder.most_queued}
    return {
        "format": FORMAT,
        "emulated": True,
        "pool": engine.pool_name,
        "site": site.to_dict(),
        "backhaul": None,
        "access": _link(forwarder.access),
        "end_to_end": forwarder.end_to_end.to_dict(ACCESS),
        "direct": None,
        "relay": forwarder.fates | queue,
        "decoded": None,
    }


def _link(link: RelayHop[Any]) -> dict[str, Any]:
    cell, carrier, channel = link.receiver.cell, link.format.carrier, link.format.channel
    return link.tally.to_dict(link.format) | {
        "spacing_khz": carrier.spacing_hz // 1000,
        "prbs": carrier.prbs,
        "modulation": channel.grant.modulation,
        "block_bits": channel.transport.size,
        "cell": cell and cell.to_dict(),
    }
