"""`Transmitter`: the users' side of a cell, from payloads to samples."""

import math
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any, Literal, overload

import numpy as np

from megastation.api.nr_blocks import blocks_of
from megastation.devices.cuda.host_arrays import to_host
from megastation.kernels.checks import check_count
from megastation.kernels.nr.cell import SharedChannel
from megastation.kernels.nr.multiplex import UciBits
from megastation.kernels.nr.transport import REDUNDANCY_VERSIONS
from megastation.kernels.nr.uci import FIELDS
from megastation.settings.run import CellSource, PathName, Settings
from megastation.traffic.cells import load_cell
from megastation.traffic.channels import is_file
from megastation.traffic.fading import Response
from megastation.traffic.generator import Generator
from megastation.traffic.nr.config import is_nr, load_nr_cell
from megastation.traffic.nr.generator import SlotGenerator
from megastation.traffic.nr.grants import GrantReader, Grants, with_versions
from megastation.traffic.nr.population import Population
from megastation.traffic.true_channel import TrueChannel

Versions = int | Sequence[int] | None
Control = Sequence[Mapping[str, Any] | None] | None


@dataclass(frozen=True)
class Transmission:
    """What `Transmitter.uplink` returns with `details=True`.

    All is in the units of `iq`, in which a sent point has a mean power of 1.
    """

    iq: Response
    channel: Response  # [symbol][antenna][user or layer][subcarrier], with users' impairments
    noise_power: float  # on a subcarrier


class Transmitter:
    """Sends the uplink of one cell's users. The keywords are those of `megastation.run`.

    With a `channel`, the samples are those at the base station's antennas. Without one, they are
    those that leave the users' own. There is noise only with `snr`. Each call is later in time than
    the last, so it has its own noise and fading. Threads may share one.
    """

    def __init__(
        self,
        cell: CellSource,
        *,
        set: Mapping[str, object] | None = None,
        channel: PathName | None = None,
        snr: float | None = None,
        impair: Mapping[str, object] | None = None,
        seed: int = 0,
    ) -> None:
        Settings(cell, set=set, channel=channel, snr=snr, impair=impair, seed=seed)
        air = math.inf if snr is None else float(snr), channel, seed
        self._next, self._lock = 0, threading.Lock()
        self._users: Generator | SlotGenerator
        if is_nr(cell):
            nr = load_nr_cell(cell, set)
            self._first_slot, self._config, self._air = nr.first_slot, nr, (*air, impair)
            # A list of impairments, or a channel file, may be for users who come only with grants.
            own = impair if "users" in nr.config else None
            if "users" not in nr.config and channel and is_file(channel):
                air = air[0], None, seed
            self._users = SlotGenerator(replace(nr.cell, direction="up"), *air, impair=own)
        else:
            self._users = Generator(load_cell(cell, set or {}).cell, *air, impair=impair)

    @cached_property
    def _reader(self) -> GrantReader:
        if not isinstance(self._users, SlotGenerator):
            raise ValueError("grants are only for NR cells")
        return GrantReader(self._config)

    @cached_property
    def _population(self) -> Population:
        return Population(self._reader.cell, *self._air[:2], self._air[3], self._air[2])

    def block_bytes(self, direction: str = "up", *, grants: Grants | None = None) -> list[int]:
        """The size of each user's block."""
        if direction != "up":
            raise ValueError(f"direction is {direction!r}; users send only up")
        if grants is not None:
            return [channel.payload_bytes for channel in self._reader.read(grants, "up")[1]]
        if isinstance(self._users, SlotGenerator):
            self._config.check_has_users("give grants")
            return [channel.payload_bytes for channel in self._users.cell.pusch]
        cell = self._users.cell
        return [cell.uplink.payload_bytes if cell.uplink else 0] * cell.users

    def random_payload(
        self, seed: int | np.random.Generator | None = None, *, grants: Grants | None = None
    ) -> Any:
        """Random bytes in the shape that `uplink` takes."""
        rng, sizes = np.random.default_rng(seed), self.block_bytes(grants=grants)
        if isinstance(self._users, SlotGenerator):
            return [rng.integers(0, 256, size, np.uint8) for size in sizes]
        symbols = len(self._users.cell.uplink_data_symbols)
        return rng.integers(0, 256, (symbols, len(sizes), sizes[0]), np.uint8)

    @overload
    def uplink(
        self,
        payload: Any,
        *,
        slot: int | None = None,
        rv: Versions = None,
        grants: Grants | None = None,
        uci: Control = None,
        details: Literal[False] = False,
    ) -> Response: ...
    @overload
    def uplink(
        self,
        payload: Any,
        *,
        slot: int | None = None,
        rv: Versions = None,
        grants: Grants | None = None,
        uci: Control = None,
        details: Literal[True],
    ) -> Transmission: ...
    def uplink(
        self,
        payload: Any,
        *,
        slot: int | None = None,
        rv: Versions = None,
        grants: Grants | None = None,
        uci: Control = None,
        details: bool = False,
    ) -> Response | Transmission:
        """uint8 [data symbol][user][byte] to complex64 [P or U symbol][antenna][sample].

        An NR cell takes each user's transport block, and gives a continuous [antenna][sample] or
        a grid of [symbol][antenna][subcarrier]. `slot` may count on past the radio frame; one that
        has passed stands for the next of the same number. `rv` is one version, or each user's.
        `grants` stand in the place of the cell's own users. `uci` has each user's bits of `ack`,
        `csi1` and `csi2`, or None; a field that is left out is sent as zeros.
        """
        if grants is not None:
            iq, truth = self._granted(with_versions(grants, rv), payload, slot, uci)
        elif isinstance(self._users, SlotGenerator):
            iq, truth = self._slot(self._users, payload, slot, rv, uci)
        elif rv is None and uci is None and (slot is None or self._users.cell.spatial_streams):
            iq, truth = self._frame(self._users, payload, slot)
        else:
            raise ValueError("slot, rv and uci are only for NR cells")
        if not details:
            return iq
        sent = truth.timing.sent
        channel = np.stack([truth.at(symbol) for symbol in (sent if truth.varies else sent[:1])])
        if grants is not None and not grants:
            channel = channel[:, :, :0]
        shape = len(sent), *channel.shape[1:]
        return Transmission(iq, np.broadcast_to(channel, shape), truth.noise_power)

    def _frame(
        self, users: Generator, payload: Any, slot: int | None
    ) -> tuple[Response, TrueChannel]:
        cell, data = users.cell, to_host(payload)
        wanted = len(cell.uplink_data_symbols), cell.users, self.block_bytes()[0]
        if data.dtype != np.uint8 or data.shape != wanted:
            raise ValueError(
                f"the payload is {data.dtype} {data.shape}; "
                f"expected uint8 [data symbol, user, byte] as {wanted}"
            )
        check_count("slot", slot or 0, 0)
        symbols, truth = users.send(
            data, self._advance(slot or 0, 1 if slot is None else cell.users)
        )
        return np.stack(symbols), truth

    def _slot(
        self, users: SlotGenerator, payload: Any, slot: int | None, rv: Versions, uci: Control
    ) -> tuple[Response, TrueChannel]:
        cell, slot = users.cell, self._first_slot if slot is None else slot
        check_count("slot", slot, 0)
        blocks = blocks_of(payload, self.block_bytes())
        versions = _versions(rv, [grant.rv for grant in cell.uplink])
        fields = _uci_bits(uci, cell.pusch)
        symbols, truth = users.send(
            blocks, versions, self._advance(slot, cell.carrier.slots), fields
        )
        return np.stack(symbols) if cell.input == "grid" else np.hstack(symbols), truth

    def _granted(
        self, grants: Grants, payload: Any, slot: int | None, uci: Control
    ) -> tuple[Response, TrueChannel]:
        reader = self._reader
        cell, slot = (
            replace(reader.cell, direction="up"),
            self._first_slot if slot is None else slot,
        )
        check_count("slot", slot, 0)
        with self._lock:
            pusch = reader.read(grants, "up", slot)[1]
        blocks = blocks_of(payload, [channel.payload_bytes for channel in pusch])
        fields, index = _uci_bits(uci, pusch), self._advance(slot, cell.carrier.slots)
        symbols, truth = self._population.send(
            cell, pusch, blocks, slot % cell.carrier.slots, index, fields
        )
        iq = np.stack(symbols) if cell.input == "grid" else np.hstack(symbols)
        return iq if pusch or self._air[1] else iq[..., :0, :], truth

    def _advance(self, wanted: int, period: int) -> int:
        """The first frame that has not been sent, from `wanted` on in steps of `period`."""
        with self._lock:
            index = int(max(wanted, self._next + (wanted - self._next) % period))
            self._next = index + 1
        return index


