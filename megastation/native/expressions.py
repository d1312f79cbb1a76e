"""From Python's expressions to LLVM's IR. A record or a table is one address."""

import ast
import ctypes
import platform
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, get_args, get_type_hints

from llvmlite import ir

from megastation.native import primitives
from megastation.native.records import SCALARS, Single, is_record, offset_of

BIT, BYTE, INT, LONG, DOUBLE = *map(ir.IntType, (1, 8, 32, 64)), ir.DoubleType()
IN_REGISTERS = {bool: BIT, int: LONG, float: DOUBLE, type(None): ir.VoidType()}
IN_MEMORY = {bool: BYTE, Single: ir.FloatType()}
NUMBERS = [bool, int, float]  # each may stand for those after it
ORDERS = {ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">="}
FOR_FLOATS = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}
FOR_BITS = {ast.BitAnd: "and_", ast.BitOr: "or_"}
FOR_INTS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.RShift: "ashr", **FOR_BITS}
RELAX = {"x86_64": "pause", "aarch64": "yield", "arm64": "yield"}.get(platform.machine(), "")


class Typed(NamedTuple):
    """An LLVM value, or the address of a place that holds one. `kind` is its Python annotation."""

    raw: Any
    kind: Any


def llvm_type(kind: Any) -> Any:
    return IN_REGISTERS.get(kind, BYTE.as_pointer())


