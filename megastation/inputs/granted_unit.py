"""What the host carries from slot to slot of an RU whose grants change: HARQ bits and channels."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.devices.base import PoolSpec
from megastation.inputs.read_ahead import FRAMES_AHEAD
from megastation.kernels.interface import Bytes
from megastation.kernels.nr.assignment import Assignment
from megastation.scheduler.scales import Scales
from megastation.traffic.nr.grant_file import GrantFile
from megastation.traffic.nr.granted import assignment_for
from megastation.traffic.nr.grants import SlotGrants
from megastation.traffic.nr.mac import FEEDBACK_SLOTS, Mac, Results
from megastation.traffic.nr.slots import Slot, join_blocks, split_blocks
from megastation.traffic.nr.soundings import Soundings, heard_grants
from megastation.workloads.cell import CellHostRu
from megastation.workloads.nr import NrWorkload

Process = tuple[int, int]  # an RNTI, and one of its HARQ processes


@dataclass
class _Offered:
    grants: SlotGrants
    assignment: Assignment  # without downlink users who had not been sounded
    buffers: dict[str, Bytes] | None = None
    results: dict[str, Results] = field(default_factory=dict)


class GrantedUnit:
    """One RU's state between slots.

    Each slot goes through `offer`, then `complete` to gain its inputs, `keep` unless it was
    dropped, and `release`.
    """

    def __init__(
        self,
        host_ru: CellHostRu,
        schedule: GrantFile | Mac,
        grants_of: Callable[[int], SlotGrants],
        spec: PoolSpec,
    ) -> None:
        assert isinstance(host_ru.workload, NrWorkload)
        self.workload, self.schedule, self._grants_of = host_ru.workload, schedule, grants_of
        cell, sizes = self.workload.cell, self.workload.plan.input_bytes
        self.workload.room = self.workload.room.and_for(schedule.up_room)
        self._decided: dict[int, SlotGrants] = {}
        self._last = -1
        self.offered: dict[int, _Offered] = {}  # until they are released
        self.ready: dict[int, Slot] = {}  # made before the clock started
        # Each with the slot of its block's first transmission.
        self._soft: dict[Process, tuple[int, NDArray[np.int8]]] = {}
        is_precoded = self.workload.kernels and cell.sends and cell.beams_from == "channel"
        self._soundings = Soundings(cell.carrier.prbs) if is_precoded else None
        self._buffers = [
            {name: spec.host_bytes(sizes[name]) for name in ("soft", "channel") if sizes[name]}
            for _ in range(host_ru.unit.slots if self.workload.kernels else 0)
        ]
        self.counts = Counter(retransmissions=0, recovered=0, unsounded=0)

    def grants(self, number: int) -> SlotGrants:
        """A slot's grants, decided once. Those of a dropped slot are empty if asked for later."""
        if number > self._last:
            self._last, self._decided[number] = number, self._grants_of(number)
        return self._decided.get(number) or SlotGrants(number)

    def may_start(self, number: int) -> bool:
        """Whether the slots that this one depends on have ended, so no result depends on timing."""
        if not self.offered:
            return True
        grants, in_flight = (
            self.grants(number),
            [u for o in self.offered.values() for u in o.grants.up],
        )
        again = {(user.grant.rnti, user.process) for user in grants.up if user.age}
        if any((user.grant.rnti, user.process) in again for user in in_flight):
            return False
        if self._soundings and grants.down and in_flight:
            return False
        awaited = number + FRAMES_AHEAD - FEEDBACK_SLOTS
        return not isinstance(self.schedule, Mac) or min(self.offered) > awaited

    def offer(self, number: int) -> Scales | None:
        """Fix a slot's grants, less unsounded downlink users, and return its costs."""
        grants = own = self.grants(number)
        if soundings := self._soundings:
            own = grants._replace(down=[u for u in grants.down if soundings.covers(u.grant)])
            self.counts["unsounded"] += len(grants.down) - len(own.down)
        ready = self.ready.get(number) if len(own.down) == len(grants.down) else None
        assignment = ready.assignment if ready else assignment_for(self.workload.cell, own)
        self.offered[number] = _Offered(grants, assignment)
        return self.workload.scales(assignment, [user.age > 0 for user in grants.up])

    def complete(self, number: int, slot: Slot) -> Slot:
        """Return the slot with its HARQ buffers, and the channel for its beams, added."""
        offered = self.offered[number]
        if len(offered.assignment.pdsch) < len(slot.assignment.pdsch):
            slot = _with_fewer_listeners(slot, offered.assignment)
        assignment, changes = slot.assignment, dict[str, Any]()
        buffers = offered.buffers = self._buffers.pop()
        if "soft" in buffers:
            earlier = []
            for user in offered.grants.up:
                first, soft = self._soft.get((user.grant.rnti, user.process), (None, None))
                earlier.append(
                    soft if user.age and first == offered.grants.number - user.age else None
                )
            changes["soft"] = assignment.soft_input(earlier, buffers["soft"])
            if any(soft is not None for soft in earlier):
                is_new = [soft is None for soft in earlier]
                changes["control"] = assignment.control(slot.number, new_data=is_new)
        if self._soundings:
            channels = [self._soundings.channel(each.grant) for each in assignment.pdsch]
            changes["channel_input"] = assignment.channel_input(channels, buffers["channel"])
        return replace(slot, **changes)

    def keep(self, number: int, output: Bytes) -> None:
        """Save the soft bits and channel estimates that later slots may need."""
        grants, assignment = self.offered[number].grants, self.offered[number].assignment
        results = assignment.results(output)
        for user, record, soft in zip(grants.up, results.uplink, results.soft, strict=False):
            process, is_decoded = (user.grant.rnti, user.process), bool(record["decoded"])
            self.counts.update(retransmissions=user.age > 0, recovered=is_decoded and user.age > 0)
            self._soft.pop(process, None)
            if self.schedule.may_come_again(user, not is_decoded):
                self._soft[process] = grants.number - user.age, soft.copy()
        if self._soundings and grants.up:
            channels = self.workload.saved("channel", output, assignment)
            self._soundings.add(number, heard_grants(assignment, output), lambda: channels)

    def release(self, number: int) -> None:
        offered = self.offered.pop(number)
        del self._decided[number]
        if offered.buffers is not None:
            self._buffers.append(offered.buffers)
        if isinstance(self.schedule, Mac) and self.workload.kernels:
            self.schedule.ended(number, offered.results)


