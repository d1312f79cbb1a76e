"""A 5G NR cell: everything that fixes the signal of one radio unit. Its frame is one slot."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from megastation.kernels.checks import check_choice, check_count
from megastation.kernels.nr.compression import Compression
from megastation.kernels.nr.grant import (
    MOST_PORTS,
    Carrier,
    CsiRs,
    Dmrs,
    Grant,
    PtRs,
    Reserved,
    as_slice,
    overlap,
    prb_edges,
)
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.kernels.nr.shared_channel import SharedChannel

__all__ = ["Carrier", "CsiRs", "Dmrs", "Grant", "NrCell", "PtRs", "Reserved", "SharedChannel"]

MOST_ANTENNAS = 1024


def _are_alike(grants: Sequence[Grant]) -> bool:
    """Whether all have one DM-RS, and no port twice on a PRB. Most slots are so."""
    taken = [0] * MOST_PORTS  # by port, a bit for each PRB
    for grant in grants:
        if grant.dmrs is not grants[0].dmrs or grant.occasions != grants[0].occasions:
            return False
        if grant.transform_precoding:
            return False
        prbs = (1 << grant.prbs) - 1 << grant.first_prb
        for port in grant.ports:
            if taken[port] & prbs:
                return False
            taken[port] |= prbs
    return True


def check_sharing(grants: Sequence[Grant], antennas: int, most_layers: int = 0) -> None:
    """Refuse users whose DM-RS cannot be told apart, or whom the antennas cannot separate."""
    for (i, a), (j, b) in combinations(enumerate(() if _are_alike(grants) else grants), 2):
        if not (shared := overlap(a.prb_range, b.prb_range)):
            continue
        both = f"users {i} and {j} share PRBs {shared[0]} to {shared[-1]}"
        for name in ("type", "length", "groups_without_data"):
            if getattr(a.dmrs, name) != getattr(b.dmrs, name):
                raise ValueError(f"{both}, so their DM-RS must have the same {name}")
        if a.dmrs_symbols != b.dmrs_symbols:
            raise ValueError(
                f"{both}, but have DM-RS in symbols {a.dmrs_symbols} and {b.dmrs_symbols}"
            )
        if ports := set(a.ports) & set(b.ports):
            raise ValueError(f"{both} and DM-RS port {min(ports)}")
        groups = [{grant.dmrs.port(port).group for port in grant.ports} for grant in (a, b)]
        is_spread = a.transform_precoding or b.transform_precoding
        is_alike = (a.transform_precoding, a.prb_range) == (b.transform_precoding, b.prb_range)
        if groups[0] & groups[1] and is_spread and not is_alike:
            raise ValueError(
                f"{both} and a CDM group, so both need transform_precoding and the same PRBs; "
                "or give them ports 0 and 2"
            )
        for name in ("n_id", "n_scid", "reference_prb", "hopping"):
            if groups[0] & groups[1] and getattr(a.dmrs, name) != getattr(b.dmrs, name):
                raise ValueError(
                    f"{both} and a CDM group, so their DM-RS must have the same {name}"
                )
    if sum(len(grant.ports) for grant in grants) <= min(most_layers or antennas, antennas):
        return
    layers = layers_by_prb(grants)
    if layers.max() > antennas:
        raise ValueError(
            f"PRB {layers.argmax()} has {layers.max()} layers, more than the {antennas} antenna(s)"
        )
    if layers.max() > most_layers > 0:
        raise ValueError(
            f"PRB {layers.argmax()} has {layers.max()} layers, and the cell's most_layers is "
            f"{most_layers}"
        )


def layers_by_prb(grants: Sequence[Grant]) -> np.ndarray:
    layers = np.zeros(max((grant.prb_range.stop for grant in grants), default=1), int)
    for grant in grants:
        layers[as_slice(grant.prb_range)] += grant.layers
    return layers


@dataclass(frozen=True)
class NrCell:
    """User i has `uplink[i]` and `downlink[i]`, and an antenna for each uplink layer.

    The uplink's DM-RS sounds the channel for the downlink, so every cell has uplink grants.
    """

    antennas: int
    carrier: Carrier
    uplink: tuple[Grant, ...]
    downlink: tuple[Grant, ...] = ()  # if left out, the same as the uplink's
    direction: str = "up"  # or "down" or "both"
    csi_rs: CsiRs | None = None
    input: str = "samples"  # or "grid", as on a 7.2x fronthaul; the downlink's output follows it
    iterations: int = 0  # the most; 0 takes the default
    early_stop: bool = True
    harq: bool = False
    interpolate_time: bool = True  # else the DM-RS occasions are averaged, which is quicker
    most_layers: int = 0  # on a PRB, if each slot may have grants of its own; 0 if they are fixed
    beams_from: str = "dmrs"  # or "channel": one that comes with each slot
    compression: str = "none"  # of a grid that comes in, such as "bfp9"

    def __post_init__(self) -> None:
        object.__setattr__(self, "uplink", tuple(self.uplink))
        object.__setattr__(self, "downlink", tuple(self.downlink))
        check_count("antennas", self.antennas, 1, MOST_ANTENNAS)
        check_count("the count of users", self.users, 1)
        # Ten more iterations gain 0.4 dB, and with early stop few blocks need them.
        if not self.iterations:
            object.__setattr__(self, "iterations", 20 if self.early_stop else 10)
        check_count("iterations", self.iterations, 1, 255)
        if self.direction not in ("up", "down", "both"):
            raise ValueError(f"direction is {self.direction!r}; it must be up, down or both")
        if self.input not in ("samples", "grid"):
            raise ValueError(f"input is {self.input!r}; it must be samples or grid")
        check_count("most_layers", self.most_layers, 0, min(MOST_PORTS, self.antennas))
        Compression.parse(self.compression)
        check_choice("beams_from", self.beams_from, ("dmrs", "channel"))
        self.check_sounding(self.pusch, self.pdsch)

    def check_sounding(
        self, pusch: Sequence[SharedChannel], pdsch: Sequence[SharedChannel]
    ) -> None:
        """Unless a channel is given, downlink user i is precoded from uplink user i's DM-RS."""
        if not pdsch or self.beams_from == "channel":
            return
        check_count("the count of downlink grants", len(pdsch), len(pusch), len(pusch))
        for user, (up, down) in enumerate(
            (a.grant, b.grant) for a, b in zip(pusch, pdsch, strict=True)
        ):
            if overlap(up.prb_range, down.prb_range) != down.prb_range or down.layers > up.layers:
                raise ValueError(
                    f"user {user}'s downlink is precoded from its uplink DM-RS, so it must keep to "
                    f"PRBs {up.first_prb} to {up.prb_range[-1]} and {up.layers} layer(s)"
                )

    def channels(self, grants: Sequence[Grant], downlink: bool) -> tuple[SharedChannel, ...]:
        """One direction of a slot. It refuses grants that do not fit the cell or each other."""
        channels, csi_rs = [], self.csi_rs if downlink else None
        name, first_with = "downlink" if downlink else "uplink", dict[int, int]()
        edges = prb_edges(grants) if downlink else ()
        for user, grant in enumerate(grants):
            try:
                inner = tuple(edge for edge in edges if edge in grant.prb_range[1:])
                channels.append(SharedChannel(self.carrier, grant, downlink, csi_rs, inner))
            except ValueError as error:
                raise ValueError(f"user {user}'s {name}: {error}") from None
            if (other := first_with.setdefault(grant.rnti, user)) != user:
                raise ValueError(f"users {other} and {user} have the same rnti, {grant.rnti}")
        try:
            check_sharing(grants, self.antennas, self.most_layers)
        except ValueError as error:
            raise ValueError(f"in the {name}, {error}") from None
        return tuple(channels)

    @cached_property
    def pusch(self) -> tuple[SharedChannel, ...]:
        return self.channels(self.uplink, downlink=False)

    @cached_property
    def pdsch(self) -> tuple[SharedChannel, ...]:
        """The downlink's channels; empty in an uplink cell."""
        grants = (self.downlink or self.uplink) if self.sends else ()
        return self.channels(grants, downlink=True)

    @property
    def decodes(self) -> bool:
        return self.direction != "down"

    @property
    def sends(self) -> bool:
        return self.direction != "up"

    @property
    def users(self) -> int:
        return len(self.uplink)

    @property
    def layers(self) -> int:
        """The uplink layers of all users together."""
        return self.first_layer(self.users)

    def first_layer(self, user: int) -> int:
        return sum(grant.layers for grant in self.uplink[:user])

    @property
    def mimo(self) -> str:
        return f"{self.antennas}x{self.users}"

    @property
    def frame_seconds(self) -> float:
        return self.carrier.slot_seconds

    @property
    def samples(self) -> int:
        """I/Q pairs for each symbol and antenna: the normal prefix and the body, or the grid's."""
        carrier = self.carrier
        return carrier.subcarriers if self.input == "grid" else carrier.prefix + carrier.fft_size

    @cached_property
    def packing(self) -> Compression | None:
        """The block floating point that SlotFFT unpacks. None for an input of int16."""
        compression = Compression.parse(self.compression)
        return compression if compression.has_exponent and self.input == "grid" else None

    @property
    def row_bytes(self) -> int:
        """The bytes of input for one symbol of one antenna."""
        return self.carrier.prbs * self.packing.prb_bytes if self.packing else 4 * self.samples

    @cached_property
    def pilot_symbols(self) -> tuple[int, ...]:
        """The symbols that hold any user's uplink DM-RS."""
        return tuple(sorted({symbol for grant in self.uplink for symbol in grant.dmrs_symbols}))

    @property
    def received_symbols(self) -> tuple[int, ...]:
        """The rows of a frame's `iq` array."""
        if not self.decodes and self.beams_from == "channel":
            return ()
        return tuple(range(SYMBOLS)) if self.decodes or self.most_layers else self.pilot_symbols
