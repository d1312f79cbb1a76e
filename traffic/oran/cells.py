"""An NR cell on an O-RAN fronthaul: what the packets add to its config, and its slots' input."""

import math
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.nr.assignment import assignment_of
from megastation.kernels.nr.cell import Grant, NrCell, layers_by_prb
from megastation.kernels.nr.compression import Compression
from megastation.kernels.nr.ofdm import SYMBOLS
from megastation.traffic.frames import LazyFrames
from megastation.traffic.fronthaul.pcap import is_pcap
from megastation.traffic.nr.config import NrConfig, load_nr_cell
from megastation.traffic.nr.slots import Slot
from megastation.traffic.oran.capture import OranCapture
from megastation.traffic.oran.inference import SectionLayout
from megastation.traffic.oran.options import USUAL, Options
from megastation.traffic.oran.slot_grid import SlotGrid, prb_bits
from megastation.traffic.oran.survey import SurveyedDirection
from megastation.traffic.oran.truth import SlotTruth

_MOST_NAMED = 4  # losses, in a slot's damage


def _with(config: NrConfig, **keys: object) -> NrConfig:
    return load_nr_cell(config.config | keys)


def as_sent(config: NrConfig) -> NrConfig:
    """The config for packets that we write: a grid, with the usual compression unless set."""
    return _with(config, input="grid", compression=config.config.get("compression", USUAL.name))


def as_received(config: NrConfig, source: str | os.PathLike[str] | None) -> NrConfig:
    """The config for `source`.

    For UDP or a capture, the input is a grid, and what a capture shows is filled in.
    """
    if isinstance(source, str) and source.lower().startswith("udp://"):
        return _with(config, input="grid")
    if source is None or not is_pcap(Path(source)):
        return config
    options, antennas = Options.of(config.config), config.cell.antennas
    link = OranCapture(source, options).link("up")
    if len(link.streams) != antennas:
        raise ValueError(f"{source} {wrong_streams(link, antennas)}")
    keys: dict[str, object] = {
        "input": "grid",
        "eaxc": list(link.streams),
        "compression": link.compression.name,
        "compression_header": link.layout.static is None,
    }
    if options.numerology is None and link.numerology is not None:
        keys["numerology"] = link.numerology
    # A radio may send only the PRBs in use. Users that name theirs then say how far they reach.
    users = config.config.get("users")
    named = [user for user in users if "prbs" in user] if isinstance(users, list) else []
    reach = max((user.get("first_prb", 0) + user["prbs"] for user in named), default=0)
    fitted = _with(config, prbs=max(link.prbs, reach), **keys)
    spacing = f"{fitted.cell.carrier.spacing_hz // 1000} kHz"
    if link.numerology is None:
        spacing = f"a spacing that they do not show ({spacing} is taken; scs sets another)"
    note = (
        f"{source} has the uplink streams {list(link.streams)} of {link.prbs} PRBs at {spacing}, "
        f"{'dynamic' if link.layout.static is None else 'static'} {link.compression.name}"
    )
    return replace(fitted, notes=(*fitted.notes, note))


def as_replayed(config: NrConfig) -> NrConfig:
    """The config for sending a capture's uplink again, which needs no grants.

    Without fixed users, nothing says which symbols hold the DM-RS, so all are sent.
    """
    has_fixed_users = "users" in config.config and not config.config.keys() & {"mac", "tdd"}
    if has_fixed_users or config.cell.decodes:
        return config
    return replace(_with(config, direction="both"), notes=config.notes)


def wrong_streams(link: SurveyedDirection, antennas: int) -> str:
    some = list(link.streams[:antennas])
    other = f"choose some, as in --set eaxc={str(some).replace(' ', '')}"
    return (
        f"has the uplink streams {list(link.streams)}, and the cell has {antennas} antenna(s); set "
        f"antennas, or {other if len(link.streams) > antennas else 'list them all in eaxc'}"
    )


def link_of(config: NrConfig) -> SurveyedDirection:
    """The uplink, as far as the config says."""
    options, carrier = Options.of(config.config), config.cell.carrier
    compression = options.compression or USUAL
    layout = SectionLayout(None if options.has_header else compression)
    streams = options.eaxc or tuple(range(config.cell.antennas))
    return SurveyedDirection(
        False, options.radio, streams, layout, compression, carrier.prbs, carrier.numerology
    )


def needed_prbs(cell: NrCell, grants: Sequence[Grant]) -> list[int]:
    """By symbol, a bit for each PRB that the grants read."""
    needed = [0] * SYMBOLS
    for grant in grants:
        for symbol in grant.symbol_range if cell.decodes else grant.dmrs_symbols:
            needed[symbol] |= prb_bits(grant.prb_range)
    return needed


