"""Why a frame was late: the stage, link or queue that took most of its critical path."""

import math
from collections import defaultdict

from megastation.scheduler.inst_status import Chain, Frame
from megastation.scheduler.program import Opcode

LOST_DEVICE = "a lost device"
LINKS = {Opcode.LOAD.value: "link from the host", Opcode.STORE.value: "link to the host"}


def blame(frame: Frame, now: float) -> str:
    if frame.replayed or frame.recovering:
        return LOST_DEVICE
    stores = dict.fromkeys(map(frame.chain_of.__getitem__, frame.program.stores))
    chain = _last([chain for chain in stores if chain])
    if chain is None or frame.unplaced:
        has_arrived = frame.arrived == frame.program.symbol_mask
        return "placement queue" if has_arrived else "symbols still to arrive"
    spent: dict[str, float] = defaultdict(float)
    while chain:
        before = _last([c for i in chain.span.inputs if (c := frame.chain_of[i])])
        ready = max(chain.issued_at, frame.arrival_of.get(chain.span.symbol, now))
        if before and _end(before) < ready:
            before = None
        if before is None or before.committed_at is not None:
            _charge(spent, chain, before, _end(before) if before else ready, now)
        chain = before
    return max(spent, key=spent.__getitem__, default="symbols still to arrive")


def _end(chain: Chain) -> float:
    return math.inf if chain.committed_at is None else chain.committed_at


def _last(chains: list[Chain]) -> Chain | None:
    """Of several that have not committed, the first has waited longest."""
    return max(chains, key=_end, default=None)


def _charge(
    spent: dict[str, float], chain: Chain, before: Chain | None, ready: float, now: float
) -> None:
    """Share out the time from when a chain could have started."""
    end = min(_end(chain), now)
    total = sum(chain.seconds)
    ran = min(total, max(end - ready, 0.0))
    opcodes, share = chain.frame.program.opcodes[chain.span.start :], ran / (total or 1)
    for opcode, seconds in zip(opcodes, chain.seconds, strict=False):
        if seconds:
            spent[LINKS.get(opcode, opcode)] += seconds * share
    copied = before is not None and before.site is not chain.site
    spent["link between devices" if copied else _bottleneck(chain)] += end - ready - ran


def _bottleneck(chain: Chain) -> str:
    """What a chain that could not start was waiting for."""
    device = chain.site.device
    compute = device.compute * device.info.sms / device.usable_sms
    if compute >= max(device.inbound, device.outbound):
        return f"queue of device {device.id}"
    return LINKS[Opcode.LOAD if device.inbound > device.outbound else Opcode.STORE]
