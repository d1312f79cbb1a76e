"""A small MAC for generated traffic: seeded arrivals, link adaptation and HARQ."""

import math
from bisect import bisect_right
from collections import Counter, deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from megastation.kernels.code import read_table
from megastation.kernels.nr.capacity import MOST_USERS
from megastation.kernels.nr.cell import NrCell
from megastation.kernels.nr.grant import PRB
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.traffic.nr.config import Keys, NrConfig, shared_keys
from megastation.traffic.nr.granted import Largest
from megastation.traffic.nr.grants import (
    GrantReader,
    Scheduled,
    SlotGrants,
    for_any_grants,
    symbols_for,
)

FEEDBACK_SLOTS = 6  # after which a slot's results are acted on
PROCESSES = 16
VERSIONS = (0, 2, 3, 1)  # the usual order; a block is given up after the last
SOUNDING_PERIOD = 4  # whole uplink slots, where no S slot has symbols for it
SHANNON_GAP_DB = 3.0
STEP_DB, LOWEST_OFFSET_DB, HIGHEST_OFFSET_DB = 1.0, -20.0, 4.0  # of the outer loop
FULL_LOAD_BITS = 3.0  # in each element of every layer
_LEAST_SYMBOLS = {"up": 2, "down": 4}
_SIDES = "up", "down"

Results = Mapping[int, tuple[bool, float | None]]  # by RNTI: whether it decoded, and the SINR


class _Sent(NamedTuple):
    keys: Keys  # of its first transmission
    transmissions: int


@dataclass
class _Link:
    """One user's queue, link adaptation and HARQ processes, in one direction."""

    queued: int = 0  # bytes
    sinr_db: float | None = None
    offset_db: float = 0.0
    free: deque[int] = field(default_factory=lambda: deque(range(PROCESSES)))
    failed: deque[_Sent] = field(default_factory=deque)


def mac_cell(config: NrConfig) -> NrCell:
    sends = "D" in (pattern := config.config.get("tdd", "")) or "S" in pattern
    direction = config.config.get("direction", "both" if sends else "up")
    if direction == "down":
        raise ValueError("the MAC precodes from the uplink's soundings, so direction must be both")
    beams = "dmrs" if direction == "up" else "channel"
    harq = config.config.get("harq", True)
    return for_any_grants(config, direction=direction, beams_from=beams, harq=harq)


