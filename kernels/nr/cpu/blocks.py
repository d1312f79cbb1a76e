"""`nr/coding.py` around the LDPC encoder and decoder: CRCs, code blocks and the circular buffer.

The encoder and decoder keep a byte's first bit lowest, and a transport block has it highest. A code
block goes through all its steps at once, so that it stays in the first-level cache.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from megastation.kernels.code import PUNCTURED_COLUMNS
from megastation.kernels.cpu.encoder import SLICE
from megastation.kernels.cpu.min_sum import BIT, DecoderArguments
from megastation.kernels.cpu.vectors import (
    I8,
    I32,
    I64,
    Code,
    Index,
    Ints,
    Longs,
    Octets,
    Pointer,
    Value,
    Variable,
)
from megastation.kernels.nr.cpu.arithmetic import counting
from megastation.kernels.nr.cpu.graphs import TOTAL, Graph, GraphTables, entry_of, info_columns
from megastation.kernels.nr.cpu.points import Users
from megastation.kernels.nr.cpu.rows import Row, Rows, invoke
from megastation.kernels.nr.cpu.uci import uci_llrs
from megastation.kernels.nr.records import MEASURED, VERDICT
from megastation.kernels.nr.slot import LLR_CLIP, SOFT_CLIP
from megastation.kernels.verdict import EVIDENCE_BITS, LEAST_DOUBT_BITS

CRC_SLICES = 8
WORD_BYTES = 1152  # enough for the longest code block's information bits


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
    """One CRC for each (table of `crc_slices`, first state). Two at once take as long as one."""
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


class Crcs(NamedTuple):
    short: Ints
    long: Ints
    of_blocks: Ints

    def of(self, user: Row) -> tuple[Pointer, Pointer]:
        """The tables of the transport block's CRC, and of the CRC that a code block ends in."""
        whole = self.short.unless(user.crc_bits > 16, self.long)
        return whole, whole.unless(user.blocks > 1, self.of_blocks)


def _runs(
    code: Code, user: Row, block: Value, planes: Pointer
) -> Iterator[tuple[Value, Pointer, Value]]:
    """A loop over the stretches of the planes that are also stretches of a code block's buffer:
    each one's place in the buffer, its address in the planes and its length."""
    longer, filler, fillers = block - user.short_blocks, user.first_filler, user.fillers
    count, lap = (
        user.short_points + (longer > -1).select(user.layers, 0),
        user.buffer_bits - fillers,
    )
    first = planes + user.at.llrs + block * user.short_points + longer.max(0) * user.layers
    place = Variable(user.buffer_starts[user.rv] % lap)
    for bit in code.loop(user.bits):
        done = Variable(code.index(0))
        for _ in code.until(lambda: done.value.equals(count)):  # noqa: B023
            is_before = place.value < filler
            length = (count - done.value).min(is_before.select(filler, lap) - place.value)
            yield (
                is_before.select(place.value, place.value + fillers),
                first + bit * user.plane_pitch + done.value,
                length,
            )
            done.value += length
            place.value = (place.value + length < lap).select(place.value + length, 0)