def on_the_wire(iq: NDArray[Any], compression: Compression) -> NDArray[np.uint8]:
    """A slot's grid as [symbol][antenna][PRB][byte]. A uint8 grid is already packed."""
    return iq if iq.dtype == np.uint8 else np.asarray(compression.pack(iq))


def damage_of(grid: SlotGrid) -> str | None:
    if not any(grid.missing):
        return None
    losses = grid.losses
    named = [f"{prbs} PRB(s) of eAxC {eaxc} in symbol {symbol}" for eaxc, symbol, prbs in losses]
    more = f" and {len(losses) - _MOST_NAMED} more" * (len(losses) > _MOST_NAMED)
    return f"lacks {', '.join(named[:_MOST_NAMED])}{more}"


def grid_input(
    cell: NrCell, grid: SlotGrid, needed: Sequence[int], grants: Sequence[Grant]
) -> NDArray[Any]:
    """A slot's grid as the cell's input: packed, or else int16 that is scaled to fit.

    Zeros in one symbol would pass as signal, so an antenna with missing PRBs is zeroed throughout,
    if enough others remain.
    """
    values: NDArray[Any] = grid.packed(cell.packing) if cell.packing else grid.values()
    lacking = (p for p, bits in enumerate(grid.missing) if bits & needed[p % SYMBOLS])
    antennas = sorted({place // SYMBOLS for place in lacking})
    if antennas and cell.antennas - len(antennas) >= layers_by_prb(grants).max():
        values[:, antennas] = 0
    if cell.packing:
        return values
    shift = max(math.frexp(max(-values.min() - 1, values.max()))[1] - 15, 0)
    return np.asarray(values >> shift, np.int16)


class SlotMaker:
    def __init__(self, cell: NrCell, truth: SlotTruth) -> None:
        self._cell, self._truth, self._soft = cell, truth, assignment_of(cell).soft_input()
        self.needed = needed_prbs(cell, cell.uplink)

    def slot(self, grid: SlotGrid, index: int) -> Slot:
        """The grid as a `Slot`. `index` is its place among the input's slots."""
        cell = self._cell
        iq = grid_input(cell, grid, self.needed, cell.uplink)
        if not cell.decodes:
            iq = iq[list(cell.received_symbols)]
        return Slot(
            iq,
            *self._truth.of(grid.time, index),
            assignment=assignment_of(cell),
            control=assignment_of(cell).control(grid.time.slot),
            soft=self._soft,
            time=grid.time,
        )


class CapturedSlots(LazyFrames[Slot]):
    """A capture's uplink slots, for a config from `as_received`. Reading in order is quickest."""

    def __init__(
        self, path: Path, config: NrConfig, truth: SlotTruth, most: int | None = None
    ) -> None:
        self._capture, self._link = OranCapture(path, Options.of(config.config)), link_of(config)
        self._maker = SlotMaker(config.cell, truth)
        found, self.notes = [], []
        for grid in self._grids():
            found.append((grid.time, grid.is_cut, damage_of(grid)))
            if most and len(found) > most + 1:
                break
        self.counts, self.notes = self._capture.counts, list(self._capture.notes)
        whole = [index for index, (_, is_cut, _) in enumerate(found) if not is_cut]
        self._indices = (whole or list(range(len(found))))[:most]
        if not found:
            raise ValueError(f"{path} holds no uplink slot of this cell: {self.counts}")
        self.times = [found[index][0] for index in self._indices]
        self.damage = [found[index][2] for index in self._indices]
        self.notes += [
            f"{path} holds only a part of frame {time.frame}'s slot {time.slot}, which is left out"
            for time, is_cut, _ in found
            if is_cut and whole
        ]
        if most is None or len(found) <= most:
            truth.fit(len(found), len(self), self._indices[0])
        self._reading, self._next = self._grids(), 0

    def _grids(self) -> Iterator[SlotGrid]:
        return self._capture.slots(self._link, self._maker.needed)

    def __len__(self) -> int:
        return len(self._indices)

    def _frame(self, index: int) -> Slot:
        wanted = self._indices[index]
        if wanted < self._next:
            self._reading, self._next = self._grids(), 0
        for grid in self._reading:
            self._next += 1
            if self._next > wanted:
                return self._maker.slot(grid, wanted)
        raise ValueError(f"{self._capture.path} changed while it was being read")


def count_notes(counts: dict[str, int]) -> Sequence[str]:
    notes = []
    if lost := counts["lost_slots"]:
        notes.append(
            f"{lost:,} slot(s) that the C-plane announced never came, and were not offered"
        )
    if restarts := counts["restarts"]:
        notes.append(f"the sender's numbering began anew {restarts} time(s); ours kept rising")
    return notes
