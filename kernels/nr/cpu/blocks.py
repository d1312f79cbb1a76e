"""Around the LDPC encoder and decoder: CRCs, code blocks and the circular buffer.

Those two keep a byte's first bit lowest, and a transport block has it highest.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from megastation.kernels.cpu.encoder import SLICE
from megastation.kernels.cpu.vectors import (
    I8,
    I32,
    I64,
    Code,
    Index,
    Ints,
    Octets,
    Pointer,
    Value,
    Variable,
)
from megastation.kernels.nr.slot import LLR_CLIP, SOFT_CLIP

CRC_SLICES = 8
RUN_WORDS = 4


def _pieces(code: Code, count: Value, width: int) -> Iterator[tuple[Value, int]]:
    """Cover a range exactly, with vectors and then scalars: each piece's start and lanes."""
    for vector in code.loop(count // width):
        yield vector * width, width
    for index in code.loop(count, count // width * width):
        yield index, 0


def _reverse(code: Code, source: Pointer, target: Pointer, count: Value, width: int) -> None:
    for first, lanes in _pieces(code, count, width):
        (target + first).store((source + first).load(lanes).intrinsic("bitreverse"))


def _crcs(code: Code, data: Pointer, count: Value, *checks: tuple[Pointer, Index]) -> list[Value]:
    """For each table from `crc_slices` and first state. Side by side, two take as long as one."""
    states = [(table, Variable(code.index(start))) for table, start in checks]
    for first, lanes in _pieces(code, count, CRC_SLICES):
        for table, state in states:
            if lanes:
                word, total = (data + first).view(I64)[0] ^ state.value, code.index(0)
                for i in range(lanes):
                    total ^= table[(word >> 8 * i & 255) + 256 * (lanes - 1 - i)].to(I64)
                state.value = total
            else:
                byte = (data[first].to(I64) ^ state.value) & 255
                state.value = state.value >> 8 ^ table[byte].to(I64)
    return [state.value for _, state in states]


def _crc(code: Code, table: Pointer, data: Pointer, count: Value, start: Index = 0) -> Value:
    return _crcs(code, data, count, (table, start))[0]


class Blocks(NamedTuple):
    """Sizes are in bytes."""

    words: Octets  # [code block][byte], each with its CRC
    number: Value
    size: Value
    share: Value  # what a code block holds of the transport block and its CRC
    payload: Octets
    payload_bytes: Value
    whole_crc: Ints
    block_crc: Ints  # with a single code block, the same as `whole_crc`


@dataclass(frozen=True)
class Segment:
    width: int

    def emit(self, code: Code, blocks: Blocks, whole: Octets) -> None:
        """A CRC is stored as a whole word, so `whole` and `words` each need spare bytes."""
        _reverse(code, blocks.payload, whole, blocks.payload_bytes, self.width)
        check = _crc(code, blocks.whole_crc, whole, blocks.payload_bytes)
        (whole + blocks.payload_bytes).store(check.to(I32))
        for block in code.loop(blocks.number):
            word = blocks.words + block * blocks.size
            word.copy_bytes(whole + block * blocks.share, blocks.share)
            (word + blocks.share).store(_crc(code, blocks.block_crc, word, blocks.share).to(I32))


@dataclass(frozen=True)
class Assemble:
    width: int

    def emit(
        self,
        code: Code,
        blocks: Blocks,
        used: Octets,
        satisfied: Octets,
        failed_blocks: Ints,
        iterations: Octets,
        decoded: Octets,
    ) -> None:
        failed, whole = Variable(code.index(0)), Variable(code.index(0))
        most = Variable(code.constant(0, I8))
        for block in code.loop(blocks.number):
            word, done = blocks.words + block * blocks.size, block * blocks.share
            heard = Variable(satisfied[block])
            with code.when(heard.value.equals(0)):  # erasures decode to zeros, whose CRC holds
                for byte in code.loop(blocks.size):
                    heard.value |= word[byte]
            checks = (blocks.block_crc, 0), (blocks.whole_crc, whole.value)
            check, whole.value = _crcs(code, word, blocks.share, *checks)
            rest = word + blocks.share, blocks.size - blocks.share
            check = _crc(code, blocks.block_crc, *rest, check)
            failed.value += (check.differs(0) | heard.value.equals(0)).to(I64)
            most.value = most.value.intrinsic("umax", used[block])
            own = blocks.share.min(blocks.payload_bytes - done)
            _reverse(code, word, blocks.payload + done, own, self.width)
        failed_blocks[0], iterations[0] = failed.value.to(I32), most.value
        decoded[0] = (failed.value | whole.value).equals(0).to(I8)


class Runs(NamedTuple):
    """Stretches of the planes that are also stretches of a code block's buffer."""

    planes: Octets
    buffers: Octets
    buffer_pitch: Value
    rv: Octets
    starts: Ints  # by redundancy version, its first run
    table: Ints  # [run][code block, place in its buffer, place in the planes, length]

    def each(self, code: Code) -> Iterator[tuple[Value, Value, Pointer, Value]]:
        rv = self.rv[0] & 3
        for run in code.loop(self.starts[rv + 1], self.starts[rv]):
            block, place, plane, length = (
                self.table[run * RUN_WORDS + i].to(I64) for i in range(RUN_WORDS)
            )
            yield block, place, self.planes + plane, length


@dataclass(frozen=True)
class Recover:
    """Adds LLRs to the buffers, and touches no other byte of them."""

    width: int

    def emit(self, code: Code, runs: Runs) -> None:
        for block, place, source, length in runs.each(code):
            target = runs.buffers + block * runs.buffer_pitch + place
            for first, lanes in _pieces(code, length, self.width):
                earlier, new = ((start + first).load(lanes) for start in (target, source))
                (target + first).store(earlier.intrinsic("sadd.sat", new).max(-SOFT_CLIP))


@dataclass(frozen=True)
class Match:
    """The buffers are the encoder's slices. Each run covers what the one before it ran over."""

    width: int

    def emit(self, code: Code, runs: Runs) -> None:
        width = self.width
        for block, place, target, length in runs.each(code):
            source = runs.buffers + block // SLICE * runs.buffer_pitch + place
            own = (code.index(1) << block % SLICE).to(I8).spread(width)
            for first in (v * width for v in code.loop((length + (width - 1)) // width)):
                (target + first).store((source + first).load(width) & own)


@dataclass(frozen=True)
class Prepare:
    """From buffers to the decoder's input, perhaps in place: clipped, with certain fillers."""

    width: int

    def emit(
        self,
        code: Code,
        buffers: Octets,
        buffer_pitch: Value,
        soft: Octets,
        soft_pitch: Value,
        blocks: Value,
        bits: Value,
        first_filler: Value,
        fillers: Value,
    ) -> None:
        for block in code.loop(blocks):
            source, target = buffers + block * buffer_pitch, soft + block * soft_pitch
            for first, lanes in _pieces(code, bits, self.width):
                (target + first).store((source + first).load(lanes).clip(-LLR_CLIP, LLR_CLIP))
            (target + bits).clear_bytes(soft_pitch - bits)
            for first, lanes in _pieces(code, fillers, self.width):
                (target + first_filler + first).store(code.constant(SOFT_CLIP, I8, lanes))
