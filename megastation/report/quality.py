"""How well each user was received: errors, EVM and SINR."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell
from megastation.kernels.reference import blocks
from megastation.kernels.reference.modulation import fit_points
from megastation.kernels.verdict import can_judge
from megastation.report.cell_sinr import Moments, SinrEstimator, moments_of
from megastation.report.offsets import follow
from megastation.report.report import UserReport

Powers = NDArray[np.float64]
Counts = NDArray[np.int64]


def decibels(power: float) -> float | None:
    return 10 * math.log10(power) if 0 < power < math.inf else None


def sinr_db(noise: float) -> float | None:
    level = decibels(noise)
    return None if level is None else -level


def known(value: float) -> float | None:
    return None if math.isnan(value) else float(value)


def fitted_error(moments: Powers) -> Powers:
    """EVM squared, from moments that end in the two of `fit_points`."""
    gain, distance = moments[..., -2], moments[..., -1]
    return (distance - (1 - gain) ** 2) / np.where(gain != 0, gain**2, np.nan)


class Meters:
    """Turns users' *moments* into their levels, which are EVM and SINR.

    Moments are means, such as powers, so unlike levels they can be averaged over frames. They are
    [...][user][moment]. Each kind of receiver has its own, which end in the two of `fit_points` if
    the sent points are known. This base class has only those two.
    """

    def levels(self, moments: Powers, frames: float) -> tuple[Powers, Powers]:
        """EVM squared, and the inverse of the SINR."""
        return fitted_error(moments), fitted_error(moments)


@dataclass(frozen=True)
class Reception:
    """How one direction was received. Arrays are by user, or by frame and user.

    Powers are for points of unit power.
    """

    direction: str
    blocks: int  # of each user in a frame
    block_bits: int | Counts
    failed_blocks: Counts | None  # None if the decoder's verdict says nothing
    bit_errors: Counts | None
    block_errors: Counts | None
    meters: Meters
    moments: Powers
    frames: float = 1  # how many frames each row of moments is a mean over
    senders: NDArray[np.bool_] | None = None  # where some users were not scheduled
    offsets: Powers | None = None  # [...][user][hertz, microseconds]; NaN where not measured
    rntis: tuple[int, ...] | None = None  # of an NR slot's users
    uci: NDArray[np.object_] | None = None  # [...][user]: its `UciBits`, or None
    failed_uci: Counts | None = None  # fields that were not decoded, or are known to be wrong

    @classmethod
    def of(
        cls,
        direction: str,
        payload: NDArray[np.uint8],
        decoded: NDArray[np.bool_] | None,
        truth: NDArray[np.uint8] | None,
        meters: Meters,
        moments: Powers,
        frames: float = 1,
    ) -> "Reception":
        """Payloads are [...][data symbol][user][byte], and verdicts [...][data symbol][user]."""
        blocks, _, size = payload.shape[-3:]
        failed = None if decoded is None else blocks - decoded.sum(axis=-2)
        bit_errors = block_errors = None
        if truth is not None:
            bit_errors = block_errors = np.zeros(moments.shape[:-1], np.int64)
            difference = payload ^ truth
            if difference.max():
                wrong = np.bitwise_count(difference).sum(axis=-1, dtype=np.int64)
                bit_errors, block_errors = wrong.sum(axis=-2), np.count_nonzero(wrong, axis=-2)
        counts = failed, bit_errors, block_errors
        return cls(direction, blocks, 8 * size, *counts, meters, moments, frames)

    def of_senders(self, senders: NDArray[np.bool_]) -> "Reception":
        """The same, with no errors counted for the users who did not send."""
        own: dict[str, Any] = {name: getattr(self, name) for name in _COUNTS}
        own = {name: counts * senders for name, counts in own.items() if counts is not None}
        return replace(self, senders=senders, **own)

    @cached_property
    def _levels(self) -> tuple[Powers, Powers]:
        return self.meters.levels(self.moments, self.frames)

    @property
    def error_power(self) -> Powers:
        """EVM squared; NaN where it is not known."""
        return self._levels[0]

    @property
    def noise_power(self) -> Powers:
        """The inverse of the SINR; NaN where it is not known."""
        return self._levels[1]

    @staticmethod
    def stack(frames: Sequence["Reception"]) -> "Reception":
        columns: dict[str, Any] = {name: [getattr(f, name) for f in frames] for name in _BY_USER}
        columns = {name: np.array(rows) for name, rows in columns.items() if rows[0] is not None}
        return replace(frames[0], **columns)

    def __getitem__(self, frames: int | list[int]) -> "Reception":
        own = {name: getattr(self, name) for name in _BY_USER}
        return replace(self, **{name: a[frames] for name, a in own.items() if a is not None})

    def of_user(self, user: int) -> "Reception":
        """One user's part of an NR slot's reception."""
        own = {name: getattr(self, name) for name in (*_BY_USER, "block_bits", "rntis")}
        return replace(self, **{n: a[user : user + 1] for n, a in own.items() if a is not None})

    def by_frame(self) -> list["Reception"]:
        """Split into frames.

        Levels are worked out for all at once, which costs no more than one.
        """
        rows = [self[index] for index in range(len(self.moments))]
        for row, *levels in zip(rows, *self._levels, strict=True):
            vars(row)["_levels"] = tuple(levels)
        return rows


_COUNTS = "failed_blocks", "bit_errors", "block_errors"
_BY_USER = *_COUNTS, "moments", "senders", "offsets", "uci", "failed_uci"


class CellMeters(Meters):
    """Its moments are `Moments`, and then the two of `fit_points` if the sent points are known."""

    def __init__(self, cell: Cell) -> None:
        super().__init__()
        self._cell = cell

    def levels(self, moments: Powers, frames: float) -> tuple[Powers, Powers]:
        own = Moments(*np.moveaxis(moments, -1, 0)[: len(Moments._fields)])
        noise = SinrEstimator(self._cell, own, frames).error_power()
        return noise if moments.shape[-1] == len(own) else fitted_error(moments), noise


def uplink_reception(
    cell: Cell,
    records: NDArray[np.void],
    truth: NDArray[np.uint8] | None,
    symbols: NDArray[np.complex64] | None = None,
) -> Reception:
    """An Agora uplink's reception, from [...][data symbol] records.

    EVM is exact given the `truth` and the equalised `symbols`.
    """
    link = cell.uplink
    assert link is not None
    by_frame = follow(cell, records.reshape(*records.shape[:-1], -1, len(cell.uplink_data_symbols)))
    moments = moments_of(cell, records, by_frame.upright.mean(axis=-2))
    if truth is not None and symbols is not None:
        coded = blocks.encode_payload(link, truth, cell.scrambled)
        moments += fit_points(symbols, blocks.fill_points(link, coded, cell.subcarriers), (-3, -1))
    reception = Reception.of(
        "up",
        records["payload"],
        records["decoded"] if can_judge(link.code) else None,
        truth,
        CellMeters(cell),
        np.stack(moments, axis=-1),
        records.shape[-1] / len(cell.uplink_data_symbols),
    )
    is_one_frame = records.shape[-1] == len(cell.uplink_data_symbols)
    return replace(reception, offsets=by_frame.offsets[..., 0, :, :]) if is_one_frame else reception


class UserTotals:
    """The sum of one RU's receptions in one direction."""

    def __init__(self, users: int, direction: str) -> None:
        self._direction, self._meters = direction, Meters()
        self._frames = np.zeros(users)
        self._blocks, self._bits = np.zeros((2, users), np.int64)
        self._counts: dict[str, Counts | None] = dict.fromkeys(_COUNTS, np.zeros(users, np.int64))
        self._moments: list[Powers] = []  # their sum, once there is one
        self._offsets, self._measured = np.zeros((2, users, 2))
        self._rntis: tuple[int, ...] | None = None
        self._uci_slots, self._failed_uci = np.zeros((2, users), np.int64)

    def add(self, reception: Reception) -> None:
        users = len(self._bits)
        moments = reception.frames * reception.moments.reshape(-1, *reception.moments.shape[-2:])
        self._meters, self._rntis = reception.meters, reception.rntis
        rows: int | Counts = len(moments)
        if reception.senders is not None:
            senders = reception.senders.reshape(-1, users)
            moments, rows = np.where(senders[..., None], moments, 0), senders.sum(axis=0)
        self._frames += rows * reception.frames
        self._blocks += rows * reception.blocks
        self._bits += rows * reception.blocks * reception.block_bits
        # In order, so that the sum does not depend on how frames come in batches.
        self._moments = [np.concatenate([*self._moments, moments]).cumsum(axis=0)[-1:]]
        if reception.offsets is not None:
            offsets = reception.offsets.reshape(-1, users, 2)
            is_measured = ~np.isnan(offsets)
            if reception.senders is not None:
                is_measured &= senders[..., None]
            sums = np.concatenate([self._offsets[None], np.where(is_measured, offsets, 0)])
            self._offsets = sums.cumsum(axis=0)[-1]
            self._measured += is_measured.sum(axis=0)
        if reception.uci is not None and reception.failed_uci is not None:
            self._uci_slots += reception.uci.astype(bool).reshape(-1, users).sum(axis=0)
            self._failed_uci += reception.failed_uci.reshape(-1, users).sum(axis=0)
        for name, total in self._counts.items():
            new = getattr(reception, name)
            is_known = total is not None and new is not None
            self._counts[name] = total + new.reshape(-1, users).sum(axis=0) if is_known else None

    def reports(self) -> list[UserReport]:
        if not self._frames.any():
            return []
        # A user who never sent has no moments; it borrows the busiest one's, and gets no level.
        sources = np.where(self._frames > 0, np.arange(len(self._frames)), self._frames.argmax())
        means = self._moments[0][0][sources] / self._frames[sources, None]
        levels = self._meters.levels(means, float(self._frames[sources].min()))
        error, noise = np.where(self._frames > 0, levels, np.nan)
        # What only a few frames show is more likely chance than a measurement.
        is_measured = self._measured > self._frames[:, None] / 4
        offsets = self._offsets / np.where(is_measured, self._measured, np.nan)
        return [
            UserReport(
                user=user,
                direction=self._direction,
                bits=int(bits),
                blocks=int(self._blocks[user]),
                evm_db=decibels(error[user]),
                sinr_db=sinr_db(noise[user]),
                cfo_hz=known(offsets[user, 0]),
                delay_us=known(offsets[user, 1]),
                rnti=self._rntis[user] if self._rntis else None,
                failed_uci=int(self._failed_uci[user]) if self._uci_slots[user] else None,
                **{
                    n: None if each is None else int(each[user]) for n, each in self._counts.items()
                },
            )
            for user, bits in enumerate(self._bits)
        ]


class RntiTotals:
    """`UserTotals` for a cell whose users change. They are numbered by rising RNTI."""

    def __init__(self, direction: str) -> None:
        self._totals = defaultdict[int, UserTotals](lambda: UserTotals(1, direction))

    def add(self, reception: Reception) -> None:
        for user, rnti in enumerate(reception.rntis or ()):
            self._totals[rnti].add(reception.of_user(user))

    def reports(self) -> list[UserReport]:
        by_rnti = (self._totals[rnti].reports()[0] for rnti in sorted(self._totals))
        return [replace(report, user=user) for user, report in enumerate(by_rnti)]
