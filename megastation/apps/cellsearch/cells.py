"""What the SSBs of one cell say about it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from megastation.apps.cellsearch.blocks import FoundSsb, same_cell
from megastation.apps.cellsearch.offset import Measurement, Offset, split_offset
from megastation.kernels.nr.control import pbch
from megastation.kernels.nr.control.pbch import Ssb


@dataclass(frozen=True)
class FoundCell:
    first: Ssb
    blocks: tuple[FoundSsb, ...]  # in the order of time
    offset: Offset
    centre: float | None

    @property
    def spacing(self) -> float:
        return self.blocks[0].spacing

    @property
    def power(self) -> float:
        """The power of one subcarrier, in the strongest block."""
        return max(block.reception.power for block in self.blocks)

    def is_same(self, other: "FoundCell") -> bool:
        """Whether a capture at another frequency shows this cell too."""
        if self.centre is None or other.centre is None or self.centre == other.centre:
            return False
        apart = self.centre + self.blocks[0].hertz - other.centre - other.blocks[0].hertz
        return self.first.cell_id == other.first.cell_id and abs(apart) < self.spacing

    def to_dict(self) -> dict[str, Any]:
        ssb, mib, place = self.first, self.first.mib, self.offset.place_hz
        error: float | None = round(self.offset.error_hz, 1)
        # without the raster, the SSB's frequency cannot be told from the error
        if self.centre is None:
            place, error = round(place + self.offset.error_hz, 1), None
        noise = min(b.reception.noise for b in self.blocks if b.reception.power == self.power)
        return {
            "pci": ssb.cell_id,
            "cfo_hz": error,
            "spacing_khz": round(self.spacing / 1e3),
            "rsrp_dbfs": round(10 * math.log10(self.power), 1),
            "sinr_db": round(10 * math.log10(self.power / noise), 1),
            "ssb_count": len(self.blocks),
            "ssb": {
                "offset_hz": place,
                "frequency_hz": None if self.centre is None else self.centre + place,
                "gscn": self.offset.gscn,
                "index": ssb.index,
                "l_max": self._l_max(),
                "half_frame": ssb.half_frame,
                "pss_sample": round(self.blocks[0].sample),
            },
            "mib": {
                "sfn": mib.sfn,
                "hex": np.packbits(pbch.payload(ssb)[: pbch.MIB_BITS]).tobytes().hex(),
                "scs_common_khz": (60 if ssb.l_max == 64 else 15) << mib.scs_common,
                "k_ssb": mib.k_ssb,
                "dmrs_position": mib.dmrs_position,
                "coreset0": mib.coreset0,
                "search_space0": mib.search_space0,
                "barred": mib.barred,
                "reselection_allowed": mib.reselection_allowed,
            },
        }

    def _l_max(self) -> int | None:
        """The SSBs in a burst, or None if unknown.

        The first four blocks of a frame look the same for 4 and 8, so the band must then decide.
        """
        for ssb in (block.reception.ssb for block in self.blocks):
            if ssb and (ssb.l_max == 64 or ssb.index > 3 or ssb.half_frame):
                return ssb.l_max
        if self.centre is None or (self.spacing == 30e3 and 1.88e9 < self.centre <= 3e9):
            return None
        return 8 if self.centre > 3e9 else 4


def cells_of(
    blocks: list[FoundSsb], centre: float | None
) -> tuple[list[FoundCell], list[FoundSsb]]:
    """The cells, strongest first; and one block of each cell whose PBCH never decoded."""
    groups: list[list[FoundSsb]] = []
    for block in sorted(blocks, key=lambda block: block.sample):
        group = next((group for group in groups if same_cell(group[0], block)), None)
        if group is None:
            groups.append(group := [])
        group.append(block)
    cells, undecoded = [], []
    for group in groups:
        decoded = tuple(block for block in group if block.reception.ssb)
        if decoded and (first := decoded[0].reception.ssb):
            seen = [
                Measurement(b.hertz, b.turn, b.reception.power / b.reception.noise) for b in decoded
            ]
            cells.append(
                FoundCell(first, decoded, split_offset(seen, group[0].spacing, centre), centre)
            )
        else:
            undecoded.append(group[0])
    return sorted(cells, key=lambda cell: -cell.power), undecoded
