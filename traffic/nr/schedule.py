"""Where a run's grants come from: the cell's own users, a file, or the built-in MAC."""

import os
from dataclasses import dataclass
from pathlib import Path

from megastation.traffic.fronthaul.pcap import truth_folder
from megastation.traffic.nr.config import NrConfig
from megastation.traffic.nr.files import DOWNLINK, IQ, UPLINK
from megastation.traffic.nr.grant_file import NAME, GrantFile
from megastation.traffic.nr.mac import mac_cell
from megastation.traffic.sources import is_udp
from megastation.traffic.standards import AnyConfig
from megastation.traffic.truth import GENERATED

PathName = str | os.PathLike[str]


@dataclass(frozen=True)
class GrantedConfig(NrConfig):
    """A config whose cell is sized for any grants. Without a file they come from the MAC."""

    file: GrantFile | None = None
    own: NrConfig | None = None  # as it was loaded

    @property
    def first_generated(self) -> int:
        """The number of the first slot that is generated."""
        if self.file is None:
            return self.first_slot
        slots, first = self.cell.carrier.slots, self.file.first
        return first // slots * slots + self.first_slot if "first_slot" in self.config else first

    @property
    def slots_in_file(self) -> int | None:
        """The count of slots from `first_generated` to the file's last."""
        return max(max(self.file.slots) + 1 - self.first_generated, 1) if self.file else None


def grants_beside(source: PathName | None) -> Path | None:
    """The file that `generate` wrote with that input."""
    if source is None or source == GENERATED or is_udp(source):
        return None
    path = Path(source)
    is_inside = path.name in (IQ, UPLINK, DOWNLINK)
    folder = path if path.is_dir() else path.parent if is_inside else truth_folder(path)
    return folder / NAME if (folder / NAME).is_file() else None


def with_grants(
    config: AnyConfig,
    grants: PathName | None,
    source: PathName | None = None,
    truth: PathName | None = None,
) -> AnyConfig:
    """The config with its grants: those of a file or the MAC, or else the cell's own.

    `source` is the input, if the samples are not generated. Live packets' `truth` may be a folder
    with their grants.
    """
    if not isinstance(config, NrConfig):
        if grants is not None:
            raise ValueError("grants are only for NR cells, such as nr:16x4")
        return config
    is_live = source is not None and is_udp(source)
    if path := grants or grants_beside(truth if is_live else source):
        file = GrantFile(Path(path), config)
        keys = config.config | {"direction": file.cell.direction}
        return GrantedConfig(file.cell, keys, config.first_slot, _notes(config), file, config)
    if not config.config.keys() & {"mac", "tdd"}:
        config.check_has_users("give --grants FILE, or --set mac=true")
        return config
    if source is not None and not is_live:
        raise ValueError(
            f"mac and tdd schedule only generated traffic; give the grants of {source} in --grants"
        )
    cell = mac_cell(config)
    keys = config.config | {"direction": cell.direction}
    return GrantedConfig(cell, keys, config.first_slot, _notes(config), None, config)


def _notes(config: NrConfig) -> tuple[str, ...]:
    """The config's notes, less those about the cell's own users, who are not scheduled."""
    return tuple(note for note in config.notes if not note.startswith("user "))
