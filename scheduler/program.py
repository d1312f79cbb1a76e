"""A program: one frame's DAG, analysed once and flattened into tables that every frame shares.

Instruction i writes operand i. A set of instructions, or of operands, is an integer's bits.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from enum import StrEnum
from itertools import groupby


class Opcode(StrEnum):
    LOAD = "Load"
    PILOT_FFT = "PilotFFT"
    ZF = "ZF"
    UP_FFT = "UpFFT"
    EQ_DEMODUL = "EqDemodul"
    DECODE = "Decode"
    ENCODE = "Encode"
    MODUL = "Modul"
    PRECODE = "Precode"
    IFFT = "iFFT"
    STORE = "Store"


def bits(indices: Iterable[int]) -> int:
    """A set of indices as a bit mask."""
    return sum(1 << i for i in set(indices))


def members(mask: int) -> Iterator[int]:
    """The indices in a bit mask, from the lowest."""
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


@dataclass(frozen=True, eq=False)
class Node:
    """An instruction of a program under construction."""

    opcode: str
    symbol: int
    part: int
    sources: tuple["Node", ...]
    strand: int


@dataclass(frozen=True, slots=True, eq=False)
class Span:
    """A range of consecutive instructions, `start` to `stop - 1`, and what crosses its edges.

    It is some of one strand, or whole strands. A chain is a span that runs on a device.
    """

    start: int
    stop: int
    symbol: int  # the last of its symbols
    mask: int  # its own instructions
    inputs: tuple[int, ...]  # operands read here and written elsewhere, in the order of use
    input_mask: int
    # Where it meets other symbols' results, such as the weights: the first instruction after
    # `start` that reads one of `inputs`. It is `start` if there is none.
    meeting: int
    export_mask: int  # operands written here and read elsewhere; a device may discard the rest


class Program:
    """Instructions in topological order, cut into strands.

    A strand is the longest run that forms one chain, unless a policy joins several. It belongs to
    one symbol, and starts no earlier than that symbol arrives.
    """

    def __init__(self, nodes: Sequence[Node], symbols: int, frame_seconds: float) -> None:
        index = {node: i for i, node in enumerate(nodes)}
        self.frame_seconds = frame_seconds
        self.opcodes = tuple(str(node.opcode) for node in nodes)
        self.symbol_of = tuple(node.symbol for node in nodes)
        self.part_of = tuple(node.part for node in nodes)
        self.sources = tuple(tuple(index[source] for source in node.sources) for node in nodes)
        self.edges = tuple(sorted({(s, i) for i, row in enumerate(self.sources) for s in row}))
        readers: list[list[int]] = [[] for _ in nodes]
        for source, reader in self.edges:
            readers[source].append(reader)
        self.readers = tuple(map(tuple, readers))
        self.mask = (1 << len(nodes)) - 1
        self.stores = tuple(i for i, name in enumerate(self.opcodes) if name == Opcode.STORE)
        self.store_mask = bits(self.stores)

        self._spans: dict[tuple[int, int], Span] = {}
        runs = [list(run) for _, run in groupby(range(len(nodes)), lambda i: nodes[i].strand)]
        self.strands = tuple(self.span(run[0], run[-1] + 1) for run in runs)
        self.whole = self.span(0, len(nodes))
        self.strand_of = tuple(s for s in self.strands for _ in range(s.start, s.stop))
        self.symbols = tuple(sorted(set(self.symbol_of)))
        self.strands_of = {
            symbol: tuple(s for s in self.strands if s.symbol == symbol) for symbol in self.symbols
        }
        self.air_time = {s: (s - self.symbols[0]) * frame_seconds / symbols for s in self.symbols}
        self.pilot_symbols = frozenset(n.symbol for n in nodes if n.opcode == Opcode.PILOT_FFT)

    def __len__(self) -> int:
        return len(self.opcodes)

    def name(self, index: int) -> tuple[str, int, int]:
        """The opcode, symbol and part of an instruction, which together choose its kernel."""
        return self.opcodes[index], self.symbol_of[index], self.part_of[index]

    def span(self, start: int, stop: int) -> Span:
        span = self._spans.get((start, stop))
        if span is None:
            span = self._spans[start, stop] = self._analyse(start, stop)
        return span

    def _analyse(self, start: int, stop: int) -> Span:
        inside = range(start, stop)
        outside = [[s for s in self.sources[i] if s < start] for i in inside]
        inputs = tuple(dict.fromkeys(s for row in outside for s in row))
        return Span(
            start,
            stop,
            max(self.symbol_of[start:stop]),
            mask=bits(inside),
            inputs=inputs,
            input_mask=bits(inputs),
            meeting=next((i for i, row in enumerate(outside[1:], start + 1) if row), start),
            export_mask=bits(i for i in inside if any(r >= stop for r in self.readers[i])),
        )

    def joined(self, seconds: Sequence[float], limit: float) -> tuple[Span, ...]:
        """The strands, with neighbours joined into spans that take up to `limit`.

        Unless all fit, a strand never joins one that it reads, whose other readers would wait.
        """
        if sum(seconds) <= limit:
            return (self.whole,)
        spans = [self.strands[0]]
        for strand in self.strands[1:]:
            last = spans[-1]
            if strand.input_mask & last.mask or sum(seconds[last.start : strand.stop]) > limit:
                spans.append(strand)
            else:
                spans[-1] = self.span(last.start, strand.stop)
        return tuple(spans)

    def longest_paths(self, seconds: Sequence[float]) -> list[float]:
        """The longest time from each instruction's start to the frame's end."""
        paths = [0.0] * len(self)
        for i in reversed(range(len(self))):
            paths[i] = seconds[i] + max([paths[r] for r in self.readers[i]], default=0.0)
        return paths


class ProgramBuilder:
    """Collects instructions, sources first."""

    def __init__(self) -> None:
        self._nodes: list[Node] = []
        self._strand = self._symbol = 0

    def strand(self, symbol: int) -> None:
        """Start a strand of this symbol; `add` appends to it."""
        self._strand += 1
        self._symbol = symbol

    def add(self, opcode: str, *sources: Node, part: int = 0) -> Node:
        node = Node(opcode, self._symbol, part, sources, self._strand)
        self._nodes.append(node)
        return node

    def build(self, symbols: int, frame_seconds: float) -> Program:
        """The program, without any instruction that leads to no Store."""
        useful = {node for node in self._nodes if node.opcode == Opcode.STORE}
        if not useful:
            raise ValueError("a program needs at least one Store")
        for node in reversed(self._nodes):
            if node in useful:
                useful.update(node.sources)
        return Program([node for node in self._nodes if node in useful], symbols, frame_seconds)