class Expressions:
    """Compiles one function's expressions. `declare` gives the LLVM function for a callee."""

    def __init__(self, builder: Any, scope: dict[str, Any], declare: Callable[[Any], Any]) -> None:
        self.ir, self._scope, self._declare = builder, scope, declare
        self.variables: dict[str, Typed] = {}

    def value(self, node: ast.expr) -> Typed:
        match node:
            case ast.Constant(number):
                return self.constant(number)
            case ast.Name(name) if name not in self.variables:
                return self.constant(self._scope.get(name, name))
            case ast.Name() | ast.Attribute():
                return self.load(self.place(node))
            case ast.Subscript():
                row = self._row(node)  # a record in a table is its own address
                return row if is_record(row.kind) else self.load(self._pointer(row))
            case ast.UnaryOp(ast.Not(), operand):
                return Typed(self.ir.not_(self.test(operand)), bool)
            case ast.UnaryOp(ast.USub(), operand):
                return self.combine(ast.Mult(), self.constant(-1), self.value(operand))
            case ast.BinOp(left, operator, right):
                return self.combine(operator, self.value(left), self.value(right))
            case ast.BoolOp():
                return Typed(
                    self._either(node, lambda each: self.cast(self.value(each), bool)), bool
                )
            case ast.Compare(left, operators, others):
                sides = [self.value(each) for each in (left, *others)]
                orders = [ORDERS[type(operator)] for operator in operators]
                return Typed(
                    reduce(self.ir.and_, map(self.compare, orders, sides, sides[1:])), bool
                )
            case ast.IfExp(test, first, second):
                return self._choose(
                    self.test(test), lambda: self.value(first), lambda: self.value(second)
                )
            case ast.Call(ast.Name(name), arguments, []):
                return self._call(name, [self.value(each) for each in arguments])
        raise TypeError(f"`{ast.unparse(node)}` cannot be compiled")

    def constant(self, number: Any) -> Typed:
        if type(number) not in NUMBERS:
            raise TypeError(f"{number!r} is neither a number nor a variable that has been set")
        return Typed(llvm_type(type(number))(number), type(number))

    def test(self, node: ast.expr) -> Any:
        """The truth of a condition.

        Only here may `and` and `or` take numbers, since elsewhere Python would return the number.
        """
        if isinstance(node, ast.BoolOp):
            return self._either(node, self.test)
        return self.compare("!=", self.value(node), self.constant(False))

    def place(self, node: ast.expr) -> Typed:
        match node:
            case ast.Name(name):
                return self.variables[name]
            case ast.Attribute(owner, name):
                base, kind = self.value(owner)
                field = self.ir.gep(base, [LONG(offset_of(kind, name))])
                return self._pointer(Typed(field, get_type_hints(kind)[name]))
            case ast.Subscript():
                if not is_record((row := self._row(node)).kind):
                    return self._pointer(row)
        raise TypeError(f"`{ast.unparse(node)}` cannot be assigned to")

    def _row(self, node: ast.Subscript) -> Typed:
        base, kind = self.value(node.value)
        [row] = get_args(kind)
        size = LONG(ctypes.sizeof(SCALARS.get(row, row)))
        offset = self.ir.mul(self.cast(self.value(node.slice), int), size)
        return Typed(self.ir.gep(base, [offset]), row)

    def _pointer(self, place: Typed) -> Typed:
        held = IN_MEMORY.get(place.kind) or llvm_type(place.kind)
        return Typed(self.ir.bitcast(place.raw, held.as_pointer()), place.kind)

    def load(self, place: Typed) -> Typed:
        raw = self.ir.load(place.raw)
        if place.kind is Single:
            return Typed(self.ir.fpext(raw, DOUBLE), float)
        return Typed(self.ir.trunc(raw, BIT) if place.kind is bool else raw, place.kind)

    def store(self, place: Typed, value: Typed) -> None:
        if place.kind is Single:
            self.ir.store(self.ir.fptrunc(self.cast(value, float), IN_MEMORY[Single]), place.raw)
        else:
            raw = self.cast(value, place.kind)
            self.ir.store(self.ir.zext(raw, BYTE) if place.kind is bool else raw, place.raw)

    def cast(self, value: Typed, kind: Any) -> Any:
        """Convert a value: only from bool to int or float, or from int to float."""
        if value.kind == kind:
            return value.raw
        if value.kind is bool and kind in (int, float):
            return self.cast(Typed(self.ir.zext(value.raw, LONG), int), kind)
        if (value.kind, kind) == (int, float):
            return self.ir.sitofp(value.raw, DOUBLE)
        raise TypeError(f"{value.kind} is given where {kind} is needed")

    def compare(self, order: str, left: Typed, right: Typed) -> Any:
        kind = _wider(int, left.kind, right.kind)
        with_nan = self.ir.fcmp_unordered if order == "!=" else self.ir.fcmp_ordered
        compare = with_nan if kind is float else self.ir.icmp_signed
        return compare(order, self.cast(left, kind), self.cast(right, kind))

    def combine(self, operator: ast.operator, left: Typed, right: Typed) -> Typed:
        name = type(operator)
        least = float if name is ast.Div else bool if name in FOR_BITS else int
        kind = _wider(least, left.kind, right.kind)
        first, second = self.cast(left, kind), self.cast(right, kind)
        if kind is int and name in (ast.FloorDiv, ast.Mod):  # C rounds towards zero instead
            rest = self.ir.srem(self.ir.add(self.ir.srem(first, second), second), second)
            return Typed(
                rest if name is ast.Mod else self.ir.sdiv(self.ir.sub(first, rest), second), int
            )
        method = (FOR_FLOATS if kind is float else FOR_INTS).get(name)
        if method is None:
            raise TypeError(f"{name.__name__} of {kind.__name__}s cannot be compiled")
        return Typed(getattr(self.ir, method)(first, second), kind)

    def _either(self, node: ast.BoolOp, truth: Callable[[ast.expr], Any]) -> Any:
        """`and` or `or`, which stops at the first operand that settles it."""
        is_or, so_far = isinstance(node.op, ast.Or), truth(node.values[0])
        for operand in node.values[1:]:
            settled = so_far if is_or else self.ir.not_(so_far)
            rest = partial(lambda each: Typed(truth(each), bool), operand)
            so_far = self._choose(settled, lambda: self.constant(is_or), rest).raw
        return so_far

    def _choose(self, test: Any, *branches: Callable[[], Typed]) -> Typed:
        ends = []
        with self.ir.if_else(test) as blocks:
            for block, branch in zip(blocks, branches, strict=True):
                with block:
                    ends.append((branch(), self.ir.block))
        kinds = [value.kind for value, _ in ends]
        kind = kinds[0] if kinds[0] == kinds[1] else _wider(*kinds)
        chosen = self.ir.phi(llvm_type(kind))
        for value, block in ends:
            with self.ir.goto_block(block):
                chosen.add_incoming(self.cast(value, kind), block)
        return Typed(chosen, kind)

    def _call(self, name: str, given: list[Typed]) -> Typed:
        function, builder = self._scope.get(name, name), self.ir
        if function in ("min", "max"):
            return reduce(partial(self._extreme, "<" if function == "min" else ">"), given)
        if function == "int":
            return Typed(builder.fptosi(self.cast(given[0], float), LONG), int)
        if function is primitives.address:
            return Typed(builder.ptrtoint(given[0].raw, LONG), int)
        if function is primitives.fence:
            return Typed(builder.fence("seq_cst"), None)
        if function is primitives.relax:
            signature = ir.FunctionType(ir.VoidType(), [])
            return Typed(builder.asm(signature, RELAX, "~{memory}", [], side_effect=True), None)
        if function is primitives.call or function in primitives.C_FUNCTIONS:
            return self._call_c(function, [self.cast(each, int) for each in given])
        if not callable(function):
            raise TypeError(f"{name} cannot be called from compiled code")
        *kinds, result = get_type_hints(function).values()
        values = [self.cast(each, kind) for each, kind in zip(given, kinds, strict=True)]
        return Typed(builder.call(self._declare(function), values), result)

    def _extreme(self, order: str, first: Typed, second: Typed) -> Typed:
        kind = _wider(first.kind, second.kind)
        sides = self.cast(second, kind), self.cast(first, kind)
        return Typed(self.ir.select(self.compare(order, second, first), *sides), kind)

    def _call_c(self, function: Any, words: list[Any]) -> Typed:
        name, module = primitives.C_FUNCTIONS.get(function), self.ir.module
        signature = ir.FunctionType(INT, [LONG] * (len(words) - (name is None)))
        if name is None:
            target = self.ir.inttoptr(words.pop(0), signature.as_pointer())
        else:
            target = module.globals.get(name) or ir.Function(module, signature, name)
        return Typed(self.ir.sext(self.ir.call(target, words), LONG), int)


def _wider(*kinds: Any) -> Any:
    if others := [kind for kind in kinds if kind not in NUMBERS]:
        raise TypeError(f"{others[0]} is given where a number is needed")
    return max(kinds, key=NUMBERS.index)
