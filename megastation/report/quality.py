"""How well each user was received: errors, EVM and SINR."""

import math
from dataclasses import dataclass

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
    """One frame in one direction, by user. Powers are for unit-power points."""

    direction: str
    blocks: int  # of each user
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
        """Payloads are [data symbol][user][byte], and verdicts [data symbol][user]."""
        blocks, users, size = payload.shape
        bit_errors = block_errors = None
        if truth is not None:
            bit_errors = block_errors = np.zeros(users, np.int64)
            difference = payload ^ truth
            if difference.max():
                wrong = np.bitwise_count(difference).sum(axis=2, dtype=np.int64)
                bit_errors, block_errors = wrong.sum(axis=0), np.count_nonzero(wrong, axis=0)
        failed = blocks - decoded.sum(axis=0)
        return cls(
            direction, blocks, 8 * size, failed, bit_errors, block_errors, error_power, noise_power
        )


def uplink_reception(
    cell: Cell,
    records: NDArray[np.void],
    truth: NDArray[np.uint8] | None,
    symbols: NDArray[np.complex64] | None = None,
) -> Reception:
    """EVM is exact given the `truth` and the equalised `symbols`, and otherwise an estimate."""
    link = cell.uplink
    assert link is not None

    def mean(field: str) -> Powers:
        total: Powers = np.add.reduce(records[field], axis=0, dtype=np.float64)
        return total / len(records)

    # Decisions miss errors that are larger than the constellation's spacing. The weights predict
    # those, but miss a channel that varies within a group, which decisions do show.
    error = noise = np.maximum(
        mean("noise"), evm_power(mean("decision_error"), link.bits_per_point)
    )
    if truth is not None and symbols is not None:
        coded = blocks.encode_payload(link, truth, cell.scrambled)
        sent = blocks.fill_points(link, coded, cell.subcarriers)
        error = power(symbols - sent).mean(axis=(0, 2), dtype=np.float64)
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
        self._frames += 1
        self._blocks += reception.blocks
        self._bits += reception.blocks * reception.block_bits
        self._failed += reception.failed_blocks
        self._error += reception.error_power
        self._noise += reception.noise_power
        if reception.bit_errors is None or reception.block_errors is None:
            self._has_truth = False
        else:
            self._bit_errors += reception.bit_errors
            self._block_errors += reception.block_errors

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
