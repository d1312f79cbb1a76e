"""LDPC encoding of eight blocks at once: a byte holds one code bit of each, first block lowest.

The code and the method are those of `reference.ldpc`.
"""

from dataclasses import dataclass

import numpy as np

from megastation.kernels.code import CORE_ROWS, PUNCTURED_COLUMNS, Edge, LdpcCode
from megastation.kernels.cpu.call_table import WORKSPACE, Step, inside
from megastation.kernels.cpu.machine import LINE
from megastation.kernels.cpu.native import load
from megastation.kernels.cpu.vectors import I8, I64, Code, Ints, Octets, Value, Variable, integer
from megastation.kernels.interface import Place, aligned_bytes, round_up
from megastation.kernels.reference.bits import scrambler_mask
from megastation.kernels.verdict import core_total

SLICE = 8  # blocks in a byte


def parity_sums(code: LdpcCode) -> list[list[Edge]]:
    """Each parity column in turn, as a sum of shifted earlier columns."""
    rows, first = code.rows(), code.info_columns
    checks = [core_total(code), *rows[: CORE_ROWS - 1], *rows[CORE_ROWS:]]
    assert [check[-1][0] for check in checks] == list(range(first, code.columns))
    return [[(c, (shift - row[-1][1]) % code.z) for c, shift in row[:-1]] for row in checks]


@dataclass(frozen=True)
class Encode:
    """The encoder's kernel. `doubled` has each column twice over, so a shifted read never wraps.

    Columns are written in order and in whole vectors, so each overwrites what the last one spilled.
    """

    width: int

    def emit(
        self,
        code: Code,
        payload: Octets,
        result: Octets,
        doubled: Octets,
        word: Octets,
        padded: Octets,
        mask: Octets,
        starts: Ints,
        reads: Ints,
        blocks: Value,
        payload_bytes: Value,
        pitch: Value,
        z: Value,
        info_columns: Value,
        rows: Value,
        slice_bytes: Value,
    ) -> None:
        width, bits = self.width, integer(self.width)
        vectors = (z + (width - 1)) // width

        def double(column: Value) -> None:
            for copy in (0, 1):
                for v in code.loop(vectors):
                    source = (word + column * z + v * width).load(width)
                    (doubled + (column * 2 + copy) * z + v * width).store(source)

        for first in (i * SLICE for i in code.loop((blocks + (SLICE - 1)) // SLICE)):
            padded.clear_bytes(pitch * SLICE)
            for block in code.loop((blocks - first).min(SLICE)):
                own = payload + (first + block) * payload_bytes
                (padded + block * pitch).copy_bytes(own, payload_bytes)
            for i in code.loop((info_columns * z + (width - 1)) // width):
                sliced = code.constant(0, I8, width)
                for n in range(SLICE):
                    ones = (padded + pitch * n).view(bits)[i] ^ mask.view(bits)[i]
                    sliced |= ones.truths(width).select(sliced.like(1 << n), 0)
                (word + i * width).store(sliced)
            for column in code.loop(info_columns):
                double(column)
            for row in code.loop(rows):
                for v in code.loop(vectors):
                    total = Variable(code.constant(0, I8, width))
                    for edge in code.loop(starts[row + 1].to(I64), starts[row]):
                        total.value ^= (doubled + reads[edge] + v * width).load(width)
                    (word + (info_columns + row) * z + v * width).store(total.value)
                with code.when(row < CORE_ROWS):
                    double(info_columns + row)
            out, sent = (
                result + first // SLICE * slice_bytes,
                info_columns + rows - PUNCTURED_COLUMNS,
            )
            out.copy_bytes(word + z * PUNCTURED_COLUMNS, sent * z)
            (out + sent * z).clear_bytes(slice_bytes - sent * z)


class Encoder:
    """From [block][byte] to [slice of eight blocks][sent bit], with zeros up to `bits`."""

    def __init__(
        self, width: int, code: LdpcCode, payload_bytes: int, bits: int, scrambled: bool
    ) -> None:
        self._address = load(Encode(width))
        self.slice_bytes = round_up(bits)
        sums = parity_sums(code)
        starts = np.cumsum([0, *map(len, sums)], dtype=np.int32)
        reads = np.array([2 * code.z * c + shift for row in sums for c, shift in row], np.int32)
        mask = aligned_bytes(round_up(code.info_bits // 8 + 8))
        if scrambled:
            mask[:payload_bytes] = scrambler_mask(payload_bytes)
        word = round_up(2 * code.z * (code.info_columns + CORE_ROWS)) + LINE
        padded = word + round_up(code.z * code.columns) + LINE
        self.workspace_bytes = padded + SLICE * mask.size
        self._memory = (
            WORKSPACE,
            inside(WORKSPACE, word),
            inside(WORKSPACE, padded),
            mask,
            starts,
            reads,
        )
        self._sizes = payload_bytes, mask.size, code.z, code.info_columns, code.parity_rows

    def result_bytes(self, blocks: int) -> int:
        return -(-blocks // SLICE) * self.slice_bytes

    def step(self, blocks: int, payload: Place, result: Place) -> Step:
        return self._address, payload, result, *self._memory, blocks, *self._sizes, self.slice_bytes