def _with_fewer_listeners(slot: Slot, assignment: Assignment) -> Slot:
    kept = {channel.grant.rnti for channel in assignment.pdsch}
    users = [n for n, channel in enumerate(slot.assignment.pdsch) if channel.grant.rnti in kept]
    assert slot.downlink_payload is not None
    blocks = split_blocks(slot.assignment.pdsch, slot.downlink_payload)
    payload = join_blocks([blocks[user] for user in users])
    return replace(
        slot,
        assignment=assignment,
        control=assignment.control(slot.number),
        downlink_payload=payload,
        payload_input=assignment.payload_input(payload),
        listening=tuple(users),
    )


def harq_of(units: Sequence[GrantedUnit]) -> dict[str, int] | None:
    """The report's HARQ counts.

    A grants file has fewer, as it does not say what will come again.
    """
    totals = Counter[str]()
    for unit in units:
        if isinstance(unit.schedule, Mac):
            totals.update(unit.schedule.harq())
        elif unit.workload.cell.harq:
            totals.update({name: unit.counts[name] for name in ("retransmissions", "recovered")})
    return {name: int(count) for name, count in totals.items()} or None


def unsounded_notes(units: Sequence[GrantedUnit]) -> list[str]:
    count = sum(unit.counts["unsounded"] for unit in units)
    return [
        f"{count:,} downlink grant(s) were not sent, as no earlier uplink had sounded "
        "their users on all their PRBs and layers"
    ] * bool(count)
