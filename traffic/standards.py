"""The two kinds of cell, Agora's and NR's, for callers that take either."""

import os
from collections.abc import Mapping

from megastation.kernels.cell import Cell
from megastation.kernels.nr.cell import NrCell
from megastation.traffic.cells import CellConfig, load_cell
from megastation.traffic.generator import Generator
from megastation.traffic.nr.config import NrConfig, Source, is_nr, load_nr_cell
from megastation.traffic.nr.generator import DEFAULT_CHANNEL, SlotGenerator

AnyCell = Cell | NrCell
AnyConfig = CellConfig | NrConfig
AnyGenerator = Generator | SlotGenerator


def load_any_cell(
    source: Source,
    overrides: Mapping[str, object],
    direction: str | None = None,
    agora_defaults: Mapping[str, object] | None = None,
) -> AnyConfig:
    if is_nr(source):
        return load_nr_cell(source, overrides, direction)
    return load_cell(source, overrides, direction, agora_defaults or {})


def standard_of(cell: AnyCell) -> str:
    return "nr" if isinstance(cell, NrCell) else "agora"


def default_channel(cell: AnyCell) -> str:
    return DEFAULT_CHANNEL if isinstance(cell, NrCell) else "rayleigh"


def generator_of(
    cell: AnyCell,
    snr_db: float,
    channel: str | os.PathLike[str] | None,
    seed: int,
    ru: int = 0,
    first_slot: int = 0,
    impair: object = None,
    continuous: bool = True,
    gives_csi: bool = False,
) -> AnyGenerator:
    air = snr_db, channel or default_channel(cell), seed, ru
    if isinstance(cell, NrCell):
        return SlotGenerator(
            cell, *air, first_slot, impair=impair, continuous=continuous, gives_csi=gives_csi
        )
    return Generator(cell, *air, impair=impair, continuous=continuous, gives_csi=gives_csi)
