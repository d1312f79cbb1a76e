"""Layered offset min-sum in int8, on a batch of blocks that share each vector.

The kernel is compiled for a base graph and a batch size. `Layers` supplies the rest as tables.

It follows `reference.ldpc`. A block's *doubt* is -log2 P(word), as in `kernels.verdict`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import xor
from typing import NamedTuple

from megastation.kernels.code import LdpcCode
from megastation.kernels.cpu.layers import LOADED, core_edges
from megastation.kernels.cpu.machine import Machine
from megastation.kernels.cpu.vectors import (
    I8,
    I32,
    I64,
    Code,
    Ints,
    Octets,
    Pointer,
    Value,
    Variable,
    integer,
)
from megastation.kernels.verdict import LLR_SCALE

LLR_CLIP = 31  # more lets overconfident errors outvote the checks; less costs high code rates
OFFSET = 2
WORD = 64  # decisions of each block that are packed at a time
BIT = 256  # counts in one bit of doubt
DOUBT_PER_COUNT = round(BIT / math.log(2) / LLR_SCALE)


class DecoderArguments(NamedTuple):
    soft: Octets  # [batch][sent bit][block in the batch]
    heard: Octets  # [block]; 0 marks a silent user, whose verdict is then false
    payload: Octets  # [block][byte]
    used: Octets  # [block]: iterations
    decoded: Octets  # [block]
    beliefs: Octets
    messages: Octets  # [row][vector][edge]
    decisions: Octets  # [information bit][block in the batch], as signs
    packed: Octets  # [block in the batch][byte]
    zeros: Octets  # the messages before the first iteration
    mask: Octets  # to descramble with
    starts: Ints  # this and the next four are those of `Layers`
    reads: Ints
    writes: Ints
    sum_starts: Ints
    sum_reads: Ints
    blocks: Value
    batch_bytes: Value
    payload_bytes: Value
    packed_pitch: Value
    rows: Value
    column_bytes: Value
    vectors: Value
    has_fallback: Value  # whether the total of the core rows may decide after the last iteration
    most_doubt: Value  # negative where the core checks alone decide
    iterations: Value
    early_stop: Value


@dataclass(frozen=True)
class MinSum:
    """The decoder's kernel. A set of the batch's blocks is an int64 with a bit for each."""

    machine: Machine
    graph: LdpcCode  # a code's `whole_graph`
    batch: int

    @property
    def _core_columns(self) -> int:
        return self.graph.info_columns + self.graph.core_rows

    def emit(self, code: Code, job: DecoderArguments) -> None:
        for batch in code.loop((job.blocks + (self.batch - 1)) // self.batch):
            first = batch * self.batch
            count = (job.blocks - first).min(self.batch)
            soft = job.soft + batch * job.batch_bytes
            pending = Variable((code.index(1) << count) - 1)
            self._load(code, job, soft)
            for iteration in code.loop(job.iterations):
                with code.when(pending.value.differs(0)):
                    self._iterate(code, job, soft, iteration)
                    is_last = iteration.equals(job.iterations - 1)
                    with code.when(is_last | job.early_stop.differs(0)):
                        good = self._judge(code, job, soft, pending.value, is_last)
                        for block in code.loop(count):
                            with code.when((pending.value >> block & 1).differs(0)):
                                verdict = (good >> block).to(I8) & job.heard[first + block]
                                job.decoded[first + block] = verdict
                                job.used[first + block] = (iteration + 1).to(I8)
                        pending.value &= ~good
            self._pack(code, job)
            for block in code.loop(count):
                out = job.payload + (first + block) * job.payload_bytes
                out.copy_bytes(job.packed + block * job.packed_pitch, job.payload_bytes)

    def _channel(self, job: DecoderArguments, soft: Pointer, column: Value, vector: Value) -> Value:
        start = (column - self.graph.punctured_columns) * job.column_bytes
        return (soft + start + vector * self.machine.width).load(self.machine.width)

    def _load(self, code: Code, job: DecoderArguments, soft: Pointer) -> None:
        width, columns = self.machine.width, self._core_columns
        punctured = self.graph.punctured_columns
        for column in code.loop(columns):
            buffer = job.beliefs + (LOADED * columns + column) * (job.vectors + 1) * width
            for v in code.loop(job.vectors):
                values = self._channel(job, soft, column.max(punctured), v)
                (buffer + v * width).store((column > punctured - 1).select(values, 0))
            (buffer + job.column_bytes).store(buffer.load(width))

    def _iterate(self, code: Code, job: DecoderArguments, soft: Pointer, iteration: Value) -> None:
        degrees = [len(row) for row in core_edges(self.graph)]
        core = self.graph.core_rows
        kinds = sorted({(degree, row >= core) for row, degree in enumerate(degrees)})
        for row in code.loop(job.rows):
            degree = job.starts[row + 1] - job.starts[row]
            for kind, has_parity in kinds:
                with code.when(degree.equals(kind) & (row > core - 1).equals(has_parity)):
                    self._update_row(code, job, soft, iteration, row, kind, has_parity)

    def _update_row(
        self,
        code: Code,
        job: DecoderArguments,
        soft: Pointer,
        iteration: Value,
        row: Value,
        degree: int,
        has_parity: bool,
    ) -> None:
        width, first = self.machine.width, job.starts[row].to(I64)
        table = (iteration > 0).select(job.starts[job.rows].to(I64), 0)
        reads = job.reads + (table + first) * job.vectors
        writes = [job.writes[first + edge].to(I64) for edge in range(degree)]
        for v in code.loop(job.vectors):
            new = job.messages + (first * job.vectors + v * degree) * width
            old = new.unless(iteration.equals(0), job.zeros)
            inputs = []
            for edge in range(degree):
                belief = (job.beliefs + reads[v * degree + edge]).load(width)
                inputs.append(belief.intrinsic("ssub.sat", (old + edge * width).load(width)))
            column = row + self.graph.info_columns
            parity = [self._channel(job, soft, column, v)] if has_parity else []
            messages = check_messages(inputs + parity)
            for edge, (x, message) in enumerate(zip(inputs, messages, strict=False)):
                belief = x.intrinsic("sadd.sat", message)
                # Only what saturation let in may be taken out again, or strong beliefs wear away.
                (new + edge * width).store(belief - x)
                (job.beliefs + v * width + writes[edge]).store(belief)
        for write in writes:
            (job.beliefs + write + job.column_bytes).store((job.beliefs + write).load(width))

    def _sum(self, code: Code, job: DecoderArguments, number: Value, vector: Value) -> Value:
        """One vector of a parity sum of `Layers`. A lane is negative if its sum is odd."""
        first = job.sum_starts[number].to(I64)
        degree = job.sum_starts[number + 1].to(I64) - first
        reads = job.sum_reads + first * job.vectors + vector * degree
        total = Variable(code.constant(0, I8, self.machine.width))
        for edge in code.loop(degree):
            total.value ^= (job.beliefs + reads[edge]).load(self.machine.width)
        return total.value

    def _in_column(self, job: DecoderArguments, vector: Value) -> Value:
        """The lanes of a vector that lie before the column's end, as bits."""
        width = self.machine.width
        spare = ((vector + 1) * width - job.column_bytes).max(0)
        return ~(job.vectors.like(-2) << (width - 1 - spare))

    def _blocks(self, lanes: Value) -> Value:
        """The blocks that own any of these lanes."""
        for shift in (32, 16, 8, 4, 2, 1):
            if self.batch <= shift < self.machine.width:
                lanes |= lanes >> shift
        return lanes & (1 << self.batch) - 1

    def _judge(
        self, code: Code, job: DecoderArguments, soft: Pointer, pending: Value, is_last: Value
    ) -> Value:
        """The pending blocks that are now good. Decisions are kept whenever a block may end."""
        width, good = self.machine.width, Variable(pending)
        for row, edges in enumerate(core_edges(self.graph)[: self.graph.core_rows]):
            with code.when(good.value.differs(0)):
                odd = Variable(code.index(0))
                for v in code.loop(job.vectors):
                    reads = job.sum_reads + job.sum_starts[row].to(I64) * job.vectors
                    places = (job.beliefs + reads[v * len(edges) + e] for e in range(len(edges)))
                    signs = reduce(xor, (place.load(width) for place in places))
                    odd.value |= (signs < 0).bits() & self._in_column(job, v)
                good.value &= ~self._blocks(odd.value)
        with code.when(is_last & job.has_fallback.differs(0) & good.value.differs(pending)):
            # The weak core parity bits settle last, and they cancel in the total of the core rows.
            odd, total = Variable(code.index(0)), job.rows + self._core_columns
            for v in code.loop(job.vectors):
                odd.value |= (self._sum(code, job, total, v) < 0).bits() & self._in_column(job, v)
            good.value = pending & ~self._blocks(odd.value)
        with code.when(good.value.differs(0) | is_last):
            good.value &= ~self._keep_decisions(code, job, pending)
        with code.when(good.value.differs(0) & (job.most_doubt > -1)):
            good.value &= ~self._doubtful(code, job, soft)
        return good.value

    def _keep_decisions(self, code: Code, job: DecoderArguments, blocks: Value) -> Value:
        """Save these blocks' decisions. Returns those that are erased: an undecided bit, and no 1.

        Such blocks must fail, although they satisfy every check.
        """
        width, undecided, ones = self.machine.width, *(Variable(code.index(0)) for _ in range(2))
        chosen = blocks.truths(self.batch).shuffle([lane % self.batch for lane in range(width)])
        reads = job.sum_reads + job.sum_starts[self.graph.core_rows].to(I64) * job.vectors
        for v in code.loop(job.vectors):
            in_column = self._in_column(job, v)
            kept = chosen & in_column.truths(width)
            least, signs = (Variable(code.constant(n, I8, width)) for n in (1, 0))
            for column in code.loop(self.graph.info_columns):
                belief = (job.beliefs + reads[column * job.vectors + v]).load(width)
                place = job.decisions + column * job.column_bytes + v * width
                place.store(kept.select(belief, place.load(width)))
                least.value = least.value.intrinsic("umin", belief)
                signs.value |= belief
            undecided.value |= least.value.equals(0).bits() & in_column
            ones.value |= (signs.value < 0).bits() & in_column
        return self._blocks(undecided.value) & ~self._blocks(ones.value)

    def _doubtful(self, code: Code, job: DecoderArguments, soft: Pointer) -> Value:
        """The blocks whose code word the channel makes too unlikely: -log2 P(word) is too large."""
        width = self.machine.width
        total = Variable(code.constant(0, I32, width))
        for column in code.loop(job.rows + self.graph.info_columns, self.graph.punctured_columns):
            for v in code.loop(job.vectors):
                llr = self._channel(job, soft, column, v)
                differs = (llr ^ self._sum(code, job, column + self.graph.core_rows, v)) < 0
                # log2(1 + exp(-|llr|)) is close to (1 - |llr| / 8)^6.
                size = abs(llr).to(I32)
                rest = (8 * LLR_SCALE - size).max(0)
                cube = rest * rest * rest
                doubt = (cube * cube >> 22) + differs.select(size * DOUBT_PER_COUNT, 0)
                total.value += self._in_column(job, v).truths(width).select(doubt, 0)
        sums = total.value
        while (half := sums.lanes // 2) >= self.batch:
            sums = sums.shuffle(range(half)) + sums.shuffle(range(half, 2 * half))
        return (sums > job.most_doubt.to(I32).spread(self.batch)).bits()

    def _pack(self, code: Code, job: DecoderArguments) -> None:
        """Pack the decisions, in place, into each block's descrambled bytes, low bit first."""
        batch, bits = self.batch, max(8, self.machine.width // self.batch)
        by_block = [bit * batch + block for block in range(batch) for bit in range(bits)]
        size, pieces = len(by_block), WORD // bits
        by_word = [piece * batch + block for block in range(batch) for piece in range(pieces)]
        count = (job.payload_bytes * 8 + (WORD - 1)) // WORD
        for i in code.loop(count * pieces):
            signs = (job.decisions + i * size).load(size).shuffle(by_block) < 0
            job.decisions.view(integer(size))[i] = signs.view(integer(size))
        for i in code.loop(count):
            mixed = (job.decisions.view(integer(bits)) + i * len(by_word)).load(len(by_word))
            words = mixed.shuffle(by_word).view(I64, batch)
            for block in range(batch):
                own = (job.packed + block * job.packed_pitch).view(I64)
                own[i] = words.lane(block) ^ job.mask.view(I64)[i]


def _two_least(sizes: list[Value]) -> tuple[Value, Value]:
    def lower(a: Value, b: Value) -> Value:
        return a.intrinsic("umin", b)

    def higher(a: Value, b: Value) -> Value:
        return a.intrinsic("umax", b)

    if len(sizes) > 6:  # two chains wait half as long as one
        (a, a2), (b, b2) = _two_least(sizes[::2]), _two_least(sizes[1::2])
        return lower(a, b), lower(lower(a2, b2), higher(a, b))
    least, second = lower(*sizes[:2]), higher(*sizes[:2])
    for size in sizes[2:]:
        least, second = lower(least, size), lower(second, higher(least, size))
    return least, second


def check_messages(inputs: list[Value]) -> Iterator[Value]:
    """For each input, the least size among the others less the offset, with their joint sign."""
    sizes = [abs(x) for x in inputs]  # to be read as unsigned: that of -128 is 128
    least, second = _two_least(sizes)
    signs = reduce(xor, inputs)
    # An edge's own size, capped at `second`, is whichever of the two it must not be sent.
    both = least.intrinsic("uadd.sat", second).intrinsic("usub.sat", OFFSET)
    for x, size in zip(inputs, sizes, strict=True):
        others = both.intrinsic("usub.sat", size.intrinsic("umin", second))
        yield others.negated_by(signs ^ x)
