"""One slot's grants, from the keys that a user writes to the channels that they stand for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pydantic_core import SchemaValidator, ValidationError

from megastation.kernels.checks import check_count
from megastation.kernels.nr.capacity import MOST_USERS
from megastation.kernels.nr.cell import Dmrs, Grant, NrCell, SharedChannel
from megastation.kernels.nr.grant import MODULATIONS
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.transport import mcs_row
from megastation.traffic.nr import fapi, schema
from megastation.traffic.nr.config import (
    DEFAULT_MCS,
    HIGHEST_RATE,
    Keys,
    NrConfig,
    for_downlink,
    grants_of,
    merged,
    shared_keys,
    with_defaults,
)
from megastation.traffic.validation import validated

Grants = Sequence[Mapping[str, Any]]
MOST_REMEMBERED = 16384  # HARQ processes
_SMALLEST_OF_GRAPH_1 = 293  # bits
_GRANT = schema.record(schema.SLOT_GRANT)
_VALIDATOR = SchemaValidator(_GRANT)
_MODULATION_OF = {bits: name for name, bits in MODULATIONS.items()}


class FirstTransmission(NamedTuple):
    """What a retransmission keeps of its block's first transmission."""

    bits: int
    base_graph: int
    rate: float
    slot: int = 0

    @classmethod
    def of(cls, channel: SharedChannel, slot: int = 0) -> "FirstTransmission":
        return cls(
            channel.transport.size, channel.transport.base_graph, channel.transport.rate, slot
        )


class Scheduled(NamedTuple):
    grant: Grant
    process: int = 0  # of HARQ
    new_data: bool | None = None  # None where the grant does not say
    age: int = 0  # slots since its block was first sent; 0 unless it is known to be sent again


class SlotGrants(NamedTuple):
    number: int  # slots since slot 0 of frame 0
    up: Sequence[Scheduled] = ()
    down: Sequence[Scheduled] = ()
    keys: Keys | None = None  # as a line of a file has them, less the slot's number


def with_versions(grants: Grants, rv: int | Sequence[int] | None) -> Grants:
    """`rv` is one redundancy version, or each user's."""
    if rv is None or not isinstance(grants, list | tuple):
        return grants
    versions = [rv] * len(grants) if np.ndim(rv) == 0 else np.ravel(rv).tolist()
    if len(versions) != len(grants):
        raise ValueError(f"rv has {len(versions)} values for {len(grants)} user(s)")
    pairs = zip(grants, versions, strict=True)
    return [{**grant, "rv": own} if isinstance(grant, Mapping) else grant for grant, own in pairs]


def channels_of(cell: NrCell, users: Sequence[Scheduled], side: str) -> tuple[SharedChannel, ...]:
    return cell.channels([user.grant for user in users], side == "down")


def for_any_grants(config: NrConfig, **changes: Any) -> NrCell:
    """The cell, sized for any grants. It gets users that fill it, for profiling devices."""
    cell, layers = config.cell, config.most_layers
    symbol = 6 if cell.csi_rs and cell.csi_rs.symbol in (2, 3) else 2
    kind, length = 1 + (layers > 8), 1 + (layers > 4)
    dmrs = Dmrs(kind, length, additional=0, groups_without_data=kind + 1, symbols=(symbol,))
    users = [
        Grant(cell.carrier.prbs, ports=(port,), mcs=DEFAULT_MCS, rnti=port + 1, dmrs=dmrs)
        for port in range(layers)
    ]
    return replace(cell, uplink=tuple(users), downlink=(), most_layers=layers, **changes)


def symbols_for(config: NrConfig, slot: int, side: str) -> range:
    """The symbols that the TDD pattern gives to one direction in that slot."""
    pattern = config.config.get("tdd")
    if not pattern or (kind := pattern[slot % len(pattern)]) == side[0].upper():
        return range(SYMBOLS)
    down, _, up = config.config.get("special", schema.SPECIAL)
    return (
        range(0) if kind != "S" else range(down) if side == "down" else range(SYMBOLS - up, SYMBOLS)
    )