def _recover(
    code: Code, user: Row, block: Value, planes: Pointer, buffer: Pointer, width: int
) -> None:
    """Adds a code block's LLRs to its buffer. It rewrites up to a vector beyond, unchanged."""

    def add(target: Pointer, new: Value) -> None:
        target.store(target.load(width).intrinsic("sadd.sat", new).max(-SOFT_CLIP))

    for place, source, length in _runs(code, user, block, planes):
        for first in (v * width for v in code.loop(length // width)):
            add(buffer + place + first, (source + first).load(width))
        whole, rest = length // width * width, (length % width).to(I8).spread(width)
        add(
            buffer + place + whole,
            (counting(code, width).to(I8) < rest).select((source + whole).load(width), 0),
        )


def _rows(user: Row) -> Value:
    """The parity rows to use: for a fresh block only those that were sent, and otherwise all."""
    return (user.rv.equals(0) & (user.new_data > 0)).select(user.fresh_rows, user.all_rows)  # type: ignore[no-any-return]


def _sent_bits(user: Row, rows: Value) -> Value:
    return (info_columns(user) + rows - PUNCTURED_COLUMNS) * user.z  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Combine:
    width: int

    def emit(
        self, code: Code, users: Users, planes: Octets, earlier: Octets, result: Octets
    ) -> None:
        for _, user in users.each(code):
            size = user.buffer_bits
            for block in code.loop(user.blocks):
                first = user.at.soft + block * size
                (result + first).clear_bytes(size + self.width)
                with code.when(user.new_data.equals(0)):
                    (result + first).copy_bytes(earlier + first, size)
                _recover(code, user, block, planes, result + first, self.width)


class Decoding(NamedTuple):
    kernels: Longs  # `MinSum`, by base graph
    codes: Ints
    iterations: Value
    early_stop: Value
    zeros: Octets
    tables: GraphTables
    soft: Octets
    word: Octets
    beliefs: Octets
    messages: Octets
    decisions: Octets
    packed: Octets


@dataclass(frozen=True)
class Decode:
    width: int

    def emit(
        self,
        code: Code,
        users: Users,
        on: Decoding,
        crcs: Crcs,
        measured: Octets,
        planes: Octets,
        combined: Octets,
        result: Octets,
    ) -> None:
        """`combined` is null without HARQ."""
        laid_out, flags = Variable(code.index(0)), code.local(I8, 3)
        flags[0] = code.constant(1, I8)
        for number, user in users.each(code):
            rows, record = _rows(user), result + user.at.record
            graph, kind = (
                Graph(code, on.codes, user, rows, self.width),
                (rows << 16) + user.z * 2 + user.base_graph,
            )
            with code.when(kind.differs(laid_out.value)):
                laid_out.value = kind
                graph.lay_out(on.tables)
            record.clear_bytes(VERDICT.itemsize)
            record.copy_bytes(vars(Rows(measured, MEASURED)[number])["place"], MEASURED.itemsize)
            verdict, (whole_crc, block_crc), whole = (
                Row(record, VERDICT),
                crcs.of(user),
                Variable(code.index(0)),
            )
            share, size = user.share_bytes, user.block_bytes
            for block in code.loop(user.blocks):
                self._prepare(code, user, block, _sent_bits(user, rows), planes, combined, on.soft)
                self._decode(code, user, rows, graph, on, flags)
                heard = Variable(flags[2])
                with code.when(heard.value.equals(0)):  # erasures decode to zeros, whose CRC holds
                    for byte in code.loop(size):
                        heard.value |= on.word[byte]
                check, whole.value = _crcs(
                    code, on.word, share, (block_crc, 0), (whole_crc, whole.value)
                )
                check = _crc(code, block_crc, on.word + share, size - share, check)
                verdict.failed_blocks += (check.differs(0) | heard.value.equals(0)).to(I64)
                verdict.iterations = verdict.iterations.to(I8).intrinsic("umax", flags[1])
                own = share.min(user.payload_bytes - block * share)
                _reverse(code, on.word, record + VERDICT.itemsize + block * share, own, self.width)
            record_uci = record + VERDICT.itemsize + user.payload_bytes
            record_uci.copy_bytes(uci_llrs(user, planes), user.uci_llrs)
            verdict.decoded = (verdict.failed_blocks | whole.value).equals(0)

    def _prepare(
        self,
        code: Code,
        user: Row,
        block: Value,
        sent: Value,
        planes: Pointer,
        combined: Pointer,
        soft: Pointer,
    ) -> None:
        """Write the decoder's input: clipped LLRs, with the filler bits as certain zeros."""
        width, bits, has_harq = (
            self.width,
            sent.min(user.buffer_bits),
            combined.address().differs(0),
        )
        with code.when(~has_harq):
            soft.clear_bytes(bits)
            _recover(code, user, block, planes, soft, width)
        source = soft.unless(has_harq, combined + user.at.soft + block * user.buffer_bits)
        for first in (v * width for v in code.loop((bits + (width - 1)) // width)):
            (soft + first).store((source + first).load(width).clip(-LLR_CLIP, LLR_CLIP))
        (soft + bits).clear_bytes(sent + 2 * width - bits)
        fillers = soft + user.first_filler
        code.call("memset", I64, fillers, code.constant(SOFT_CLIP, I32), user.fillers)

    def _decode(
        self, code: Code, user: Row, rows: Value, graph: Graph, on: Decoding, flags: Pointer
    ) -> None:
        parity = (rows - PUNCTURED_COLUMNS) * user.z
        doubt = ((parity - EVIDENCE_BITS) * BIT).max(round(BIT * LEAST_DOUBT_BITS))
        job: dict[str, Index | Pointer] = {
            **{name: getattr(on, name) for name in DecoderArguments._fields if name in on._fields},
            **on.tables._asdict(),
            "heard": flags,
            "used": flags + 1,
            "decoded": flags + 2,
            "payload": on.word,
            "mask": on.zeros,
            "starts": graph.starts.place,
            "blocks": 1,
            "batch_bytes": 0,
            "payload_bytes": user.block_bytes,
            "packed_pitch": WORD_BYTES,
            "rows": rows,
            "column_bytes": user.z,
            "vectors": graph.vectors,
            "has_fallback": graph.has_fallback,
            "most_doubt": (graph.is_short > 0).select(doubt, -1),
        }
        invoke(
            code, on.kernels[user.base_graph - 1], *(job[name] for name in DecoderArguments._fields)
        )


class Encoding(NamedTuple):
    kernel: Value  # `encoder.Encode`
    codes: Ints  # its starts, for every row, and then its reads
    zeros: Octets
    whole: Octets  # the transport block and its CRC
    words: Octets  # this and the next have a slice of code blocks
    sliced: Octets
    doubled: Octets
    word: Octets
    padded: Octets


@dataclass(frozen=True)
class Encode:
    """From transport blocks to planes. A CRC is stored as a whole word, so it needs spare bytes."""

    width: int

    def emit(
        self, code: Code, users: Users, on: Encoding, crcs: Crcs, payloads: Octets, planes: Octets
    ) -> None:
        for _, user in users.each(code):
            (whole_crc, block_crc), size, share = crcs.of(user), user.block_bytes, user.share_bytes
            _reverse(code, payloads + user.at.payload, on.whole, user.payload_bytes, self.width)
            (on.whole + user.payload_bytes).store(
                _crc(code, whole_crc, on.whole, user.payload_bytes).to(I32)
            )
            rows, starts = _rows(user), entry_of(on.codes, user).place
            for first in (n * SLICE for n in code.loop((user.blocks + (SLICE - 1)) // SLICE)):
                count = (user.blocks - first).min(SLICE)
                for block in code.loop(count):
                    word = on.words + block * size
                    word.copy_bytes(on.whole + (first + block) * share, share)
                    (word + share).store(_crc(code, block_crc, word, share).to(I32))
                memory = on.words, on.sliced, on.doubled, on.word, on.padded, on.zeros
                sizes = (
                    count,
                    size,
                    WORD_BYTES,
                    user.z,
                    info_columns(user),
                    rows,
                    _sent_bits(user, rows),
                )
                invoke(code, on.kernel, *memory, starts, starts + TOTAL + 1, *sizes)
                for block in code.loop(count):
                    self._match(code, user, first + block, on.sliced, planes)

    def _match(self, code: Code, user: Row, block: Value, sliced: Pointer, planes: Pointer) -> None:
        """Rate matching. Each run overwrites what the last one's whole vectors spilled."""
        width = self.width
        own = (code.index(1) << block % SLICE).to(I8).spread(width)
        for place, target, length in _runs(code, user, block, planes):
            for first in (v * width for v in code.loop((length + (width - 1)) // width)):
                (target + first).store((sliced + place + first).load(width) & own)
