"""The vector DSL: Python objects whose operators emit generic LLVM code.

A kernel is a function that runs once, at compile time. Its Python loops unroll and its lists live
in registers; `Code.loop` and `Code.when` make the loops and branches that remain at run time.
Products are fused only where `plus_product` says so, which keeps results alike at every width.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, Any, TypeAlias

from llvmlite import ir

from megastation.kernels.cpu.machine import LINE
from megastation.native.linker import target

Kind: TypeAlias = Any  # an LLVM type
I8, I32, I64 = (ir.IntType(bits) for bits in (8, 32, 64))
F32, F64, VOID = ir.FloatType(), ir.DoubleType(), ir.VoidType()


def integer(bits: int) -> Kind:
    return ir.IntType(bits)


@dataclass(frozen=True, eq=False)
class Value:
    """A scalar or a vector. A Python number beside it fills every lane."""

    code: Code
    raw: Any

    @property
    def lanes(self) -> int:
        """0 for a scalar."""
        return int(getattr(self.raw.type, "count", 0))

    @property
    def element(self) -> Kind:
        return getattr(self.raw.type, "element", self.raw.type)

    @property
    def is_float(self) -> bool:
        return self.element in (F32, F64)

    def like(self, other: Operand | Sequence[int]) -> Value:
        if isinstance(other, Value):
            return other
        return self.code.constant(other, self.element, self.lanes)

    def _apply(self, on_integers: str, on_floats: str, other: Operand) -> Value:
        operation = getattr(self.code.ir, on_floats if self.is_float else on_integers)
        return Value(self.code, operation(self.raw, self.like(other).raw))

    def _compare(self, relation: str, other: Operand) -> Value:
        compare = self.code.ir.fcmp_ordered if self.is_float else self.code.ir.icmp_signed
        return Value(self.code, compare(relation, self.raw, self.like(other).raw))

    def __add__(self, other: Operand) -> Value:
        return self._apply("add", "fadd", other)

    def __sub__(self, other: Operand) -> Value:
        return self._apply("sub", "fsub", other)

    def __mul__(self, other: Operand) -> Value:
        return self._apply("mul", "fmul", other)

    def __truediv__(self, other: Operand) -> Value:
        return self._apply("", "fdiv", other)

    def __floordiv__(self, other: Operand) -> Value:
        return self._apply("udiv", "", other)

    def __mod__(self, other: Operand) -> Value:
        return self._apply("urem", "", other)

    def __and__(self, other: Operand) -> Value:
        return self._apply("and_", "", other)

    def __or__(self, other: Operand) -> Value:
        return self._apply("or_", "", other)

    def __xor__(self, other: Operand) -> Value:
        return self._apply("xor", "", other)

    def __lshift__(self, other: Operand) -> Value:
        return self._apply("shl", "", other)

    def __rshift__(self, other: Operand) -> Value:
        return self._apply("ashr", "", other)

    __radd__, __rmul__ = __add__, __mul__

    def __rsub__(self, other: float) -> Value:
        return self.like(other) - self

    def __rtruediv__(self, other: float) -> Value:
        return self.like(other) / self

    def __invert__(self) -> Value:
        return self ^ -1

    def __neg__(self) -> Value:
        return Value(self.code, self.code.ir.fneg(self.raw)) if self.is_float else 0 - self

    def __abs__(self) -> Value:
        return self.intrinsic("fabs") if self.is_float else self.max(-self)

    def __lt__(self, other: Operand) -> Value:
        return self._compare("<", other)

    def __gt__(self, other: Operand) -> Value:
        return self._compare(">", other)

    def equals(self, other: Operand) -> Value:
        return self._compare("==", other)

    def differs(self, other: Operand) -> Value:
        return self._compare("!=", other)

    def __bool__(self) -> bool:
        raise TypeError("a Value is known only at run time; use Code.when or Value.select")

    def select(self, yes: Operand, no: Operand) -> Value:
        if not isinstance(yes, Value):
            if not isinstance(no, Value):
                raise TypeError("select needs a Value on one side, to know the result's type")
            yes = no.like(yes)
        return Value(self.code, self.code.ir.select(self.raw, yes.raw, yes.like(no).raw))

    def min(self, other: Operand) -> Value:
        return (self < other).select(self, other)

    def max(self, other: Operand) -> Value:
        return (self > other).select(self, other)

    def clip(self, low: float, high: float) -> Value:
        return self.max(low).min(high)

    def intrinsic(self, name: str, *others: Operand) -> Value:
        """A lane-wise LLVM intrinsic, such as `sqrt` or `sadd.sat`."""
        suffix = (f"v{self.lanes}" if self.lanes else "") + self.element.intrinsic_name
        return self.code.call(f"llvm.{name}.{suffix}", self.raw.type, self, *map(self.like, others))

    def plus_product(self, a: Value, b: Operand) -> Value:
        return a.intrinsic("fmuladd", b, self)

    def negated_by(self, signs: Value) -> Value:
        """Its negative where `signs` is negative. LLVM does not find AVX2's instruction for it."""
        if self.element == I8 and self.lanes == 32 and "+avx2" in target()[1].split(","):
            return self.code.call("llvm.x86.avx2.psign.b", self.raw.type, self, signs | 1)
        return (signs < 0).select(-self, self)

    def scaled_to_integer(self, scale: Operand) -> Value:
        """The nearest int32 to a product below 2^22, which adding 1.5 * 2^23 leaves in the bits."""
        return self.like(1.5 * 2**23).plus_product(self, scale).view(I32, self.lanes) - 0x4B400000

    def to(self, element: Kind) -> Value:
        """Convert integers. Truth values become 0 or 1."""
        if element == self.element:
            return self
        if element in (F32, F64):
            how = "sitofp"
        elif element.width < self.element.width:
            how = "trunc"
        else:
            how = "zext" if self.element.width == 1 else "sext"
        return Value(self.code, getattr(self.code.ir, how)(self.raw, _shaped(element, self.lanes)))

    def view(self, element: Kind, lanes: int = 0) -> Value:
        return Value(self.code, self.code.ir.bitcast(self.raw, _shaped(element, lanes)))

    def bits(self) -> Value:
        """A vector of truth values as an int64, with lane 0 in bit 0."""
        return Value(self.code, self.code.ir.zext(self.view(integer(self.lanes)).raw, I64))

    def truths(self, lanes: int) -> Value:
        """The inverse of `bits`."""
        return self.to(integer(lanes)).view(integer(1), lanes)

    def lane(self, index: int) -> Value:
        return Value(self.code, self.code.ir.extract_element(self.raw, I32(index)))

    def shuffle(self, order: Sequence[int], other: Value | None = None) -> Value:
        """Pick lanes, counting on through those of `other`."""
        second, picks = self if other is None else other, self.code.constant(order, I32, len(order))
        return Value(self.code, self.code.ir.shuffle_vector(self.raw, second.raw, picks.raw))

    def spread(self, lanes: int) -> Value:
        """A scalar in every lane."""
        return self.view(self.element, 1).shuffle([0] * lanes)