class GrantReader:
    """Reads grants.

    It remembers each HARQ process's last block, whose size a retransmission may omit.
    """

    def __init__(self, config: NrConfig) -> None:
        self.config, self.cell = config, for_any_grants(config)
        shared = shared_keys(config.config)
        self._defaults = {
            "up": shared,
            "down": merged(for_downlink(shared), config.config.get("downlink", {})),
        }
        self._blocks: dict[tuple[str, int, int], FirstTransmission] = {}

    def read(
        self,
        grants: Grants,
        side: str,
        slot: int | None = None,
        earlier: Sequence[FirstTransmission | None] | None = None,
    ) -> tuple[list[Scheduled], tuple[SharedChannel, ...]]:
        """One direction's users and channels. `earlier` has the blocks that are sent again.

        Without a `slot`, nothing is remembered.
        """
        users = self._keys(grants, side)
        if earlier is not None and len(earlier) != len(users):
            raise ValueError(
                f"earlier has {len(earlier)} entries; it needs one for each of {len(users)}"
            )
        harq = [
            self._settle(number, user, side, earlier[number] if earlier else None)
            for number, user in enumerate(users)
        ]
        own = grants_of(users, f"{side}link") if users else ()
        channels, scheduled = self.cell.channels(own, side == "down"), []
        if slot is not None and "tdd" in self.config.config:
            self._check_pattern(own, side, slot)
        for channel, (process, new_data, first) in zip(channels, harq, strict=True):
            age = max((slot or 0) - first.slot, 1) if first else 0
            scheduled.append(Scheduled(channel.grant, process, new_data, age))
            if slot is not None and channel.payload_bytes:
                key = side, channel.grant.rnti, process
                self._blocks.pop(key, None)
                self._blocks[key] = first or FirstTransmission.of(channel, slot)
        while len(self._blocks) > MOST_REMEMBERED:
            del self._blocks[next(iter(self._blocks))]
        return scheduled, channels

    def sounding(self, grants: Grants) -> tuple[SharedChannel, ...]:
        """The uplink's channels, for their DM-RS alone."""
        users = [merged(user, {"mcs": 0}) for user in self._keys(grants, "up")]
        unwanted = "tbs", "base_graph", "uci", *schema.HARQ
        users = [{k: v for k, v in user.items() if k not in unwanted} for user in users]
        return self.cell.channels(grants_of(users, "uplink") if users else (), False)

    def _keys(self, grants: Grants, side: str) -> list[Keys]:
        if not isinstance(grants, list | tuple):
            raise ValueError(
                f"grants is {grants!r}; it must be a list, with an object for each user"
            )
        check_count(f"the count of {side}link grants in a slot", len(grants), 0, MOST_USERS)
        users = []
        for number, grant in enumerate(grants):
            keys = _checked(grant, number, side == "down")
            own = keys.pop("downlink", None)
            users.append(
                merged(self._defaults[side], for_downlink(keys) if side == "down" else keys)
            )
            if own and side == "down":
                users[-1] = merged(users[-1], own)
        return with_defaults(users, self.cell.carrier)

    def _settle(
        self, number: int, user: Keys, side: str, first: FirstTransmission | None
    ) -> tuple[int, bool | None, FirstTransmission | None]:
        """Give a retransmission its block's size and base graph, and a reserved MCS its meaning."""
        process, new_data = user.pop("harq_process", 0), user.pop("new_data", None)
        if first and (new_data or user.get("tbs", first.bits) != first.bits):
            said = "new data" if new_data else f"{user['tbs']} bits"
            raise ValueError(
                f"earlier[{number}] is a block of {first.bits} bits, but its grant is for {said}"
            )
        modulation = _reserved_modulation(user)
        is_again = new_data is False or modulation or ("tbs" in user and user.get("rv"))
        if is_again and not (first or new_data):
            first = self._blocks.get((side, user["rnti"], process))
            first = first if first and user.get("tbs", first.bits) == first.bits else None
        if first:
            user["tbs"] = first.bits
            user.setdefault("base_graph", first.base_graph)
        if modulation:
            if "tbs" not in user or not (
                "base_graph" in user or user["tbs"] < _SMALLEST_OF_GRAPH_1
            ):
                raise ValueError(
                    f"user {number}'s {side}link: mcs {user['mcs']} is reserved for "
                    "retransmissions, and no earlier block is known; give its tbs and base_graph"
                )
            # With the size and graph given, the rate only sets how far the LLRs are trusted.
            rate = first.rate if first else HIGHEST_RATE / 2
            user |= {"mcs": None, "modulation": modulation, "rate": rate}
        return process, new_data, first

    def _check_pattern(self, grants: Sequence[Grant], side: str, slot: int) -> None:
        own, pattern = symbols_for(self.config, slot, side), self.config.config["tdd"]
        for number, grant in enumerate(grants):
            if grant.first_symbol not in own or grant.symbol_range[-1] not in own:
                has = f"only symbols {own[0]} to {own[-1]}" if own else "no symbols"
                raise ValueError(
                    f"user {number}'s {side}link does not fit tdd {pattern}, in which slot {slot} "
                    f"has {has} for it"
                )


def _reserved_modulation(user: Keys) -> str | None:
    """The modulation of a reserved MCS, or else None. `Grant` refuses an MCS that no table has."""
    mcs, table = user.get("mcs", 0), user.get("mcs_table", 1)
    if mcs not in range(28, 32) or table not in (1, 2, 3):
        return None
    flags = (user.get(key, False) for key in ("transform_precoding", "pi2_bpsk"))
    bits, rate = mcs_row(mcs, table, *flags)
    return None if rate else _MODULATION_OF[bits]


def _checked(grant: object, number: int, is_downlink: bool) -> Keys:
    if not isinstance(grant, Mapping):
        raise ValueError(f"grant {number} is {grant!r}; it must be an object")
    try:
        if not grant.keys() <= schema.SLOT_GRANT.keys():
            grant = fapi.translated(grant, is_downlink)
        try:
            keys: Keys = _VALIDATOR.validate_python(grant)
        except ValidationError:  # again, for the message
            known = {**schema.SLOT_GRANT, **dict.fromkeys(fapi.FIELDS, _GRANT)}
            keys = validated(schema.record(known), grant, "it")
    except ValueError as error:
        raise ValueError(f"grant {number}: {error}") from None
    return keys