class Mac:
    """A round-robin scheduler. Each group of ports is filled from the lowest PRB up.

    Its choices depend only on the seed and on results that are `FEEDBACK_SLOTS` old.
    """

    def __init__(self, config: NrConfig, cell: NrCell, seed: int, ru: int = 0) -> None:
        self._config, self.cell, self._reader = config, cell, GrantReader(config)
        keys, shared = config.config.get("mac", {}), shared_keys(config.config)
        own = config.cell.users if "users" in config.config else cell.most_layers
        self.users, self._bler = int(keys.get("users", own)), keys.get("bler", 0.1)
        self._layers, self._table = shared.get("layers", 1), shared.get("mcs_table", 1)
        self._groups = max(cell.most_layers // self._layers, 1)
        table = read_table(f"mcs_table{self._table}.csv")
        self._bits = [int(bits) * float(rate) / 1024 for _, bits, rate in table if rate]
        self._packet_bytes, self._rng = (
            keys.get("packet_bytes", 1500),
            np.random.default_rng((seed, ru, 5)),
        )
        pattern = range(len(config.config.get("tdd", "U")))
        symbols = {side: [len(self._symbols(slot, side)) for slot in pattern] for side in _SIDES}
        if max(symbols["up"]) < 1:
            raise ValueError(f"tdd is {config.config['tdd']}, which leaves the uplink no symbols")
        self._sounds_in_special = any(0 < count < SYMBOLS for count in symbols["up"])
        elements = cell.carrier.subcarriers * self._groups * self._layers
        each = (
            keys.get("load", 0.5) * FULL_LOAD_BITS / 8 * elements / self._packet_bytes / self.users
        )
        self._packets = {side: each * sum(own) / len(own) for side, own in symbols.items()}
        self._links = {side: {n + 1: _Link() for n in range(self.users)} for side in _SIDES}
        self._turns = {side: deque(self._links[side]) for side in _SIDES}
        self._to_sound, self._sounded, self._uplinks = deque(self._links["up"]), set[int](), 0
        self._flying: dict[int, dict[str, dict[int, _Sent]]] = {}  # by slot, side and RNTI
        self._results: dict[int, dict[str, Results]] = {}  # of slots that have ended
        self._counts = Counter(retransmissions=0, recovered=0, abandoned=0)
        # The widest grant is read now, which also refuses a cell whose keys do not allow it.
        widest = [
            {"ports": self._ports(n), "mcs": len(self._bits) - 1} for n in range(self._groups)
        ]
        most = Largest.of(self._reader.read(widest, "up")[1])
        users, points = (
            min(self.users, MOST_USERS),
            SYMBOLS * cell.carrier.subcarriers * self._layers,
        )
        self.up_room = self.down_room = Largest(  # each direction's largest sizes in any slot
            users, users * self._layers, max(most.bytes, points), points, 8 * points
        )

    def _symbols(self, slot: int, side: str) -> range:
        own = symbols_for(self._config, slot, side)
        is_used = len(own) >= _LEAST_SYMBOLS[side] and (side == "up" or self.cell.sends)
        return own if is_used else range(0)

    def _ports(self, group: int) -> list[int]:
        return list(range(group * self._layers, (group + 1) * self._layers))

    def slot(self, number: int) -> SlotGrants:
        """Schedule a slot. Numbers must rise from call to call."""
        for ended in sorted(n for n in self._results if n <= number - FEEDBACK_SLOTS):
            self._learn(self._flying.pop(ended), self._results.pop(ended))
        sent = self._flying[number] = {}
        keys, users = {}, {}
        for side, links in self._links.items():
            arrivals = self._rng.poisson(self._packets[side], self.users).tolist()
            for link, packets in zip(links.values(), arrivals, strict=True):
                link.queued += packets * self._packet_bytes
            own = sent[side] = {}
            grants = keys[f"{side}link"] = self._grants(number, side, own)
            users[side], channels = self._reader.read(grants, side, number)
            for channel in channels:
                block = own[channel.grant.rnti]
                if block.transmissions == 1:
                    link = links[channel.grant.rnti]
                    link.queued = max(link.queued - channel.payload_bytes, 0)
        return SlotGrants(number, users["up"], users["down"], {k: v for k, v in keys.items() if v})

    def _grants(self, number: int, side: str, sent: dict[int, _Sent]) -> list[Keys]:
        if not (symbols := self._symbols(number, side)):
            return []
        is_whole, place = len(symbols) == SYMBOLS, dict[str, object]()
        if not is_whole:
            pilot = {"symbols": [symbols[0] if side == "up" else 2], "additional": 0}
            place = {"first_symbol": symbols[0], "symbols": len(symbols), "dmrs": pilot}
        if side == "up" and self.cell.sends:
            self._uplinks += is_whole
            is_due = self._uplinks % SOUNDING_PERIOD == 1 and not self._sounds_in_special
            if is_due or not is_whole:
                return self._soundings(place, len(symbols), sent)
        if side == "up" and not is_whole:
            return []
        grants, tops, turns = list[Keys](), [0] * self._groups, self._turns[side]
        for rnti in list(turns):
            group = tops.index(min(tops))
            free = self.cell.carrier.prbs - tops[group]
            if not free or len(grants) == MOST_USERS:
                break
            if side == "down" and rnti not in self._sounded:
                continue
            if block := self._block(self._links[side][rnti], side, len(symbols), free):
                keys, sent[rnti] = block
                keys |= {"rnti": rnti, "first_prb": tops[group], "ports": self._ports(group)}
                grants.append(keys | place)
                tops[group] += keys["prbs"]
                turns.remove(rnti)
                turns.append(rnti)
        return grants

    def _soundings(self, place: Keys, symbols: int, sent: dict[int, _Sent]) -> list[Keys]:
        """The next users each send a block of padding on the whole carrier."""
        grants: list[Keys] = []
        # A second DM-RS symbol, for more than six ports, would leave two symbols no data.
        ports = 12 if symbols > 2 else 6
        for group in range(min(self._groups, self.users, max(ports // self._layers, 1))):
            self._to_sound.rotate(-1)
            keys = {"rnti": self._to_sound[-1], "ports": self._ports(group), "mcs": 0}
            grants.append(keys | place | {"harq_process": PROCESSES})
            sent[self._to_sound[-1]] = _Sent(grants[-1], 0)
        if symbols <= 2:
            layout = {"length": 1, "type": 1 + (len(grants) * self._layers > 4)}
            grants = [keys | {"dmrs": keys["dmrs"] | layout} for keys in grants]
        return grants

    def _block(self, link: _Link, side: str, symbols: int, free: int) -> tuple[Keys, _Sent] | None:
        """What a user would send in `symbols` and `free` PRBs, with a retransmission first."""
        if link.failed and symbols == SYMBOLS and link.failed[0].keys["prbs"] <= free:
            first, count = link.failed.popleft()
            self._counts["retransmissions"] += 1
            again = {"new_data": False, "rv": VERSIONS[count]}
            if side == "down" or not self.cell.harq:  # nothing is combined, so it must stand alone
                again = {"new_data": False, "prbs": min(first["prbs"] << count, free)}
            return first | again, _Sent(first, count + 1)
        if not (link.queued and link.free):
            return None
        sinr = 10 ** (((link.sinr_db or 0.0) + link.offset_db - SHANNON_GAP_DB) / 10)
        mcs = max(bisect_right(self._bits, math.log2(1 + sinr)) - 1, 0)
        prb_bytes = PRB * (symbols - 2) * self._layers * self._bits[mcs] / 8
        least = math.ceil(8 / prb_bytes)  # the smallest block and its CRC must fit
        if least > free:
            return None
        prbs = min(max(math.ceil(link.queued / prb_bytes), least), free)
        keys = {"mcs": mcs, "prbs": prbs, "harq_process": link.free.popleft(), "new_data": True}
        return dict(keys), _Sent(keys, 1)

    def ended(self, number: int, results: dict[str, Results]) -> None:
        """Take in a slot's results, by side. A missing block, as in a dropped slot, failed."""
        if number in self._flying:
            self._results[number] = results

    def _learn(self, sent: dict[str, dict[int, _Sent]], results: dict[str, Results]) -> None:
        for side, blocks in sent.items():
            for rnti, block in blocks.items():
                link, heard = self._links[side][rnti], results.get(side, {}).get(rnti)
                is_decoded, sinr_db = heard or (False, None)
                if sinr_db is not None:
                    earlier = sinr_db if link.sinr_db is None else link.sinr_db
                    link.sinr_db = (earlier + sinr_db) / 2
                if not block.transmissions:
                    self._sounded.update([rnti] * (sinr_db is not None))
                    continue
                if heard and block.transmissions == 1:
                    offset = link.offset_db + STEP_DB * (self._bler - (not is_decoded))
                    link.offset_db = min(max(offset, LOWEST_OFFSET_DB), HIGHEST_OFFSET_DB)
                if is_decoded or block.transmissions == len(VERSIONS):
                    self._counts["recovered" if is_decoded else "abandoned"] += (
                        block.transmissions > 1
                    )
                    link.free.append(block.keys["harq_process"])
                else:
                    link.failed.append(block)

    def assume(self, grants: SlotGrants, snr_db: float, uplink: Results | None = None) -> None:
        """End a slot with no receiver.

        Every block decodes, at a little below the SINR of a mean channel.
        """
        level = min(snr_db, 60.0) - HIGHEST_OFFSET_DB - SHANNON_GAP_DB
        gain_db = 10 * math.log10(self.cell.antennas - self.cell.most_layers + 1)
        up = uplink or {user.grant.rnti: (True, level + gain_db) for user in grants.up}
        down = {user.grant.rnti: (True, level) for user in grants.down}
        self.ended(grants.number, {"up": up, "down": down})

    def layers(self) -> dict[int, int]:
        """Each user's layers, by RNTI."""
        return dict.fromkeys(self._links["up"], int(self._layers))

    def may_come_again(self, user: Scheduled, has_failed: bool) -> bool:
        return has_failed

    def harq(self) -> dict[str, int]:
        """The counts of retransmissions and their outcomes, once the last slot has ended."""
        for ended in sorted(self._results):
            self._learn(self._flying.pop(ended), self._results.pop(ended))
        queued = sum(len(link.failed) for links in self._links.values() for link in links.values())
        unsent = sum(
            block.transmissions > 1
            for sent in self._flying.values()
            for blocks in sent.values()
            for block in blocks.values()
        )
        retransmissions = self._counts["retransmissions"] - unsent
        return {**self._counts, "retransmissions": retransmissions, "waiting": queued + unsent}