Operand: TypeAlias = Value | float
Index: TypeAlias = Value | int


def _shaped(element: Kind, lanes: int) -> Kind:
    return ir.VectorType(element, lanes) if lanes else element


def join(vectors: Sequence[Value]) -> Value:
    """A power of two of like vectors, end to end."""
    if len(vectors) == 1:
        return vectors[0]
    low, high = join(vectors[: len(vectors) // 2]), join(vectors[len(vectors) // 2 :])
    return low.shuffle(range(2 * low.lanes), high)


@dataclass(frozen=True, eq=False)
class Pointer:
    """An unchecked address. Offsets count elements, and indexing reads or writes a scalar."""

    code: Code
    raw: Any
    element: Kind

    def __add__(self, offset: Index) -> Pointer:
        step = offset.to(I64).raw if isinstance(offset, Value) else I64(offset)
        return Pointer(self.code, self.code.ir.gep(self.raw, [step]), self.element)

    def __getitem__(self, index: Index) -> Value:
        return (self + index).load(0)

    def __setitem__(self, index: Index, value: Value) -> None:
        (self + index).store(value)

    def view(self, element: Kind) -> Pointer:
        return Pointer(self.code, self.code.ir.bitcast(self.raw, element.as_pointer()), element)

    def address(self) -> Value:
        return Value(self.code, self.code.ir.ptrtoint(self.raw, I64))

    def unless(self, condition: Value, other: Pointer) -> Pointer:
        chosen = self.code.ir.select(condition.raw, other.raw, self.raw)
        return Pointer(self.code, chosen, self.element)

    def follow(self, index: Index, element: Kind) -> Pointer:
        """The address that a table of int64 holds at `index`."""
        return self.code.pointer(self[index], element)

    def load(self, lanes: int) -> Value:
        place = self.view(_shaped(self.element, lanes))
        return Value(self.code, self.code.ir.load(place.raw, align=1))

    def store(self, value: Value) -> None:
        self.code.ir.store(value.raw, self.view(value.raw.type).raw, align=1)

    def prefetch(self, level: int = 2) -> None:
        """Into that level of cache. It never faults, so it may point anywhere."""
        options = (self.code.constant(option, I32) for option in (0, 4 - level, 1))
        self.code.call("llvm.prefetch.p0", VOID, self.view(I8), *options)

    def copy_bytes(self, source: Pointer, size: Index) -> None:
        self.code.call("memcpy", I64, self.view(I8), source.view(I8), self.code.index(size))

    def clear_bytes(self, size: Index) -> None:
        zero = self.code.constant(0, I32)
        self.code.call("memset", I64, self.view(I8), zero, self.code.index(size))


# A kernel's parameters are integers (`Value`) and these.
Octets: TypeAlias = Annotated[Pointer, I8]
Ints: TypeAlias = Annotated[Pointer, I32]
Longs: TypeAlias = Annotated[Pointer, I64]
Floats: TypeAlias = Annotated[Pointer, F32]
Rest: TypeAlias = Annotated[Pointer, None]  # the remaining arguments, as a table of int64


class Variable:
    """A value that changes inside loops and branches. LLVM keeps it in a register."""

    def __init__(self, first: Value) -> None:
        self._place = first.code.local(first.raw.type)
        self.value = first

    @property
    def value(self) -> Value:
        return self._place[0]

    @value.setter
    def value(self, value: Value) -> None:
        self._place[0] = value


class Code:
    """The body of one function, as it is being written."""

    def __init__(self, function: Any) -> None:
        self.ir = ir.IRBuilder(function.append_basic_block())
        module = function.module
        # Kernels unroll what gains by it. More only costs compile time and registers.
        hint = module.add_metadata(["llvm.loop.unroll.disable"])
        self._no_unrolling = ir.MDValue(module, [], str(len(module.metadata)))
        self._no_unrolling.operands = (self._no_unrolling, hint)

    def constant(self, number: float | Sequence[float], element: Kind, lanes: int = 0) -> Value:
        values = list(number) if isinstance(number, Sequence) else number
        return Value(self, ir.Constant(_shaped(element, lanes), values))

    def index(self, number: Index) -> Value:
        return number.to(I64) if isinstance(number, Value) else self.constant(number, I64)

    def pointer(self, address: Value, element: Kind) -> Pointer:
        return Pointer(self, self.ir.inttoptr(address.raw, element.as_pointer()), element)

    def local(self, element: Kind, count: int = 1) -> Pointer:
        """Memory on the stack, from the start of a cache line."""
        block = self.ir.block
        self.ir.position_at_start(self.ir.function.entry_basic_block)
        place = self.ir.alloca(element, count)
        place.align = LINE
        self.ir.position_at_end(block)
        return Pointer(self, place, element)

    def call(self, function: str | Value, result: Kind, *operands: Value | Pointer) -> Value:
        """Call an address, or by name an LLVM intrinsic or a function of the C library."""
        raws = [operand.raw for operand in operands]
        kind, module = ir.FunctionType(result, [raw.type for raw in raws]), self.ir.module
        if isinstance(function, Value):
            callee = self.pointer(function, kind).raw
        else:
            callee = module.globals.get(function) or ir.Function(module, kind, function)
        return Value(self, self.ir.call(callee, raws))

    def loop(self, stop: Index, start: Index = 0) -> Iterator[Value]:
        """`for i in code.loop(n)` runs its body once, to write a loop of n iterations."""
        counter = Variable(self.index(start))
        for _ in self._repeat(lambda: counter.value < self.index(stop)):
            yield (index := counter.value)
            counter.value = index + 1

    def until(self, is_over: Callable[[], Value]) -> Iterator[None]:
        """As `loop`, for a loop that asks before each iteration whether it is over."""
        return self._repeat(lambda: ~is_over())

    def _repeat(self, goes_on: Callable[[], Value]) -> Iterator[None]:
        test, body, after = (self.ir.append_basic_block() for _ in range(3))
        self.ir.branch(test)
        self.ir.position_at_end(test)
        self.ir.cbranch(goes_on().raw, body, after)
        self.ir.position_at_end(body)
        yield
        self.ir.branch(test).set_metadata("llvm.loop", self._no_unrolling)
        self.ir.position_at_end(after)

    def tiles(self, count: int, usual: int, largest: int = 0) -> Iterator[tuple[Value, int]]:
        """Cover a range evenly: each tile's start and size. The last may grow to `largest`."""
        size = -(-count // -(-count // usual))
        whole, rest = divmod(count, size)
        if rest and size + rest <= largest:
            whole, rest = whole - 1, size + rest
        for tile in self.loop(whole):
            yield tile * size, size
        if rest:
            yield self.index(count - rest), rest

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        with self.ir.if_then(condition.raw):
            yield
