"""How well each user was received: errors, EVM and SINR."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from megastation.kernels.cell import Cell
from megastation.kernels.reference import blocks, evm_power
from megastation.kernels.reference.arrays import power
from megastation.report.report import UserReport

Counts = NDArray[np.int64]
Powers = NDArray[np.float64]


def decibels(power: float) -> float | None:
    return 10 * math.log10(power) if 0 < power < math.inf else None


def sinr_db(noise: float) -> float | None:
    level = decibels(noise)
    return None if level is None else -level


@dataclass(frozen=True)
class Reception:
    """One direction, by user, or by frame and user. Powers are for unit-power points."""

    direction: str
    blocks: int  # of each user in a frame
    block_bits: int | Counts
    failed_blocks: Counts
    bit_errors: Counts | None
    block_errors: Counts | None
    error_power: Powers
    noise_power: Powers

    @classmethod
    def of(
        cls,
        direction: str,
        payload: NDArray[np.uint8],
        decoded: NDArray[np.bool_],
        truth: NDArray[np.uint8] | None,
        error_power: Powers,
        noise_power: Powers,
    ) -> "Reception":
        """Payloads are [...][data symbol][user][byte], and verdicts [...][data symbol][user]."""
        blocks, _, size = payload.shape[-3:]
        failed = blocks - decoded.sum(axis=-2)
        bit_errors = block_errors = None
        if truth is not None:
            bit_errors = block_errors = np.zeros(failed.shape, np.int64)
            difference = payload ^ truth
            if difference.max():
                wrong = np.bitwise_count(difference).sum(axis=-1, dtype=np.int64)
                bit_errors, block_errors = wrong.sum(axis=-2), np.count_nonzero(wrong, axis=-2)
        return cls(
            direction, blocks, 8 * size, failed, bit_errors, block_errors, error_power, noise_power
        )

    @staticmethod
    def stack(frames: Sequence["Reception"]) -> "Reception":
        columns: dict[str, Any] = {name: [getattr(f, name) for f in frames] for name in _BY_USER}
        columns = {name: np.array(rows) for name, rows in columns.items() if rows[0] is not None}
        return replace(frames[0], **columns)

    def __getitem__(self, frames: int | list[int]) -> "Reception":
        own = {name: getattr(self, name) for name in _BY_USER}
        return replace(self, **{name: a[frames] for name, a in own.items() if a is not None})


_BY_USER = "failed_blocks", "bit_errors", "block_errors", "error_power", "noise_power"


def uplink_reception(
    cell: Cell,
    records: NDArray[np.void],
    truth: NDArray[np.uint8] | None,
    symbols: NDArray[np.complex64] | None = None,
) -> Reception:
    """From [...][data symbol] records. EVM is exact given the `truth` and equalised `symbols`."""
    link = cell.uplink
    assert link is not None

    def mean(field: str) -> Powers:
        total: Powers = np.add.reduce(records[field], axis=-2, dtype=np.float64)
        total /= records.shape[-1]
        return total

    # Decisions miss errors that are larger than the constellation's spacing. The weights predict
    # those, but miss a channel that varies within a group, which decisions do show.
    error = noise = np.maximum(
        mean("noise"), evm_power(mean("decision_error"), link.bits_per_point)
    )
    if truth is not None and symbols is not None:
        coded = blocks.encode_payload(link, truth, cell.scrambled)
        sent = blocks.fill_points(link, coded, cell.subcarriers)
        error = power(symbols - sent).mean(axis=(-3, -1), dtype=np.float64)
    return Reception.of("up", records["payload"], records["decoded"], truth, error, noise)


class UserTotals:
    """The sum of one RU's receptions in one direction."""

    def __init__(self, users: int, direction: str) -> None:
        self._direction = direction
        self._frames = self._blocks = 0
        self._has_truth = True
        self._failed, self._bit_errors, self._block_errors, self._bits = np.zeros(
            (4, users), np.int64
        )
        self._error, self._noise = np.zeros((2, users))

    def add(self, reception: Reception) -> None:
        def added(total: NDArray[Any], rows: NDArray[Any]) -> NDArray[Any]:
            """In order, so that the sum does not depend on how frames come in batches."""
            last: NDArray[Any] = np.vstack([total, rows]).cumsum(axis=0)[-1]
            return last

        frames = reception.failed_blocks.size // len(self._failed)
        self._frames += frames
        self._blocks += frames * reception.blocks
        self._bits += frames * reception.blocks * reception.block_bits
        self._failed = added(self._failed, reception.failed_blocks)
        self._error = added(self._error, reception.error_power)
        self._noise = added(self._noise, reception.noise_power)
        if reception.bit_errors is None or reception.block_errors is None:
            self._has_truth = False
        else:
            self._bit_errors = added(self._bit_errors, reception.bit_errors)
            self._block_errors = added(self._block_errors, reception.block_errors)

    def reports(self) -> list[UserReport]:
        return [
            UserReport(
                user,
                self._direction,
                int(self._bits[user]),
                int(self._bit_errors[user]) if self._has_truth else None,
                self._blocks,
                int(self._block_errors[user]) if self._has_truth else None,
                int(self._failed[user]),
                decibels(self._error[user] / self._frames),
                sinr_db(self._noise[user] / self._frames),
            )
            for user in range(len(self._failed) if self._frames else 0)
        ]