def _uci_bits(given: Control, pusch: Sequence[SharedChannel]) -> list[UciBits | None]:
    if given is None:
        return []
    if not isinstance(given, list | tuple) or len(given) != len(pusch):
        raise ValueError(f"uci must be a list, with an entry for each of {len(pusch)} user(s)")
    users: list[UciBits | None] = []
    for user, (own, channel) in enumerate(zip(given, pusch, strict=True)):
        sizes = dict(
            zip(FIELDS, channel.grant.uci.bits if channel.grant.uci else (0,) * 3, strict=True)
        )
        fields = (
            {name: np.ravel(bits) for name, bits in own.items()} if isinstance(own, Mapping) else {}
        )
        is_wrong = any(
            len(a) != sizes.get(name) or {*a.tolist()} - {0, 1} for name, a in fields.items()
        )
        if is_wrong or not isinstance(own, Mapping | None):
            raise ValueError(f"uci[{user}] must have zeros and ones, as many as its grant: {sizes}")
        users.append(UciBits(*map(fields.get, FIELDS)))
    return users


def _versions(rv: Versions, own: list[int]) -> list[int]:
    if rv is None:
        return own
    versions = [rv] * len(own) if isinstance(rv, Integral) else np.ravel(rv).tolist()
    if len(versions) != len(own):
        raise ValueError(f"rv is {rv!r}; it must be one version, or one for each of {len(own)}")
    for version in versions:
        check_count("rv", version, 0, REDUNDANCY_VERSIONS - 1)
    return list(map(int, versions))
