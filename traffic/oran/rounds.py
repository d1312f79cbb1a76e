"""Changing grants over UDP, where both ends play one file again and again, in *rounds*."""

import os
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count, takewhile
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from megastation.kernels.interface import Bytes, round_up
from megastation.kernels.nr.cell import SharedChannel
from megastation.traffic.nr.files import UPLINK
from megastation.traffic.nr.grant_file import GrantFile
from megastation.traffic.nr.granted import seeded_blocks
from megastation.traffic.nr.granted_files import GrantedRecording
from megastation.traffic.nr.grants import SlotGrants
from megastation.traffic.nr.mac import Mac
from megastation.traffic.nr.schedule import GrantedConfig
from megastation.traffic.nr.slots import Slot, blank_iq, join_blocks
from megastation.traffic.oran.cells import grid_input, needed_prbs
from megastation.traffic.oran.slot_grid import SlotGrid
from megastation.traffic.oran.survey import SUBFRAMES
from megastation.traffic.truth import GENERATED

MAC_FRAMES = 4  # radio frames in a round
MAC_SNR_DB = 15.0  # the SNR that the MAC assumes for every user


def with_file(config: GrantedConfig, seed: int) -> GrantedConfig:
    """The config with a file of grants, which the MAC makes if there is none.

    No packet carries a grant or a verdict, so each end runs the MAC by itself, from the seed.
    """
    if config.file:
        return config
    own, first, lines = config.own or config, config.first_slot, []
    mac = Mac(own, config.cell, seed)
    for number in range(first, first + MAC_FRAMES * config.cell.carrier.slots):
        mac.assume(grants := mac.slot(number), MAC_SNR_DB)
        lines.append({"slot": number, **(grants.keys or {})})
    return replace(config, file=GrantFile(Path("the MAC's schedule"), own, lines))


def round_of(config: GrantedConfig) -> int:
    """The slots after which the file begins again.

    They divide the cycle of the packets' frame numbers, or else are a multiple of it, so that a
    packet's own number says which line it has.
    """
    assert config.file is not None
    carrier, count = config.cell.carrier, config.file.count
    cycle, frames = SUBFRAMES << carrier.numerology, -(-count // carrier.slots)
    return carrier.slots << (frames - 1).bit_length() if count <= cycle else round_up(count, cycle)


class GrantedPackets(GrantedRecording):
    """Slots go by the receiver's numbers, which never wrap. Only one thread may make them."""

    def __init__(
        self, config: GrantedConfig, truth: str | os.PathLike[str] | None, seed: int
    ) -> None:
        config, self._is_generated = with_file(config, seed), truth == GENERATED
        super().__init__(config, None if self._is_generated else truth, None, seed)
        self._round, self._cycle = round_of(config), SUBFRAMES << self.cell.carrier.numerology
        self._lines = [n for n, slot in self.file.slots.items() if slot.up or slot.down]
        if not any(slot.up for slot in self.file.slots.values()):
            raise ValueError(f"{self.file.path} has no uplink grants, so no packet would be used")
        self._is_by_line = truth is None or Path(truth).is_dir()
        self._origin: int | None = None  # a number that the file's first slot has
        self._grid: SlotGrid | None = None
        self._silence, self._heard = blank_iq(self.cell), 0

    def _line(self, number: int) -> int:
        if self._origin is None:
            self._origin = number - (number - self.file.first) % min(self._round, self._cycle)
        return self.file.first + (number - self._origin) % self._round

    def grants(self, number: int) -> SlotGrants:
        """A slot's grants, under its number in the file."""
        return self.file.slot(self._line(number))

    def needed(self, number: int) -> Sequence[int]:
        return needed_prbs(self.cell, [user.grant for user in self.grants(number).up])

    def with_downlinks(self, number: int, latest: int | None) -> list[int]:
        """Slot `number` and its downlink-only neighbours, as far as they follow `latest`.

        No packet comes for those.
        """
        if latest is None:
            latest = max(number - (self._line(number) - self.file.first), 0) - 1
        before, after = (self._without_uplink(number, step) for step in (-1, 1))
        grants = self.grants(number)
        own = [*reversed(before), *[number] * bool(grants.up or grants.down), *after]
        return [each for each in own if each > latest]

    def _without_uplink(self, number: int, step: int) -> list[int]:
        return list(takewhile(lambda n: not self.grants(n).up, self._granted(number, step)))

    def _granted(self, number: int, step: int) -> Iterator[int]:
        """The slots with any grants after slot `number`, or with a `step` of -1 before it."""
        line = self._line(number)
        start = bisect_left(self._lines, line + (step > 0)) - (step < 0)
        for rounds, index in (divmod(n, len(self._lines)) for n in count(start, step)):
            yield number - line + rounds * self._round + self._lines[index]

    def made(self, number: int, grid: SlotGrid | None) -> Slot:
        """The `Slot` for a received grid, or for None a slot without an uplink."""
        self._grid = grid
        slot = replace(self.slot(number), time=grid.time if grid else None)
        self._heard += grid is not None
        return slot

    def _iq(self, number: int) -> NDArray[Any]:
        if self._grid is None:
            return self._silence
        grants = [user.grant for user in self.grants(number).up]
        return grid_input(self.cell, self._grid, self.needed(number), grants)

    def _row(self, number: int) -> int:
        if self._is_by_line:
            return self._line(number) - self.file.first
        return self._heard % min(max(len(table), 1) for _, table in self._tables.values())

    def _blocks(self, name: str, number: int, channels: Sequence[SharedChannel]) -> Bytes | None:
        if not (self._is_generated and name == UPLINK):
            return super()._blocks(name, number, channels)
        grants = self.grants(number)
        return join_blocks(seeded_blocks((self._seed, 0), grants.number, grants.up, channels))
