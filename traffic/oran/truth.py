"""The payloads that go with an NR cell's packets, which carry only its grid."""

import os
from functools import lru_cache
from pathlib import Path

from megastation.kernels.interface import Bytes
from megastation.traffic.air import frame_seeds
from megastation.traffic.nr.config import NrConfig
from megastation.traffic.nr.files import DOWNLINK, UPLINK, joined_blocks, read_blocks
from megastation.traffic.nr.generator import random_blocks
from megastation.traffic.nr.slot_time import SlotTime
from megastation.traffic.oran.survey import SUBFRAMES
from megastation.traffic.truth import GENERATED


def period_of(slots: int, config: NrConfig) -> int:
    """`slots` rounded up to whole radio frames, after which they can be resent with their DM-RS."""
    return -(-slots // config.cell.carrier.slots) * config.cell.carrier.slots


class SlotTruth:
    """The payloads. The uplink's are known only from `source`; the downlink's are else generated.

    A folder's rows go by the slots' numbers, from frame 0's `first_slot` on. A file's go by the
    order of the slots that came.
    """

    def __init__(self, config: NrConfig, source: str | os.PathLike[str] | None, seed: int) -> None:
        self._config, self._source, cell = config, source, config.cell
        self._uplink = self._downlink = None
        self._skipped, self._is_by_number = 0, True
        if source not in (None, GENERATED):
            path = Path(source or "")
            self._is_by_number = path.is_dir()
            if cell.decodes:
                self._uplink = read_blocks(path / UPLINK if path.is_dir() else path, cell.pusch)
            downlink = path / DOWNLINK if path.is_dir() else path
            if cell.sends and downlink.is_file() and (path.is_dir() or not cell.decodes):
                self._downlink = read_blocks(downlink, cell.pdsch)

        @lru_cache(cell.carrier.slots)
        def generated(index: int) -> tuple[Bytes | None, Bytes | None]:
            up, down, *_ = frame_seeds(seed, 0, index)
            is_known = source == GENERATED and cell.decodes
            return random_blocks(cell.pdsch, down), random_blocks(
                cell.pusch, up
            ) if is_known else None

        self._generated = generated

    def fit(self, slots: int, whole: int, first_whole: int) -> None:
        """Match a file's rows to a capture: it has one for each slot, or for each whole one."""
        table = self._downlink if self._uplink is None else self._uplink
        if table is None or self._is_by_number or len(table) == slots:
            return
        if len(table) != whole:
            raise ValueError(f"{self._source} has {len(table)} slot(s), and the capture {whole}")
        self._skipped = first_whole

    def of(self, time: SlotTime, index: int) -> tuple[Bytes | None, Bytes | None]:
        """A slot's downlink and uplink payloads."""
        config, cell = self._config, self._config.cell
        downlink, uplink = self._generated((time.slot - config.first_slot) % cell.carrier.slots)
        cycle = SUBFRAMES << cell.carrier.numerology
        found = []
        for table, channels in (self._downlink, cell.pdsch), (self._uplink, cell.pusch):
            rows, row = 0 if table is None else len(table), index - self._skipped
            if rows and self._is_by_number:
                number = time.number % cycle if rows <= cycle - config.first_slot else time.number
                row = (number - config.first_slot) % period_of(rows, config)
            elif rows:
                row %= rows
            found.append(joined_blocks(table, row, channels) if row < rows else None)
        return (
            downlink if found[0] is None else found[0],
            uplink if found[1] is None else found[1],
        )
